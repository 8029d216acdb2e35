"""What is kept of a batch. A summary knows how to merge with another, and to pool over ranks."""

import math
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.means import Count, batch_mean, divided, mix, per_row
from .._core.ranks import Ranks


class Summary(Protocol):
    @property
    def count(self) -> Any:
        """The number of rows."""

    def detach(self) -> Self: ...

    def merge(self, other: Any) -> Self: ...

    def pool(self, ranks: Ranks, *others: Any) -> tuple[list[Self], Any]:
        """It and any of a second point, merged over the ranks, and this rank's gradient factor."""

    def signal(self) -> Tensor:
        """Numbers that drift when the statistic does, for the automatic rule. NaN is no news."""


class Average(NamedTuple):
    """A weighted mean, or with ``log`` the logarithm of one."""

    mean: Tensor
    count: Count  # type: ignore[assignment]
    total: Tensor | None = None  # The sum of the weights, if there are any.
    log: bool = False
    calls: int = 1  # The number of micro-batches.

    @classmethod
    def of(cls, values: Tensor, weights: Tensor | None, log: bool = False) -> Self:
        size = values.shape[0]
        if weights is None:
            return cls(batch_mean(values, log), size, None, log)
        total = weights.sum(0)
        shares = per_row(divided(weights, total), values)
        if not (log and size):
            return cls((values * shares).sum(0), size, total, log)
        top = values.detach().masked_fill(shares == 0, -math.inf).amax(0)
        sums = (shares * capped(values - top.nan_to_num(neginf=0)).exp()).sum(0)
        mean = sums.masked_fill(top == -math.inf, 1).log() + top
        return cls(mean.masked_fill(per_row(total == 0, mean), 0), size, total, log)

    @property
    def weight(self) -> Any:
        return self.count if self.total is None else self.total

    @property
    def is_empty(self) -> bool:
        return not (isinstance(self.count, Tensor) or self.count)

    def detach(self) -> Self:
        total = None if self.total is None else self.total.detach()
        return type(self)(self.mean.detach(), self.count, total, self.log, self.calls)

    def share_beside(self, other: "Average") -> Any:
        """Its share of the weight of the two."""
        total = self.weight + other.weight
        if not isinstance(total, Tensor):
            return self.weight / (total or 1)
        return per_row(divided(self.weight + torch.zeros_like(total), total), self.mean)

    def merge(self, other: Self) -> Self:
        checks.same_shape(other.mean, self.mean)
        mean = mix(self.mean, other.mean, other.share_beside(self), self.log)
        total = None if self.total is None and other.total is None else self.weight + other.weight
        return type(self)(mean, self.count + other.count, total, self.log, self.calls + other.calls)

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], Any]:
        batches, logs = (self, *others), [self.log] * (1 + len(others))
        if self.total is None:
            means, count, rank_weight = ranks.pool([b.mean for b in batches], self.count, logs)
            return [self._replace(mean=mean, count=count) for mean in means], rank_weight
        totals = [per_row(b.weight, b.mean) for b in batches]
        pairs = zip(batches, totals, strict=True)
        sums = [b.mean + total.log() if self.log else b.mean * total for b, total in pairs]
        rows = self.total.new_zeros(()) + self.count
        *found, rows = ranks.pool([*sums, *totals, rows], 1, logs + [False] * (len(logs) + 1)).means
        pooled, size = [], ranks.size
        for top, total in zip(found, found[len(logs) :], strict=False):
            mean = (
                (top - total.log()).masked_fill(total == 0, 0) if self.log else divided(top, total)
            )
            total = total.view_as(self.total) * size
            pooled.append(self._replace(mean=mean, count=rows * size, total=total))
        # A weighted gradient is divided by the weight of all ranks, so theirs must add up.
        return pooled, size

    def signal(self) -> Tensor:
        if self.total is None:
            return self.mean if not self.is_empty else self.mean + math.nan
        return self.mean.masked_fill(per_row(self.total == 0, self.mean), math.nan)


def capped(exponents: Tensor) -> Tensor:
    """Keeps a row of weight 0 from overflowing."""
    return exponents.clamp(max=math.log(torch.finfo(exponents.dtype).max) / 2)
