"""The automatic ``β``: one over a memory that lengthens as the batches' values settle.

A long memory removes the minibatch's bias, and a short one follows the parameters. So the memory is
the number of steps in which the batches' values drift by a small part of their scatter.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._core import device
from .._core.device import Number

# These constants were chosen on the problems of benchmarks/defaults that are not held out.
LONGEST = 0.05  # Of the steps so far, so that any start is forgotten as their 20th power.
DRIFT = 0.02  # The drift allowed within one memory, over the scatter between two batches.
HORIZON = 1 / 16  # The drift is measured over this share of the steps, far more than a memory.
# The drift is measured anew after this many steps, so that its dozen operations cost one a step.
BLOCK = 8
MOST_SIGNALS = 64  # Of one reduction. More would seldom show a drift that these don't.
# For steady values, the two averages below differ by this many scatters, over √horizon.
CHANCE = 0.26

Memory = dict[str, Any]


def beta(memory: Memory) -> Number:
    return 1 / memory.get("length", 1.0)


def observe(memory: Memory, signals: list[Tensor]) -> None:
    """Take in one step's batch values, and set the length for the next step."""
    steps = memory["steps"] = memory.get("steps", 0) + 1
    block = memory.setdefault("block", [])
    block.append(
        [s if s.numel() <= MOST_SIGNALS else s.flatten()[:MOST_SIGNALS].clone() for s in signals]
    )
    if len(block) == BLOCK:
        columns = [torch.stack(column).reshape(BLOCK, -1) for column in zip(*block, strict=True)]
        values = torch.cat([column.to(columns[0].device) for column in columns], 1)
        memory.update(block=[], allowed=_allowed(memory, values, max(BLOCK, HORIZON * steps)))
    # A memory can't reach back further than the last one did.
    length = device.least(memory.get("length", 1.0) + 1, max(1.0, LONGEST * (steps + 1)))
    memory["length"] = device.least(length, memory.get("allowed", math.inf))


def _allowed(memory: Memory, values: Tensor, horizon: float) -> Number:
    values = values.nan_to_num(math.nan, math.nan, math.nan)
    level = values.nanmean(0)
    fresh = torch.stack([level, level, values.diff(dim=0).abs_().nanmean(0)])
    old = memory["averages"].to(fresh) if "averages" in memory else fresh
    old, fresh = torch.where(old.isnan(), fresh, old), torch.where(fresh.isnan(), old, fresh)
    # The slow average lags one horizon behind the fast one.
    memory["averages"] = averages = torch.lerp(old, fresh, BLOCK / horizon)
    averages[1].add_(old[1]).div_(2)
    fast, slow, scatter = averages.unbind()
    drift = (fast - slow).abs_().div_(scatter).nan_to_num_().amax()
    # The largest of several drifts exceeds a single one by chance.
    chance = CHANCE * math.sqrt(2 * math.log(len(level)) / horizon)
    allowed = (DRIFT * horizon / drift.sub_(chance).clamp_(min=0)).clamp_(min=1)
    return allowed.item() if device.on_host(allowed) else allowed
