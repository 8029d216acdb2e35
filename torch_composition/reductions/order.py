"""Samples that are kept as they are, and their order statistics."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.means import divided, per_row
from .mean import Part

# A level that a cumulative weight misses by rounding alone counts as reached.
ROUNDING = 1e-14


class Held(NamedTuple):
    """Samples, for which no fixed number of sums could stand."""

    values: Tensor
    weights: Tensor
    count: Any
    weighted: bool  # Otherwise the weights are ones, or zeros for padding.

    @property
    def is_plain(self) -> bool:
        return not self.weighted and isinstance(self.count, int) and self.count > 0

    def mean_of(self, features: Tensor) -> Part:
        if self.is_plain:
            return Part(features.mean(0), self.count)
        total = self.weights.sum()
        mean = (features * per_row(divided(self.weights, total), features)).sum(0)
        return Part(mean, self.count, total if self.weighted else None)

    def summary(self, levels: Tensor) -> Tensor:
        """The mean, the mean absolute deviation and the quantiles, as the rows of one tensor."""
        mean = self.mean_of(self.values).mean
        spread = self.mean_of((self.values - mean).abs()).mean
        return torch.cat([mean[None], spread[None], quantiles(self.values, self.weights, levels)])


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
        total: Any = values.shape[0]
    else:
        weights = per_row(weights, values)
        total, above, tied = weights.sum(0), above * weights, tied * weights
    tails = per_row(1 - levels, found).to(found.dtype) * total
    return ((tails - above.sum(0)) / tied.sum(0)).nan_to_num_().clamp_(0, 1)


def plain_quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """``quantiles`` for equal weights, in a fraction of the time."""
    ranks = [max(math.ceil((q - ROUNDING) * values.shape[0]), 1) for q in levels]
    if len(ranks) == 1:
        return values.kthvalue(ranks[0], 0, keepdim=True).values
    return values.sort(0).values[[rank - 1 for rank in ranks]]
