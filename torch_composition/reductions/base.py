"""What all reductions share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import device
from .._core.device import Accept

Statistic = dict[str, Any]  # "y" is the value. The other entries are the reduction's own.

# Under the automatic rule, a mean that only some batches visit looks back over this many times as
# many steps as the others do. With fewer it would hold too few samples; with no limit, a key that
# comes once an epoch would never forget.
RARE_PATIENCE = 5
MOST_SIGNALS = 64  # Of one reduction, evenly spread. The rule needs only their mean error.


class Rows(NamedTuple):
    """What a formula hands to a reduction. A row of weight 0 is finite."""

    values: Tensor
    weights: Tensor | None = None
    keys: Tensor | None = None


class Rate(NamedTuple):
    """How fast statistics move in one step."""

    beta: float
    weight: float  # Of this batch: β normalised for the start of the run, or the fair weight.
    normalizer: float  # The sum of the weights of the steps before this one.
    extrapolated: bool = False  # Whether a second point replaces the first, or corrects the past.
    step: int | None = None  # The step's number, unless β is the papers'.
    calls: int | None = None  # With the fair weight, the micro-batches that it is meant for.
    drifts: bool = False  # Whether there is a memory, which the rule shortens if the values drift.


class Reduction:
    """A kind of statistic. It holds no state. Give ``summarize``, ``update`` and ``surrogate``."""

    name: str  # What must stay the same from call to call.
    log = False  # Whether y is a logarithm, for which −inf is a sound value.
    num_keys: int | None = None  # Set if the formula gets one row a sample, that of its key.
    of_tail = False  # Whether tracking it moves the gradient onto rare samples.
    wanders = False  # Whether it strays for many steps at a time, even with no memory.
    averages = True  # Whether the batch's share of the result is ``Rate.weight``.
    checked: Sequence[str] = ("y",)  # The entries in which a non-finite sample shows.

    def summarize(self, rows: Rows) -> Any:
        """The ``Summary`` of a batch, with its gradient."""
        raise NotImplementedError

    def update(self, state: Statistic, summaries: Sequence[Any], rate: Rate) -> Statistic:
        """The entries of ``state`` after a batch, summarised here and perhaps at a second point."""
        raise NotImplementedError

    def surrogate(self, rows: Rows, summary: Any, entries: Statistic) -> Tensor | None:
        """A new tensor whose Jacobian is the batch's estimate of that of ``y``."""
        raise NotImplementedError

    def exact(self, summary: Any) -> Statistic:
        """The statistic, if the summary holds all the data."""
        return {"y": summary.mean}

    def watched(self, summary: Any) -> Tensor:
        """The few numbers from which the automatic rule judges the lag."""
        return sampled(summary.signal(), MOST_SIGNALS)

    def answer(self, rows: Rows, statistic: Statistic, attach: Any = torch.clone) -> Any:
        """What the formula gets. ``attach`` copies ``y``, and in training gives it a gradient."""
        return attach(statistic["y"])

    def commit(self, state: Statistic, entries: Statistic, accept: Accept) -> None:
        store(state, entries, accept)


def sampled(signal: Tensor, most: int) -> Tensor:
    flat = signal if signal.ndim == 1 else signal.reshape(-1)
    size = flat.shape[0]
    # An odd stride doesn't stay in one column of a table.
    return flat if size <= most else flat[:: size // most + 1 | 1].clone()


def store(state: Statistic, entries: Statistic, accept: Accept) -> None:
    if accept is not None and entries.keys() <= state.keys():
        entries = {name: device.keep(accept, new, state[name]) for name, new in entries.items()}
    elif accept is not None and not (accept.is_meta or accept):
        return  # A new entry has no old value to fall back on, so setting it up waits, once.
    state.update(entries)


def kept(state: Statistic, name: str, fresh: Tensor) -> Tensor:
    """An entry of ``state``, or ``fresh`` before it has been set."""
    old = state.get(name, fresh)
    return old if old.dtype == fresh.dtype and old.device == fresh.device else old.to(fresh)


def beta_of_visits(rate: Rate, visits: Tensor) -> Tensor:
    """Under the automatic rule, the ``β`` of means that ``visits`` of the steps have moved."""
    assert rate.step is not None
    length = visits.mul(RARE_PATIENCE / (rate.step * rate.weight)).add_(rate.beta / rate.weight)
    return length.clamp_(max=1 / rate.weight).reciprocal_()


def visit(total: Tensor, added: Tensor, beta: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Each mean's new running total of weight, the share of its new samples, and its ``β``.

    A batch counts by its ``added`` weight. Along a trajectory, how often a state recurs depends on
    where it leads, so giving every batch the same weight would bias the mean for good.
    """
    beta = added.sign().mul_(beta)
    total = torch.lerp(total, added, beta)
    return total, (added * beta).div_(total).nan_to_num_(0).clamp_(max=1), beta
