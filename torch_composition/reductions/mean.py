"""``E.mean``: ``E[w v] / E[w]``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks, device
from .._core.device import Number
from .._core.means import batch_mean, corrected, divided, mix, per_row
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, beta_of_visits, kept, unless_empty, visit


class Part(NamedTuple):
    mean: Tensor
    count: Any
    total: Tensor | None = None  # The sum of the weights, if there are any.

    @property
    def weight(self) -> Any:
        return self.count if self.total is None else self.total


class Mean(Reduction):
    """``y ← (1 − b) y + b v``, where a weighted batch counts by its mean weight."""

    name = "mean"
    log = False

    def part(self, rows: Rows) -> Part:
        values, weights, _ = rows
        if weights is None:
            return Part(batch_mean(values, self.log), values.shape[0])
        total = weights.sum()
        mean = self._weighted(values, per_row(divided(weights, total), values))
        return Part(mean.masked_fill(total == 0, 0), values.shape[0], total)

    def merge(self, first: Part, second: Part) -> Part:
        checks.same_shape(second.mean, first.mean)
        total = first.weight + second.weight
        if isinstance(total, Tensor):
            share = per_row(divided(second.weight + torch.zeros_like(total), total), first.mean)
        else:
            share = second.weight / (total or 1)
        mean = mix(first.mean, second.mean, share, self.log)
        unweighted = first.total is None and second.total is None
        return Part(mean, first.count + second.count, None if unweighted else total)

    def exact(self, part: Part) -> Statistic:
        return {"y": part.mean}

    def read(self, rows: Rows) -> tuple[Any, Any]:
        values, weights, keys = rows
        if weights is None and keys is None and not self.log:
            mean = batch_mean(values, log=False)
            return Part(mean.detach(), values.shape[0]), mean
        plain = None if weights is None else weights.detach()
        return self.part(Rows(values.detach(), plain, keys)), None

    def pool(self, parts: Sequence[Part], ranks: Ranks) -> tuple[Sequence[Any], Tensor | None]:
        if parts[0].total is None:
            pooled = ranks.pool([p.mean for p in parts], parts[0].count, [self.log] * len(parts))
            return [Part(mean, pooled.total) for mean in pooled.means], pooled.weight
        # Means of w v and of w, which pool by the number of rows.
        shares = [part.weight / max(part.count, 1) for part in parts]
        sums = [self._scaled(part.mean, share) for part, share in zip(parts, shares, strict=True)]
        logs = [self.log] * len(parts) + [False] * len(parts)
        means, count, rank_weight = ranks.pool(sums + shares, parts[0].count, logs)
        return [
            Part(self._unscaled(total, share), count, share * count)
            for total, share in zip(means, means[len(parts) :], strict=False)
        ], rank_weight

    def follow(self, state: Statistic, parts: Sequence[Part], rate: Rate) -> Statistic:
        latest = parts[-1] if rate.extrapolated else parts[0]
        fresh = latest.mean
        checks.same_shape(fresh, state.get("y"))
        old = kept(state, "y", fresh)
        if not isinstance(latest.count, Tensor) and not latest.count:
            latest = Part(fresh, 1, fresh.new_zeros(()))  # No rows are as one of no weight.
        if len(parts) > 1 and not rate.extrapolated:
            old = corrected(old, fresh, parts[1].mean, self.log)
        if latest.total is None and "mass" not in state:
            return {"y": self._moved(old, fresh, rate.weight, rate, parts[0].mean)}
        entries, weight = self._weighed(state, latest, rate)
        unmoved = kept(state, "y", fresh)
        if not isinstance(weight, Tensor):
            y = self._moved(old, fresh, weight, rate, parts[0].mean) if weight > 0 else unmoved
            return {**entries, "y": y}
        moved = self._moved(old, fresh, weight, rate, parts[0].mean)
        return {**entries, "y": torch.where(weight > 0, moved, unmoved)}

    def carry(self, rows: Rows, reusable: Tensor | None, entries: Statistic) -> Tensor:
        values, weights, _ = rows
        if reusable is not None and "mass" not in entries:
            return reusable
        changes = self._changes(values, entries["y"])
        if weights is not None:
            changes = checks.without_masked(changes, weights) * per_row(weights, values)
        return self.per_unit_weight(batch_mean(changes, log=False), entries)

    def per_unit_weight(self, tensor: Tensor, entries: Statistic) -> Tensor:
        """``tensor / E[w]``. That is 1 until some batch has had weights."""
        return tensor * divided(entries["span"], entries["mass"]) if "mass" in entries else tensor

    def slope_part(self, slope: Tensor, rows: Rows, part: Part) -> tuple[Reduction, Any]:
        return Mean(), Part(slope, part.count)

    def signal(self, part: Part) -> Tensor:
        return unless_empty(part.mean, part.weight)

    def must_be_finite(self, parts: Sequence[Part], entries: Statistic) -> list[Tensor]:
        if len(parts) == 1:
            return [entries["y"]]
        # The logarithm of a zero mean is a sound sample.
        return [entries["y"], *(p.mean.clamp(min=0) if self.log else p.mean for p in parts)]

    def _weighed(self, state: Statistic, part: Part, rate: Rate) -> tuple[Statistic, Number]:
        """The weight of a weighted batch, and the new ``mass / span``, which estimates ``E[w]``.

        Both forget only when a batch has some weight, and ``span`` then takes in the steps that
        had none. So the gradient of a rare mask keeps its true size.
        """
        zero = part.mean.new_zeros(())
        # Any steps before the first weighted one had weights of 1.
        start = float(rate.mass) if "y" in state and "mass" not in state else 0

        def entry(name: str, first: float) -> Any:
            return device.free_to_read(kept(state, name, zero + first if first else zero))

        mass, span, idle = entry("mass", start), entry("span", start), entry("idle", 0) + 1
        visits = entry("visits", start * (rate.step or 0))
        share = device.free_to_read(zero + part.weight / part.count)
        seen, beta = share > 0, beta_of_visits(rate, visits)
        mass, weight = visit(mass, share, beta)
        span, idle = span + (idle - span) * beta * seen, idle * (share == 0)
        entries = {"mass": mass, "span": span, "idle": idle, "visits": visits + seen}
        return {name: zero + value for name, value in entries.items()}, weight

    def _moved(
        self, old: Tensor, fresh: Tensor, weight: Number, rate: Rate, here: Tensor
    ) -> Tensor:
        """``here`` is the batch's mean at the parameters, where ``fresh`` may be that at ``z``."""
        return mix(old, fresh, weight, log=False)

    def _weighted(self, values: Tensor, shares: Tensor) -> Tensor:
        return (values * shares).sum(0)

    def _changes(self, values: Tensor, y: Tensor) -> Tensor:
        """Each row's influence on ``y``. Its derivative is also right for the weights."""
        return values - y

    def _scaled(self, mean: Tensor, share: Tensor) -> Tensor:
        return mean * per_row(share, mean)

    def _unscaled(self, total: Tensor, share: Tensor) -> Tensor:
        return divided(total, per_row(share, total))
