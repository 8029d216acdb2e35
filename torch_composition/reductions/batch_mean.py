"""``E.batch_mean``: an outer mean, which needs no tracking."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._core.means import divided
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, kept
from .summaries import Average

# The share of empty micro-batches is counted over about 100 steps, so it is good to a tenth.
KEEPING = 0.99


class Tally(NamedTuple):
    average: Average
    filled: Any  # How many of its micro-batches had any weight.
    size: Any  # The samples in one of them. All ranks must have the same figure.

    @property
    def count(self) -> Any:
        return self.average.count

    def detach(self) -> Self:
        return type(self)(self.average.detach(), self.filled, self.size)

    def merge(self, other: Self) -> Self:
        size = self.size.maximum(other.size) if isinstance(other.size, Tensor) else other.size
        return type(self)(self.average.merge(other.average), self.filled + other.filled, size)

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], Tensor]:
        own = self.average.mean.new_zeros(()) + self.average.weight
        size = Average(torch.full_like(own, self.size), self.count, own)
        (joint, size), _ = self.average._replace(total=own).pool(ranks, size)
        pooled = type(self)(joint, (joint.weight > 0) * 1, size.mean.detach())
        return [pooled], ranks.size * divided(own, joint.weight)

    def signal(self) -> Tensor:
        return self.average.mean.new_empty(0)  # It has no memory, so no say in that of the others.


class BatchMean(Reduction):
    """The batch's own mean, whose gradient makes up for the micro-batches that are empty.

    A step that is empty as a whole stays so, as it would be without accumulation.
    """

    name = "batch_mean"
    averages = False

    def __init__(self, size: int) -> None:
        self.size = size

    def summarize(self, rows: Rows) -> Tally:
        average = Average.of(rows.values, rows.weights)
        return Tally(average, (average.weight > 0) * 1, self.size)

    def exact(self, summary: Tally) -> Statistic:
        return {"y": summary.average.mean}

    def update(self, state: Statistic, summaries: Sequence[Tally], rate: Rate) -> Statistic:
        average, filled, own = summaries[0]
        if average.calls == 1 and "calls" not in state:
            return {"y": average.mean}
        zero = average.mean.new_zeros(())
        seen, size = zero + filled > 0, kept(state, "size", zero)
        # How often a micro-batch is empty says nothing of one of quite another size.
        keeping = KEEPING * ((size <= 2 * own) & (own <= 2 * size))
        old_calls, old_filled = kept(state, "calls", zero), kept(state, "filled", zero)
        return {
            "y": average.mean,
            "size": torch.where(seen, zero + own, size),
            "calls": torch.where(seen, old_calls * keeping + average.calls, old_calls),
            "filled": torch.where(seen, old_filled * keeping + filled, old_filled),
        }

    def surrogate(self, rows: Rows, summary: Tally, entries: Statistic) -> Tensor:
        mean = summary.average.mean
        return mean * divided(entries["calls"], entries["filled"]) if "calls" in entries else mean
