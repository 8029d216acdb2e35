"""The batches whose gradients are waiting for a step. A record goes when its gradient goes.

Gradients can be dropped behind the optimizer's back, by ``model.zero_grad()`` or by another
optimizer, and ``torch.autograd.grad`` never stores any. So the ledger watches ``.grad`` itself.

A pass that leaves ``.grad`` alone makes its record *loose*. That counts only if the loop goes on
to store a gradient, by hand or by a second pass through the rest of the model, and no pass of the
same step stores the objective's gradient directly.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import ref

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._core import device
from .._core.isolation import is_sharded, local

# For each parameter, its gradient's address, version and identity. Addresses get reused. They come
# first so that comparing marks never compares two tensors.
Marks = list[tuple[int, int, Any] | None]
ENGINE = torch.autograd.Variable._execution_engine

# The parameters are looked at once in this many passes that no step has taken. SAM moves them once
# within a step, so only a second move in a row shows that something else is training them.
LOOK_EVERY, MOVES = 8, 2


@dataclass(eq=False)
class Record:
    """What one forward pass saw. Its backward pass hands it to the ledger."""

    levels: list[Any] = field(default_factory=list)
    slopes: dict[int, Any] = field(default_factory=dict)
    rate: Any = None
    follows: tuple["Record", ...] = ()  # The earlier micro-batches that its y took in.
    settings: list[float] | None = None  # The objective's statistics_depend_on.
    value: Tensor | None = None
    scale: Tensor | None = None  # What backward was seeded with: a loss scale, a term's weight.
    differs_by_rank: bool = False
    may_hide_nan: bool = False


Records = dict[Record, None]  # A set that keeps its order.


class Ledger:
    def __init__(self, params: Callable[[], list[Tensor]]) -> None:
        self.params = params
        self.untracked = Record()  # Stands for every call in eval mode.
        self._witness: Tensor | None = None  # A parameter that the records gave a gradient.
        self._hook: Any = None
        self._probing = False  # Whether this loop works on its gradients, as clipping does.
        self._params: list[Tensor] = []
        self._unstepped = 0
        self._sums: Tensor | None = None
        self._moves = device.Streak()
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self.params,)  # A copy of the parameters has no gradients.

    @property
    def records(self) -> list[Record]:
        return [record for record in self._entered if record is not self.untracked]

    @property
    def has_untracked(self) -> bool:
        return self.untracked in self._entered

    def clear(self) -> None:
        self._entering: Records | None = None  # Set while a backward pass runs.
        self._loose: Records = {}
        self._marks: Marks = []
        self._drop_records()

    def watch(self, value: Tensor, record: Record) -> None:
        """Enter ``record`` when a backward pass reaches ``value``."""
        if (node := value.grad_fn) is not None:
            node.register_prehook(partial(self._on_backward, record, value.output_nr))

    def pending(self) -> tuple[Record, ...]:
        """The earlier micro-batches of this step."""
        self._settle(stepping=False)
        return tuple(self.records) if self._entered and not self.sealed else ()

    def due(self) -> tuple[list[Record], device.Flag]:
        """The records for a step, and whether their gradients are still there."""
        standing = self._settle(stepping=True)
        return self.records, standing

    def note_step(self) -> None:
        self._unstepped, self._sums = 0, None

    def is_bypassed(self) -> bool:
        """Whether the parameters keep moving, though no record reaches a step."""
        if self._unstepped < LOOK_EVERY or not (params := self.params()):
            return False
        totals = [local(p.detach()).sum(dtype=torch.float32) for p in params]
        sums = torch.stack([total.to(totals[0].device) for total in totals]).nan_to_num_()
        last, self._sums, self._unstepped = self._sums, sums, 0
        if last is None or last.shape != sums.shape:
            self._moves = device.Streak()
            return False
        return self._moves.extend((sums != last.to(sums.device)).any()) >= MOVES

    def _drop_records(self) -> None:
        self._entered: Records = {}
        self.sealed = False  # A step was due for these records, so a later batch is not of theirs.
        self._direct = False
        self._was_nonzero: device.Flag | None = None

    @torch.compiler.disable  # Like all hooks here: a compiled step's backward pass would trace it.
    def _on_backward(self, record: Record, output: int, scales: tuple[Tensor, ...]) -> None:
        if record is not self.untracked:
            record.scale = scales[output]
        self._begin_backward()[record] = None

    def _begin_backward(self) -> Records:
        # Reentrant checkpointing runs further passes inside this one. They are part of it.
        if self._entering is None:
            self._settle(stepping=False)
            self._params = self.params()
            self._entering, self._marks = {}, self._read_marks()
            # DDP and FSDP write gradients in callbacks that are queued later: go round again.
            ENGINE.queue_callback(partial(ENGINE.queue_callback, self._end_backward))
        return self._entering

    @torch.compiler.disable
    def _end_backward(self) -> None:
        entering, self._entering = self._entering, None
        if entering is None:
            return
        self._unstepped += len(entering) > (self.untracked in entering)
        marks = self._read_marks()
        # FSDP may hold a gradient back, so there a pass that leaves no mark counts too.
        if marks != self._marks or any(map(is_sharded, self._params)):
            self._direct |= bool(entering)
            self._enter(entering or self._loose, marks)
        elif not self._direct:
            self._loose.update(entering)

    def _enter(self, records: Records, marks: Marks) -> None:
        before, self._marks, self._loose = self._marks, marks, {}
        # A gradient of zeros may be a batch's own. Telling that from one that has been zeroed takes
        # a look now, which a loop is spared if it neither keeps nor touches its gradients.
        probing = self._probing or self._witness is None or any(before)
        if not self._entered:
            for i in reversed(range(len(marks))):
                if marks[i] is not None and marks[i] != before[i] and self._params[i].requires_grad:
                    self._choose(self._params[i])
                    break
        self._entered.update(records)
        self._was_nonzero = self._probe() if probing else None

    def _choose(self, witness: Tensor) -> None:
        """Its hook shows any other backward pass, before that can refill a dropped gradient."""
        if witness is self._witness:
            return
        ledger = ref(self)

        @unserializable_hook
        @torch.compiler.disable
        def on_any_backward(_: Tensor) -> None:
            if (alive := ledger()) is not None and (alive._entered or alive._loose):
                alive._begin_backward()

        if self._hook is not None:
            self._hook.remove()
        self._witness, self._hook = witness, witness.register_hook(on_any_backward)

    def _read_marks(self) -> Marks:
        return [
            None if (g := p.grad) is None else (id(g), g._version, ref(g)) for p in self._params
        ]

    def _settle(self, stepping: bool) -> device.Flag:
        """Catch up with what the loop has done to ``.grad`` since the last backward pass."""
        if self._entering is not None:
            if torch._C._current_graph_task_id() == -1:  # The pass raised.
                self._entering = None
            elif stepping:  # From a gradient's hook.
                self._end_backward()
            else:  # Checkpointing is rerunning the objective.
                return True
        if not (self._entered or self._loose):
            return True
        marks, before = self._read_marks(), self._marks
        skipped = self.sealed and not stepping
        # Zeroing through .data leaves no mark, so where a look is free it is taken anyway.
        if marks == before and not skipped and self._was_nonzero is not True:
            return True
        if marks != before:
            same = [old[2] is new[2] for old, new in zip(before, marks, strict=True) if old and new]
            if self._witness is not None and self._witness.grad is None and not any(same):
                self._drop_records()
            self._probing |= any(same) or bool(self._entered)
            if self._loose and any(marks):
                self._enter(self._loose, marks)
                if sum(same) < sum(map(bool, marks)):  # New tensors, so not a zero_grad.
                    return True
                self._was_nonzero = None
            self._marks = marks
        if not self._entered or (stepping and any(map(is_sharded, self._params[:1]))):
            return True  # A rank's shards may be all zero where the others' are not.
        had = True if skipped or self._was_nonzero is None else self._was_nonzero
        gone = False if had is False else device.both(had, self._all_zero())
        if isinstance(gone, Tensor) and stepping:
            return ~gone
        if gone:  # Plain accumulation on a device never gets here, so this may wait for it.
            self._drop_records()
        return True

    def _probe(self) -> device.Flag | None:
        gradient = None if self._witness is None else self._witness.grad
        if gradient is None or is_sharded(gradient):
            return None
        return not self._all_zero() if device.on_host(gradient) else _values(gradient).any()

    def _all_zero(self) -> device.Flag:
        gradients = (_values(g) for p in reversed(self._params) if (g := p.grad) is not None)
        if not self._params or device.on_host(self._params[-1]):
            return not any(gradient.any() for gradient in gradients)
        found = list(gradients)
        return not found or torch.nn.utils.get_total_norm(found, 1.0) == 0


def _values(gradient: Tensor) -> Tensor:
    return gradient._values() if gradient.is_sparse else local(gradient)
