"""``E.mean_given``: one mean for each key, at a cost that depends on the batch alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._core import checks, device
from .._core.means import divided, finite_floor, first_occurrence, key_means, mix, per_row
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, beta_of_visits, visit
from .logmeanexp import bounded
from .summaries import capped


class KeyedRows(NamedTuple):
    values: Tensor
    weights: Tensor
    keys: Tensor

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.values.shape[0]

    def detach(self) -> Self:
        return type(self)(self.values.detach().clone(), self.weights.detach(), self.keys)

    def merge(self, other: Self) -> Self:
        checks.same_shape(other.values, self.values, leading=1)
        return type(self)(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], float]:
        joined = type(self)(*ranks.join(self)[0])
        return [joined], ranks.size * self.count / max(joined.count, 1)

    def signal(self) -> Tensor:
        return self.values.abs().mean()

    def compact(self, log: bool) -> Self:
        """At most one row a key. It waits for the device."""
        means, totals = key_means(self.keys, self.values, self.weights, log)
        # One row speaks for each key, or its gradient would be counted for every repeat.
        first = first_occurrence(self.keys) == torch.arange(self.count, device=self.keys.device)
        return type(self)(means[first], totals[first], self.keys[first])

    def table(self, num_keys: int) -> Statistic:
        """Of a compact one. A key that has had no weight gets NaN."""
        seen = self.weights > 0
        y = self.values.new_full((num_keys, *self.values.shape[1:]), torch.nan)
        unseen = seen.new_ones(num_keys).index_fill_(0, self.keys[seen], False)
        return {"y": y.index_put((self.keys[seen],), self.values[seen]), "unseen": unseen}


class MeanGiven(Reduction):
    """The state has one row a key. ``exact`` and ``update`` give the rows of the keys they saw."""

    num_keys: int
    wanders = True

    def __init__(self, num_keys: int, log: bool, graded: bool = False) -> None:
        """``graded``: the rows have weights, and not just a mask."""
        self.num_keys, self.log, self.graded = num_keys, log, graded
        self.name = f"mean_given({num_keys} keys{', log' * log})"

    def summarize(self, rows: Rows) -> KeyedRows:
        values, weights, keys = rows
        assert keys is not None
        weights = values.new_ones(values.shape[0]) if weights is None else weights.clone()
        return KeyedRows(values, weights, keys)

    def exact(self, summary: KeyedRows) -> Statistic:
        y, total = key_means(summary.keys, summary.values, summary.weights, self.log)
        return {"keys": summary.keys, "y": y, "total": total}

    def update(self, state: Statistic, summaries: Sequence[KeyedRows], rate: Rate) -> Statistic:
        # Each key was last seen at other parameters, so no one second point serves them all.
        values, weights, keys = summaries[0]
        fresh, totals = key_means(keys, values, weights, self.log)
        checks.same_shape(fresh, state.get("y"), leading=1)

        def rows_of(name: str, like: Tensor) -> Tensor:
            if name not in state:
                return torch.zeros_like(like)
            return state[name].index_select(0, keys.to(state[name].device)).to(like)

        entries = {"keys": keys}
        beta: float | Tensor = rate.beta
        if rate.step is not None:
            visits = rows_of("visits", totals)
            entries["visits"], beta = visits + totals.sign(), beta_of_visits(rate, visits)
        entries["total"], share, _ = visit(rows_of("total", totals), totals, beta)
        share = per_row(share, fresh)
        y = mix(rows_of("y", fresh), fresh, share, self.log)
        if self.log and rate.step is not None:
            relative = per_row((totals / entries["total"]).log(), y) if self.graded else None
            y = torch.where(share > 0, bounded(y, fresh, rate, relative), y)
        return {**entries, "y": y}

    def surrogate(self, rows: Rows, summary: KeyedRows, entries: Statistic) -> Tensor:
        # Over the samples of a key, each one's own derivative averages to that of the key's mean.
        values, weights, keys = summary
        if not (self.log or weights.requires_grad):
            return values.clone()
        changes = values - finite_floor(_own(keys, entries))
        changes = capped(changes).exp() - 1 if self.log else changes
        if not weights.requires_grad:
            return changes
        # A learnt weight acts through its key's other rows too, as its own may have none.
        slot, plain = first_occurrence(keys), weights.detach()
        totals = torch.zeros_like(plain).index_add(0, slot, plain)[slot]
        changes = changes * per_row(divided(weights, totals), changes)
        return torch.zeros_like(changes).index_add(0, slot, changes)[slot]

    def answer(self, rows: Rows, statistic: Statistic, attach: Any = torch.clone) -> Tensor:
        assert rows.keys is not None
        return attach(_own(rows.keys, statistic))

    def commit(self, state: Statistic, entries: Statistic, accept: device.Accept) -> None:
        keys = entries["keys"]
        for name, new in entries.items():
            if name != "keys":
                table = state[name].to(new) if name in state else None
                if table is None:
                    table = new.new_zeros(self.num_keys, *new.shape[1:])
                # Repeats of a key hold the same row, so the order of the writes doesn't matter.
                rows = new if accept is None else device.keep(accept, new, table[keys])
                state[name] = table.index_copy_(0, keys, rows)


def _own(keys: Tensor, entries: Statistic) -> Tensor:
    """This batch's rows, among those of other ranks and batches, or of the whole table."""
    if "keys" not in entries:
        found = entries["y"][keys]
        return found.masked_fill(per_row(entries["unseen"][keys], found), 0)
    if entries["keys"] is keys:
        return entries["y"]
    ordered, order = entries["keys"].sort()
    return entries["y"][order[torch.searchsorted(ordered, keys.contiguous())]]
