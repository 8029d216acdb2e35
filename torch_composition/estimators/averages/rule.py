"""The automatic memory: as long as the lag that it brings costs less than the noise it removes.

For each reduction, a bank of running averages of every length predicts the next batch's values.
Their errors are noise, which falls with the length, plus lag, which rises. The memory is a fixed
share of the best length, as lag is the more harmful: it pushes every step the same way.

For a tail, a long memory also makes the gradient noisier, as it then rests on rare samples. That is
worth its price only once plain training has stopped making headway.

It all runs on the host, once for a block of steps.
"""

import math
from itertools import compress
from typing import Any

import torch
from torch import Tensor

# These constants were chosen on the problems of benchmarks/defaults.py that are not held out.
CAUTION = 0.15  # The share of the best length. At twice this, VICReg loses most of its gain.
LONGEST, LONGEST_FOR_TAILS = 0.1, 0.05  # Of the steps so far, so that any start is forgotten.
HORIZON, SHORTEST_HORIZON = 0.1, 32  # Errors are averaged over this share of the steps.
# There is headway while values lie this many mean deviations from where they were in the last half
# to three quarters of the run. Over less, a pause in their fall would pass for its end.
HEADWAY, MILESTONE, LEVEL_HORIZON = 1.4, 2, 1 / 16
# Plain training wins on a tail when the model can fit every sample, so that the losses close up:
# their deviation must have been this much larger. A log-mean of scores, as in Cox's loss, spreads.
CLOSING = 1.5
# A block is about this share of the steps so far: well within the horizons, and ever cheaper.
BLOCK_SHARE, SHORTEST_BLOCK, LONGEST_BLOCK = 1 / 32, 8, 64

LENGTHS = [2 ** (k / 2) for k in range(29)]

Memory = dict[str, Any]
Layout = list[tuple[int, bool]]  # For each reduction: its number of signals, and if it's a tail's.


def _bank() -> tuple[Tensor, Tensor]:
    """Before each step of a block and after the last: the weights of its steps, and of the past."""
    keep = 1 - 1 / torch.tensor(LENGTHS, dtype=torch.float64, device="cpu")[:, None, None]
    keep = keep.clamp(min=1e-9)  # The shortest holds its last value through steps with no news.
    now = torch.arange(LONGEST_BLOCK + 1, device="cpu")[:, None]
    ages = now - now[:-1].T - 1
    return (1 - keep) * keep ** ages.clamp(min=0) * (ages >= 0), keep**now


OF_BLOCK, OF_PAST = _bank()


def block_is_full(rows: int, steps: int) -> bool:
    return rows >= SHORTEST_BLOCK and (rows >= LONGEST_BLOCK or rows + 1 > BLOCK_SHARE * steps)


def allowed(memory: Memory, has_tail: bool) -> float:
    """The length ``1 / β`` for the next step. Below 1, there is to be no memory at all."""
    length, steps = max(1.0, CAUTION * memory.get("best", math.inf)), memory["steps"] + 1
    if not has_tail:
        return min(length, LONGEST * steps)
    # The fourth power lets go quickly, so that chance alone seldom holds the memory back.
    return min(length, LONGEST_FOR_TAILS * steps, 1 / (memory.get("headway", 0.0) ** 4 + 1e-30))


def review(memory: Memory, block: Tensor, layout: Layout) -> None:
    """Take in a block with one row a step: its signals, and then any at the previous point."""
    sizes = [size for size, _ in layout if size]
    if not (count := sum(sizes)):
        return
    block = block.double().nan_to_num(math.nan, math.nan, math.nan)
    values = steady = block[:, :count]
    if block.shape[1] > count:  # The correction has removed this much of the drift.
        moves = (values - block[:, count:]).nan_to_num_().cumsum(0) + _past(memory, "moved", 0)
        steady, memory["moved"] = values - moves, moves[-1].clone()
    # What uses an estimate that few samples move wanders with it, the more the shorter the memory
    # is. Taken for lag, that would shorten the memory further, down to none.
    heeded = [k not in memory.get("dependents", ()) for k, (size, _) in enumerate(layout) if size]
    memory["best"] = min(compress(_best_lengths(memory, steady, sizes), heeded), default=math.inf)
    moves, closing = _headway(memory, values, sizes)
    # What follows the last tail may depend on its memory, and would seem to close up without one.
    tails = [k for k, (_, of_tail) in enumerate(each for each in layout if each[0]) if of_tail]
    memory["headway"] = max(closing[: max(tails, default=0) + 1])
    is_stalled = CAUTION * memory["best"] < 1.5 and max(moves) < 1
    memory["stalled"] = memory.get("stalled", 0) + len(block) * is_stalled


