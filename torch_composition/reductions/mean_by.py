"""``E.mean_by``: the table of ``E[v | group]``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.means import divided, per_row
from .base import Rate, Rows, Statistic, kept, revalued, visit
from .mean import Mean, Part

# Under the automatic rule, the groups' shares forget at this over the step's number. They don't
# depend on the parameters, so they can remember far more than the means: most of the run.
SHARE_FORGETTING = 4
# A group's mean remembers at most this share of its visits, so that it forgets any start.
LONGEST = 0.25


class MeanBy(Mean):
    """A group's mean is averaged over its own visits, and its share over far longer.

    A plain average would see a rare group's share decay and spike, and a gradient divided by the
    spike would give that group too little weight.
    """

    def __init__(self, num_groups: int, return_shares: bool) -> None:
        self.num_groups, self.return_shares = num_groups, return_shares
        self.name = f"mean_by({num_groups} groups)"

    def part(self, rows: Rows) -> Part:
        values, weights, _ = rows
        size = values.shape[0]
        totals = self._sums(rows, values.new_ones(size) if weights is None else weights)
        sums = self._sums(rows, values if weights is None else values * per_row(weights, values))
        return Part(divided(sums, per_row(totals, sums)), size, totals)

    def exact(self, part: Part) -> Statistic:
        return _table(part.mean, _shares(part.weight))

    def answer(self, rows: Rows, statistic: Statistic) -> Any:
        return (statistic["y"], statistic["shares"]) if self.return_shares else statistic["y"]

    def follow(self, state: Statistic, parts: Sequence[Part], rate: Rate) -> Statistic:
        latest = parts[-1] if rate.extrapolated else parts[0]
        fresh, totals = latest.mean, latest.weight
        checks.same_shape(fresh, state.get("y"))
        zero = torch.zeros_like(totals)
        old, counts, visits = kept(state, "y", fresh), kept(state, "counts", zero), None
        if len(parts) > 1 and not rate.extrapolated:
            old = old + (fresh - parts[1].mean)
        rows = kept(state, "rows", counts.sum())
        if rate.step is not None:
            visits = kept(state, "visits", zero)
            keeping = max(0.0, 1 - SHARE_FORGETTING / (rate.step + SHARE_FORGETTING))
            counts, rows = counts * keeping, rows * keeping
        counts = counts + totals
        shares = _shares(counts)
        beta = rate.beta if visits is None else _beta_of_groups(rate, visits, shares)
        mass, weight = visit(kept(state, "mass", zero), totals, beta)
        entries = _table(torch.lerp(old, fresh, per_row(weight, fresh)), shares)
        entries.update(mass=mass, counts=counts, rows=rows + latest.count)
        return entries if visits is None else {**entries, "visits": visits + (totals > 0)}

    def carry(self, rows: Rows, reusable: Tensor | None, entries: Statistic) -> Tensor:
        values, weights, groups = rows
        if weights is not None:
            values = (values - entries["y"][groups]) * per_row(weights, values)
        factors = divided(entries["rows"] / max(values.shape[0], 1), entries["counts"])
        sums = self._sums(rows, values)
        return sums * per_row(factors, sums)

    def tracked(self, rows: Rows, entries: Statistic, carrier: Tensor | None) -> Any:
        table = revalued(carrier, entries["y"])
        return (table, entries["shares"].clone()) if self.return_shares else table

    def signal(self, part: Part) -> Tensor:
        # With no weight this is 0 / 0, so no news.
        return (part.mean * per_row(part.weight, part.mean)).sum(0) / part.weight.sum()

    def _sums(self, rows: Rows, values: Tensor) -> Tensor:
        assert rows.keys is not None
        return values.new_zeros(self.num_groups, *values.shape[1:]).index_add_(0, rows.keys, values)


def _beta_of_groups(rate: Rate, visits: Tensor, shares: Tensor) -> Tensor:
    """Each group remembers as many samples as a plain mean does, so a small one is no noisier."""
    # The share of the steps that a plain mean looks back over. The floor keeps off 0 / 0.
    reach: Any = (1 / rate.beta - 1) / (rate.step or 1) + 1e-30
    return (visits * reach).div_(shares.clamp(min=reach / LONGEST)).add_(1).reciprocal_()


def _shares(totals: Tensor) -> Tensor:
    return divided(totals, totals.sum()).detach()


def _table(means: Tensor, shares: Tensor) -> Statistic:
    """A group that has never occurred gets the mean of all samples, with no gradient."""
    column = per_row(shares, means)
    overall = (means.detach() * column).sum(0)
    return {"y": torch.where(column > 0, means, overall), "shares": shares}
