"""``E.quantile``: the least value at or below which a share ``q`` of the weight lies."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks, device
from .._core.means import divided, per_row
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, kept, unless_empty
from .mean import Mean, Part
from .order import latest, plain_quantiles, quantiles, tail_weights

MEAN = Mean()
# The automatic rule keeps as many samples as put this many in the thinnest tail, within limits.
# The tail's share is then good to a fifth, and a risk's gradient errs by the square of that.
IN_THE_TAIL, FEWEST_KEPT, MOST_KEPT = 25, 256, 2**14
# It stays within this many standard errors of the batch's own quantile, which bounds the weight
# that a batch can get when the losses jump.
STANDARD_ERRORS = 2
# The fixed rule's step, in mean absolute deviations. For normal losses a Newton step is 0.6 of
# them at the 5% tail and 0.47 at the 1% tail, so this stays stable even at beta = 1.
GAIN = 0.5
# It starts afresh when no sample has reached it where this many were due. Chance alone does that
# once in 20,000 times.
MISSED = 10
# Each rank sends this many rows, padded or cut, as agreeing on their number would stall the host.
SENT = 2048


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


class Quantile(Reduction):
    """Beside ``y``, it keeps the ``mean``, and the ``spread``, which is ``E|v − E v|``.

    Under the automatic rule, ``y`` is the quantile of the recent samples, the batch among them.
    At a fixed ``beta`` it takes Robbins-Monro steps, and a batch gets the ``y`` from before it.
    """

    def __init__(self, levels: Tensor, numbers: list[float]) -> None:
        self.levels, self.several, self.numbers = levels.reshape(-1), levels.ndim > 0, numbers
        thinnest_tail = min(min(q, 1 - q) for q in numbers)
        self.name = f"quantile({len(self.levels)} levels)"
        self.room = max(math.ceil(IN_THE_TAIL / max(thinnest_tail, 1e-9)), FEWEST_KEPT)
        self.room = min(self.room, MOST_KEPT)

    def part(self, rows: Rows) -> Held:
        values = rows.values.detach()
        weights = values.new_ones(len(values)) if rows.weights is None else rows.weights.detach()
        return Held(values, weights, len(values), rows.weights is not None)

    def merge(self, first: Held, second: Held) -> Held:
        checks.same_shape(second.values, first.values, leading=1)
        values, weights = (torch.cat(pair) for pair in zip(first[:2], second[:2], strict=True))
        return Held(values, weights, first.count + second.count, first.weighted or second.weighted)

    def exact(self, part: Held) -> Statistic:
        return self._unstacked(self._stacked(part))

    def of_batch(self, rows: Rows) -> Tensor:
        found = quantiles(*self.part(rows)[:2], self.levels)
        return found if self.several else found[0]

    def read(self, rows: Rows) -> tuple[Any, Any]:
        return self.part(rows._replace(values=rows.values.detach().clone())), None

    def pool(self, parts: Sequence[Held], ranks: Ranks) -> tuple[Sequence[Any], Tensor | None]:
        pooled = []
        for part in parts:
            ones = torch.ones_like(part.weights)
            values, weights, ones = ranks.gather([part.values, part.weights, ones], SENT)
            pooled.append(Held(values, weights, ones.sum(), part.weighted))
        own = values.new_full((), ranks.size * min(parts[0].count, SENT))
        return pooled, divided(own, pooled[0].count)

    def follow(self, state: Statistic, parts: Sequence[Held], rate: Rate) -> Statistic:
        here = parts[0]
        checks.same_shape(here.values, state["mean"][None] if "mean" in state else None, leading=1)
        if rate.step is None:
            return self._stepped(state, parts, rate)
        known = "mean" in state and device.on_host(here.values)
        centre = (
            state["mean"].to(here.values)
            if known
            else kept(state, "mean", here.mean_of(here.values).mean)
        )
        means = [p.mean_of(torch.stack([p.values, (p.values - centre).abs_()], 1)) for p in parts]
        averages = (
            {**state, "y": torch.stack([centre, state["spread"].to(centre)])}
            if "y" in state
            else {}
        )
        entries = MEAN.follow(averages, means, rate)
        entries["mean"], entries["spread"] = entries["y"].unbind()
        found = self._of_recent(state, here, rate, entries)
        entries["y"] = entries["given"] = found if self.several else found[0]
        return entries

    def carry(self, rows: Rows, reusable: None, entries: Statistic) -> None:
        return None

    def tracked(self, rows: Rows, entries: Statistic, carrier: Tensor | None) -> Tensor:
        return entries["given"].clone()

    def signal(self, part: Held) -> Tensor:
        mean = part.mean_of(part.values)
        return unless_empty(mean.mean, mean.weight)

    def must_be_finite(self, parts: Sequence[Held], entries: Statistic) -> list[Tensor]:
        return [entries["y"], entries["spread"]]

    def _stepped(self, state: Statistic, parts: Sequence[Held], rate: Rate) -> Statistic:
        previous, entries = self._previous(state, parts[0])
        means = [part.mean_of(self._features(part, previous)) for part in parts]
        entries.update(MEAN.follow({**state, "y": previous} if "y" in state else {}, means, rate))
        entries.update(self._unstacked(entries["y"]), given=self._unstacked(previous)["y"])
        return entries

    def _previous(self, state: Statistic, here: Held) -> tuple[Tensor, Statistic]:
        """The mean, the spread and the quantiles before this batch; the batch's own, to start."""
        if "y" not in state:
            return self._stacked(here), {}
        thresholds = state["y"] if self.several else state["y"][None]
        previous = torch.cat([state["mean"][None], state["spread"][None], thresholds]).to(
            here.values
        )
        counted = per_row(here.weights > 0, here.values.unsqueeze(1))
        missed = ~((here.values.unsqueeze(1) >= previous[2:]) & counted).any(0)
        dry = kept(state, "dry", torch.zeros_like(previous[2:])) * missed
        afresh = (dry * per_row(1 - self.levels, dry) > MISSED) | previous[2:].isnan()
        entries = {"dry": (dry + counted.sum()) * (missed & ~afresh)}
        if device.on_host(afresh) and not afresh.any():
            return previous, entries
        afresh = torch.cat([afresh.any(0).expand_as(previous[:2]), afresh])
        return torch.where(afresh & counted.any(), self._stacked(here), previous), entries

    def _features(self, part: Held, previous: Tensor) -> Tensor:
        values = part.values.unsqueeze(1)
        deviations = values - previous[0]
        tails = (1 - self.levels).clamp(min=1 / MOST_KEPT**2).to(values.dtype)
        hits = tail_weights(part.values, part.weights, previous[2:], tails)
        # Averaged over steps, this is a Robbins-Monro step, carried along by the mean's drift.
        targets = previous[2:] + deviations + GAIN * previous[1] * (hits - 1)
        return torch.cat([values, deviations.abs(), targets], 1)

    def _of_recent(self, state: Statistic, here: Held, rate: Rate, entries: Statistic) -> Tensor:
        """A window of ``2 / β − 1`` batches has the mean age of an average at ``β``."""
        old = state["recent"].to(here.values) if "recent" in state else None
        room, batches = self.room if old is None else len(old), 2 / rate.beta - 1
        if old is None:
            old = here.values.new_zeros(room, *here.values.shape[1:])
        values = torch.cat([old, here.values])
        if here.is_plain and device.on_host(values) and "recent_weights" not in state:
            filled = entries["filled"] = min(state.get("filled", 0), room) + here.count
            entries["recent"] = values[-room:]
            found = plain_quantiles(values[-min(int(batches * here.count), filled) :], self.numbers)
            return self._near_plain(found, here)
        present = torch.arange(room, 0, -1, device=values.device) <= state.get("filled", 0)
        weights = torch.cat([kept(state, "recent_weights", present.to(values.dtype)), here.weights])
        values = values.nan_to_num(
            posinf=math.inf, neginf=-math.inf
        )  # A first batch may have been skipped.
        entries["recent"], entries["recent_weights"] = latest([values, weights], weights, room)
        ages, size = (weights > 0).flip(0).cumsum(0).flip(0), (here.weights > 0).sum()
        window = torch.where(size > 0, batches * size, room)
        return self._near(quantiles(values, weights * (ages <= window), self.levels), here)

    def _near(self, found: Tensor, here: Held) -> Tensor:
        size = divided(here.weights.sum().square(), here.weights.square().sum())
        margin = _margin(self.levels, size)
        bounds = torch.cat([self.levels - margin, self.levels + margin])
        own = quantiles(here.values, here.weights, bounds)
        own = torch.where(per_row((bounds > 0) & (bounds < 1), own), own, torch.nan)
        return found.fmax(own[: len(found)]).fmin(own[len(found) :])

    def _near_plain(self, found: Tensor, here: Held) -> Tensor:
        """``_near`` without weights, where the ranks are known beforehand."""
        bounds = [q + sign * _margin(q, here.count) for sign in (-1, 1) for q in self.numbers]
        if not any(0 < bound < 1 for bound in bounds):
            return found
        # Counting is cheaper than sorting, and mostly shows that there is nothing to do.
        if (
            found.numel() == 1
            and bounds[0] <= int((here.values <= found).sum()) / here.count < bounds[1]
        ):
            return found
        own = plain_quantiles(
            here.values, [bound if 0 < bound < 1 else math.nan for bound in bounds]
        )
        return found.fmax(own[: len(found)]).fmin(own[len(found) :])

    def _stacked(self, part: Held) -> Tensor:
        mean = part.mean_of(part.values).mean
        spread = part.mean_of((part.values - mean).abs()).mean
        return torch.cat([mean[None], spread[None], quantiles(*part[:2], self.levels)])

    def _unstacked(self, stack: Tensor) -> Statistic:
        return {"mean": stack[0], "spread": stack[1], "y": stack[2:] if self.several else stack[2]}


def _margin(q: Any, size: Any) -> Any:
    return STANDARD_ERRORS * (q * (1 - q) / size) ** 0.5 + 1 / size
