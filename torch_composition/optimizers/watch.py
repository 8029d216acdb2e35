"""Warns of a run that has never had a gradient."""

import warnings

from torch import Tensor

from .._core import device, gradients

# By then the automatic memory covers several batches, so even a thin tail has had a sample.
DEAD_STEPS = 64


class GradientWatch:
    def __init__(self) -> None:
        self.dead = device.Streak()
        self.watching = True

    def look(self, params: list[Tensor]) -> None:
        if all(p.grad is None for p in params):
            return
        steps = self.dead.extend(~gradients.any_nonzero(params))
        self.watching = steps is None or 0 < steps < DEAD_STEPS
        if steps == DEAD_STEPS:
            warnings.warn(
                f"The gradient has been zero in each of the first {steps} steps, so nothing is "
                "learnt. If the losses are all equal, as under SharpeRatio from zero weights, "
                "start from other parameters. If PartialAUC sees only one class, as with the "
                "labels 1 and 2, pass positive_label=.",
                stacklevel=2,
            )
