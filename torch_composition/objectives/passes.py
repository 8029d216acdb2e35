"""The ``E`` of ``evaluate``: it answers with what is known, and sums up the rest."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._core import checks, isolation, private
from .._core.autograd import GradOnDemand
from .._core.device import widest_float
from .._core.sample import Call
from .._core.spares import Spares
from ..reductions.base import Reduction, Rows, Statistic
from ..reductions.expectation import Expectation, changed_sequence
from .provisional import Marks, Provisional

Reduce = Callable[[Expectation, Any], Tensor]


class _Sums:
    """Merges summaries in pairs, which keeps both the rounding and the copying small."""

    def __init__(self, reduction: Reduction, dtype: torch.dtype) -> None:
        self.reduction, self.dtype = reduction, dtype
        self.stack: list[tuple[int, Any]] = []

    def add(self, rows: Rows) -> None:
        wide = widest_float(rows.values)
        weights = None if rows.weights is None else rows.weights.to(wide)
        summary = self.reduction.summarize(Rows(rows.values.to(wide), weights, rows.keys))
        height = 0
        while self.stack and self.stack[-1][0] == height:
            summary, height = self.stack.pop()[1].merge(summary), height + 1
        self.stack.append((height, self._compact(summary)))

    def statistic(self) -> Statistic:
        summary, num_keys = self.stack[0][1], self.reduction.num_keys
        for _, other in self.stack[1:]:
            summary = summary.merge(other)
        found = (
            self._compact(summary).table(num_keys) if num_keys else self.reduction.exact(summary)
        )
        return {k: t.to(self.dtype) if t.is_floating_point() else t for k, t in found.items()}

    def _compact(self, summary: Any) -> Any:
        return summary.compact(self.reduction.log) if self.reduction.num_keys else summary


class Pass(Expectation):
    """A reduction is summed up in the first pass in which it depends on nothing unknown."""

    mode = "exact"

    def __init__(self, reduce: Reduce) -> None:
        self.known: dict[int, Statistic] = {}
        self.sums: dict[int, _Sums] = {}
        self.waiting: set[int] = set()  # Those that use an unknown statistic.
        self.sources: dict[int, Marks] = {}  # The statistics that each has waited for.
        self.reach = math.inf  # How many reductions every batch of this pass has got to.
        # An unknown statistic has one stand-in for all batches, so that the value should not vary.
        self.stand_ins: dict[int, Any] = {}
        self.names: list[str] | None = None
        self.size, self.per_sample, self.spares = 1, False, Spares()
        self.differentiated = False  # Whether the formula has taken a derivative of an answer.
        self.reduce, self.attempt, self.learning = reduce, GradOnDemand(self._spared), False

    def run(self, drawn: Any, alone: bool = False) -> Tensor:
        """With ``alone``, this batch is all the data, so each reduction is known at once."""
        value = self.look(drawn, alone)
        for position, (reduction, rows) in enumerate(self.seen):
            if position not in self.known and position not in self.waiting:
                self.sums.setdefault(position, _Sums(reduction, rows.values.dtype)).add(rows)
        return value if self.learning else value.detach()

    def look(self, drawn: Any, alone: bool = False) -> Tensor:
        """Run the formula, and note its reductions and what they wait for."""
        self.alone, self.learning = alone, torch.is_grad_enabled()
        try:
            value = self.attempt(drawn)
        except (RuntimeError, ValueError):
            if all(position in self.known for position in range(len(self.seen))):
                raise
            # A stand-in may be singular or NaN where the statistic is not. The rest waits for it.
            self.waiting.add(len(self.seen))
            self.reach, value = min(self.reach, len(self.seen)), torch.tensor(math.nan)
        else:
            if self.names is not None and len(self.seen) < len(self.names):
                raise changed_sequence(len(self.seen), "missing", self.names[len(self.seen)])
            self.names = [reduction.name for reduction, _ in self.seen]
        return value

    def learn(self) -> bool:
        """End a pass, and say whether every statistic is known."""
        whole = [k for k in self.sums if k < self.reach and k not in self.waiting]
        self.known |= {k: self.sums[k].statistic() for k in whole}
        self.reach = math.inf
        done, self.sums, self.waiting, self.stand_ins = not self.waiting, {}, set(), {}
        return done

    def _spared(self, drawn: Any) -> Tensor:
        if isinstance(drawn, Call):
            return self.spares.run(self._attempt, drawn)
        return self._attempt(replace(drawn, values=drawn.values.clone()))

    def _attempt(self, drawn: Any) -> Tensor:
        self.seen: list[tuple[Reduction, Rows]] = []
        self._open, self.provisional, self.own_pass = True, Provisional(), private.backward_pass()
        # With one unknown reduction left, there is nothing that it could wait for.
        settled = self.alone or (self.names is not None and len(self.names) - len(self.known) < 2)
        with self, nullcontext() if settled else self.provisional.following():
            return self.reduce(self, drawn)

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        if private.backward_pass() != self.own_pass:
            raise RuntimeError(
                "An exact gradient can't go through a reduction in a checkpointed block. Turn "
                "checkpointing off for this measurement."
            )
        position = len(self.seen)
        if self.names is not None and self.names[position : position + 1] != [reduction.name]:
            raise changed_sequence(position, reduction.name, (*self.names, "absent")[position])
        self.size = self.size if position else len(rows.values)
        self.per_sample |= bool(reduction.num_keys)
        if position not in self.known and (sources := self.provisional.sources(rows)):
            self.waiting.add(position)
            self.sources[position] = sources
        # A copy, as it is summed up only once the formula has returned.
        kept = tree_map_only(Tensor, lambda t: (t if self.learning else t.detach()).clone(), rows)
        self.seen.append((reduction, kept))
        if self.alone and position not in self.known:
            (sums := _Sums(reduction, rows.values.dtype)).add(kept)
            self.known[position] = sums.statistic()
        if position in self.known:
            found = reduction.answer(rows, self.known[position])
        else:
            if position not in self.stand_ins or reduction.num_keys:
                escaped = self.provisional.escaped  # What the reduction reads goes no further.
                self.stand_ins[position] = super()._reduce(reduction, kept)
                self.provisional.escaped = escaped
            stand_in, marks = self.stand_ins[position], frozenset([position])
            found = tree_map_only(
                Tensor, lambda t: self.provisional.mark(t.detach().clone(), marks), stand_in
            )
        if self.learning or not rows.values.requires_grad:
            return found
        return self._with_slope(found, super()._reduce(reduction, rows))

    def _with_slope(self, found: Any, own: Any) -> Any:
        """A formula that differentiates in its inputs may do so through a reduction."""
        if isinstance(found, tuple):
            return tuple(map(self._with_slope, found, own))
        if own.requires_grad:
            own.register_hook(lambda _: setattr(self, "differentiated", True))
        return found + (own - own.detach()).nan_to_num(0)

    def _weights(self, weights: Any, values: Tensor, leading: int) -> Tensor:
        if isinstance(weights, Tensor) and self.provisional.sources([weights]):
            weights = weights.float().nan_to_num().clamp(min=0)  # A stand-in may give anything.
        return checks.weights(weights, values, leading)


@torch.compiler.disable
def sources(reduce: Reduce, drawn: Any) -> dict[int, Marks]:
    """The earlier reductions that each uses in training, by a run that needs no graph."""
    E = Pass(reduce)
    E.mode = "train"  # type: ignore[assignment]
    with torch.no_grad(), isolation.isolated(reduce), warnings.catch_warnings(action="ignore"):
        E.look(drawn)
    return E.sources
