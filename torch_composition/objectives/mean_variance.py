"""The risks that depend on the mean and the variance of the loss."""

import torch
from torch import Tensor

from .._core import checks, device
from .risk import LossFn, MomentRisk


class MeanVariance(MomentRisk):
    """``E h + λ Var h`` of the per-sample loss ``h``. It tracks ``y = (E h, E h²)``.

    Args:
        loss_fn: Takes the arguments of the call and returns one loss a sample; larger is worse.
            With ``None``, the risk is called on the losses themselves.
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

    def _closed_form(self, y: Tensor, features: Tensor) -> tuple[Tensor | float, Tensor]:
        (mean, square), aversion, size = device.numbers(y), self.risk_aversion, features.shape[0]
        # (1 + 2 λ (h − E h)) / size, in one kernel.
        offset = (1 - 2 * aversion * mean) / size
        weights = torch.rsub(features.select(1, 0), offset, alpha=-2 * aversion / size)
        return mean + aversion * (square - mean * mean), weights


class MeanStd(MomentRisk):
    """``E h + λ sqrt(Var h)`` of the per-sample loss ``h``. It tracks ``y = (E h, E h²)``.

    Args:
        loss_fn: As for ``MeanVariance``.
        risk_aversion: ``λ ≥ 0``.

    Example:
        >>> tc.MeanStd(risk_aversion=0.5).evaluate([torch.tensor([0.0, 4.0])])
        tensor(3.)
    """

    def __init__(self, loss_fn: LossFn | None = None, risk_aversion: float = 1.0) -> None:
        super().__init__(loss_fn)
        self.risk_aversion = checks.number("risk_aversion", risk_aversion, at_least=0)

    def outer(self, y: Tensor) -> Tensor:
        mean, deviation = self._mean_and_deviation(y)
        return mean + self.risk_aversion * deviation


class SharpeRatio(MomentRisk):
    """``(E h + risk_free) / sqrt(Var h)``: minus the Sharpe ratio of the return ``−h``.

    It is not annualised. Constant losses have no ratio, and give 0 with a zero gradient. It
    tracks ``y = (E h, E h²)``.

    Args:
        loss_fn: As for ``MeanVariance``: minus each period's return.
        risk_free: The risk-free return of one period, in the units of the losses.

    Example:
        >>> tc.SharpeRatio().evaluate([-torch.tensor([0.0, 4.0])])
        tensor(-1.)
    """

    def __init__(self, loss_fn: LossFn | None = None, risk_free: float = 0.0) -> None:
        super().__init__(loss_fn)
        self.risk_free = checks.number("risk_free", risk_free)

    def outer(self, y: Tensor) -> Tensor:
        mean, deviation = self._mean_and_deviation(y)
        constant = deviation == 0
        ratio = (mean + self.risk_free) / deviation.masked_fill(constant, 1)
        return ratio.masked_fill(constant, 0)
