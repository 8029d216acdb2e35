"""``E.mean_by``: the table of ``E[v | group]``."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.means import divided, per_row
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, kept, visit
from .mean import corrected
from .summaries import Average

# Under the automatic rule, the groups' shares forget at this over the step's number. They don't
# depend on the parameters, so they can remember far more than the means: most of the run.
SHARE_FORGETTING = 4
# A group's mean remembers at most this share of its visits, so that it forgets any start.
LONGEST = 0.5
# However fast the rule finds the parameters to move, a group keeps this share of a batch's worth of
# earlier samples. The noise of a rare group's one sample would itself keep them moving that fast.
SHORTEST = 0.3


class GroupAverages(Average):
    __slots__ = ()

    def signal(self) -> Tensor:
        # With no weight this is 0 / 0, so no news.
        return (self.mean * per_row(self.weight, self.mean)).sum(0) / self.weight.sum()


class CountedGroups(GroupAverages):
    """Without weights, a rank's gradient is a mean over its own rows."""

    __slots__ = ()

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], Any]:
        pooled, size = super().pool(ranks, *others)
        return pooled, size * self.count / pooled[0].count


class MeanBy(Reduction):
    """A group's mean is averaged over its own visits, and its share over far longer.

    A plain average would see a rare group's share decay and spike, and a gradient divided by the
    spike would give that group too little weight. ``counts / rows`` is a group's weight in one
    row, and ``counts / calls`` in one call, which is used with weights, as rows may be padding.
    """

    wanders = True

    def __init__(self, num_groups: int, return_shares: bool) -> None:
        self.num_groups, self.return_shares = num_groups, return_shares
        self.name = f"mean_by({num_groups} groups)"

    def summarize(self, rows: Rows) -> Average:
        values, weights, _ = rows
        size = values.shape[0]
        totals = self._sums(rows, values.new_ones(size) if weights is None else weights)
        sums = self._sums(rows, values if weights is None else values * per_row(weights, values))
        kind = CountedGroups if weights is None else GroupAverages
        return kind(divided(sums, per_row(totals, sums)), size, totals)

    def exact(self, summary: Average) -> Statistic:
        return _table(summary.mean, divided(summary.weight, summary.weight.sum()))

    def update(self, state: Statistic, summaries: Sequence[Average], rate: Rate) -> Statistic:
        latest = summaries[-1 if rate.extrapolated else 0]
        fresh, totals = latest.mean, latest.weight
        checks.same_shape(fresh, state.get("y"))
        if "counts" not in state:
            state = dict.fromkeys(("counts", "total"), torch.zeros_like(totals))
        old, counts = kept(state, "y", fresh), kept(state, "counts", totals)
        if len(summaries) > 1 and not rate.extrapolated:
            old = corrected(old, fresh, summaries[1].mean, rate)
        rows = kept(state, "rows", totals[0]) if "rows" in state else counts.sum()
        entries: Statistic = {}
        calls = kept(state, "calls", rows)
        # Format 2 counts only rows, and the first batch after it may be short.
        if "inherited" in state:
            unit = kept(state, "unit", torch.ones_like(rows))
            entries["unit"] = unit.clamp(min=latest.count / latest.calls)
            calls = calls * unit / entries["unit"]
        keeping = 1.0 if rate.step is None else rate.step / (rate.step + SHARE_FORGETTING)
        counts = torch.add(totals, counts, alpha=keeping)
        shares = divided(counts, counts.sum())
        beta: float | Tensor = rate.beta
        if rate.step is not None:
            visits = kept(state, "visits", totals) if "visits" in state else 0 * totals
            lengths, seen = _lengths(rate, visits, shares), totals.sign()
            # What a short memory has dropped is gone, so a length grows by one a visit at most.
            lengths = lengths.minimum(kept(state, "lengths", lengths) + seen)
            entries.update(visits=visits + seen, lengths=lengths)
            beta = (rate.weight / rate.beta) / lengths
        total, share, _ = visit(kept(state, "total", totals), totals, beta)
        entries.update(total=total, counts=counts, rows=rows * keeping + latest.count)
        entries["calls"] = calls * keeping + latest.calls
        return entries | _table(torch.lerp(old, fresh, per_row(share, fresh)), shares)

    def surrogate(self, rows: Rows, summary: Average, entries: Statistic) -> Tensor:
        values, weights, groups = rows
        if weights is not None:
            values = (values - entries["y"][groups]) * per_row(weights, values)
        sums = self._sums(rows, values)
        return sums * per_row(divided(_batches(rows, entries), entries["counts"]), sums)

    def answer(self, rows: Rows, statistic: Statistic, attach: Any = torch.clone) -> Any:
        table, shares = attach(statistic["y"]), statistic["shares"]
        if not self.return_shares:
            return table
        if rows.weights is None or not rows.weights.requires_grad or "counts" not in statistic:
            return table, shares.clone()
        totals = self._sums(rows, rows.weights)
        changes = (totals - shares * totals.sum()) * _batches(rows, statistic)
        changes = divided(changes, statistic["counts"].sum())
        return table, shares + (changes - changes.detach())

    def _sums(self, rows: Rows, values: Tensor) -> Tensor:
        assert rows.keys is not None
        return values.new_zeros(self.num_groups, *values.shape[1:]).index_add_(0, rows.keys, values)


def _batches(rows: Rows, entries: Statistic) -> Tensor:
    """How many batches like this one the counts stand for."""
    if rows.weights is None:
        return entries["rows"] / max(rows.values.shape[0], 1)
    return entries["calls"]


def _lengths(rate: Rate, visits: Tensor, shares: Tensor) -> Tensor:
    """Each group remembers as many samples as a plain mean does, so a small one is no noisier."""
    # The share of the steps that a plain mean looks back over. The floor keeps off 0 / 0.
    reach = max(1 / rate.beta - 1, SHORTEST * rate.drifts) / (rate.step or 1) + 1e-30
    return (visits * reach).div_(shares.clamp(min=reach / LONGEST)).add_(1)


def _table(means: Tensor, shares: Tensor) -> Statistic:
    """A group that has never occurred gets the mean of all samples, with no gradient."""
    column = per_row(shares.detach(), means)
    overall = (means.detach() * column).sum(0)
    return {"y": torch.where(column > 0, means, overall), "shares": shares}
