"""A quantile under the automatic rule: that of the recent samples, the batch among them.

It can't stall, as the batch is as likely to hold the tail as any other in the window.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.means import divided, per_row
from .base import Rate, Statistic
from .samples import ROUNDING, Samples, quantiles

# It keeps as many samples as put this many in the thinnest tail, within limits. The tail's share
# is then good to a fifth, and a risk's gradient errs by the square of that.
IN_THE_TAIL, FEWEST_KEPT, MOST_KEPT = 25, 256, 2**14
# It stays within this many standard errors of the batch's own quantile, which bounds the weight
# that a batch can get when the losses jump.
STANDARD_ERRORS = 2
SLACK = 1e-4  # Of a batch, so that rounding never decides whether a sample is in the window.


class Window:
    def __init__(self, levels: Tensor, numbers: list[float]) -> None:
        self.levels, self.numbers = levels, numbers
        self.lowered = (levels - ROUNDING).clamp_(min=0)
        thinnest = max(min(min(q, 1 - q) for q in numbers), IN_THE_TAIL / MOST_KEPT)
        self.room = max(math.ceil(IN_THE_TAIL / thinnest), FEWEST_KEPT)
        self.bounds: Any = None, None, None  # For the last batch size: places, and offsets.

    def update(
        self, state: Statistic, here: Samples, rate: Rate
    ) -> tuple[Statistic, Tensor, tuple[Tensor, Tensor | None]]:
        """The new entries, the quantiles, and the window's values and weights.

        A window of ``2 / β − 1`` batches has the mean age of an average at ``β``.
        """
        size, batches = here.values.shape[0], 2 / rate.beta - 1 + SLACK
        plain = here.weights is None and size and "recent_weights" not in state
        if "recent" in state:
            old = state["recent"].to(here.values)
        elif plain:
            old = torch.cat([here.values] * math.ceil(self.room / size))[-self.room :]
        else:
            old = here.values.new_zeros(self.room, *here.values.shape[1:])
        values, room = torch.cat([old, here.values]), old.shape[0]
        if plain:
            window = values[-int(batches * size) :]
            return {"recent": values[-room:]}, self._plain(window, here.values), (window, None)
        before = state.get("recent_weights", old.new_full((room,), "recent" in state))
        weights = torch.cat([before.to(values), own := here.every_weight])
        counted, filled = weights > 0, (own > 0).sum()
        latest = counted.sort(stable=True).indices[-room:]
        in_window = weights * (counted.flip(0).cumsum(0).flip(0) <= batches * filled)
        found = self._near(quantiles(values, in_window, self.levels), here.values, own)
        if "y" in state:
            found = torch.where(filled > 0, found, state["y"].to(found))
        entries = {"recent": values[latest], "recent_weights": weights[latest]}
        return entries, found, (values, in_window)

    def _near(self, found: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        bounds = self._bounds(divided(weights.sum().square(), weights.square().sum()))
        own = quantiles(values, weights, bounds)
        own = torch.where(per_row((bounds > 0) & (bounds < 1), own), own, torch.nan)
        return found.fmax(own[: len(found)]).fmin(own[len(found) :])

    def _plain(self, window: Tensor, values: Tensor) -> Tensor:
        """The same for equal weights, where a level's place is known without adding them up."""
        if len(self.numbers) == 1:
            place = max(math.ceil((self.numbers[0] - ROUNDING) * window.shape[0]), 1)
            found = window.kthvalue(place, 0, keepdim=True).values
        else:
            found = window.sort(0).values.index_select(0, (self.lowered * window.shape[0]).long())
        size, places, offsets = self.bounds
        if size != values.shape[0]:
            bounds = self._bounds(size := values.shape[0])
            places = ((bounds - ROUNDING) * size).long().clamp_(0, size - 1)
            offsets = torch.where((bounds > 0) & (bounds < 1), 0, (bounds - 0.5) * math.inf)
            self.bounds = size, places, offsets
        own = values.sort(0).values.index_select(0, places)
        return found.clamp(*own.add_(per_row(offsets, own)).chunk(2))

    def _bounds(self, size: Any) -> Tensor:
        margin = STANDARD_ERRORS * (self.levels * (1 - self.levels) / size) ** 0.5 + 1 / size
        return torch.cat([self.levels - margin, self.levels + margin])
