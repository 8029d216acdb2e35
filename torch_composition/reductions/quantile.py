"""``E.quantile``: the least value at or below which a share ``q`` of the weight lies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks, device
from .._core.means import divided
from .._core.ranks import Ranks
from .base import Rate, Reduction, Rows, Statistic, kept, unless_empty
from .mean import Mean
from .order import Held, tie_shares
from .quantile_steps import stepped
from .quantile_window import Window

# Each rank sends this many rows, padded or cut, as agreeing on their number would stall the host.
SENT = 2048


class Quantile(Reduction):
    """Beside ``y``, it keeps the ``mean``, and the ``spread``, which is ``E|v − E v|``."""

    of_tail = True

    def __init__(self, levels: Tensor, numbers: list[float], return_ties: bool) -> None:
        self.return_ties = return_ties
        self.levels, self.several = levels.reshape(-1), levels.ndim > 0
        self.name = f"quantile({len(numbers)} levels)"
        self.window = Window(self.levels, numbers)

    def part(self, rows: Rows) -> Held:
        values, size = rows.values.detach(), rows.values.shape[0]
        weights = values.new_ones(size) if rows.weights is None else rows.weights.detach()
        return Held(values, weights, size, rows.weights is not None)

    def merge(self, first: Held, second: Held) -> Held:
        checks.same_shape(second.values, first.values, leading=1)
        values, weights = (torch.cat(pair) for pair in zip(first[:2], second[:2], strict=True))
        return Held(values, weights, first.count + second.count, first.weighted or second.weighted)

    def exact(self, part: Held) -> Statistic:
        summary = part.summary(self.levels)
        if not self.return_ties:  # They take a number for each sample and level.
            return self._named(summary)
        ties = tie_shares(part.values, part.weights, summary[2:], self.levels)
        return {**self._named(summary), "ties": self._shaped(ties)}

    def answer(self, rows: Rows, statistic: Statistic) -> Any:
        if not self.return_ties:
            return statistic["y"]
        return statistic["y"], kept(statistic, "ties", torch.zeros_like(statistic["y"]))

    def read(self, rows: Rows) -> tuple[Any, Any]:
        values, weights, count, weighted = self.part(rows)
        return Held(values.clone(), weights, count, weighted), None

    def pool(self, parts: Sequence[Held], ranks: Ranks) -> tuple[Sequence[Any], Tensor | None]:
        pooled = []
        for part in parts:
            ones = torch.ones_like(part.weights)
            values, weights, ones = ranks.gather([part.values, part.weights, ones], SENT)
            pooled.append(Held(values, weights, ones.sum(), part.weighted))
        own = values.new_full((), ranks.size * min(parts[0].count, SENT))
        return pooled, divided(own, pooled[0].count)

    def follow(self, state: Statistic, parts: Sequence[Held], rate: Rate) -> Statistic:
        """The entry "given" is what this batch gets: at a fixed ``β``, the ``y`` from before it."""
        here, old = parts[0], None
        if "y" in state:
            old = torch.stack([state["mean"], state["spread"]]).to(here.values)
            checks.same_shape(here.values, old, leading=1)
        if rate.step is None:
            if old is not None:
                old = torch.cat([old, state["y"].to(old).view(-1, *old.shape[1:])])
            entries, used = stepped(state, old, parts, self.levels, rate)
            return entries | self._named(entries["y"]) | self._given(used[2:], here, here[:2])
        if old is not None and device.on_host(old) and "mass" not in state:
            centre = device.or_else(state["mean"], old)
        else:
            own = here.mean_of(here.values).mean
            centre = torch.where(
                own.new_zeros(()) + state.get("mass", 1) == 0, own, kept(state, "mean", own)
            )
        means = [p.mean_of(torch.stack([p.values, (p.values - centre).abs_()], 1)) for p in parts]
        entries = Mean().follow({} if old is None else {**state, "y": old}, means, rate)
        entries["mean"], entries["spread"] = entries["y"].unbind()
        recent, found, window = self.window.follow(state, here, rate)
        entries |= recent | self._given(found, here, window)
        return entries | {"y": entries["given"]}

    def carry(self, rows: Rows, reusable: None, entries: Statistic) -> None:
        return None

    def tracked(self, rows: Rows, entries: Statistic, carrier: Tensor | None) -> Any:
        given = entries["given"].clone()
        return (given, entries["ties"].clone()) if self.return_ties else given

    def signal(self, part: Held) -> Tensor:
        mean = part.mean_of(part.values)
        return unless_empty(mean.mean, mean.weight)

    def must_be_finite(self, parts: Sequence[Held], entries: Statistic) -> list[Tensor]:
        return [entries["y"], entries["spread"]]

    def _given(self, found: Tensor, here: Held, among: Any) -> Statistic:
        given = {"given": self._shaped(found)}
        if not self.return_ties:
            return given
        if device.on_host(found) and not (here.values.unsqueeze(1) == found).any():
            return {**given, "ties": torch.zeros_like(given["given"])}
        return {**given, "ties": self._shaped(tie_shares(among[0], among[1], found, self.levels))}

    def _shaped(self, found: Tensor) -> Tensor:
        return found if self.several else found[0]

    def _named(self, summary: Tensor) -> Statistic:
        return {"mean": summary[0], "spread": summary[1], "y": self._shaped(summary[2:])}
