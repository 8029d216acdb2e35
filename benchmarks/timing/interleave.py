"""Time several steps side by side, so that a change in the machine's speed hits all alike."""

import itertools
import random
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stopwatch import stopwatch
from torch import Tensor
from torch.optim import Optimizer

Step = Callable[[], None]

WARM_UP_STEPS = 5
BLOCK_SECONDS = 0.02  # Long enough to warm the caches again, short enough to interleave often.
MIN_ROUNDS = 15


class Timing(NamedTuple):
    seconds: float
    ratio: float  # To the first contender: the median over the rounds.
    error: float  # The standard error of that median.

    def __str__(self) -> str:
        return f"{self.seconds * 1e3:9.3f} ms {self.ratio:7.3f} ± {self.error:.3f}"


def training_step(
    optimizer: Optimizer, loss: Callable[..., Tensor], batches: Sequence[Any]
) -> Step:
    stream = itertools.cycle(batches)

    def step() -> None:
        optimizer.zero_grad()
        loss(*next(stream)).backward()
        optimizer.step()

    return step


def compare(title: str, steps: dict[str, Step], seconds: float) -> dict[str, Timing]:
    """Print and return each step's time, and its ratio to the first one's."""
    for step in steps.values():
        _time(step, WARM_UP_STEPS)
    baseline = next(iter(steps))
    block = max(1, round(BLOCK_SECONDS / _time(steps[baseline], 3)))
    times: dict[str, list[float]] = {name: [] for name in steps}
    shuffler, elapsed = random.Random(0), stopwatch("wall")
    while elapsed() < seconds or len(times[baseline]) < MIN_ROUNDS:
        for name in shuffler.sample(list(steps), len(steps)):
            times[name].append(_time(steps[name], block))
    print(f"\n{title}")
    timings = {}
    for name, own in times.items():
        ratios = [a / b for a, b in zip(own, times[baseline], strict=True)]
        low, median, high = statistics.quantiles(ratios)
        # For normal noise, a median's standard error is 0.93 interquartile ranges over √n.
        error = 0.93 * (high - low) / len(ratios) ** 0.5
        timings[name] = Timing(statistics.median(own), median, error)
        print(f"  {name:<38}{timings[name]}", flush=True)
    return timings


def _time(step: Step, count: int) -> float:
    elapsed = stopwatch("wall")
    for _ in range(count):
        step()
    return elapsed() / count
