"""``E.logmeanexp``: ``log E[exp v]``, kept in the log domain."""

import math

import torch
from torch import Tensor

from .._core import device
from .._core.device import Number
from .._core.means import mix
from .base import Rate, Rows, Statistic
from .mean import Mean, Part

# Under the automatic rule, no batch's gradient outweighs plain training's by more than 1 plus this
# times the root of the steps so far. Less leaves a bias where rare samples carry the risk, and more
# lets them throw the parameters far off at an lr that suited plain training.
HEAVIEST_BATCH = 0.35
# A batch this many nats below y gets a thousandth of its plain gradient.
STARVED = math.log(1000)


class LogMeanExp(Mean):
    name = "logmeanexp"
    log = of_tail = True

    def is_starved(self, part: Part, entries: Statistic) -> device.Flag:
        return (entries["y"] - part.mean).amin() > STARVED

    def may_hide_nan(self, rows: Rows, unseen: bool) -> bool:
        # An infinite return gives the value −inf, and then 0 × inf in the model's backward pass.
        if unseen or rows.weights is not None or not device.on_host(rows.values):
            return True
        return not device.all_finite([rows.values.detach()])

    def _moved(
        self, old: Tensor, fresh: Tensor, weight: Number, rate: Rate, here: Tensor
    ) -> Tensor:
        if (
            rate.step
            and isinstance(weight, float)
            and fresh is here
            and not fresh.ndim
            and device.on_host(fresh)
        ):
            return fresh.new_full((), _in_floats(old.item(), fresh.item(), weight, rate.step))
        return bounded(mix(old, fresh, weight, log=True), here, rate)

    def _weighted(self, values: Tensor, shares: Tensor) -> Tensor:
        absent = shares == 0
        logs = (values + shares.masked_fill(absent, 1).log()).masked_fill(absent, -torch.inf)
        return logs.masked_fill(absent.all(), 0).logsumexp(0)

    def _changes(self, values: Tensor, y: Tensor) -> Tensor:
        # The limit only keeps the zeros of masked rows from overflowing.
        return (values - y).clamp(max=math.log(torch.finfo(y.dtype).max) - 1).expm1()

    def carry(self, rows: Rows, reusable: Tensor | None, entries: Statistic) -> Tensor:
        if rows.weights is None and "mass" not in entries and rows.values.shape[0]:
            return (rows.values - entries["y"]).exp().mean(0)
        return super().carry(rows, None, entries)

    def _scaled(self, mean: Tensor, share: Tensor) -> Tensor:
        return mean + share.log()

    def _unscaled(self, total: Tensor, share: Tensor) -> Tensor:
        return (total - share.log()).masked_fill(share == 0, 0)


def bounded(y: Tensor, fresh: Tensor, rate: Rate) -> Tensor:
    """Under the automatic rule, keep a log-mean near the batch's own.

    An average of exponentials forgets only one nat in ``1 / β`` steps, so without this an outlier
    or a fall in the losses leaves no gradient for long. The bounds widen, and their bias fades.
    """
    if rate.step is None:
        return y
    reach = _reach(rate.step)
    return y.clamp(fresh - reach, (fresh + 2 * reach).nan_to_num(neginf=math.inf))


def _in_floats(old: float, fresh: float, weight: float, step: int) -> float:
    """The same for one number on the host, where seven kernels would cost 2% of a small step."""
    if weight == 1 or not math.isfinite(fresh):
        return old + math.log1p(-weight) if weight < 1 and fresh == -math.inf else fresh
    low, high = sorted((old + math.log1p(-weight), fresh + math.log(weight)))
    y, reach = high + math.log1p(math.exp(low - high)), _reach(step)
    return min(max(y, fresh - reach), fresh + 2 * reach)


def _reach(step: int) -> float:
    return math.log1p(HEAVIEST_BATCH * math.sqrt(step - 1))
