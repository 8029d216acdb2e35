"""Finds out whether a formula depends on its batch other than through ``E``.

It runs the formula on a few rearrangements of one batch, with ``E``'s answers held fixed. None is
smaller than the batch, so an index in it stays in range.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from .._core import isolation
from .._core.device import widest_float
from .._core.means import divided, per_row
from .._core.ranks import Ranks
from .._core.sample import Call
from ..reductions.base import Rows
from .passes import Pass, Reduce

# Of the formula's value. With E's answers held fixed, a correct one repeats its very arithmetic.
ROUNDING = 1e-5
# Of the size of a reduction's values: a few times what half precision rounds away.
NOTICEABLE = 0.03
# A random stream of the formula's own may repeat itself by chance, but hardly this often.
REPEATS = 8

REMEDY = (
    "That is biased in training, and makes evaluate depend on how the data is cut. Take every "
    "statistic of the batch from E: E.mean(v) for v.mean(), and a constant for the batch's size. "
    "For a mean that is only added to the result, write E.batch_mean(v)."
)


class _Sums(NamedTuple):
    """Of one reduction's rows. What is not finite counts as 0."""

    values: Tensor
    weight: Tensor
    size: Tensor

    @classmethod
    def of(cls, rows: Rows) -> "_Sums":
        values = rows.values.to(widest_float(rows.values)).nan_to_num(0, 0, 0)
        weights = values.new_ones(len(values)) if rows.weights is None else rows.weights
        weights = per_row(weights.to(values.dtype), values)
        total = weights.sum(0)
        size = divided((values.abs() * weights).sum(0), total)
        return cls((values * weights).sum(0), total, size + size.mean())

    @property
    def mean(self) -> Tensor:
        return divided(self.values, self.weight)


class _Outcome(NamedTuple):
    value: Tensor
    sums: list[_Sums]
    random: bool
    differentiated: bool


Run = Callable[[list[int]], _Outcome]


def inspect(reduce: Reduce, call: Call, lone: Call | None) -> Call | None:
    """Warn if it does. A batch of one row is returned, to come back with another as ``lone``."""
    tensors = _tensors(call)
    # A rank that stopped early would leave the others waiting for it.
    if not tensors or Ranks().size > 1 or tensors[0].is_meta:
        return None
    call = _joined(call, lone) if len(tensors[0]) < 2 else call
    if len((tensors := _tensors(call))[0]) < 2:
        return Call(*tree_map_only(Tensor, Tensor.detach, call[:2]))
    with torch.no_grad(), isolation.isolated(reduce), warnings.catch_warnings(action="ignore"):
        try:
            problem = _problem(run := _runner(reduce, call), tensors)
            problem = problem if problem and _repeats(run, len(tensors[0])) else None
        except Exception:  # Its rows can't be rearranged, or the real call is about to say why.
            problem = None
    if problem:
        warnings.warn(f"{problem} {REMEDY}", stacklevel=2)
    return None


