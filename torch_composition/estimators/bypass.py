"""Finds out that something other than the tracking optimizer is training the parameters."""

import torch
from torch import Tensor

from .._core.isolation import local

# The parameters are looked at once in this many passes that neither reached a step nor simply
# accumulated. SAM moves them once within a step, so it takes a second move in a row.
LOOK_EVERY, MOVES = 8, 2


class Bypass:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.norms: Tensor | None = None
        self.moves = 0

    def look(self, params: list[Tensor]) -> bool:
        """Whether they keep moving. It waits for the device, which no ordinary loop comes to."""
        norms = torch._foreach_norm([local(p.detach()) for p in params], 1)
        last, self.norms = self.norms, torch.stack([n.to(norms[0]) for n in norms]).nan_to_num_()
        moved = last is not None and not torch.equal(last.to(self.norms), self.norms)
        self.moves = (self.moves + 1) * moved
        return self.moves >= MOVES
