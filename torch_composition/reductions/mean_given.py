"""``E.mean_given``: one mean for each key, at a cost that depends on the batch alone."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks, device
from .._core.means import first_occurrence, key_means, mix, per_row
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, beta_of_visits, revalued, visit
from .logmeanexp import bounded


class MeanGiven(Reduction):
    """A part is the rows themselves. ``follow`` gives one entry a row, for that row's key."""

    per_sample = True

    def __init__(self, num_keys: int, log: bool) -> None:
        self.num_keys, self.log = num_keys, log
        self.name = f"mean_given({num_keys} keys{', log' * log})"

    def part(self, rows: Rows) -> Rows:
        return rows

    def merge(self, first: Rows, second: Rows) -> Rows:
        checks.same_shape(second.values, first.values, leading=1)
        pairs = zip(_weighted(first), _weighted(second), strict=True)
        return Rows(*(torch.cat(pair) for pair in pairs))

    def compact(self, part: Rows) -> Rows:
        """At most one row a key."""
        values, weights, keys = _weighted(part)
        means, totals = key_means(keys, values, weights, self.log)
        # One row speaks for each key, or its gradient would be counted for every repeat.
        first = first_occurrence(keys) == torch.arange(len(keys), device=keys.device)
        return Rows(means[first], torch.as_tensor(totals)[first], keys[first])

    def exact(self, part: Rows) -> Statistic:
        means, totals, keys = _weighted(self.compact(part))
        table = means.new_full((self.num_keys, *means.shape[1:]), torch.nan)
        return {"y": table.index_put((keys[totals > 0],), means[totals > 0])}

    def answer(self, rows: Rows, statistic: Statistic) -> Tensor:
        found = statistic["y"][rows.keys]
        return found if rows.weights is None else checks.without_masked(found, rows.weights)

    def of_batch(self, rows: Rows) -> Tensor:
        assert rows.keys is not None
        return key_means(rows.keys, rows.values, rows.weights, self.log)[0]

    def read(self, rows: Rows) -> tuple[Any, Any]:
        values, weights, keys = rows
        weights = None if weights is None else weights.detach()
        return Rows(values.detach().clone(), weights, keys), None

    def pool(self, parts: Sequence[Rows], ranks: Ranks) -> tuple[Sequence[Any], Tensor | None]:
        # Ranks must send the same tensors, and only some of them may have weights.
        rows = Rows(*ranks.join(_weighted(parts[0]))[0])
        share = len(parts[0].values) / max(len(rows.values), 1)
        return [rows], rows.values.new_full((), ranks.size * share)

    def follow(self, state: Statistic, parts: Sequence[Rows], rate: Rate) -> Statistic:
        # Each key was last seen at other parameters, so no one second point serves them all.
        values, weights, keys = parts[0]
        assert keys is not None
        fresh, totals = key_means(keys, values, weights, self.log)
        checks.same_shape(fresh, state.get("y"), leading=1)

        def rows_of(name: str, *shape: int) -> Tensor:
            if name not in state:
                return fresh.new_zeros(len(keys), *shape)
            return state[name].index_select(0, keys.to(state[name].device)).to(fresh)

        entries, beta = {"keys": keys}, rate.beta
        if rate.step is not None:
            visits = rows_of("visits")
            entries["visits"], beta = visits + (totals > 0), beta_of_visits(rate, visits)
        entries["mass"], weight = visit(rows_of("mass"), totals, beta)
        weight = per_row(weight, fresh)
        y = mix(rows_of("y", *fresh.shape[1:]), fresh, weight, self.log)
        if self.log and rate.step is not None:
            near = bounded(y, fresh, rate)
            y = near if weights is None else torch.where(weight > 0, near, y)
        return {**entries, "y": y}

    def carry(self, rows: Rows, reusable: None, entries: Statistic) -> Tensor:
        # Over the samples of a key, each one's own derivative averages to that of the key's mean.
        values, weights, _ = rows
        if self.log:
            values = values - self._own(rows, entries)
        if weights is not None:  # Such a row has no say, but an overflow in it would give NaN.
            values = checks.without_masked(values, weights)
        return values.exp().clone() if self.log else values.clone()

    def tracked(self, rows: Rows, entries: Statistic, carrier: Tensor | None) -> Tensor:
        return revalued(carrier, self._own(rows, entries))

    def slope_part(self, slope: Tensor, rows: Rows, part: Rows) -> tuple[Reduction, Any]:
        return MeanGiven(self.num_keys, log=False), rows._replace(values=slope)

    def may_hide_nan(self, rows: Rows, unseen: bool) -> bool:
        return unseen or rows.weights is not None

    def signal(self, part: Rows) -> Tensor:
        return part.values.abs().mean()

    def commit(self, state: Statistic, entries: Statistic, finite: device.Flag) -> None:
        keys = entries["keys"]
        for name, new in entries.items():
            if name != "keys":
                table = state[name].to(new) if name in state else None
                if table is None:
                    table = new.new_zeros(self.num_keys, *new.shape[1:])
                # Repeats of a key hold the same row, so the order of the writes doesn't matter.
                rows = new if finite is True else device.keep(finite, new, table[keys])
                state[name] = table.index_copy_(0, keys, rows)

    def _own(self, rows: Rows, entries: Statistic) -> Tensor:
        """This batch's rows, among those of other ranks and micro-batches."""
        if entries["keys"] is rows.keys:
            return entries["y"]
        ordered, order = entries["keys"].sort()
        return entries["y"][order[torch.searchsorted(ordered, rows.keys.contiguous())]]  # type: ignore[union-attr]


def _weighted(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    values, weights, keys = rows
    assert keys is not None
    return values, values.new_ones(len(values)) if weights is None else weights, keys
