"""The risks that depend on the mean and the variance of the loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_composition import Risk, Sample, checks

LossFn = Callable[..., Tensor | Sample]


class _MomentRisk(Risk):
    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        sample = super().inner(*args, **kwargs)
        sample.values = torch.stack([sample.values, sample.values * sample.values], 1)
        return sample


class MeanVariance(_MomentRisk):
    """``E h + λ Var h`` of the per-sample loss ``h``. It tracks ``y = (E h, E h²)``.

    Args:
        loss_fn: As for ``Risk``.
        risk_aversion: ``λ ≥ 0``.

    Example:
        >>> tc.MeanVariance(risk_aversion=0.5).evaluate([torch.tensor([0.0, 4.0])])
        tensor(4.)
    """

    def __init__(self, loss_fn: LossFn | None = None, risk_aversion: float = 1.0) -> None:
        super().__init__(loss_fn)
        self.risk_aversion = checks.number("risk_aversion", risk_aversion, at_least=0)

    def outer(self, y: Tensor) -> Tensor:
        mean, square = y.unbind()
        return mean + self.risk_aversion * (square - mean * mean)


class MeanStd(_MomentRisk):
    """``E h + λ sqrt(Var h)`` of the per-sample loss ``h``. It tracks ``y = (E h, E h²)``.

    Args:
        loss_fn: As for ``Risk``.
        risk_aversion: ``λ ≥ 0``.

    Example:
        >>> tc.MeanStd(risk_aversion=0.5).evaluate([torch.tensor([0.0, 4.0])])
        tensor(3.)
    """

    def __init__(self, loss_fn: LossFn | None = None, risk_aversion: float = 1.0) -> None:
        super().__init__(loss_fn)
        self.risk_aversion = checks.number("risk_aversion", risk_aversion, at_least=0)

    def outer(self, y: Tensor) -> Tensor:
        mean, deviation = _mean_and_deviation(y)
        return mean + self.risk_aversion * deviation


class SharpeRatio(_MomentRisk):
    """``(E h + risk_free) / sqrt(Var h)``: minus the Sharpe ratio of the return ``−h``.

    It is not annualised. Constant losses have no ratio, and give 0 with a zero gradient. It
    tracks ``y = (E h, E h²)``.

    Args:
        loss_fn: As for ``Risk``: minus each period's return.
        risk_free: The risk-free return of one period, in the units of the losses.

    Example:
        >>> tc.SharpeRatio().evaluate([-torch.tensor([0.0, 4.0])])
        tensor(-1.)
    """

    def __init__(self, loss_fn: LossFn | None = None, risk_free: float = 0.0) -> None:
        super().__init__(loss_fn)
        self.risk_free = checks.number("risk_free", risk_free)

    def outer(self, y: Tensor) -> Tensor:
        mean, deviation = _mean_and_deviation(y)
        constant = deviation == 0
        ratio = (mean + self.risk_free) / deviation.masked_fill(constant, 1)
        return ratio.masked_fill(constant, 0)


def _mean_and_deviation(y: Tensor) -> tuple[Tensor, Tensor]:
    mean, square = y.unbind()
    variance = square - mean * mean
    # Below a few roundings of E h², the difference is noise and the losses are constant.
    constant = variance <= 8 * torch.finfo(y.dtype).eps * square.detach().abs()
    return mean, variance.masked_fill(constant, 1).sqrt().masked_fill(constant, 0)
