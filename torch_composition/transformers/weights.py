"""Finds out whether an objective already counts a micro-batch by its size."""

from typing import Any

from .._core.isolation import isolated
from .._core.sample import Call
from ..objectives.base import CompositionalObjective
from ..reductions.base import Reduction, Rows
from ..reductions.expectation import Expectation


def counts_by_weight(objective: CompositionalObjective, call: Call) -> bool:
    """A weighted running average divides a call's sum by the usual call's weight, not its own."""
    with isolated(), _Watching() as E:
        objective._reduce(E, objective._draw(call))
    return E.found


class _Watching(Expectation):
    found = False

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        self.found |= rows.weights is not None and reduction.averages and not reduction.num_keys
        return super()._reduce(reduction, rows)
