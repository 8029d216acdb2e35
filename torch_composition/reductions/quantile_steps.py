"""A quantile at a fixed ``β``: Robbins-Monro steps, carried along by the drift of the mean."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import device
from .._core.means import per_row
from .base import Rate, Statistic, kept
from .mean import Mean
from .order import Held, tie_shares

# The step, in mean absolute deviations. For normal losses a Newton step is 0.6 of them at the 5%
# tail and 0.47 at the 1% tail, so this stays stable even at beta = 1.
GAIN = 0.5
# It starts afresh when no sample has reached it where this many were due: its steps down are too
# small to follow falling losses. Chance alone does that once in 20,000 times.
MISSED = 10
THINNEST_TAIL = 1e-9  # The level 1 has none, and the step divides by it.


def stepped(
    state: Statistic, old: Tensor | None, parts: Sequence[Held], levels: Tensor, rate: Rate
) -> tuple[Statistic, Tensor]:
    """The new entries, and the summary that this batch gets. ``old`` and "y" are summaries."""
    here, entries = parts[0], {}
    if old is None:
        old = here.summary(levels)
    else:
        entries["dry"], afresh = _drought(state, old[2:], here, levels)
        if not device.on_host(afresh) or afresh.any():
            afresh = torch.cat([afresh.any(0).expand_as(old[:2]), afresh]) & here.weights.any()
            old = torch.where(afresh, here.summary(levels), old)
    means = [part.mean_of(_features(part, old, levels)) for part in parts]
    return entries | Mean().follow({**state, "y": old} if state else {}, means, rate), old


def _drought(
    state: Statistic, thresholds: Tensor, here: Held, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """The number of samples since one reached each threshold, and where to start afresh."""
    values = here.values.unsqueeze(1)
    counted = per_row(here.weights > 0, values)
    missed = ~((values >= thresholds) & counted).any(0)
    dry = kept(state, "dry", torch.zeros_like(thresholds)) * missed
    afresh = (dry * per_row(1 - levels, dry) > MISSED) | thresholds.isnan()
    afresh |= state.get("mass", 1) == 0
    return (dry + counted.sum()) * (missed & ~afresh), afresh


def _features(part: Held, summary: Tensor, levels: Tensor) -> Tensor:
    values, thresholds = part.values.unsqueeze(1), summary[2:]
    tails = per_row((1 - levels).clamp(min=THINNEST_TAIL).to(values.dtype), thresholds)
    ties = tie_shares(part.values, part.weights, thresholds, levels)
    hits = torch.where(values == thresholds, ties, values > thresholds) / tails
    deviations = values - summary[0]
    targets = thresholds + deviations + GAIN * summary[1] * (hits - 1)
    return torch.cat([values, deviations.abs(), targets], 1)
