"""The ``E`` of one training call: it works out each candidate statistic, and changes no state."""

from functools import partial
from typing import Any

from torch import Tensor

from ..._core import device, private
from ..._core.autograd import graph
from ..._core.ranks import Ranks
from ...reductions.base import Reduction, Rows, Statistic
from ...reductions.expectation import Expectation, changed_sequence
from ..base import weighted
from ..ledger import Record
from . import slopes
from .candidates import candidate, joint_of, merged
from .replay import Replay

DIFFERENTIATED = (
    "The formula takes a derivative of a value that E gave it. That is the batch's own derivative, "
    "so a non-linear function of it is as biased as without tracking. Differentiate each sample's "
    "value first, and pass the derivatives to E.mean."
)


class Tracking(Expectation):
    """``reused`` says if a later reduction depends on each. If None, that is found out anew."""

    mode = "train"

    def __init__(
        self, states: list[Statistic], record: Record, ranks: Ranks, reused: dict[int, bool] | None
    ) -> None:
        self.states, self.record, self.ranks, self.reused = states, record, ranks, reused
        self.others: list[Any] = []  # The summaries at a second point.
        self.handed: dict[int, tuple[Any, Rows]] = {}  # Each answer's node, and its rows.
        self.shared = False
        self.told: set[int] = set()
        self.doubts: set[str] = set()
        self.pooling, self.rank_weight = ranks.size > 1, None
        self.replay = Replay(record)
        earlier = record.follows[0].levels if record.follows else ()
        self.names = [c.reduction.name for c in earlier] or [
            s["kind"] for s in states if "kind" in s
        ]

    def state(self, position: int, reduction: Reduction) -> Statistic:
        if self.names and self.names[position : position + 1] != [reduction.name]:
            raise changed_sequence(position, reduction.name, (*self.names, "absent")[position])
        return self.states[position] if position < len(self.states) else {}

    def finish(self, value: Tensor, uses_batch: bool, shared: bool) -> Tensor:
        """The formula's ``value``, ready for backward. ``uses_batch``: outside the reductions."""
        self._open, record, handed, self.handed = False, self.record, self.handed, {}
        if (count := len(record.levels)) < len(self.names):
            raise changed_sequence(count, "missing", self.names[count])
        # The graph shows nothing of a reduction while its parameters are frozen.
        if self.reused is None or not handed.keys() <= self.reused.keys():
            inputs = [tensor for _, rows in handed.values() for tensor in rows[:2]]
            nodes = set(graph(inputs)) if len(handed) > 1 else set()
            found = {k: node in nodes for k, (node, _) in handed.items()}
            self.reused = found | (self.reused or dict.fromkeys(self.told, True))
        self.shared = shared
        record.differs_by_rank = self.pooling and (
            uses_batch or any(each.reduction.num_keys for each in record.levels)
        )
        for position, (node, rows) in handed.items():
            self._hook(position, node, rows)
        return weighted(value, self.rank_weight) if record.differs_by_rank else value

    def _hook(self, position: int, node: Any, rows: Rows) -> None:
        """Have the slope in this reduction averaged over the steps or the ranks, if it must be."""
        record, reused = self.record, self.reused and self.reused.get(position)
        averaged = self.shared and reused
        if averaged or (self.pooling and (record.differs_by_rank or reused)):
            weights = None if rows.weights is None else rows.weights.detach()
            rows = Rows(None, weights, rows.keys)  # type: ignore[arg-type]
            state = self.state(position, record.levels[position].reduction) if averaged else None
            node.register_prehook(
                partial(slopes.pass_on, record, position, rows, state, self.ranks)
            )

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        record, summary = self.record, reduction.summarize(rows)
        if private.backward_pass() != self.replay.own_pass:
            position = self.replay.position(reduction, summary)
        else:
            position = self._take_in(reduction, rows, summary)
        own = record.levels[position]
        found = reduction.answer(rows, own.used, partial(self._attach, position, rows, summary))
        if self.pooling and isinstance(found, tuple) and found[1].requires_grad:
            found[1].register_hook(partial(_over_ranks, self.ranks, own.rank_weight))
        return found

    def _take_in(self, reduction: Reduction, rows: Rows, summary: Any) -> int:
        record, rank_weight, position = self.record, None, len(self.record.levels)
        state = self.state(position, reduction)
        summaries = [summary.detach(), *self.others[position : position + 1]]
        self.replay.note(summaries[0])
        if position and self.reused is None and self.replay.graphless:
            self._tell_reused = self.told.update
        if self.pooling:
            summaries, rank_weight = summaries[0].pool(self.ranks, *summaries[1:])
            self.rank_weight = (
                self.ranks.size * rows.values.shape[0] / _positive(summaries[0].count)
            )
        follows = record.follows
        joint = merged([joint_of(follows, position), summaries]) if follows else summaries
        record.levels.append(
            candidate(reduction, state, summaries, joint, record.rate, rank_weight)
        )
        record.is_weighted |= (
            rows.weights is not None and reduction.averages and not reduction.num_keys
        )
        # Every rank must take the same look at the gradient, whatever its own rows hold. An
        # infinite return gives a log-mean the value −inf, and then 0 × inf in the backward pass.
        record.may_hide_nan |= self.pooling or rows.weights is not None
        if (reduction.log or record.rate.state.extrapolated) and not record.may_hide_nan:
            record.may_hide_nan = not device.seen_finite(rows.values.detach())
        return position

    def _attach(self, position: int, rows: Rows, summary: Any, y: Tensor) -> Tensor:
        """A copy of ``y``, with the batch's estimate of its Jacobian."""
        own, weights = self.record.levels[position], rows.weights
        learnt = rows.values.requires_grad or (weights is not None and weights.requires_grad)
        result = own.reduction.surrogate(rows, summary, own.used) if learnt else None
        if result is None or not result.requires_grad:
            return y.clone()
        if own.rank_weight is not None and not own.reduction.num_keys:
            result = result * own.rank_weight
        result.data = y.clone()  # Its last operation must not have saved it.
        if self._open:
            self.handed[position] = result.grad_fn, rows
            if self.reused is None:
                result.grad_fn.register_prehook(partial(_note_derivative, self.record, self.doubts))
        elif position in self.replay.graphless:
            self._hook(position, result.grad_fn, rows)
        return result


