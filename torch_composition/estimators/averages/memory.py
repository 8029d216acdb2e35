"""The automatic rule's view of a run: each step's signals, read on the host a fixed time later."""

from typing import Any

import torch
from torch import Tensor

from ..._core import device
from . import rule

MOST_SIGNALS = (
    64  # Of one reduction, evenly spread. More would seldom show a drift that these don't.
)

Memory = dict[str, Any]


def sampled(signal: Tensor) -> Tensor:
    flat = signal if signal.ndim == 1 else signal.reshape(-1)
    size = flat.shape[0]
    # An odd stride doesn't stay in one column of a table.
    return flat if size <= MOST_SIGNALS else flat[:: size // MOST_SIGNALS + 1 | 1]


class Courier:
    """Carries a block of signals to the host. ``memory`` keeps it meanwhile, for a checkpoint."""

    def __init__(self) -> None:
        self.sent: Any = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return Courier, ()  # An event can't be copied.

    def observe(self, memory: Memory, signals: list[Tensor], of_tails: list[bool]) -> None:
        """Take in one step's signals, and set the memory's length for the next step."""
        steps = memory["steps"] = memory.get("steps", 0) + 1
        block = memory.setdefault("block", [])
        block.append(torch.cat(signals))
        if steps % rule.BLOCK == 0:
            if len(block) == rule.BLOCK:
                memory["sent"] = torch.stack(block)
                self.sent = memory["sent"], device.sent_to_host(memory["sent"])
            memory["block"] = []
        elif steps % rule.BLOCK == device.LAG and "sent" in memory:
            sent = memory.pop("sent")
            copy = self.sent[1] if sent is self.sent[0] else device.sent_to_host(sent)
            sizes = [signal.shape[0] for signal in signals]
            rule.review(memory, device.received(*copy), sizes, of_tails)
        rule.lengthen(memory)
