"""An objective's exact value over many batches: one pass for each level of dependence."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._core import checks
from .._core.device import widest_float
from .._core.sample import Call
from ..reductions.base import Reduction, Rows, Statistic
from ..reductions.expectation import Expectation, changed_sequence
from . import joining
from .provisional import Provisional

Reduce = Callable[[Expectation, Any], Tensor]


class Source:
    """What the objective draws from each batch, as often as it needs to go over them."""

    last: Any

    def __init__(
        self,
        draw: Callable[[Call], Any],
        calls: Callable[[Iterable[Any]], Iterator[Call]],
        batches: Iterable[Any],
    ) -> None:
        self.read = lambda: joining.joined(map(draw, calls(batches)))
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
            length += 1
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


class _Sums:
    """Merges parts in pairs, which keeps both the rounding and the copying small."""

    def __init__(self, reduction: Reduction, dtype: torch.dtype) -> None:
        self.reduction, self.dtype = reduction, dtype
        self.stack: list[tuple[int, Any]] = []

    def add(self, rows: Rows) -> None:
        wide = widest_float(rows.values)
        weights = None if rows.weights is None else rows.weights.to(wide)
        part, height = self.reduction.part(Rows(rows.values.to(wide), weights, rows.keys)), 0
        while self.stack and self.stack[-1][0] == height:
            part, height = self.reduction.merge(self.stack.pop()[1], part), height + 1
        self.stack.append((height, self.reduction.compact(part)))

    def statistic(self) -> Statistic:
        part = self.stack[0][1]
        for _, other in self.stack[1:]:
            part = self.reduction.merge(part, other)
        return {name: found.to(self.dtype) for name, found in self.reduction.exact(part).items()}


class _Pass(Expectation):
    """Answers with what is known, and sums up each reduction that depends on nothing else."""

    mode = "exact"

    def __init__(self) -> None:
        self.known: dict[int, Statistic] = {}
        self.sums: dict[int, _Sums] = {}
        self.waiting: set[int] = set()  # Those that use an unknown statistic.
        # An unknown statistic has one stand-in for all batches, so that the value should not vary.
        self.stand_ins: dict[int, Any] = {}
        self.provisional = Provisional()
        self.names: list[str] | None = None
        self.size, self.alone, self.per_sample = 1, False, False
        self.seen: list[str] = []

    def run(self, reduce: Reduce, drawn: Any, alone: bool = False) -> Tensor:
        """With ``alone``, this batch is all the data, so each reduction is known at once."""
        self.seen, self.alone, self._open, self.provisional.escaped = [], alone, True, False
        with self:
            value = self.provisional.plain(reduce(self, drawn))
        if self.names is not None and len(self.seen) < len(self.names):
            raise changed_sequence(len(self.seen), "missing", self.names[len(self.seen)])
        self.names = self.seen
        return value

    def learn(self) -> bool:
        """End a pass, and say whether every statistic is known."""
        self.known |= {
            k: sums.statistic() for k, sums in self.sums.items() if k not in self.waiting
        }
        done, self.sums, self.waiting, self.stand_ins = not self.waiting, {}, set(), {}
        return done

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        position = len(self.seen)
        if self.names is not None and self.names[position : position + 1] != [reduction.name]:
            raise changed_sequence(position, reduction.name, (*self.names, "absent")[position])
        self.seen.append(reduction.name)
        self.size = self.size if position else len(rows.values)
        self.per_sample |= reduction.per_sample
        if position not in self.known and self.provisional.reaches(rows):
            self.waiting.add(position)
        rows = tree_map_only(Tensor, self.provisional.plain, rows)
        if position not in self.known and position not in self.waiting:
            self.sums.setdefault(position, _Sums(reduction, rows.values.dtype)).add(rows)
            if self.alone:
                self.known[position] = self.sums.pop(position).statistic()
        if position in self.known:
            return tree_map_only(Tensor, Tensor.clone, reduction.answer(rows, self.known[position]))
        if position not in self.stand_ins or reduction.per_sample:
            self.stand_ins[position] = reduction.of_batch(rows)
        return tree_map_only(Tensor, self.provisional.mark, self.stand_ins[position])

    def _weights(self, weights: Any, values: Tensor) -> Tensor:
        if isinstance(weights, Tensor) and self.provisional.reaches([weights]):
            weights = (
                weights.float().nan_to_num().clamp(min=0)
            )  # A stand-in may make them anything.
        return checks.weights(weights, values)


def statistics(reduce: Reduce, source: Source) -> list[Statistic]:
    E, _ = _solve(reduce, source)
    return [E.known[position] for position in range(len(E.known))]


def statistics_of(reduce: Reduce, drawn: Any) -> list[Statistic]:
    E = _Pass()
    E.run(reduce, drawn, alone=True)
    return list(E.known.values())


def value(reduce: Reduce, source: Source) -> Tensor:
    E, result = _solve(reduce, source)
    if result is not None:
        return result
    # The value uses a batch beside its statistics, so the best that can be done is to average it.
    found, sizes = [], []
    first_two: list[Any] = []
    for drawn in source:
        found.append(E.run(reduce, drawn))
        sizes.append(E.size)
        first_two += [drawn][: 2 - len(first_two)]
    values = torch.stack(found)
    if (values == values[0]).all() or not values.isfinite().all():
        return values[values.isfinite().int().argmin()]
    shares = values.new_tensor(sizes, dtype=widest_float(values))
    both = joining.blended(first_two)
    mean_of_two = (values[:2] * shares[:2]).sum() / shares[:2].sum()
    tolerance = torch.finfo(values.dtype).eps ** 0.5 * values[:2].abs().max()
    if both is None or (E.run(reduce, both) - mean_of_two).abs() > tolerance:
        warnings.warn(
            "evaluate averaged the objective over the batches, as it uses each batch outside its "
            "reductions. The result may depend on how the data is cut. For an exact one, take "
            "every mean with E in a Formula, or pass the data as one batch.",
            stacklevel=4,
        )
    return ((values * shares).sum() / shares.sum()).to(values.dtype)


def _solve(reduce: Reduce, source: Source) -> tuple[_Pass, Tensor | None]:
    """Every statistic, and the value if those alone decide it."""
    E = _Pass()
    while True:
        steady, reference = True, None
        for drawn, alone in _with_lookahead(source):
            found = E.run(reduce, drawn, alone)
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
        return E, E.run(reduce, source.last)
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
