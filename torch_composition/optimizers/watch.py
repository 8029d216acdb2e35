"""Warns of skipped steps, and of a run that has never had a gradient."""

import warnings

from torch import Tensor

from .._core import device, gradients

# By then the automatic memory covers several batches, so even a thin tail has had a sample.
DEAD_STEPS = 64


class GradientWatch:
    def __init__(self) -> None:
        self.dead, self.skipped = device.Streak(), device.Streak()
        self.watching = True

    def note_skip(self, finite: bool, accept: device.Accept) -> None:
        """If only the device knows, the warning comes a few steps late."""
        if not finite or (accept is not None and self.skipped.extend(~accept)):
            warnings.warn(
                "A batch gave a NaN or infinite value, so its step was skipped. If this goes on, "
                "check the data, lower lr, or guard each root and division with a small constant: "
                "the first steps see few samples.",
                RuntimeWarning,
                stacklevel=1,
            )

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
