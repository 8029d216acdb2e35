"""The entropic risk."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.sample import Sample
from .risk import LossFn, Risk, widened


class EntropicRisk(Risk):
    """``τ log E exp(h / τ)`` of the per-sample loss ``h``: the tilted loss, or KL-penalised DRO.

    It tracks ``y = log E exp(h / τ)``, so no size of loss overflows.

    Args:
        loss_fn: As for ``MeanVariance``.
        temperature: ``τ > 0``. Large values give the mean loss, small ones the worst loss.

    Example:
        >>> tc.EntropicRisk(temperature=1.0).evaluate([torch.tensor([1000.0, 1000.0])])
        tensor(1000.)
    """

    def __init__(self, loss_fn: LossFn | None = None, temperature: float = 1.0) -> None:
        super().__init__(loss_fn)
        self.temperature = checks.number("temperature", temperature, above=0)

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        sample = super().inner(*args, **kwargs)
        sample.log = True
        return sample

    def outer(self, y: Tensor) -> Tensor:
        return self.temperature * y

    def _features(self, losses: Tensor) -> Tensor:
        return widened(losses) / self.temperature

    def _slopes(self, features: Tensor) -> Tensor:
        return torch.full_like(features, 1 / self.temperature)

    def _closed_form(self, y: Tensor, features: Tensor) -> tuple[Tensor | float, Tensor]:
        return self.outer(y), (features - y).exp_().div_(features.shape[0])