def _problem(run: Run, tensors: list[Tensor]) -> str | None:
    size = len(tensors[0])
    columns = [t.reshape(size, -1) for t in tensors if len(t) == size]
    # The last of the rows that differ from the first in the most arguments, labels among them.
    unlike = torch.stack([(c != c[:1]).any(1).cpu() for c in columns]).sum(0)
    other = size - 1 - int(unlike.flip(0).argmax())
    whole, first, last = run(list(range(size))), run([0] * size), run([other] * size)
    if whole.differentiated:  # That has a warning of its own.
        return None
    longer = run([0] * 2 * size)  # This raises if the arguments' length is not a batch's.
    aligned = len(columns) == len(tensors)
    # With arguments of several lengths, the first is the batch only if some reduction agrees.
    if not (aligned or any((each.weight == size).all() for each in whole.sums)):
        return None
    for each in (first, last, longer)[: 3 - whole.random]:  # More rows would draw other numbers.
        if not torch.allclose(each.value, whole.value, ROUNDING, 0, equal_nan=True):
            return "The formula's value depends on its batch other than through E."
    if whole.random or not aligned:
        return None
    orders = [[0] * k + [other] * (size - k) for k in sorted({1, size // 2, size - 1})]
    # The signal that tells pairs apart is 2 × size times smaller, and must not drown in rounding.
    mixed, least = [run(each) for each in orders], max(NOTICEABLE, 8 * size * _coarseness(tensors))
    for k, (a, b, more) in enumerate(zip(first.sums, last.sums, longer.sums, strict=True)):
        scale = torch.stack([o.sums[k].size for o in (whole, first, last, longer, *mixed)]).amax(0)
        plain = bool((divided(more.mean - a.mean, scale).abs() > NOTICEABLE).any())
        for order, outcome in zip(orders, mixed, strict=True):
            # Without a statistic of the batch, sums add up, however many rows there are.
            share, both = order.count(0) / size, outcome.sums[k]
            added = _Sums(*(torch.lerp(q, p, share) for p, q in zip(a, b, strict=True)))
            bend = divided(both.mean - added.mean, scale).abs()
            # Rounding can't give weight to rows that have none by themselves.
            if not plain and bend.max() > least * added.weight.any():
                doubled = [run(each).sums[k] for each in _doubled(order)]
                plain = not _of_pairs(both, added, doubled, int(bend.argmax()), size)
        if plain:
            return f"The values of the formula's reduction {k} use a plain batch statistic."
    return None


def _doubled(order: list[int]) -> list[list[int]]:
    """The same rows twice: in blocks, the other way round, repeated, and mirrored."""
    return [blocks := sorted(2 * order), blocks[::-1], 2 * order, order + order[::-1]]


def _of_pairs(both: _Sums, added: _Sums, doubled: list[_Sums], column: int, size: int) -> bool:
    """Whether ``both`` bends away from ``added`` as an unbiased statistic of pairs does."""
    if not added.weight.any() and doubled[0].weight.sum() > 3 * both.weight.sum():
        return True  # Only unlike samples make a pair.
    changes = torch.stack([(each.mean - both.mean) / (both.mean - added.mean) for each in doubled])
    changes = changes.reshape(len(doubled), -1)[:, column]
    # A plain statistic is the same for the batch doubled. Pairs by position change with the
    # order, and the bend of a mean over all pairs falls by one part in 2 × size.
    return bool(torch.maximum(changes.max() - changes.min(), -changes[0]) > 1 / (8 * size))


def _repeats(run: Run, size: int) -> bool:
    found = [run(list(range(size))) for _ in range(REPEATS)]
    columns = zip(
        *([o.value.nan_to_num(), *(s.values for s in o.sums)] for o in found), strict=True
    )
    return all(torch.allclose(t, each[0], ROUNDING) for each in columns for t in each)


def _coarseness(tensors: list[Tensor]) -> float:
    kind, dtypes = tensors[0].device.type, [torch.float32, *(t.dtype for t in tensors)]
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        dtypes.append(torch.get_autocast_dtype(kind))
    return max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point) / 2


def _has_rows(leaf: object) -> bool:
    return isinstance(leaf, Tensor) and leaf.ndim > 0 and not isinstance(leaf, nn.Parameter)


def _tensors(call: Call) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(call[:2]) if _has_rows(leaf)]


def _joined(call: Call, lone: Call | None) -> Call:
    def join(new: Tensor, old: Tensor) -> Tensor:
        return torch.cat([old, new]) if _has_rows(new) and len(new) < 2 else new

    try:
        return call if lone is None else Call(*tree_map(join, call[:2], lone[:2]))
    except (RuntimeError, TypeError, ValueError):  # The two have other shapes.
        return call


def _runner(reduce: Reduce, call: Call) -> Run:
    E, devices, size = Pass(reduce), isolation.devices_in_use(), len(_tensors(call)[0])

    def run(order: list[int]) -> _Outcome:
        rows = tree_map(lambda t: t[order] if _has_rows(t) and len(t) == size else t, call[:2])
        with isolation.same_randomness(devices), ExitStack() as stack:

            def in_eval_mode(module: nn.Module) -> None:  # Or BatchNorm would mix the samples.
                for each in module.modules() if isinstance(module, ScriptModule) else [module]:
                    stack.callback(setattr, each, "training", each.training)
                    each.training = False

            stack.enter_context(isolation.on_module_calls(in_eval_mode))
            before = isolation.random_states(devices)
            value = E.run(Call(*rows), alone=True)
            same = all(map(torch.equal, before, isolation.random_states(devices)))
        return _Outcome(value, [_Sums.of(rows) for _, rows in E.seen], not same, E.differentiated)

    return run
