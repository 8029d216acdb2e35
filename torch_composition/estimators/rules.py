"""How one level's running mean takes in a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks, device
from .._core.means import Count, batch_mean, corrected, merge, mix
from .._core.ranks import Ranks
from .._core.sample import Sample
from .base import store

State = dict[str, Any]


class Rates(NamedTuple):
    beta: float
    weight: float  # β, normalised for the start of the run.
    extrapolated: bool  # Whether a second point replaces the first, or corrects the old mean.


class Mean:
    """A batch's mean at the parameters, and at the second point if there is one."""

    def __init__(self, means: Sequence[Tensor], count: Count, log: bool) -> None:
        self.means, self.count, self.log = means, count, log
        self.rank_weight: Tensor | None = None
        self.entries: dict[str, Tensor] = {}

    @classmethod
    def read(
        cls,
        here: Tensor,
        size: int,
        other: Sample | None,
        log: bool,
        state: State,
        rates: Rates,
        ranks: Ranks,
    ) -> "Mean":
        means = [here]
        if other is not None:
            means.append(batch_mean(other.values, log))
        pooled = ranks.pool(means, size, [log] * len(means))
        reading = cls(pooled.means, pooled.total, log)
        reading.rank_weight = pooled.weight
        reading.advance(state, rates)
        return reading

    @classmethod
    def joined(cls, readings: Sequence["Mean"], state: State, rates: Rates) -> "Mean":
        first, counts = readings[0], [reading.count for reading in readings]
        for reading in readings:
            checks.same_shape(reading.means[0], first.means[0])
        columns = zip(*(reading.means for reading in readings), strict=False)
        whole = cls(
            [merge(column, counts, first.log) for column in columns], sum(counts), first.log
        )
        whole.advance(state, rates)
        return whole

    def advance(self, state: State, rates: Rates) -> None:
        fresh, before = self._fresh_and_before(rates)
        checks.same_shape(fresh, state.get("y"))
        old = device.or_else(state.get("y"), fresh)
        if before is not None:
            old = corrected(old, fresh, before, self.log)
        self.entries = {"y": mix(old, fresh, rates.weight, self.log)}

    def must_be_finite(self) -> list[Tensor]:
        if len(self.means) == 1:
            return [self.entries["y"]]
        # The logarithm of a zero mean is a sound sample.
        return [self.entries["y"], *(m.clamp(min=0) if self.log else m for m in self.means)]

    def commit(self, state: State, finite: device.Flag) -> None:
        store(state, self.entries, finite)

    def _fresh_and_before(self, rates: Rates) -> tuple[Tensor, Tensor | None]:
        if len(self.means) == 1 or rates.extrapolated:
            return self.means[-1], None
        return self.means[0], self.means[1]


class GroupMeans(Mean):
    """``y = (E[h 1_k], P(k))``, with each group's mean loss averaged over its own visits.

    A plain average would see a rare group's frequency decay and spike, and a gradient divided by
    the spike would give that group too little weight.
    """

    def advance(self, state: State, rates: Rates) -> None:
        fresh, before = self._fresh_and_before(rates)
        checks.same_shape(fresh, state.get("y"))
        total, share = fresh.unbind()
        absent = torch.zeros_like(share)
        old_mean, old_mass, old_counts = (
            device.or_else(state.get(name), absent) for name in ("mean", "mass", "counts")
        )
        divisor, new_counts = share.masked_fill(share == 0, 1), share * self.count
        if before is not None:
            old_mean = old_mean + (total - before[0]) / divisor
        mass, weight = visit(old_mass, new_counts, rates.beta)
        mean = torch.lerp(old_mean, total / divisor, weight)
        counts = old_counts + new_counts
        frequency = counts / counts.sum()
        y = torch.stack([mean * frequency, frequency])
        self.entries = {"y": y, "mean": mean, "mass": mass, "counts": counts}


def visit(mass: Tensor, counts: Count, beta: float) -> tuple[Tensor, Tensor]:
    """The new mass of each conditional mean, and the weight of its ``counts`` new samples.

    A batch counts by its number of samples. Along a trajectory, how often a state recurs depends
    on where it leads, so giving every batch the same weight would bias the mean for good.
    """
    added = counts * beta
    new_mass = mass * (1 - beta) + added
    if not isinstance(counts, Tensor):
        return new_mass, added / new_mass
    return torch.where(counts > 0, new_mass, mass), torch.where(counts > 0, added / new_mass, 0)
