"""Warns of a run that has never had a gradient."""

import warnings

import torch
from torch import Tensor

from .._core import device
from .._core.isolation import local

# By then the automatic memory spans several batches, so even a thin tail has had a sample.
DEAD_STEPS = 64


class GradientWatch:
    def __init__(self) -> None:
        self.dead = device.Streak()
        self.watching = True

    def look(self, params: list[Tensor]) -> None:
        gradients = [p.grad for p in params if p.grad is not None]
        alive = [(g._values() if g.is_sparse else local(g)).any() for g in gradients]
        if not alive:
            return
        steps = self.dead.extend(~torch.stack([each.to(alive[0].device) for each in alive]).any())
        self.watching = steps != 0 and steps < DEAD_STEPS
        if steps >= DEAD_STEPS:
            warnings.warn(
                f"The gradient has been zero in each of the first {steps} steps, so nothing is "
                "learnt. If the losses are all equal, as under SharpeRatio from zero weights, "
                "start from other parameters. If PartialAUC sees only one class, as with the "
                "labels 1 and 2, pass positive_label=.",
                stacklevel=2,
            )
