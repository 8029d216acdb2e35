"""A quantile under the automatic rule: that of the recent samples, the batch among them.

It can't stall, as the batch is as likely to hold the tail as any other in the window.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._core import device
from .._core.means import divided, per_row
from .base import Rate, Statistic, kept
from .order import Held, plain_quantiles, quantiles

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
        thinnest = max(min(min(q, 1 - q) for q in numbers), IN_THE_TAIL / MOST_KEPT)
        self.room = max(math.ceil(IN_THE_TAIL / thinnest), FEWEST_KEPT)

    def follow(
        self, state: Statistic, here: Held, rate: Rate
    ) -> tuple[Statistic, Tensor, tuple[Tensor, Tensor | None]]:
        """The new entries, the quantiles, and the window's values and weights.

        A window of ``2 / β − 1`` batches has the mean age of an average at ``β``.
        """
        old = state.get("recent")
        old = here.values.new_zeros(self.room, *here.values.shape[1:]) if old is None else old
        values, room, batches = (
            torch.cat([old.to(here.values), here.values]),
            old.shape[0],
            2 / rate.beta - 1 + SLACK,
        )
        filled = min(state.get("filled", 0), room)
        if here.is_plain and device.on_host(values) and "recent_weights" not in state:
            window = values[-min(int(batches * here.count), filled + here.count) :]
            found = plain_quantiles(window, self.numbers)
            entries = {"recent": values[-room:], "filled": filled + here.count}
            found = found if self._is_near(found, here) else self._near(found, here)
            return entries, found, (window, None)
        present = torch.arange(room, 0, -1, device=values.device) <= filled
        weights = torch.cat([kept(state, "recent_weights", present.to(values.dtype)), here.weights])
        values = values.nan_to_num(0, math.inf, -math.inf)  # A first step may have been skipped.
        counted, size = weights > 0, (here.weights > 0).sum()
        latest = counted.sort(stable=True).indices[-room:]
        in_window = counted.flip(0).cumsum(0).flip(0) <= batches * size
        found = self._near(quantiles(values, weights * in_window, self.levels), here)
        if "y" in state:
            found = torch.where(size > 0, found, state["y"].to(found))
        return (
            {"recent": values[latest], "recent_weights": weights[latest]},
            found,
            (values, weights * in_window),
        )

    def _near(self, found: Tensor, here: Held) -> Tensor:
        size = divided(here.weights.sum().square(), here.weights.square().sum())
        margin = _margin(self.levels, size)
        bounds = torch.cat([self.levels - margin, self.levels + margin])
        own = quantiles(here.values, here.weights, bounds)
        own = torch.where(per_row((bounds > 0) & (bounds < 1), own), own, torch.nan)
        return found.fmax(own[: len(found)]).fmin(own[len(found) :])

    def _is_near(self, found: Tensor, here: Held) -> bool:
        """Counting is cheaper than sorting, and mostly shows that ``_near`` has nothing to do."""
        if found.numel() > 1:
            return False
        q, below = self.numbers[0], int((here.values <= found).sum()) / here.count
        return abs(below - q) < _margin(q, here.count)


def _margin(q: Any, size: Any) -> Any:
    return STANDARD_ERRORS * (q * (1 - q) / size) ** 0.5 + 1 / size
