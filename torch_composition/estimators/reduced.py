"""What the two variance-reduced estimators share."""

import math

import torch
from torch import Tensor

from .._core import checks, device
from .._core.autograd import add_gradient, slope, with_value
from .._core.means import corrected
from .._core.ranks import Pooled
from .._core.sample import Sample
from .base import Estimator, Record, refuse, require_plain_means, require_whole_parameters
from .protocols import Composition, Host
from .side_pass import SidePass

# A control variate can drive a mean of exponentials to zero or below, and the gradient divides by
# it. Holding y at half the reference bounds the gradient, and has no effect near the solution.
LOG_FLOOR = 0.5


class VarianceReduced(Estimator):
    method: str

    def __init__(self, objective: Composition, host: Host, slot: int) -> None:
        require_plain_means(self.method, objective)
        require_whole_parameters(self.method, host._trainable())
        if objective._levels > 1:
            raise refuse(
                self.method,
                "a nested objective: its later stages change with y, so what it has stored for "
                "them goes stale",
                "Use SCGD, ASCPG, Tracked or SSD.",
            )
        super().__init__(objective, host, slot)
        self.side = SidePass(objective, host)

    def _controlled(self, reference: Tensor, here: Tensor, there: Tensor, log: bool) -> Tensor:
        """``y = Y + g_B(x) − stored``."""
        return corrected(reference, here, there, log, LOG_FLOOR).to(here.dtype)

    def _check_shape(self, mean: Tensor) -> None:
        checks.same_shape(mean, self.state["levels"][0].get("y"))
        if self.records:
            checks.same_shape(mean, self.records[0].levels[0].y)

    def _outer(self, y: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        """``f(y)``, which keeps its direct use of the parameters, and its slope in ``y``."""
        leaf = y.detach().requires_grad_()
        value = self.objective._value(leaf, sample.context)
        return value, slope(value, leaf)

    def _shared(
        self, outer_slope: Tensor, sample: Sample, pooled: Pooled, record: Record
    ) -> Tensor:
        """The slope that all ranks use. Only a context makes it differ between them."""
        if sample.context is None or pooled.weight is None:
            return outer_slope
        record.differs_by_rank = True
        return self.ranks.average(outer_slope, pooled.weight)

    def _direct(
        self, value: Tensor, outer_slope: Tensor, carried: Tensor, correction: Tensor | None
    ) -> Tensor:
        """``value``, whose gradient gains the batch's Jacobian product and the correction."""
        total = with_value(value + (outer_slope * carried).sum(), value.detach())
        if correction is None:
            return total
        return add_gradient(total, self.host._trainable(), correction)


def relative(outer_slope: Tensor, shift: Tensor, y: Tensor) -> Tensor:
    """The slope in ``y = log u``, as a slope in ``u / exp(shift)``."""
    # An empty reference multiplies this by zero, so it must stay finite.
    largest = math.log(torch.finfo(device.widest_float(y)).max) / 2
    return outer_slope * (shift - y).clamp(max=largest).exp()
