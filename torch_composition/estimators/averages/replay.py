"""Tells which reduction a checkpointed block is running again, in the backward pass."""

import inspect
from typing import Any

import torch
import torch.utils.checkpoint

from ..._core import private
from ...reductions.base import Reduction
from ..ledger import Record


class Replay:
    """Torch doesn't say which block it reruns, so that is known by its first reduction's values."""

    def __init__(self, record: Record) -> None:
        self.record, self.own_pass = record, private.backward_pass()
        self.summaries: list[Any] = []  # This rank's own.
        self.openers: set[int] = set()  # The first reduction of each block.
        self.graphless: set[int] = set()  # Those of reentrant blocks, whose first run has no grad.
        self.done: list[int] = []
        self.block: object = None

    def note(self, summary: Any) -> None:
        """A reduction of the forward pass."""
        position, before, self.block = len(self.summaries), self.block, _block()
        self.summaries.append(summary)
        if self.block is not None and self.block is not before:
            self.openers.add(position)
        if self.block is not None and not torch.is_grad_enabled():
            self.graphless.add(position)

    def position(self, reduction: Reduction, summary: Any) -> int:
        own, before, self.block = summary.detach().signal(), self.block, _block()
        alike = {
            position: signal
            for position, each in enumerate(self.summaries)
            if self.record.levels[position].reduction.name == reduction.name
            and each.count == summary.count
            and (signal := each.signal()).shape == own.shape
        }
        if not alike:
            raise RuntimeError(
                f"A checkpointed block took E.{reduction.name} when it ran again, but not the "
                "first time. Make the same reductions in both runs."
            )
        following = self.done[-1] + 1 if self.done else -1
        if self.block is before is not None and following in alike:
            order = [following]
        elif self.block is not None and (openers := self.openers & alike.keys()):
            # Where values tie, the last block comes first.
            order = sorted(openers, key=lambda k: (k in self.done, -k))
        else:  # Another library's checkpointing, whose blocks can't be seen.
            order = sorted(alike, key=lambda k: (k in self.done, k != following, -k))
        if len(order) > 1:  # This waits for the device.
            gaps = [(alike[k].nan_to_num() - own.nan_to_num()).abs().sum() for k in order]
            order = [order[int(torch.stack(gaps).argmin())]]
        self.done = [*self.done, order[0]] if order[0] not in self.done else order
        return order[0]


def _block() -> object:
    """A token for the innermost run of a checkpointed block that is under way, or None."""
    frame, source = inspect.currentframe(), vars(torch.utils.checkpoint)
    while frame is not None and frame.f_globals is not source:
        frame = frame.f_back
    # The frame keeps the token. Keeping the frame would keep the block's activations.
    return None if frame is None else frame.f_locals.setdefault(__name__, object())
