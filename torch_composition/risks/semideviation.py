"""The mean-upper-semideviation."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_composition import Risk, Sample, checks

LossFn = Callable[..., Tensor | Sample]


class MeanSemideviation(Risk):
    """``E h + λ (E (h − E h)₊^p)^(1/p)``: only losses above the mean are penalised.

    It has two levels, and tracks ``(E h, E (h − E h)₊^p)``.

    Args:
        loss_fn: As for ``Risk``.
        risk_aversion: ``λ ≥ 0``. The risk is coherent up to 1.
        order: ``p ≥ 1``. Order 1 is not smooth: ``NSSD`` has a guarantee for it.

    Example:
        >>> tc.MeanSemideviation(risk_aversion=0.5, order=1).evaluate([torch.tensor([0.0, 4.0])])
        tensor(2.5000)
    """

    statistics_depend_on = ("order",)

    def __init__(
        self, loss_fn: LossFn | None = None, risk_aversion: float = 1.0, order: float = 2.0
    ) -> None:
        super().__init__(loss_fn)
        self.risk_aversion = checks.number("risk_aversion", risk_aversion, at_least=0)
        self.order = checks.number("order", order, at_least=1)
        self.smooth_levels = (1,) if self.order == 1 else (0, 1)

    @property
    def later_stages(self) -> list[Callable[..., Sample]]:  # type: ignore[override]
        return [self._excess]

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        sample = super().inner(*args, **kwargs)
        sample.context = sample.values
        return sample

    def outer(self, y: Tensor, mean: Tensor) -> Tensor:
        if self.order != 1:
            y = (y.masked_fill(y <= 0, 1) ** (1 / self.order)).masked_fill(y <= 0, 0)
        return mean + self.risk_aversion * y

    def _excess(self, mean: Tensor, losses: Tensor) -> Sample:
        return Sample((losses - mean).relu() ** self.order, context=mean)
