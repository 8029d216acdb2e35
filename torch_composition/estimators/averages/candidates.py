"""The state that a batch would leave a reduction in. Nothing is changed until a step commits it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from ...reductions.base import Rate, Reduction, Statistic
from ..base import is_chain
from ..ledger import Record


class Rates(NamedTuple):
    state: Rate  # At which the state moves.
    used: Rate  # At which the batch enters the estimate that it is given.


class Candidate(NamedTuple):
    reduction: Reduction
    summaries: Sequence[Any]  # At the parameters, and at the second point if there is one.
    joint: Sequence[Any]  # The same, merged with the record's earlier micro-batches.
    entries: Statistic
    used: Statistic
    rank_weight: Any = None


def candidate(
    reduction: Reduction,
    state: Statistic,
    summaries: Sequence[Any],
    joint: Sequence[Any],
    rates: Rates,
    rank_weight: Any = None,
) -> Candidate:
    used = entries = reduction.update(state, joint, rates.state)
    if rates.used is not rates.state and reduction.averages:
        used = reduction.update(state, joint, rates.used)
    return Candidate(reduction, summaries, joint, entries, used, rank_weight)


def merged(batches: Sequence[Sequence[Any]]) -> list[Any]:
    columns = zip(*batches, strict=False)
    return [reduce(lambda first, second: first.merge(second), column) for column in columns]


def joint_of(records: Any, position: int) -> Sequence[Any]:
    if is_chain(records):
        return records[-1].levels[position].joint
    return merged([record.levels[position].summaries for record in records])


def candidates_of(records: list[Record], states: list[Statistic]) -> list[Candidate]:
    """Each reduction, once it has taken in all of ``records``."""
    last = records[-1]
    if is_chain(records):
        return last.levels
    joints = [joint_of(records, position) for position in range(len(states))]
    each = zip(last.levels, states, joints, strict=True)
    return [candidate(own.reduction, state, joint, joint, last.rate) for own, state, joint in each]
