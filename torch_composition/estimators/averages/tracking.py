"""The ``E`` of one training call: it works out each candidate statistic, and changes no state."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.autograd import reached
from ..._core.means import divided, per_row
from ..._core.ranks import Ranks
from ...reductions.base import Rate, Reduction, Rows, Statistic, kept
from ...reductions.expectation import Expectation, changed_sequence
from ..base import weighted
from ..ledger import Record


class Reading(NamedTuple):
    """One reduction of one batch."""

    reduction: Reduction
    parts: Sequence[Any]  # At the parameters, and at the second point if there is one.
    joint: Sequence[Any]  # The same, merged with the record's earlier micro-batches.
    entries: Statistic
    signal: Any  # For the automatic rule.
    rank_weight: Tensor | None = None


class Tracking(Expectation):
    mode = "train"

    def __init__(self, levels: list[Statistic], record: Record, ranks: Ranks, shared: bool) -> None:
        self.levels, self.record, self.ranks, self.shared = levels, record, ranks, shared
        self.others: list[Any] = []  # The parts at a second point.
        self.handed: dict[Any, tuple[int, Rows]] = {}  # By the graph node of what was returned.
        self.reused: set[Any] = set()  # The nodes that a later reduction depends on.
        self.pooling = ranks.size > 1
        earlier = record.follows[0].levels if record.follows else ()
        self.names = [r.reduction.name for r in earlier] or [
            s["kind"] for s in levels if "kind" in s
        ]

    def state(self, position: int, reduction: Reduction) -> Statistic:
        if self.names and self.names[position : position + 1] != [reduction.name]:
            raise changed_sequence(position, reduction.name, (*self.names, "absent")[position])
        return self.levels[position] if position < len(self.levels) else {}

    def read(self, position: int, reduction: Reduction, parts: Sequence[Any]) -> Reading:
        state, rank_weight, follows = self.state(position, reduction), None, self.record.follows
        if self.pooling:
            parts, rank_weight = reduction.pool(parts, self.ranks)
        joint = merged(reduction, [joint_of(follows, position), parts]) if follows else parts
        return _read(reduction, state, parts, joint, self.record.rate, rank_weight)

    def finish(self, value: Tensor, uses_batch: bool) -> Tensor:
        """The formula's ``value``, ready for backward. ``uses_batch``: outside the reductions."""
        self._open, record = False, self.record
        if (count := len(record.levels)) < len(self.names):
            raise changed_sequence(count, "missing", self.names[count])
        record.differs_by_rank = self.pooling and (
            uses_batch or any(reading.reduction.per_sample for reading in record.levels)
        )
        for node in self.handed if record.differs_by_rank else self.reused:
            position, (values, weights, keys) = self.handed[node]
            rows = Rows(values.detach(), None if weights is None else weights.detach(), keys)
            state = self.state(position, record.levels[position].reduction)
            past = state.get("slope", {}) if self.shared and node in self.reused else None
            node.register_prehook(partial(_pass_slope, record, position, rows, past, self.ranks))
            if node is value.grad_fn:  # The record's hook must run before this one.
                value = value.clone()
        self.handed = {}
        if record.differs_by_rank and record.levels:
            return weighted(value, record.levels[-1].rank_weight)
        return value

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        record = self.record
        position = len(record.levels)
        part, reusable = reduction.read(rows)
        reading = self.read(position, reduction, [part, *self.others[position : position + 1]])
        record.levels.append(reading)
        carrier = reduction.carry(rows, reusable, reading.entries)
        if carrier is None or not carrier.requires_grad:
            return reduction.tracked(rows, reading.entries, None)
        # Every rank must take the same look at the gradient, whatever its own rows hold.
        record.may_hide_nan |= reduction.may_hide_nan(rows, unseen=self.pooling)
        if reading.rank_weight is not None and not reduction.per_sample:
            carrier = carrier * reading.rank_weight.to(carrier.dtype)
        if self.handed and (self.shared or self.pooling):
            self.reused |= reached(rows[:2], self.handed)
        self.handed[carrier.grad_fn] = position, rows
        return reduction.tracked(rows, reading.entries, carrier)


