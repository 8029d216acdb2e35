"""The slope in a reduction that a later one uses, averaged over the steps.

Such a slope depends on the batch. Times the Jacobian from the same samples, it would be biased by
O(1 / batch size).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import device, private
from ..._core.means import divided, per_row
from ..._core.ranks import Ranks
from ...reductions.base import Reduction, Rows, Statistic
from ...reductions.expectation import MEAN
from ...reductions.mean_given import MeanGiven
from ...reductions.summaries import Average
from ..ledger import Record
from .candidates import Candidate, candidate, merged


class Slope(NamedTuple):
    """One batch's, for a coefficient of 1. A pass whose coefficient is 0 can't show it."""

    reduction: Reduction
    rows: Tensor
    shown: Tensor
    summary: Any


@torch.compiler.disable
def pass_on(
    record: Record,
    position: int,
    rows: Rows,
    state: Statistic | None,
    ranks: Ranks,
    cotangents: tuple[Tensor | None],
) -> tuple[Tensor | None]:
    """A backward hook that averages the slope over the ranks, and with a ``state`` over steps."""
    (slope,), own = cotangents, record.levels[position]
    if slope is None:
        return cotangents
    if private.is_mapped(slope):
        raise RuntimeError(
            "This objective averages a slope over steps or ranks, which can't be done under "
            "is_grads_batched=True or vmap. Take one gradient at a time, in a loop."
        )
    num_keys, name, unit = own.reduction.num_keys, "slope", record.scale
    slope = slope if num_keys else ranks.average(slope)
    if state is None or unit is None:
        return (slope,)
    shown = unit != 0
    if num_keys and rows.weights is not None:  # Each row's slope comes with that row's share.
        name, unit = "slope_per_weight", unit * per_row(rows.weights, slope)
    elif num_keys:
        unit = unit * ((own.rank_weight or 1) / max(slope.shape[0], 1))
    found = divided(slope, unit).to(slope.dtype)
    if (earlier := record.slopes.get((position, name))) is not None:
        found, shown = torch.where(shown, found, earlier.rows), shown | earlier.shown
    if num_keys:
        reduction: Reduction = MeanGiven(num_keys, log=False)
        weights = shown.expand(slope.shape[0]) if rows.weights is None else shown * rows.weights
        summary = reduction.summarize(Rows(found, weights.to(found.dtype), rows.keys))
        summary = summary.pool(ranks)[0][0] if ranks.size > 1 else summary
    else:
        # With weights the slope already counts by them, and the rows may be padding.
        count = own.summaries[0].count if rows.weights is None else 1
        reduction, summary = MEAN, Average(found, count, shown * count)
    record.slopes[position, name] = Slope(reduction, found, shown, summary)
    used = _averaged([*record.follows, record], (position, name), state.get(name, {}))[0].used
    return (reduction.answer(rows, used, lambda y: y * unit).to(slope.dtype),)


def proposed(records: list[Record], states: list[Statistic]) -> tuple[list[Tensor], Any]:
    """What must be finite, and the function that commits the slopes of ``records``."""
    places = {place: None for record in records for place in record.slopes}
    pasts = [states[position].get(name, {}) for position, name in places]
    found = [_averaged(records, *pair) for pair in zip(places, pasts, strict=True)]

    def commit(accept: device.Accept) -> None:
        for (position, name), past, (new, shown) in zip(places, pasts, found, strict=True):
            if shown is not None:
                shown = shown if accept is None else shown & accept.to(shown.device)
            new.reduction.commit(past, new.entries, accept if shown is None else shown)
            states[position][name] = past

    return [new.entries["y"] for new, _ in found], commit


def _averaged(records: Sequence[Record], place: Any, past: Statistic) -> tuple[Candidate, Any]:
    """The candidate, and whether any pass showed the slope, unless its weights say that."""
    slopes = [record.slopes[place] for record in records if place in record.slopes]
    (joint,), reduction, shown = merged([[s.summary] for s in slopes]), slopes[0].reduction, None
    if not reduction.num_keys:
        shown = slopes[0].shown if len(slopes) == 1 else joint.total > 0
        joint = joint._replace(total=None)
    return candidate(reduction, past, [joint], [joint], records[-1].rate), shown
