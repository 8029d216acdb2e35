"""Samples that are kept as they are, and their order statistics."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.means import divided, per_row
from .._core.ranks import Ranks
from .summaries import Average

# A level that a cumulative weight misses by rounding alone counts as reached.
ROUNDING = 1e-14
# Each rank sends this many rows, padded or thinned: agreeing on a number would stall the host.
SENT = 2048


class Samples(NamedTuple):
    """A summary for what no fixed number of sums could stand for."""

    values: Tensor
    weights: Tensor | None
    count: Any
    weighted: bool  # Otherwise any weights only count rows.
    calls: int = 1

    @property
    def every_weight(self) -> Tensor:
        return self.values.new_ones(self.values.shape[0]) if self.weights is None else self.weights

    def detach(self) -> Self:
        weights = None if self.weights is None else self.weights.clone()
        return type(self)(self.values.clone(), weights, *self[2:])

    def merge(self, other: Self) -> Self:
        checks.same_shape(other.values, self.values, leading=1)
        plain = self.weights is None and other.weights is None
        return type(self)(
            torch.cat([self.values, other.values]),
            None if plain else torch.cat([self.every_weight, other.every_weight]),
            self.count + other.count,
            self.weighted or other.weighted,
            self.calls + other.calls,
        )

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], Tensor]:
        values, weights, real = self.values, self.every_weight, self.values.new_ones(self.count)
        if self.count > SENT:  # Evenly spaced quantiles stand for them.
            levels = torch.arange(0.5, SENT, dtype=values.dtype, device=values.device) / SENT
            values = quantiles(values, weights, levels)
            weights, real = (each.sum().expand(SENT) / SENT for each in (weights, real))
        values, weights, real = ranks.gather([values, weights, real], SENT)
        count, share = real.sum(), real.new_full((), ranks.size * self.count)
        rest = [other.pool(ranks)[0][0] for other in others]
        return [type(self)(values, weights, count, self.weighted), *rest], divided(share, count)

    def signal(self) -> Tensor:
        return self.average(self.values).signal()

    def average(self, features: Tensor) -> Average:
        mean, _, total, *_ = Average.of(features, self.weights)
        return Average(mean, self.count, total if self.weighted else None, False, self.calls)

    def described(self, levels: Tensor) -> Tensor:
        """The mean, the mean absolute deviation and the quantiles, as the rows of one tensor."""
        mean = self.average(self.values).mean
        spread = self.average((self.values - mean).abs()).mean
        found = quantiles(self.values, self.every_weight, levels)
        return torch.cat([mean[None], spread[None], found])


def quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """For each level, the least value at or below which that share of the weight lies."""
    if not len(values):
        return values.new_zeros(len(levels), *values.shape[1:])
    ordered, order = values.movedim(0, -1).sort(-1)
    below = weights.to(levels.dtype)[order].cumsum(-1)
    # The floor keeps the level 0 off samples that have no weight.
    targets = (levels - ROUNDING).clamp(min=ROUNDING**2) * below[..., -1:]
    places = torch.searchsorted(below.contiguous(), targets.contiguous())
    return ordered.gather(-1, places.clamp_(max=len(values) - 1)).movedim(-1, 0)


def tie_shares(values: Tensor, weights: Tensor | None, found: Tensor, levels: Tensor) -> Tensor:
    """The share of the weight at each quantile that lies above its level."""
    values = values.unsqueeze(1)
    above, tied = values > found, values == found
    if weights is None:
        tails = torch.rsub(levels, size := values.shape[0], alpha=size)
    else:
        weights = per_row(weights, values)
        tails, above, tied = (1 - levels) * weights.sum(), above * weights, tied * weights
    shares = (per_row(tails, found) - above.sum(0)).div_(tied.sum(0))
    return shares.nan_to_num_().clamp_(0, 1).to(found.dtype)