def _over_ranks(ranks: Ranks, rank_weight: Any, slope: Tensor) -> Tensor:
    """For a second answer with a gradient, as the groups' shares are under learnt weights."""
    return ranks.average(slope) * rank_weight


def _note_derivative(record: Record, doubts: set[str], _: Any) -> None:
    if record.value is None:  # The formula has not returned yet.
        doubts.add(DIFFERENTIATED)


def _positive(count: Any) -> Any:
    return count + (count == 0)


class Enough(Exception):
    """Ends a formula whose last reduction has been summarised."""


class SecondPoint(Expectation):
    """Summarises each reduction at the second point, for the ``main`` pass that follows."""

    mode = "train"

    def __init__(self, main: Tracking) -> None:
        self.main = main

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        main, position, rate = self.main, len(self.main.others), self.main.record.rate.used
        state, summary = main.state(position, reduction), reduction.summarize(rows).detach()
        main.others.append(summary)
        if len(main.others) == len(main.states):
            raise Enough
        if rate.step is None and not (rate.extrapolated or reduction.num_keys) and "y" in state:
            # The paper's correction is from the old y. That is biased if the levels share samples.
            return reduction.answer(rows, state)
        joint = summary.pool(main.ranks)[0] if main.pooling else [summary]
        if follows := main.record.follows:
            joint = merged([joint_of(follows, position)[-1:], joint])
        return reduction.answer(rows, reduction.update(state, joint, rate))
