"""The entropic risk."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_composition import Risk, Sample, checks

LossFn = Callable[..., Tensor | Sample]


class EntropicRisk(Risk):
    """``τ log E exp(h / τ)`` of the per-sample loss ``h``: the tilted loss, or KL-penalised DRO.

    It tracks ``y = log E exp(h / τ)``, so no size of loss overflows.

    Args:
        loss_fn: As for ``Risk``.
        temperature: ``τ > 0``. Large values give the mean loss, small ones the worst loss.

    Example:
        >>> tc.EntropicRisk(temperature=1.0).evaluate([torch.tensor([1000.0, 1000.0])])
        tensor(1000.)
    """

    jointly_convex = True
    statistics_depend_on = ("temperature",)

    def __init__(self, loss_fn: LossFn | None = None, temperature: float = 1.0) -> None:
        super().__init__(loss_fn)
        self.temperature = checks.number("temperature", temperature, above=0)

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        sample = super().inner(*args, **kwargs)
        sample.values, sample.log = sample.values / self.temperature, True
        return sample

    def outer(self, y: Tensor) -> Tensor:
        return self.temperature * y
