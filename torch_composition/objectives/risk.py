"""What the built-in risk measures share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.device import widest_float
from .._core.sample import Call, LossSample, Sample
from . import validation
from .base import CompositionalObjective

LossFn = Callable[..., Tensor]


class Risk(CompositionalObjective):
    """A risk of the losses. A subclass gives ``outer``, ``_features`` and their ``_slopes``."""

    _smooth_levels: tuple[int, ...] = (0,)

    def __init__(
        self, loss_fn: LossFn | None, outer: Any = None, *, num_keys: int | None = None
    ) -> None:
        if loss_fn is not None:
            checks.function(
                "loss_fn", loss_fn, "a function that returns one loss a sample, or None"
            )
        super().__init__(outer=outer, num_keys=num_keys)
        self.loss_fn = loss_fn
        self._runs_model = loss_fn is not None
        # A subclass may have changed the formula, so a closed form is never inherited.
        self._has_closed_form = "_closed_form" in vars(type(self))

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        losses = self._draw_losses(Call(args, kwargs))
        return LossSample(self._features(losses), losses=losses, slopes=self._slopes)

    def _features(self, losses: Tensor) -> Tensor:
        return widened(losses)

    def _slopes(self, features: Tensor) -> Tensor:
        return torch.ones_like(features)

    def _draw_losses(self, call: Call) -> Tensor:
        args, kwargs, _ = call
        if self.loss_fn is not None:
            losses = validation.one_per_sample(self.loss_fn(*args, **kwargs), "loss_fn")
            if losses.shape[0] == 1:
                validation.batch_of_one(args, "loss_fn")
            return losses
        if len(args) != 1 or kwargs:
            raise TypeError(
                f"{type(self).__name__} has loss_fn=None, so it takes the per-sample losses as one "
                "positional argument. Pass those, or give it a loss_fn that takes the batch."
            )
        return validation.one_per_sample(args[0], "the loss")


class MomentRisk(Risk):
    """A risk of the mean and the variance: ``y = (E h, E h²)``."""

    def _features(self, losses: Tensor) -> Tensor:
        losses = widened(losses)
        return torch.stack([losses, losses * losses], 1)

    def _slopes(self, features: Tensor) -> Tensor:
        return torch.nn.functional.pad(2 * features[:, :1], (1, 0), value=1.0)

    @staticmethod
    def _mean_and_deviation(y: Tensor) -> tuple[Tensor, Tensor]:
        mean, square = y.unbind()
        # Below a few roundings of E h², the difference is noise and the losses are constant.
        noise = 8 * torch.finfo(y.dtype).eps * square.detach().abs()
        return mean, root(square - mean * mean, 2, noise)


def widened(losses: Tensor) -> Tensor:
    """In float32, ``E h² − (E h)²`` is all rounding once the mean is 3,000 times the spread."""
    return losses.to(dtype=widest_float(losses))


def root(value: Tensor, order: float, noise: Tensor | float = 0.0) -> Tensor:
    """``value ** (1 / order)``; zero, with a zero subgradient, at or below ``noise``."""
    vanishes = value <= noise
    return (value.masked_fill(vanishes, 1) ** (1 / order)).masked_fill(vanishes, 0)
