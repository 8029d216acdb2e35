"""Finds out whether an objective already counts a micro-batch by its size."""

import warnings
from typing import Any

from torch.utils._pytree import tree_leaves

from .._core.isolation import isolated
from .._core.sample import Call
from ..objectives.base import CompositionalObjective
from ..reductions.base import Reduction, Rows
from ..reductions.expectation import Expectation

MIXED = (
    "The objective has a mean with weights or dim= beside one without, or beside E.batch_mean. "
    "Under accumulation the latter counts each packed micro-batch alike, and so favours long "
    "sequences. Write it as E.mean(values, torch.ones_like(values))."
)


def counts_by_weight(objective: CompositionalObjective, call: Call, packed: bool) -> bool:
    """A weighted running average divides a call's sum by the usual call's weight, not its own."""
    with isolated(objective), _Watching() as E:
        objective._reduce(E, objective._draw(call))
    if packed and len(E.found) > 1:
        warnings.warn(MIXED, stacklevel=2)
    return True in E.found


class _Watching(Expectation):
    def __init__(self) -> None:
        self.found: set[bool] = set()  # Whether each mean counts by its weight.

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        answer = super()._reduce(reduction, rows)
        weighted = rows.weights is not None and reduction.averages
        if not reduction.num_keys and (weighted or tree_leaves(answer)[0].requires_grad):
            self.found.add(weighted)
        return answer
