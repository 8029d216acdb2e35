"""``E.quantile``: the least value at or below which a share ``q`` of the weight lies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.device import Accept
from .base import Rate, Reduction, Rows, Statistic, kept, store
from .mean import Mean
from .quantile_steps import stepped
from .quantile_window import Window
from .samples import Samples, tie_shares


class Quantile(Reduction):
    """Beside ``y``, it keeps the ``mean``, and the ``spread``, which is ``E|v − E v|``."""

    of_tail = wanders = True
    averages, checked = False, ("y", "spread")

    def __init__(self, levels: Tensor, numbers: list[float], return_ties: bool) -> None:
        self.return_ties = return_ties
        self.levels, self.several = levels.reshape(-1), levels.ndim > 0
        self.name = f"quantile({len(numbers)} levels)"
        self.window = Window(self.levels, numbers)

    def summarize(self, rows: Rows) -> Samples:
        values, weights = rows.values.detach(), rows.weights
        weights = None if weights is None else weights.detach()
        return Samples(values, weights, values.shape[0], weights is not None)

    def exact(self, summary: Samples) -> Statistic:
        described = summary.described(self.levels)
        described = described.masked_fill(summary.values.isnan().any(0), torch.nan)
        return self._named(described) | self._ties(described[2:], *summary[:2])

    def update(self, state: Statistic, summaries: Sequence[Samples], rate: Rate) -> Statistic:
        here, old = summaries[0], None
        if "y" in state:
            old = torch.stack([state["mean"], state["spread"]]).to(here.values)
            checks.same_shape(here.values, old, leading=1)
        if rate.step is None:
            if old is not None:
                old = torch.cat([old, state["y"].to(old).view(-1, *old.shape[1:])])
            entries, before = stepped(state, old, summaries, self.levels, rate)
            entries["before"] = self._shaped(before[2:])  # What this batch gets.
            return entries | self._named(entries["y"]) | self._ties(before[2:], *here[:2])
        centre = here.average(here.values).mean if old is None else kept(state, "mean", old)
        if old is not None and "total" in state:  # No batch so far may have had any weight.
            centre = torch.where(state["total"] == 0, here.average(here.values).mean, centre)
        means = [
            s.average(torch.stack([s.values, (s.values - centre).abs_()], 1)) for s in summaries
        ]
        entries = Mean().update({} if old is None else {**state, "y": old}, means, rate)
        entries["mean"], entries["spread"] = entries["y"].unbind()
        recent, found, window = self.window.update(state, here, rate)
        return entries | recent | self._ties(found, *window) | {"y": self._shaped(found)}

    def surrogate(self, rows: Rows, summary: Samples, entries: Statistic) -> None:
        return None

    def answer(self, rows: Rows, statistic: Statistic, attach: Any = torch.clone) -> Any:
        y = attach(statistic.get("before", statistic["y"]))
        if not self.return_ties:
            return y
        return y, statistic["ties"].clone() if "ties" in statistic else torch.zeros_like(y)

    def commit(self, state: Statistic, entries: Statistic, accept: Accept) -> None:
        store(state, {name: new for name, new in entries.items() if name != "before"}, accept)

    def _ties(self, found: Tensor, values: Tensor, weights: Tensor | None) -> Statistic:
        if not self.return_ties:  # They take a number for each sample and level.
            return {}
        return {"ties": self._shaped(tie_shares(values, weights, found, self.levels))}

    def _shaped(self, found: Tensor) -> Tensor:
        return found if self.several else found[0]

    def _named(self, described: Tensor) -> Statistic:
        return {"mean": described[0], "spread": described[1], "y": self._shaped(described[2:])}
