"""``E.batch_mean``: an outer mean, which needs no tracking."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.means import divided
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, kept
from .mean import Mean, Part

MEAN = Mean()
# The share of empty micro-batches is counted over about 100 steps, so it is good to a tenth.
KEEPING = 0.99


class Tally(NamedTuple):
    part: Part
    calls: Any  # The number of micro-batches.
    filled: Any  # How many of them had any weight.


class BatchMean(Reduction):
    """The batch's own mean, whose gradient makes up for the micro-batches that are empty.

    A step that is empty as a whole stays so, as it would be without accumulation.
    """

    name = "batch_mean"

    def __init__(self, size: int) -> None:
        self.size = size

    def part(self, rows: Rows) -> Tally:
        part = MEAN.part(rows)
        return Tally(part, 1, (part.weight > 0) * 1)

    def merge(self, first: Tally, second: Tally) -> Tally:
        part = MEAN.merge(first.part, second.part)
        return Tally(part, first.calls + second.calls, first.filled + second.filled)

    def exact(self, part: Tally) -> Statistic:
        return MEAN.exact(part.part)

    def read(self, rows: Rows) -> tuple[Any, Any]:
        (mean, count, total), calls, filled = self.part(rows)
        total = None if total is None else total.detach()
        return Tally(Part(mean.detach(), count, total), calls, filled), mean

    def pool(self, parts: Sequence[Tally], ranks: Ranks) -> tuple[Sequence[Any], Tensor | None]:
        own = parts[0].part
        total = own.mean.new_zeros(()) + own.weight
        (part,), _ = MEAN.pool([own._replace(total=total)], ranks)
        return [Tally(part, 1, (part.total > 0) * 1)], ranks.size * divided(total, part.total)

    def follow(self, state: Statistic, parts: Sequence[Tally], rate: Rate) -> Statistic:
        (mean, _, _), calls, filled = parts[0]
        if calls == 1 and "calls" not in state:
            return {"y": mean}
        zero = mean.new_zeros(())
        seen, size = zero + filled > 0, kept(state, "size", zero)
        # How often a micro-batch is empty says nothing of one of quite another size.
        keeping = KEEPING * ((size <= 2 * self.size) & (self.size <= 2 * size))
        old_calls, old_filled = kept(state, "calls", zero), kept(state, "filled", zero)
        return {
            "y": mean,
            "size": torch.where(seen, zero + self.size, size),
            "calls": torch.where(seen, old_calls * keeping + calls, old_calls),
            "filled": torch.where(seen, old_filled * keeping + filled, old_filled),
        }

    def carry(self, rows: Rows, reusable: Tensor, entries: Statistic) -> Tensor:
        if "calls" not in entries:
            return reusable
        return reusable * divided(entries["calls"], entries["filled"])

    def slope_part(self, slope: Tensor, rows: Rows, part: Tally) -> tuple[Reduction, Any]:
        return MEAN.slope_part(slope, rows, part.part)

    def may_hide_nan(self, rows: Rows, unseen: bool) -> bool:
        return unseen or rows.weights is not None

    def signal(self, part: Tally) -> Tensor:
        return MEAN.signal(part.part)
