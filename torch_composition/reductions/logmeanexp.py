"""``E.logmeanexp``: ``log E[exp v]``, kept in the log domain."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.means import batch_mean, corrected, finite_floor, mix, per_row
from .base import Rate, Rows, Statistic, kept
from .mean import Mean, inverse_weight, weighed, weighted_mean
from .summaries import Average, capped

# Under the automatic rule, no batch's gradient outweighs plain training's by more than 1 plus this
# times the root of the steps so far. Less leaves a bias where rare samples carry the risk, and more
# lets them throw the parameters far off at an lr that suited plain training.
HEAVIEST_BATCH = 0.35


class LogMeanExp(Mean):
    name = "logmeanexp"
    log = of_tail = wanders = True

    def update(self, state: Statistic, summaries: Sequence[Average], rate: Rate) -> Statistic:
        here, latest = summaries[0], summaries[-1 if rate.extrapolated else 0]
        checks.same_shape(latest.mean, state.get("y"))
        old = start = kept(state, "y", latest.mean)
        entries, share = weighed(state, latest, rate)
        if len(summaries) > 1 and not rate.extrapolated:
            start = corrected(old, here.mean, summaries[1].mean, log=True)
        y = mix(start, latest.mean, share, log=True)
        if not entries:
            if len(summaries) > 1 and rate.step is not None:
                # As in a plain average, the batch can't outweigh the whole memory.
                y = y.maximum(here.mean + math.log(share))
            return {"y": bounded(y, here.mean, rate)}
        own = here.weight / here.calls
        relative = per_row((inverse_weight(entries, own) * own).log(), y)
        return {**entries, "y": torch.where(share > 0, bounded(y, here.mean, rate, relative), old)}

    def surrogate(self, rows: Rows, summary: Average, entries: Statistic) -> Tensor:
        exponents = rows.values - finite_floor(entries["y"])
        if "total" not in entries:
            return batch_mean(exponents.exp(), log=False)
        return weighted_mean(capped(exponents).expm1(), rows.weights, entries)


def bounded(y: Tensor, own: Tensor, rate: Rate, relative: Tensor | None = None) -> Tensor:
    """Under the automatic rule, keep a log-mean near the batch's ``own``.

    An average of exponentials forgets only one nat in ``1 / β`` steps, so without this an outlier
    or a fall in the losses leaves no gradient for long. The bounds widen, and their bias fades.

    ``relative`` is the logarithm of the batch's weight over the usual one. A light batch says
    little, so its bounds are wider. A heavy one raises the floor, but never above its own value.
    """
    if rate.step is None:
        return y
    reach = math.log1p(HEAVIEST_BATCH * math.sqrt(rate.step - 1))
    low, high = own - reach, own + 2 * reach
    if relative is not None:
        low, high = own.minimum(low + relative), high + relative.abs()
    return y.clamp(low, high.nan_to_num_(neginf=math.inf))
