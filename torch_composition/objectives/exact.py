"""An objective's exact value over many batches: one pass for each level of dependence."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._core.autograd import GradOnDemand
from .._core.device import widest_float
from .._core.sample import Call
from .._core.spares import Spares
from ..reductions.base import Statistic
from . import joining
from .passes import Pass, Reduce


def _detaching(draw: Callable[[Call], Any]) -> Callable[[Call], Any]:
    """A loss that had to be drawn with grad must not keep its graph."""
    on_demand = GradOnDemand(draw)

    def drawn(call: Call) -> Any:
        found = on_demand(call)
        if not on_demand.needs_grad:
            return found
        return replace(found, **tree_map_only(Tensor, Tensor.detach, vars(found)))

    return drawn


class Source:
    """What the objective draws from each batch, as often as it needs to go over them."""

    first: Any = None
    last: Any

    def __init__(
        self,
        draw: Callable[[Call], Any],
        calls: Callable[[Iterable[Any]], Iterator[Call]],
        batches: Iterable[Any],
    ) -> None:
        spared = partial(Spares().run, draw)
        self.read = lambda: joining.joined(map(_detaching(spared), calls(batches)))
        self.one_shot = isinstance(batches, Iterator)
        self.kept: list[Any] | None = []
        self.spent, self.length = False, 0

    def release(self) -> None:
        """Stop keeping what an iterator gives: no second pass is in sight."""
        self.spent, self.kept = self.one_shot, None

    def __iter__(self) -> Iterator[Any]:
        if self.length and self.spent:
            raise ValueError(
                "batches can be read only once, but this objective uses each batch outside its "
                "reductions, which takes a second pass. Pass a list or a DataLoader."
            )
        if self.length and self.kept is not None:
            yield from self.kept
            return
        length = 0
        for self.last in self.read():  # noqa: B020
            self.first, length = self.first if length else self.last, length + 1
            # Losses alone are worth keeping, as a further pass would run the model again.
            if not self.one_shot and (
                getattr(self.last, "losses", None) is None or joining.has_context(self.last)
            ):
                self.kept = None
            if self.kept is not None:
                self.kept.append(self.last)
            yield self.last
        if self.length not in (0, length):
            raise ValueError(
                f"batches gave {self.length} batches and then {length}. Pass a list or a "
                "DataLoader that gives the same data each time."
            )
        self.length = length


def statistics(reduce: Reduce, source: Source) -> list[Statistic]:
    E, _ = _solve(reduce, source)
    return [E.known[position] for position in range(len(E.known))]


def statistics_of(reduce: Reduce, drawn: Any) -> list[Statistic]:
    E = Pass(reduce)
    E.run(drawn, alone=True)
    return list(E.known.values())


def value(reduce: Reduce, source: Source, inspect: Callable[[Any], None]) -> Tensor:
    """``inspect`` looks for a use of the batch that the batches' values don't give away."""
    E, result = _solve(reduce, source)
    if result is not None:
        if not E.alone:
            inspect(source.first)
            inspect(source.last)  # In case the first has only one row.
        return result
    # The value uses a batch beside its statistics, so the best that can be done is to average it.
    found, sizes = [], []
    first_two: list[Any] = []
    for drawn in source:
        found.append(E.run(drawn))
        sizes.append(E.size)
        first_two += [drawn][: 2 - len(first_two)]
    values = torch.stack(found)
    if (values == values[0]).all() or not values.isfinite().all():
        inspect(source.first)
        return values[values.isfinite().int().argmin()]
    shares = values.new_tensor(sizes, dtype=widest_float(values))
    both = joining.blended(first_two)
    mean_of_two = (values[:2] * shares[:2]).sum() / shares[:2].sum()
    tolerance = torch.finfo(values.dtype).eps ** 0.5 * values[:2].abs().max()
    if both is None or (E.run(both) - mean_of_two).abs() > tolerance:
        warnings.warn(
            "evaluate averaged the objective over the batches, as it uses each batch outside its "
            "reductions. The result may depend on how the data is cut. For an exact one, take "
            "every mean with E in a Formula, where E.batch_mean serves for a term that is only "
            "added, or pass the data as one batch.",
            stacklevel=4,
        )
    return ((values * shares).sum() / shares.sum()).to(values.dtype)


def _solve(reduce: Reduce, source: Source) -> tuple[Pass, Tensor | None]:
    """Every statistic, and the value if those alone decide it."""
    E = Pass(reduce)
    while True:
        steady, reference = True, None
        for drawn, alone in _with_lookahead(source):
            found = E.run(drawn, alone)
            if alone:
                return E, found
            reference = found if reference is None else reference
            steady = steady and bool(found == reference) and not joining.has_context(drawn)
            if not (source.length or E.waiting or E.per_sample or joining.has_context(drawn)):
                source.release()
        if E.learn():
            break
    # An undefined stand-in shows nothing either way. Without a second pass, trust the formula.
    if steady or (source.spent and reference is not None and reference.isnan()):
        return E, E.run(source.last)
    return E, None


def _with_lookahead(items: Iterable[Any]) -> Iterator[tuple[Any, bool]]:
    """Each item, and whether it is the only one."""
    stream = iter(items)
    ahead = deque(islice(stream, 2))
    alone = len(ahead) == 1
    while ahead:
        yield ahead.popleft(), alone
    for item in stream:
        yield item, False
