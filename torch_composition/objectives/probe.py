"""Finds out whether a formula depends on its batch other than through ``E``.

It runs the formula on a few rearrangements of one batch, with ``E``'s answers held fixed. None is
smaller than the batch, so an index in it stays in range.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .._core import isolation
from .._core.ranks import Ranks
from .._core.sample import Call
from .passes import Pass, Reduce

# Of the values' size. Rounding stays far below this, as batches of one size share their kernels.
ROUNDING = 1e-3

REMEDY = (
    "That is biased in training, and makes evaluate depend on how the data is cut. Take every "
    "statistic of the batch from E: E.mean(v) for v.mean(), and a constant for the batch's size. "
    "For a mean that is only added to the result, write E.batch_mean(v)."
)


def inspect(reduce: Reduce, call: Call) -> bool:
    """Warn if it does. False if the batch has only one row, so that another should be tried."""
    tensors = [t for t in tree_leaves(call[:2]) if isinstance(t, Tensor) and t.ndim]
    sizes = {tensor.shape[0] for tensor in tensors}
    # A rank that stopped early would leave the others waiting for it.
    if len(sizes) != 1 or Ranks().size > 1 or tensors[0].is_meta:
        return True
    if (size := sizes.pop()) < 2:
        return False
    with torch.no_grad(), isolation.isolated(), warnings.catch_warnings(action="ignore"):
        try:
            problem = _problem(_runner(reduce, call), size)
        except Exception:  # Its rows can't be rearranged, or the real call is about to say why.
            problem = None
    if problem:
        warnings.warn(f"{problem} {REMEDY}", stacklevel=2)
    return True


def _problem(run: Callable[[list[int]], Any], size: int) -> str | None:
    every, half = list(range(size)), size // 2
    whole, again = run(every), run(every)
    first, last = run([0] * size), run([size - 1] * size)
    # In another order, so that a formula that pairs samples meets other pairs.
    doubled = None if whole.random else run(every + every[::-1])
    if _differ(whole.value, again.value):  # It has a random stream of its own.
        return None
    if any(_differ(whole.value, each.value) for each in (first, last, doubled) if each):
        return "The formula's value depends on its batch other than through E."
    if doubled is None:
        return None
    mixed = run([0] * half + [size - 1] * (size - half))
    for position, (a, b, both) in enumerate(zip(first.means, last.means, mixed.means, strict=True)):
        # A plain statistic makes the rows' mean non-linear, and is the same for the batch doubled.
        # An unbiased statistic of pairs is not.
        scale = torch.stack([each.sizes[position] for each in (first, last, mixed)]).amax()
        linear = not _differ(both, torch.lerp(b, a, half / size), 20 * scale)
        own = whole.sizes[position]
        if not (linear or _differ(whole.means[position], doubled.means[position], own / 10)):
            return f"The values of the formula's reduction {position} use a plain batch statistic."
    return None


def _differ(first: Tensor, second: Tensor, scale: Any = None) -> bool:
    scale = first.abs() / 100 if scale is None else scale
    return bool(((first - second).abs() > ROUNDING * scale).any())


class _Outcome:
    def __init__(self, E: Pass, value: Tensor, random: bool) -> None:
        self.value, self.random = value, random
        self.means = [rows.values.mean(0) for _, rows in E.seen]
        self.sizes = [rows.values.abs().mean() for _, rows in E.seen]


def _runner(reduce: Reduce, call: Call) -> Callable[[list[int]], _Outcome]:
    E, devices = Pass(reduce), isolation.devices_in_use()

    def run(order: list[int]) -> _Outcome:
        rearranged = Call(*tree_map_only(Tensor, lambda t: t[order] if t.ndim else t, call[:2]))
        with isolation.same_randomness(devices), ExitStack() as stack:

            def in_eval_mode(module: nn.Module) -> None:  # Or BatchNorm would mix the samples.
                stack.callback(setattr, module, "training", module.training)
                module.training = False

            stack.enter_context(isolation.on_module_calls(in_eval_mode))
            before = isolation.random_states(devices)
            value = E.run(rearranged, alone=True)
            same = all(map(torch.equal, before, isolation.random_states(devices)))
        return _Outcome(E, value, not same)

    return run
