"""``E.mean``: ``E[w v] / E[w]``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.means import batch_mean, divided, per_row
from .base import Rate, Reduction, Rows, Statistic, beta_of_visits, kept, visit
from .summaries import Average


class Mean(Reduction):
    """``y ← (1 − b) y + b v``, where a weighted batch counts by its total weight."""

    name = "mean"

    def summarize(self, rows: Rows) -> Average:
        return Average.of(rows.values, rows.weights, self.log)

    def update(self, state: Statistic, summaries: Sequence[Average], rate: Rate) -> Statistic:
        latest = summaries[-1 if rate.extrapolated else 0]
        checks.same_shape(latest.mean, state.get("y"))
        old = kept(state, "y", latest.mean)
        entries, share = weighed(state, latest, rate)
        if len(summaries) > 1 and not rate.extrapolated:
            old = corrected(old, latest.mean, summaries[1].mean, rate)
        return {**entries, "y": torch.lerp(old, latest.mean, share)}

    def surrogate(self, rows: Rows, summary: Average, entries: Statistic) -> Tensor:
        if "total" not in entries:
            return summary.mean
        return weighted_mean(rows.values - entries["y"], rows.weights, entries)


def corrected(old: Tensor, here: Tensor, there: Tensor, rate: Rate) -> Tensor:
    """``old``, moved as the batch's mean has moved from ``there`` to ``here``."""
    moved = old + (here - there)
    if rate.step is None:
        return moved
    # A large sample's fall could turn a mean of squares negative. Then old falls in proportion.
    ratio = here / there
    crossed = (moved * old < 0) & (there * old > 0) & (ratio >= 0)
    return torch.where(crossed, old * ratio, moved)


def weighed(state: Statistic, batch: Average, rate: Rate) -> tuple[Statistic, Any]:
    """The batch's share of ``y``, and with weights the entries that track their size.

    ``total / calls`` is the mean weight of a call, in units of the first one's rows. Both forget
    only when a batch has some weight, and ``calls`` then takes in the ``idle`` ones that had none.
    So the gradient of a rare mask keeps its true size, and padding counts for nothing.
    If batches are empty but never weighted, the others count alike, and there is no unit.
    """
    if batch.total is None and "total" not in state and not batch.is_empty:
        own = rate.weight * (batch.calls / (rate.calls or batch.calls))
        return {}, own / (1 + (own - rate.weight))
    zero = batch.mean.new_zeros(())
    if alike := batch.total is None and "unit" not in state:
        added, batch = (zero + batch.count).sign(), batch._replace(calls=1)
    else:
        added = zero + batch.count if batch.total is None else batch.total
    if "unit" not in state:
        state = _started(state, batch, added, rate)
    total, calls, idle, visits, unit = (
        kept(state, name, added) for name in ("total", "calls", "idle", "visits", "unit")
    )
    if "inherited" in state:  # Format 2 has no unit, and the first batch after it may be short.
        unit = unit.clamp(min=batch.count / batch.calls)
    beta = rate.beta if rate.step is None else beta_of_visits(rate, visits)
    total, share, beta = visit(total, added if alike else added / unit, beta)
    # With no memory it is the plain loss, which doesn't make up for empty batches.
    idle, seen = (idle * 0 if rate.step and rate.weight == 1 else idle) + batch.calls, beta > 0
    entries = {"total": total, "calls": torch.lerp(calls, idle, beta)}
    if not alike:
        entries["unit"] = unit
    entries.update(idle=idle.masked_fill(seen, 0), visits=visits + seen)
    return entries, per_row(share, batch.mean)


def weighted_mean(changes: Tensor, weights: Tensor | None, entries: Statistic) -> Tensor:
    """Of each row's influence on ``y``, over the tracked weight. A batch's own would bias it."""
    if "total" not in entries:
        return batch_mean(changes, log=False)
    sums = (changes if weights is None else changes * per_row(weights, changes)).sum(0)
    return sums * per_row(inverse_weight(entries, changes.shape[0]), sums)


def inverse_weight(entries: Statistic, rows: Any) -> Tensor:
    return divided(entries["calls"], entries["total"] * entries.get("unit", rows))


def _started(state: Statistic, batch: Average, like: Tensor, rate: Rate) -> Statistic:
    """Any steps before the first weighted one had weights of 1, and were otherwise like it."""
    zero, before = torch.zeros_like(like), rate.normalizer * ("y" in state)
    start = {name: kept(state, name, zero + before) * batch.calls for name in ("total", "calls")}
    unit = (zero + batch.count / batch.calls).clamp_(min=1)
    return {
        "idle": zero,
        "visits": zero + before * (rate.step or 0),
        **state,
        **start,
        "unit": unit,
    }