class Enough(Exception):
    """Ends a formula whose last reduction has been read."""


class SecondPoint(Expectation):
    """Reads each reduction's part at the second point, for the ``main`` pass that follows."""

    mode = "train"

    def __init__(self, main: Tracking) -> None:
        self.main = main

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        main, position = self.main, len(self.main.others)
        state, part = main.state(position, reduction), reduction.read(rows)[0]
        main.others.append(part)
        if len(main.others) == len(main.levels):
            raise Enough
        # An extrapolated y depends on this pass alone. A correction needs the old one.
        if main.record.rate.extrapolated or reduction.per_sample or "y" not in state:
            entries = main.read(position, reduction, [part, part]).entries
            return reduction.tracked(rows, entries, None)
        y = kept(state, "y", reduction.exact(reduction.part(rows))["y"])
        return reduction.answer(rows, {**state, "y": y.clone()})


def merged(reduction: Reduction, batches: Sequence[Sequence[Any]]) -> list[Any]:
    return [reduce(reduction.merge, column) for column in zip(*batches, strict=False)]


def is_chain(records: Sequence[Record]) -> bool:
    """Whether the last record took in all the others, as it does in plain accumulation."""
    return records[-1].follows == tuple(records[:-1])


def joint_of(records: Sequence[Record], position: int) -> Sequence[Any]:
    readings = [record.levels[position] for record in records]
    if is_chain(records):
        return readings[-1].joint
    return merged(readings[0].reduction, [reading.parts for reading in readings])


def reading_of(records: Sequence[Record], position: int, state: Statistic) -> Reading:
    """A reduction, once it has taken in all of ``records``."""
    reading = records[-1].levels[position]
    if is_chain(records):
        return reading
    joint = joint_of(records, position)
    return _read(reading.reduction, state, joint, joint, records[-1].rate)


def slope_of(records: Sequence[Record], position: int, past: Statistic) -> Reading:
    """The same for the averaged slope in that reduction."""
    found = [record.slopes[position] for record in records if position in record.slopes]
    reduction = found[0][0]
    joint = merged(reduction, [parts for _, parts in found])
    return _read(reduction, past, joint, joint, records[-1].rate)


def _read(
    reduction: Reduction,
    state: Statistic,
    parts: Sequence[Any],
    joint: Sequence[Any],
    rate: Rate,
    rank_weight: Tensor | None = None,
) -> Reading:
    entries = reduction.follow(state, joint, rate)
    # Its kernels are in the cache now. After the backward pass they would cost four times as much.
    signal = None if rate.step is None else reduction.signal(joint[0])
    return Reading(reduction, parts, joint, entries, signal, rank_weight)


@torch.compiler.disable
def _pass_slope(
    record: Record,
    position: int,
    rows: Rows,
    past: Statistic | None,
    ranks: Ranks,
    cotangents: tuple[Tensor | None],
) -> tuple[Tensor | None]:
    """Average a slope that depends on the batch over the ranks, and with a ``past`` over steps.

    Such a slope, times the Jacobian from the same samples, would be biased by O(1 / batch size).
    """
    (slope,), reading = cotangents, record.levels[position]
    if slope is None:
        return cotangents
    per_sample = reading.reduction.per_sample
    slope = slope if per_sample else ranks.average(slope)
    if past is None or record.scale is None:
        return (slope,)
    unit = record.scale
    if per_sample:  # Each row's slope comes with that row's share of the batch.
        unit = unit * (1 if reading.rank_weight is None else reading.rank_weight) / len(slope)
        unit = unit if rows.weights is None else unit * per_row(rows.weights, slope)
    own = divided(slope, unit).to(slope.dtype)
    reduction, part = reading.reduction.slope_part(own, rows, reading.parts[0])
    record.slopes[position] = reduction, [part]
    if per_sample and ranks.size > 1:
        record.slopes[position] = reduction, reduction.pool([part], ranks)[0]
    entries = slope_of([*record.follows, record], position, past).entries
    return ((reduction.tracked(rows, entries, None) * unit).to(slope.dtype),)
