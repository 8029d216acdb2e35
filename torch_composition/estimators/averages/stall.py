"""Warns of a long run that has had no memory to speak of, if its bias is large."""

import warnings
from contextlib import suppress

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._core.isolation import isolated
from ..._core.sample import Call
from ...objectives import exact
from ...objectives.base import CompositionalObjective
from .rule import Memory

# It takes this many steps with a memory near one batch and no headway, and most of the run.
LONG, MOST = 1000, 0.5
# The bias is measured on this many batches. A prime gap doesn't fall in step with ordered data.
BATCHES, GAP = 8, 13
LARGE = 0.1  # Of the objective.


class StallWatch:
    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.next_look = 0.0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return StallWatch, ()

    def look(self, objective: CompositionalObjective, call: Call, memory: Memory) -> None:
        steps = memory.get("steps", 0)
        if memory.get("stalled", 0) < max(LONG, MOST * steps) or steps < self.next_look:
            return
        self.calls.append(tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), call))
        self.next_look = steps + GAP
        if len(self.calls) < BATCHES:
            return
        calls, self.calls, self.next_look = self.calls, [], 2 * steps
        own, joint = _values(objective, calls)
        if abs(own - joint) > LARGE * abs(joint):
            self.next_look = float("inf")
            warnings.warn(
                f"{type(objective).__name__}'s memory has stayed near one batch, so this run is in "
                f"effect plain training, and its bias is large: {BATCHES} batches give {own:.3g} "
                f"one by one, and {joint:.3g} together. If the data comes in an order, shuffle it. "
                "Otherwise lower lr, fix the memory with memory=, use estimator='corrected', or "
                "take larger batches through tc.chunked.",
                stacklevel=2,
            )


def _values(objective: CompositionalObjective, calls: list[Call]) -> tuple[float, float]:
    """The mean of the batches' values, and that of all together. This waits for the device."""
    quiet = warnings.catch_warnings(action="ignore")
    # One batch may have no value, as a singular covariance has no inverse. That must end no run.
    with torch.no_grad(), isolated(objective), quiet, suppress(RuntimeError, ValueError):
        groups = [*([call] for call in calls), calls]
        sources = (exact.Source(objective._draw, iter, group) for group in groups)
        *own, joint = (exact.value(objective._reduce, s, lambda _: None).item() for s in sources)
        return sum(own) / len(own), joint
    return 0.0, 0.0
