"""The batches whose gradients are waiting for a step. A record goes when its gradient goes.

Gradients can be dropped behind the optimizer's back, by ``model.zero_grad()`` or by another
optimizer, and ``torch.autograd.grad`` never stores any. So the ledger watches ``.grad`` itself.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._core import device
from .._core.isolation import is_sharded, local

Marks = list[tuple[int, int] | None]  # For each parameter, its gradient's identity and version.
ENGINE = torch.autograd.Variable._execution_engine


@dataclass(eq=False)
class Record:
    """What one forward pass saw. Its backward pass hands it to the ledger."""

    levels: list[Any] = field(default_factory=list)
    slopes: dict[int, Any] = field(default_factory=dict)
    rate: Any = None
    follows: tuple["Record", ...] = ()  # The earlier micro-batches that its y took in.
    value: Tensor | None = None
    scale: Tensor | None = None  # What backward was seeded with: a loss scale, a term's weight.
    differs_by_rank: bool = False
    may_hide_nan: bool = False


class Ledger:
    def __init__(self, params: Callable[[], list[Tensor]]) -> None:
        self.params = params
        self.records: list[Record] = []
        self.sealed = False  # A step was due for these records, so a later batch is not of theirs.
        self.untracked = False  # A backward pass came through the objective in eval mode.
        self.strays = 0  # Records dropped since the last step, while the parameters moved on.
        self._last_seen: Tensor | None = None
        self._task = -1
        self._new = 0  # Where the records of the latest backward pass begin.
        self._params: list[Tensor] = []
        self._before: Marks = []
        self._after: Marks = []
        self._witness: Tensor | None = None  # A parameter that the records gave a gradient.
        self._hook: Any = None
        # A gradient of zeros may be a batch's own. Only a loop that works on gradients, as
        # clipping does, pays for telling that from one that has been zeroed.
        self._probing = False
        self._was_nonzero: Tensor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self.params,)  # A copy of the parameters has no gradients.

    def watch(self, value: Tensor, record: Record | None) -> None:
        """Enter ``record`` when a backward pass reaches ``value``. None stands for eval mode."""
        output = value.output_nr

        def on_backward(scales: tuple[Tensor, ...]) -> None:
            if record is None:
                self.untracked = True
                return
            self._begin_backward()
            record.scale = scales[output]
            if record not in self.records:
                self.records.append(record)

        if value.grad_fn is not None:
            value.grad_fn.register_prehook(on_backward)

    def pending(self) -> tuple[Record, ...]:
        """The earlier micro-batches of this step."""
        if self.records:
            self._settle(stepping=False)
        return () if self.sealed else tuple(self.records)

    def due(self) -> tuple[list[Record], device.Flag]:
        """The records for a step, and whether their gradients are still there."""
        flag = self._settle(stepping=True) if self.records else True
        return self.records, flag

    def clear(self) -> None:
        self.records, self.sealed, self.untracked, self._new = [], False, False, 0

    def discard(self) -> None:
        """Drop the records with no step."""
        if self.records and self._witness is not None and not self._witness.is_meta:
            seen, last = local(self._witness).detach().clone(), self._last_seen
            self.strays += last is not None and not torch.equal(seen, last.to(seen))
            self._last_seen = seen
        self.clear()

    def _begin_backward(self) -> None:
        if (task := torch._C._current_graph_task_id()) == self._task:
            return
        if self.records:
            self._settle(stepping=False)
        self._params = self.params()
        self._task, self._new, self._before = task, len(self.records), self._marks()
        if dist.is_available() and dist.is_initialized():
            # DDP and FSDP write gradients in callbacks that are queued later, so go round again.
            ENGINE.queue_callback(lambda: ENGINE.queue_callback(self._end_backward))
        else:
            ENGINE.queue_callback(self._end_backward)

    def _end_backward(self) -> None:
        self._after = self._marks()
        if not self._new or self._witness is None:
            for p, old, new in zip(
                self._params[::-1], self._before[::-1], self._after[::-1], strict=True
            ):
                if new is not None and new != old:
                    self._choose(p)
                    break
        gradient = self._witness.grad if self._probing and self._witness is not None else None
        self._was_nonzero = None if gradient is None else _values(gradient).any()

    def _choose(self, witness: Tensor) -> None:
        """Its hook shows any other backward pass, before that can refill a dropped gradient."""
        if witness is self._witness:
            return
        ledger = weakref.ref(self)

        @unserializable_hook
        def on_any_backward(_: Tensor) -> None:
            if (alive := ledger()) is not None and alive.records:
                alive._begin_backward()

        if self._hook is not None:
            self._hook.remove()
        self._witness, self._hook = witness, witness.register_hook(on_any_backward)

    def _marks(self) -> Marks:
        return [None if (g := p.grad) is None else (id(g), g._version) for p in self._params]

    def _settle(self, stepping: bool) -> device.Flag:
        marks = self._marks()
        # FSDP may hold a gradient back, so there a pass that leaves no mark may still count.
        if self._after == self._before and not any(map(is_sharded, self._params)):
            if marks == self._before:  # torch.autograd.grad, and its result was not stored.
                del self.records[self._new :]
            else:
                self._end_backward()
        witness = self._witness
        if marks == self._after or witness is None:
            return True
        gone: device.Flag = False
        if witness.grad is None:
            gone = not (stepping and any(marks))  # Before a step, one layer's may be cancelled.
        elif not stepping:  # Never in plain accumulation, so it may wait for a device.
            gone = self._all_zero()
        elif not is_sharded(witness):
            self._probing = True
            gone = ~_values(witness.grad).any()
            gone = gone if self._was_nonzero is None else gone & self._was_nonzero
            gone = bool(gone) and self._all_zero() if device.on_host(witness) else gone
        if gone is True:
            self.discard()
        return True if isinstance(gone, bool) else ~gone

    def _all_zero(self) -> bool:
        return not any(_values(p.grad).any() for p in self._params if p.grad is not None)


def _values(gradient: Tensor) -> Tensor:
    return gradient._values() if gradient.is_sparse else local(gradient)