def _best_lengths(memory: Memory, values: Tensor, sizes: list[int]) -> list[float]:
    # Beside each average is that of its weights, which leaves out the start and any gaps.
    both, rows = torch.cat([values.nan_to_num(), values == values], 1), len(values)
    of_past = OF_PAST[:, : rows + 1] * _past(memory, "averages", 0)
    averages = OF_BLOCK[:, : rows + 1, :rows] @ both + of_past
    memory["averages"] = averages[:, -1:].clone()
    sums, weights = averages[:, :-1].chunk(2, 2)
    misses = (sums / weights - values).square_()
    misses.masked_fill_(misses < (1e-12 * values).square_(), 0)  # Rounding is no reason to choose.
    # A step counts for all lengths, or for none.
    fresh = misses.add_(0 * misses[0]).nansum(1).div_(rows)
    counted = (misses[0] == misses[0]).sum(0, dtype=torch.float64)
    horizon = max(SHORTEST_HORIZON, HORIZON * memory["steps"])
    # A signal that few steps have, as under a rare mask, still needs the shortest horizon's worth.
    forgotten = (counted / SHORTEST_HORIZON).clamp_(max=rows / horizon)
    errors = _past(memory, "errors", fresh) * (1 - forgotten) + fresh * (rows / horizon)
    memory["errors"] = errors
    # As logarithms they have no units. Of lengths that chance can't tell apart, the longest wins.
    logs, best = errors.div(errors.amin(0)).log_().nan_to_num_(0, 0), []
    for costs in (each.mean(1).tolist() for each in logs.split(sizes, 1)):
        limit = min(costs) + 1 / horizon
        good = (n for n, cost in zip(LENGTHS, costs, strict=True) if cost <= limit)
        best.append(max(good) if costs[-1] > limit else math.inf)
    return best


def _headway(memory: Memory, values: Tensor, sizes: list[int]) -> list[list[float]]:
    """How far each reduction's values have moved, and those that are closing up. 1 is headway."""
    steps = memory["steps"]
    rate = min(1.0, len(values) / (LEVEL_HORIZON * steps))
    level = _followed(memory, "level", values.nanmean(0), rate)
    deviation = _followed(memory, "deviation", (values - level).abs_().nanmean(0), rate)
    now = torch.stack([level, -level, deviation])
    memory["peaks"] = _past(memory, "peaks", now).fmax(now)
    if steps >= memory.get("next_milestone", 0):
        memory.update(earlier=memory["peaks"], peaks=now, next_milestone=MILESTONE * steps)
    peaks = _past(memory, "earlier", None).fmax(memory["peaks"])
    moves = (peaks - now)[:2].amax(0).div_(deviation).nan_to_num_(0, 0)
    both = torch.stack([moves, moves * (peaks[2] > CLOSING * deviation)])
    return torch.stack([each.mean(1) for each in both.split(sizes, 1)], 1).div_(HEADWAY).tolist()


def _followed(memory: Memory, name: str, fresh: Tensor, rate: float) -> Tensor:
    """A running average, in which NaN is no news."""
    old = _past(memory, name, fresh)
    moved = old.lerp(fresh, rate)
    memory[name] = torch.where(moved == moved, moved, old.fmax(fresh))
    return memory[name]


def _past(memory: Memory, name: str, default: Any) -> Any:
    """A load puts the whole state on the parameters' device."""
    return memory[name].cpu().double() if name in memory else default
