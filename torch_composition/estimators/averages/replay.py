"""Tells which reduction a checkpointed block is running again, in the backward pass."""

from typing import Any

import torch

from ..._core import private
from ...reductions.base import Reduction
from ..ledger import Record


class Replay:
    """Torch doesn't say which block it reruns, so a reduction is known by its batch's values."""

    def __init__(self, record: Record) -> None:
        self.record, self.own_pass = record, private.backward_pass()
        self.summaries: list[Any] = []  # This rank's own.
        self.done: list[int] = []

    def position(self, reduction: Reduction, summary: Any) -> int:
        own = summary.detach().signal()
        alike = {
            position: each.signal()
            for position, each in enumerate(self.summaries)
            if self.record.levels[position].reduction.name == reduction.name
            and each.count == summary.count
        }
        alike = {
            position: signal for position, signal in alike.items() if signal.shape == own.shape
        }
        if not alike:
            raise RuntimeError(
                f"A checkpointed block took E.{reduction.name} when it ran again, but not the "
                "first time. Make the same reductions in both runs."
            )
        # Where values tie, the order decides: forward within a block, and the last block first.
        following, first = (self.done[-1] + 1, min(self.done)) if self.done else (-1, 0)
        order = sorted(alike, key=lambda k: (k in self.done, k != following, k > first, -k))
        if len(order) > 1:  # This waits for the device.
            gaps = torch.stack([(alike[k] - own).nan_to_num(0).abs().sum() for k in order])
            order = [order[int(gaps.argmin())]]
        self.done = [*self.done, order[0]] if order[0] not in self.done else order
        return order[0]
