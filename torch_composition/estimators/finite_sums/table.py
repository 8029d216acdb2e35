"""SAGA's memory: the last row of each sample, and the sums over the rows seen so far."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import device
from ..._core.means import first_occurrence, per_row
from ..._core.ranks import Ranks

# "values" has shape (rows, k). The Jacobian, if there is one, is "gradients" of shape (rows, k, P),
# or the product of "slopes" (rows, k) and "gradients" (rows, P).
Rows = dict[str, Tensor]

# Summing afresh goes over this many numbers at a time: 32 MB of float64.
NUMBERS_AT_ONCE = 2**22
# A log table's sum starts at 1 or more. Below this, subtraction has cost half of its digits.
CANCELLATION = 1e-8


class Recalled(NamedTuple):
    """What the table holds for a batch. An unseen sample stands in with the table's mean."""

    values: Tensor  # The batch mean of the stored values, with 0 for the unseen.
    known: Tensor  # One minus the share of the batch that is unseen.
    jacobian_offset: Tensor | None  # Z − the batch mean of the stored Jacobians.


class Table:
    """A view of ``state``. With ``log``, values are logarithms and sums are over ``exp(shift)``."""

    def __init__(self, state: dict[str, Any], log: bool) -> None:
        self.state, self.log = state, log

    def allocate(self, example: Rows, size: int) -> None:
        values = example["values"]
        rows = {name: row.new_zeros(size, *row.shape[1:]) for name, row in example.items()}
        if self.log:
            rows["values"].fill_(-torch.inf)
        self.state.update(rows=rows, seen=values.new_zeros(size))
        self.refresh()

    @property
    def mean(self) -> Tensor:
        """Y. In a log table it is relative to ``exp(shift)``."""
        return self.state["sums"][0] / self.state["count"].clamp(min=1)

    def recall(self, index: Tensor, importance: Tensor | None = None) -> Recalled:
        shares = self.state["seen"].index_select(0, index) / len(index)
        known, offset = shares.sum(), None
        if importance is not None:
            importance = importance.to(shares, non_blocking=True)
            shares = shares * importance
            known = 1 - (importance.mean() - shares.sum())
        values, *jacobian = self._sums(self._rows(index), shares)
        if jacobian:
            offset = (
                self.state["sums"][1] * (known / self.state["count"].clamp(min=1)) - jacobian[0]
            )
        return Recalled(values, known, offset)

    def replace(self, index: Tensor, rows: Rows, accept: device.Accept) -> None:
        state, old = self.state, self._rows(index)
        # An index drawn twice enters the table, and its sums, once.
        first = first_occurrence(index)
        once = first == torch.arange(len(index), device=index.device)
        new = {
            k: device.keep(accept, row.index_select(0, first), old[k]) for k, row in rows.items()
        }
        was_seen = state["seen"].index_select(0, index)
        now_seen = device.keep(accept, torch.ones_like(was_seen), was_seen)
        if self.log:
            shift = torch.maximum(state["shift"], new["values"].amax(0))
            factor = (state["shift"] - shift).exp()
            state.update(
                shift=shift, sums=[state["sums"][0] * factor, state["sums"][1] * factor[:, None]]
            )
        was_counted, now_counted = was_seen * once, now_seen * once
        changes = zip(self._sums(new, now_counted), self._sums(old, was_counted), strict=True)
        state["sums"] = [s + (a - b) for s, (a, b) in zip(state["sums"], changes, strict=True)]
        state["count"] = state["count"] + (now_counted - was_counted).sum()
        for name, row in new.items():
            state["rows"][name].index_copy_(0, index, row)
        state["seen"].index_copy_(0, index, now_seen)
        state["replaced"] += len(index)
        if state["replaced"] >= len(state["seen"]) or self._has_cancelled():
            self.refresh()

    def share(self, ranks: Ranks) -> None:
        """Fill in the rows that only other ranks have seen."""
        seen = self.state["seen"]
        holders = ranks.sum(seen.clone())
        for row in self.state["rows"].values():
            ranks.sum(row.masked_fill_(per_row(seen == 0, row), 0))
            row /= per_row(holders.clamp(min=1), row)
        seen.copy_(holders > 0)
        self.refresh()

    def refresh(self) -> None:
        """Sum the rows afresh. Once an epoch, this keeps rounding errors from building up."""
        state = self.state
        rows, seen = state["rows"], state["seen"]
        if self.log:
            state["shift"] = rows["values"].amax(0).clamp(min=torch.finfo(seen.dtype).min / 2)
        step = max(1, NUMBERS_AT_ONCE // sum(row[0].numel() for row in rows.values()))
        sums: list[Tensor] = []
        for start in range(0, len(seen), step):
            chunk = slice(start, start + step)
            more = self._sums({name: row[chunk] for name, row in rows.items()}, seen[chunk])
            sums = [a + b for a, b in zip(sums, more, strict=True)] if sums else more
        state.update(sums=sums, count=seen.sum(), replaced=0)

    def _has_cancelled(self) -> bool:
        total = self.state["sums"][0]
        return self.log and device.on_host(total) and total.min().item() < CANCELLATION

    def _rows(self, index: Tensor) -> Rows:
        return {name: row.index_select(0, index) for name, row in self.state["rows"].items()}

    def _sums(self, rows: Rows, weights: Tensor) -> list[Tensor]:
        values, factors = rows["values"], weights[:, None]
        if self.log:
            factors = factors * (values - self.state["shift"]).exp()
        sums = [factors.sum(0) if self.log else weights @ values]
        if "gradients" in rows:
            gradients = rows["gradients"].to(values.dtype)
            if "slopes" in rows:
                sums.append((factors * rows["slopes"]).T @ gradients)
            else:
                sums.append(torch.einsum("bk,bkp->kp", factors.expand_as(values), gradients))
        return sums
