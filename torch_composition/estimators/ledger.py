"""The batches whose gradients are waiting for a step. A record goes when its gradient goes.

Gradients can be dropped behind the optimizer's back, by ``model.zero_grad()`` or by another
optimizer, and ``torch.autograd.grad`` never stores any. So the ledger watches ``.grad`` itself.

A pass that leaves ``.grad`` alone leaves its record *unstored*. That is entered if the loop then
writes gradients by hand, or if the pass stopped short of the model and another one finishes it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakSet, ref

import torch
from torch import Tensor, nn
from torch.utils.hooks import unserializable_hook

from .._core import device, gradients, private
from .._core.autograd import graph
from .._core.isolation import is_sharded
from .._core.ranks import Ranks
from .marks import Marks

NO_MARKS = Marks()

MIXED = (
    "The loop took torch.autograd.grad of the objective, and then changed by hand the gradients "
    "that a backward() had left, so that batch counts as part of the step. If you only look at "
    "its gradient, call the objective in eval mode for that. If you add it, use backward()."
)
REPLAYED = (
    "The objective was called inside torch.utils.checkpoint, whose two runs of it can't be given "
    "the same statistics. Pass use_reentrant=False, or checkpoint the model alone."
)


@dataclass(eq=False)
class Record:
    """What one forward pass saw. Its backward pass hands it to the ledger."""

    follows: tuple["Record", ...] = ()  # The earlier micro-batches that its y took in.
    levels: list[Any] = field(default_factory=list)
    slopes: dict[Any, Any] = field(default_factory=dict)
    rate: Any = None
    settings: list[float] | None = None  # The objective's statistics_depend_on.
    value: Tensor | None = None
    scale: Tensor | None = None  # What the pass under way was seeded with: a loss scale, a weight.
    coefficient: Tensor | None = None  # The same, kept from its last backward().
    is_weighted: bool = False  # Whether a gradient of it already counts by its total weight.
    differs_by_rank: bool = False
    may_hide_nan: bool = False
    shares_a_pass: bool = False  # Whether its backward pass was another record's too.
    ran_model: bool = False  # Whether an unstored pass of it went on into the model.


Records = dict[Record, None]  # A set that keeps its order.


class Ledger:
    def __init__(self, params: Callable[[], list[Tensor]], ranks: Ranks | None = None) -> None:
        self.params, self.ranks = params, ranks or Ranks()  # A pickle of release 0.2 has none.
        self.untracked = Record()  # Stands for every call in eval mode.
        self.interrupted = 0  # Passes since the last step that did not simply accumulate.
        self._sentinel: Tensor | None = None  # A parameter that the records gave a gradient.
        self._hooks: list[Any] = []
        self._probing = False  # Whether this loop works on its gradients, as clipping does.
        self._params: list[Tensor] = []
        self._open: WeakSet[Record] = WeakSet()  # The calls that await a backward pass.
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self.params, self.ranks)  # A copy of the parameters has no gradients.

    @property
    def records(self) -> list[Record]:
        return [record for record in self._entered if record is not self.untracked]

    @property
    def has_untracked(self) -> bool:
        return self.untracked in self._entered

    def clear(self) -> None:
        self._entering: Records | None = None  # Set while a backward pass runs.
        self._unstored: Records = {}
        self._marks = NO_MARKS
        self.doubts: set[str] = set()  # Warnings that are due.
        self._drop_records()

    def new_record(self) -> Record:
        self._settle(stepping=False)
        follows = tuple(self.records) if self._entered and not self.sealed else ()
        if private.backward_pass() != private.NO_PASS:  # Checkpointing is rerunning an open call.
            calls = {*self._open, *(self._entering or ())} - {self.untracked}
            if len(pasts := {record.follows for record in calls}) == 1:
                return Record(pasts.pop())
            self.doubts.add(REPLAYED)
            return Record(follows)
        self._open.add(record := Record(follows))
        return record

    def watch(self, value: Tensor, record: Record) -> None:
        """Enter ``record`` when a backward pass reaches ``value``."""
        if (node := value.grad_fn) is not None:
            hook = partial(self._on_backward, record, value.output_nr, node.next_functions)
            node.register_prehook(hook)

    def due(self) -> tuple[list[Record], list[Tensor]]:
        """The records for a step, and what is not finite if a device finds their gradient gone."""
        gone = self._settle(stepping=True)
        return self.records, [] if gone is None else [1 / ~gone]

    def _drop_records(self) -> None:
        self._entered: Records = {}
        self.sealed = False  # A step was due for these records, so a later batch is not of theirs.
        self._has_gradient = False  # Whether a pass of this step has stored one.
        self._was_nonzero: Tensor | None = None
        self._before_edit: Tensor | None = None  # The sentinel's gradient, while one is unstored.

    @torch.compiler.disable  # Like all hooks here: a compiled step's backward pass would trace it.
    def _on_backward(self, record: Record, output: int, parents: Any, scales: Any) -> None:
        self._begin_backward()[record] = None
        if record is self.untracked:
            return
        record.scale = scales[output]
        if self._stores_all:
            record.coefficient = record.scale
        elif not record.ran_model:
            for node in graph(parent for parent, _ in parents):
                leaves = (getattr(parent, "variable", None) for parent, _ in node.next_functions)
                if any(isinstance(leaf, nn.Parameter) or self._owns(leaf) for leaf in leaves):
                    node.register_prehook(partial(_note_model, record, private.backward_pass()))

    def _owns(self, leaf: Tensor | None) -> bool:
        return leaf is not None and any(leaf is p for p in self._params)

    def _begin_backward(self) -> Records:
        # Reentrant checkpointing runs further passes inside this one. They are part of it.
        if self._entering is None:
            self._settle(stepping=False)
            self._params, self._stores_all = self.params(), private.backward_stores_all()
            self._entering, self._marks = {}, Marks(self._params)
            private.after_backward(self._end_backward)
        return self._entering

    @torch.compiler.disable
    def _end_backward(self) -> None:
        entering, self._entering = self._entering, None
        if entering is None:
            return
        tracked = [record for record in entering if record is not self.untracked]
        for record in tracked:
            self._open.discard(record)
            record.scale, record.shares_a_pass = None, record.shares_a_pass or len(tracked) > 1
        marks, sharded = Marks(self._params), self._is_sharded()
        # FSDP may hold a gradient back, so there a backward() that leaves no mark counts too.
        if marks.differs_from(self._marks) or (sharded and self._stores_all):
            halves = [r for r in self._unstored if not (r.ran_model or r is self.untracked)]
            self._has_gradient = True
            self._enter(entering or dict.fromkeys(halves), marks)
        else:
            self.interrupted += bool(tracked)
            self._unstored.update({r: None for r in entering if not (sharded and r.ran_model)})
        if self._unstored and self._has_gradient:
            known = {*self._entered, self.untracked}
            self._unstored = {record: None for record in self._unstored if record not in known}
            self._before_edit = self._sentinel_gradient() if self._unstored else None
        elif self._unstored:
            self._listen(self._params)

    def _enter(self, records: Records, marks: Marks) -> None:
        before, self._marks = self._marks, marks
        # A gradient of zeros may be a batch's own. Telling that from one that has been zeroed takes
        # a look now, which a loop is spared if it neither keeps nor touches its gradients.
        probing = self._probing or self._sentinel is None or bool(before)
        changed = None if self._entered else before.last_changed(self._params)
        if changed is not None and (self._sentinel is not changed or len(self._hooks) > 1):
            self._sentinel = changed
            self._listen([changed])
        self._entered.update(records)
        self._was_nonzero = self._any_nonzero() if probing and self._entered else None

    def _listen(self, params: list[Tensor]) -> None:
        """Their hooks show any other backward pass, before that can refill a dropped gradient."""
        ledger = ref(self)

        @unserializable_hook
        @torch.compiler.disable
        def on_any_backward(_: Tensor) -> None:
            if (alive := ledger()) and (alive._entered or private.backward_stores_all()):
                alive._begin_backward()

        for hook in self._hooks:
            hook.remove()
        self._hooks = [p.register_hook(on_any_backward) for p in params if p.requires_grad]

    def _settle(self, stepping: bool) -> Tensor | None:
        """Catch up with what the loop has done to ``.grad`` since the last backward pass."""
        if self._entering is not None:
            if private.backward_pass() == private.NO_PASS:  # The pass raised.
                self._entering = None
            elif stepping:  # From a gradient's hook.
                self._end_backward()
            else:  # Checkpointing is rerunning the objective.
                return None
        if not (self._entered or self._unstored or self._has_gradient):
            return None
        marks, had, skipped = Marks(self._params), self._was_nonzero, self.sealed and not stepping
        if marks.differs_from(self._marks):
            if self._note_edit(marks):
                return None
        # Zeroing through .data leaves no mark, so where a look is free it is taken anyway.
        elif not skipped and (had is None or not device.on_host(had)):
            return None
        if not self._entered:
            return None
        gone = ~self._any_nonzero()
        gone = gone if skipped or self._was_nonzero is None else gone & self._was_nonzero
        if stepping and not device.on_host(gone):
            return gone
        if not gone.is_meta and gone:  # Plain accumulation never gets here, so this may wait.
            self._drop_records()
        return None

    def _note_edit(self, marks: Marks) -> bool:
        """Whether the edit is known to have stored a gradient."""
        same = marks.shared_with(self._marks)
        self.interrupted += any(record is not self.untracked for record in self._entered)
        if self._before_edit is not None and not self._has_grown(self._before_edit):
            self._unstored = {}
        if self._sentinel is not None and self._sentinel.grad is None and not same:
            self._drop_records()
        self._probing |= bool(same or self._entered)
        by_hand = bool(self._unstored and marks)
        if by_hand:
            self._enter(self._unstored, marks)
            self._unstored, self._was_nonzero = {}, None
        self._marks, self._before_edit = marks, None
        return by_hand and same < len(marks)  # New tensors, so not a zero_grad.

    def _has_grown(self, old: Tensor) -> bool:
        """Clipping, unscaling and zeroing only move entries towards 0. It waits for the device."""
        if (new := self._sentinel_gradient()) is None:
            return False
        if (grown := bool(((new - old) * new > 0).any())) and old.any():
            self.doubts.add(MIXED)
        return grown

    def _sentinel_gradient(self) -> Tensor | None:
        gradient = None if self._sentinel is None else self._sentinel.grad
        return None if gradient is None else gradients.entries(gradient.to_dense()).detach().clone()

    def _any_nonzero(self) -> Tensor:
        found = gradients.any_nonzero(self._params)
        if not self._is_sharded():
            return found
        # A rank's shards may be all zero where the others' are not.
        return self.ranks.sum(found.to(self._params[0].device, torch.float32)) > 0

    def _is_sharded(self) -> bool:
        return bool(self._params) and (is_sharded(self._params[0]) or is_sharded(self._params[-1]))


def _note_model(record: Record, own_pass: int, _: Any) -> None:
    record.ran_model |= private.backward_pass() == own_pass
