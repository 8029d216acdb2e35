"""What the two variance-reduced estimators share."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import checks, device
from ..._core.autograd import add_gradient, slope, with_value
from ..._core.means import corrected, divided, per_row
from ..._core.ranks import Pooled
from ..._core.sample import Call, Sample, importance_of
from ...objectives.base import CompositionalObjective
from ...reductions.base import Statistic, store
from ..base import Estimator, refuse, require_whole_parameters
from ..ledger import Record
from ..plain_means import PlainMeans
from ..protocols import Host
from ..side_pass import SidePass

# A control variate can drive a mean of exponentials to zero or below, and the gradient divides by
# it. Holding y at half the reference bounds the gradient, and has no effect near the solution.
LOG_FLOOR = 0.5


class VarianceReduced(Estimator):
    method: str

    def __init__(
        self, objective: CompositionalObjective, host: Host, slot: int, exact: bool
    ) -> None:
        self.means = PlainMeans(objective, self.method, exact)
        require_whole_parameters(self.method, host._trainable())
        if objective._chain().levels > 1:
            raise refuse(
                self.method,
                "a nested objective: its later stages change with y, so what it has stored for "
                "them goes stale",
                "Use SCGD, ASCPG, Tracked or SSD.",
            )
        super().__init__(objective, host, slot)
        self.side = SidePass(objective, host)

    @property
    def estimate(self) -> Tensor | None:
        level = self.state["levels"][0] if self.state["levels"] else {}
        return _ratio(level["y"], level["log"]) if {"y", "log"} <= level.keys() else level.get("y")

    def move_to(self, like: Tensor) -> None:
        self.forget()  # What is stored would keep the old precision's errors.

    def _draw_main(self, call: Call) -> Any:
        # What is stored belongs to the samples themselves, however often they are drawn.
        return self.objective._draw(call._replace(importance=None))

    def _draw(self, call: Call, statistics: list[Statistic] | None = None) -> Sample:
        return self._lower(self._draw_main(call), statistics)

    def _lower(self, drawn: Sample, statistics: list[Statistic] | None = None) -> Sample:
        """With weights, ``g`` becomes the pair ``(w g, w)``, whose means are plain ones."""
        sample = self.means.lower(drawn, statistics)
        if sample.weights is not None:
            weights = per_row(sample.weights, sample.values).expand_as(sample.values)
            weights = weights.log() if sample.log else weights
            scaled = sample.values + weights if sample.log else sample.values * weights
            sample.values = torch.stack([scaled, weights], 1)
        return sample

    def _store(self, y: Tensor, weighted: bool, log: bool, accept: device.Accept) -> None:
        self.state["levels"] = self.state["levels"] or [{"log": log} if weighted else {}]
        store(self.state["levels"][0], {"y": y}, accept)

    def _controlled(self, reference: Tensor, here: Tensor, there: Tensor, log: bool) -> Tensor:
        """``y = Y + g_B(x) − stored``."""
        return corrected(reference, here, there, log, LOG_FLOOR).to(here.dtype)

    def _check_shape(self, mean: Tensor, record: Record) -> None:
        for level in self.state["levels"]:
            checks.same_shape(mean, level.get("y"))
        for earlier in record.follows[:1]:
            checks.same_shape(mean, earlier.levels[0].y)

    def _outer(self, y: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        """``f(y)``, which keeps its direct use of the parameters, and its slope in ``y``."""
        leaf = y.detach().requires_grad_()
        value = self.objective._chain().value(
            leaf if sample.weights is None else _ratio(leaf, sample.log), sample.context
        )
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
        self, value: Tensor, outer_slope: Tensor, moved: Tensor, correction: Tensor | None
    ) -> Tensor:
        """``value``, whose gradient gains the batch's Jacobian product and the correction."""
        total = with_value(value + (outer_slope * moved).sum(), value.detach())
        if correction is None:
            return total
        return add_gradient(total, self.host._trainable(), correction)


def weighted_back(sample: Sample, call: Call) -> Tensor:
    """The sample's values, scaled so that their plain mean undoes a ``RiskSampler``'s draw."""
    if call.importance is None:
        return sample.values
    factors = per_row(importance_of(sample, call), sample.values)
    return sample.values + factors.log() if sample.log else sample.values * factors


def _ratio(pair: Tensor, log: bool) -> Tensor:
    return pair[0] - pair[1] if log else divided(pair[0], pair[1])


def relative(outer_slope: Tensor, shift: Tensor, y: Tensor) -> Tensor:
    """The slope in ``y = log u``, as a slope in ``u / exp(shift)``."""
    # An empty reference multiplies this by zero, so it must stay finite.
    largest = math.log(torch.finfo(device.widest_float(y)).max) / 2
    return outer_slope * (shift - y).clamp(max=largest).exp()
