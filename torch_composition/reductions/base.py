"""What all reductions share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._core import device
from .._core.device import Number
from .._core.ranks import Ranks

Statistic = dict[str, Any]  # "y" is the value. The other entries are the reduction's own.

# Under the automatic rule, a mean that only some batches visit looks back over this many times as
# many steps as the others do. With fewer it would hold too few samples; with no limit, a key that
# comes once an epoch would never forget.
RARE_PATIENCE = 5


class Rows(NamedTuple):
    """What a formula hands to a reduction. A row of weight 0 holds zeros."""

    values: Tensor
    weights: Tensor | None = None
    keys: Tensor | None = None


class Rate(NamedTuple):
    """How fast statistics move in one step."""

    beta: Number
    weight: Number  # β, normalised for the start of the run.
    mass: Number  # The start-up mass of the steps before this one.
    extrapolated: bool = False  # Whether a second point replaces the first, or corrects the past.
    step: int | None = None  # The step's number under the automatic rule, else None.


class Reduction:
    """A kind of statistic. A *part* is its summary of some samples, and it holds none itself."""

    name: str  # What must stay the same from call to call.
    per_sample = False  # Whether the formula gets one row for each sample.
    of_tail = False  # Whether tracking it moves the gradient onto rare samples.

    def part(self, rows: Rows) -> Any:
        """The summary of ``rows`` from which ``exact`` works."""
        raise NotImplementedError

    def merge(self, first: Any, second: Any) -> Any:
        raise NotImplementedError

    def compact(self, part: Any) -> Any:
        """The same part in less memory. It may wait for the device."""
        return part

    def exact(self, part: Any) -> Statistic:
        raise NotImplementedError

    def answer(self, rows: Rows, statistic: Statistic) -> Any:
        """What the formula gets, given the statistic."""
        return statistic["y"]

    def of_batch(self, rows: Rows) -> Any:
        """What the formula gets when ``rows`` is all there is."""
        return self.answer(rows, self.exact(self.part(rows)))

    def read(self, rows: Rows) -> tuple[Any, Any]:
        """In training: the part that ``follow`` takes, and anything that ``carry`` can reuse."""
        raise NotImplementedError

    def pool(self, parts: Sequence[Any], ranks: Ranks) -> tuple[Sequence[Any], Tensor | None]:
        """One batch's parts, joined over the ranks, and ``Pooled.weight``."""
        raise NotImplementedError

    def follow(self, state: Statistic, parts: Sequence[Any], rate: Rate) -> Statistic:
        """The entries of ``state`` after a batch: its part here, and perhaps at a second point."""
        raise NotImplementedError

    def carry(self, rows: Rows, reusable: Any, entries: Statistic) -> Tensor | None:
        """A new tensor whose Jacobian is the batch's estimate of the statistic's."""
        raise NotImplementedError

    def tracked(self, rows: Rows, entries: Statistic, carrier: Tensor | None) -> Any:
        """What the formula gets in training: ``answer``, with the gradient of ``carrier``."""
        return revalued(carrier, self.answer(rows, entries))

    def signal(self, part: Any) -> Tensor:
        """Numbers of one batch that drift when the statistic does. NaN means no news."""
        raise NotImplementedError

    def must_be_finite(self, parts: Sequence[Any], entries: Statistic) -> list[Tensor]:
        return [entries["y"]] if entries else []

    def is_starved(self, part: Any, entries: Statistic) -> device.Flag:
        """Whether the statistic lies so far from this batch as to leave it no gradient."""
        return False

    def may_hide_nan(self, rows: Rows, unseen: bool) -> bool:
        """Whether the gradient could be NaN though ``y`` is finite. ``unseen``: for any values."""
        return rows.weights is not None

    def slope_part(self, slope: Tensor, rows: Rows, part: Any) -> tuple["Reduction", Any]:
        """How to average the slope in this statistic over steps, and one batch's part of that."""
        raise NotImplementedError

    def commit(self, state: Statistic, entries: Statistic, finite: device.Flag) -> None:
        store(state, entries, finite)


def revalued(carrier: Tensor | None, value: Tensor) -> Tensor:
    """``carrier`` holding a copy of ``value``. Its last operation must not have saved it."""
    if carrier is None:
        return value.clone()
    carrier.data = value.clone()
    return carrier


def store(state: Statistic, entries: Statistic, finite: device.Flag) -> None:
    if finite is True:
        return state.update(entries)
    for name, new in entries.items():
        state[name] = device.keep(finite, new, state.get(name))


def kept(state: Statistic, name: str, fresh: Tensor) -> Tensor:
    """An entry of ``state``, or ``fresh`` before it has been set."""
    return device.or_else(state.get(name), fresh)


def beta_of_visits(rate: Rate, visits: Number) -> Number:
    """The ``β`` of means that ``visits`` of the steps so far have moved."""
    if rate.step is None:
        return rate.beta
    length = visits * (RARE_PATIENCE / (rate.step * rate.beta)) + 1
    length = device.least(length, 1 / rate.beta)
    return length.reciprocal() if isinstance(length, Tensor) else 1 / length


def visit(mass: Any, totals: Number, beta: Number) -> tuple[Any, Any]:
    """The new mass of each conditional mean, and the weight of its new samples.

    A batch counts by its ``totals`` of weight. Along a trajectory, how often a state recurs depends
    on where it leads, so giving every batch the same weight would bias the mean for good.
    """
    added = totals * beta
    mass = mass - mass * beta * (totals > 0) + added
    return mass, added / (mass + (mass == 0))


def unless_empty(signal: Tensor, total: Number) -> Tensor:
    if isinstance(total, Tensor):
        return signal.masked_fill(total == 0, math.nan)
    return signal if total else signal + math.nan
