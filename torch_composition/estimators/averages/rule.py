"""The automatic ``β``: one over a memory that lengthens as the batches' values settle.

A long memory removes the minibatch's bias, and a short one follows the parameters. So the memory is
the number of steps in which the batches' values drift by a small part of their scatter.

For a tail, a long memory also makes the gradient noisier, as it then rests on rare samples. That is
worth its price only once plain training has stopped making headway.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

# These constants were chosen on the problems of benchmarks/defaults.py that are not held out.
LONGEST = 0.05  # Of the steps so far, so that any start is forgotten as their 20th power.
DRIFT = 0.02  # The drift allowed within one memory, over the scatter between two batches.
HORIZON = 1 / 16  # The drift is measured over this share of the steps, far more than a memory.
# The drift is measured anew after this many steps, which keeps its cost low.
BLOCK = 8
# For steady values, the two averages below differ by this many scatters, over √horizon.
CHANCE = 0.26
# A tail's memory is one batch while its values move by this many scatters in the last fifth to
# third of the run. Falling losses move by 1 to 5, and steady ones by less than 0.2.
HEADWAY, MILESTONE = 0.5, 1.25

TINY = 1e-30  # Keeps a constant signal from dividing by zero. float32 still holds it.

Memory = dict[str, Any]
Averages = tuple[Any, ...]  # Fast, slow, the scatter, the last value, and the drift.


def review(memory: Memory, block: Tensor, sizes: list[int], of_tails: list[bool]) -> None:
    """Take in a block of steps' signals, one row a step, and set the length that is allowed."""
    horizon, columns = max(BLOCK, HORIZON * memory["steps"]), block.T.tolist()
    if len(memory.get("averages", ())) != len(columns):
        memory["averages"] = [(math.nan,) * 5] * len(columns)
    pairs = zip(memory["averages"], columns, strict=True)
    averages = memory["averages"] = [_averaged(old, new, BLOCK / horizon) for old, new in pairs]
    memory["allowed"] = _allowed([a[-1] for a in averages], horizon)
    if any(of_tails):
        flags = [flag for size, flag in zip(sizes, of_tails, strict=True) for _ in range(size)]
        tails = [a for a, is_tail in zip(averages, flags, strict=True) if is_tail]
        memory["allowed"] = min(memory["allowed"], _allowed_to_tails(memory, tails))


def lengthen(memory: Memory) -> None:
    """A memory can't reach back further than the last one did."""
    longest = max(1.0, LONGEST * (memory["steps"] + 1))
    memory["length"] = min(memory.get("length", 1.0) + 1, longest, memory.get("allowed", math.inf))


def _averaged(old: Averages, values: Sequence[float], rate: float) -> Averages:
    """The slow average lags one horizon behind the fast one. A gap repeats the last value."""
    fast, slow, scatter, last, _ = old
    total: Any = 0.0
    changes: Any = 0.0
    for value in values:
        value = _finite_or(value, last)
        changes += _finite_or(abs(value - last), 0.0)
        last, total = value, total + _finite_or(value, 0.0)
    # A block with no scatter, as when no sample reached a tail, says nothing of the drift.
    news = _finite_or(changes / (changes + TINY), 0.0)

    def moved(average: Any, fresh: Any, share: float) -> Any:
        return _finite_or(average + news * share * (fresh - average), fresh + 0 * last)

    fast, slow = moved(fast, total / BLOCK, rate), moved(slow, total / BLOCK, rate / 2)
    scatter = moved(scatter, changes / BLOCK, rate)
    return fast, slow, scatter, last, _finite_or(news * abs(fast - slow) / (scatter + TINY), 0.0)


def _allowed(drifts: list[Any], horizon: float) -> float:
    largest, count = max(drifts, default=0.0), len(drifts)
    # The largest of several drifts exceeds a single one by chance.
    excess = largest - CHANCE * math.sqrt(2 * math.log(max(count, 1)) / horizon)
    return 1 / min((excess + abs(excess)) / 2 / (DRIFT * horizon) + TINY, 1.0)


def _allowed_to_tails(memory: Memory, tails: list[Averages]) -> float:
    """Compares the level now with that at the milestone before the last."""
    levels, milestones = [fast for fast, *_ in tails], memory.get("milestones", [])
    if not milestones or len(milestones[0]) != len(levels):
        milestones, memory["next_milestone"] = [levels], 0
    if memory["steps"] >= memory["next_milestone"]:
        milestones, memory["next_milestone"] = [milestones[-1], levels], MILESTONE * memory["steps"]
    memory["milestones"] = milestones
    moves = [
        _finite_or(abs(fast - then) / (scatter + TINY), 0.0)
        for (fast, _, scatter, *_), then in zip(tails, milestones[0], strict=True)
    ]
    # The fourth power lets go quickly, so that chance alone seldom holds the memory back.
    return 1 / (min(max(moves, default=0.0) / HEADWAY, 1.0) ** 4 + TINY)


def _finite_or(value: float, other: float) -> float:
    return value if math.isfinite(value) else other
