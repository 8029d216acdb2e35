"""Weighted order statistics, with shapes that don't depend on the values."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.means import per_row

# A level that a cumulative weight misses by rounding alone counts as reached.
ROUNDING = 1e-14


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


def plain_quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """``quantiles`` for equal weights, in a tenth of the time. A level of NaN gives NaN."""
    size = len(values)
    ranks = [q if math.isnan(q) else max(math.ceil((q - ROUNDING) * size), 1) for q in levels]
    if len(ranks) == 1:
        return values.kthvalue(int(ranks[0]), 0, keepdim=True).values
    ordered = torch.cat([values.new_full((1, *values.shape[1:]), math.nan), values.sort(0).values])
    return ordered[[0 if math.isnan(rank) else int(rank) for rank in ranks]]


def tail_weights(values: Tensor, weights: Tensor, thresholds: Tensor, tails: Tensor) -> Tensor:
    """``1 / tail`` above each threshold. Values equal to it share what is left of the tail."""
    values, tails = values.unsqueeze(1), per_row(tails, thresholds)
    above, tied, weights = values > thresholds, values == thresholds, per_row(weights, values)
    left = tails * weights.sum() - (above * weights).sum(0)
    share = (left / (tied * weights).sum(0).clamp(min=torch.finfo(weights.dtype).tiny)).clamp(0, 1)
    return torch.where(tails == 1, 1, torch.where(tied, share, above) / tails)


def latest(columns: Sequence[Tensor], weights: Tensor, room: int) -> list[Tensor]:
    """The last ``room`` rows that have any weight, or all there are, after rows of none."""
    order = (weights > 0).sort(stable=True).indices[-room:]
    return [column[order] for column in columns]
