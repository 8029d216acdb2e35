"""A quantile at a fixed ``β``: Robbins-Monro steps, carried along by the drift of the mean."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.means import per_row
from .base import Rate, Statistic, kept
from .mean import Mean
from .samples import Samples, tie_shares

# The step, in mean absolute deviations. For normal losses a Newton step is 0.6 of them at the 5%
# tail and 0.47 at the 1% tail, so this stays stable even at beta = 1.
GAIN = 0.5
# It starts afresh when no sample has reached it where this many were due: its steps down are too
# small to follow falling losses. Chance alone does that once in 20,000 times.
MISSED = 10
THINNEST_TAIL = 1e-9  # The level 1 has none, and the step divides by it.


def stepped(
    state: Statistic, old: Tensor | None, summaries: Sequence[Samples], levels: Tensor, rate: Rate
) -> tuple[Statistic, Tensor]:
    """The new entries, and what this batch gets. That, ``old`` and "y" are as ``described``."""
    here = summaries[0]
    own = here.described(levels)
    if old is None:
        old, dry = own, torch.zeros_like(own[2:])
    else:
        dry, afresh = _drought(state, old[2:], here, levels)
        afresh = torch.cat([afresh.any(0).expand_as(old[:2]), afresh]) & here.every_weight.any()
        old = torch.where(afresh, own, old)
    means = [each.average(_features(each, old, levels)) for each in summaries]
    return {"dry": dry} | Mean().update({**state, "y": old} if state else {}, means, rate), old


def _drought(
    state: Statistic, thresholds: Tensor, here: Samples, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """The number of samples since one reached each threshold, and where to start afresh."""
    values = here.values.unsqueeze(1)
    counted = per_row(here.every_weight > 0, values)
    missed = ~((values >= thresholds) & counted).any(0)
    dry = kept(state, "dry", torch.zeros_like(thresholds)) * missed
    afresh = (dry * per_row(1 - levels, dry) > MISSED) | (state.get("total", 1) == 0)
    return (dry + counted.sum()) * (missed & ~afresh), afresh


def _features(batch: Samples, described: Tensor, levels: Tensor) -> Tensor:
    values, thresholds = batch.values.unsqueeze(1), described[2:]
    tails = per_row((1 - levels).clamp(min=THINNEST_TAIL).to(values.dtype), thresholds)
    ties = tie_shares(batch.values, batch.weights, thresholds, levels)
    hits = torch.where(values == thresholds, ties, values > thresholds) / tails
    deviations = values - described[0]
    targets = thresholds + deviations + GAIN * described[1] * (hits - 1)
    return torch.cat([values, deviations.abs(), targets], 1)
