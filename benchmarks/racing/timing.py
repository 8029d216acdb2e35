"""When a solver first meets a target. Its answers are judged off the clock."""

import bisect
import contextlib
import ctypes
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import stopwatch

from .risks import Array

# A solver calls this after each step, with its answer and its count of loss evaluations.
Report = Callable[[Array, int], None]
Run = Callable[[Report], None]
Clock = Callable[[int], float]  # Is told that count, which may itself serve as the time.

CLOCKS: dict[str, Clock] = {
    "wall": lambda _: stopwatch.CLOCKS["wall"](),
    "cpu": lambda _: stopwatch.CLOCKS["cpu"](),
    "evaluations": float,
}
RESOLUTION = 1.05  # The time between two answers that are kept.
BETWEEN_CHECKS = 2


class Arrival(NamedTuple):
    cost: float  # On the clock. Infinite if the target was not met.
    left: float  # The share of the starting gap.
    evaluations: int = 0
    steps: int = 0


class Stop(Exception):
    """Ends a solver from inside its report."""


def arrival(
    run: Run,
    judge: Callable[[Array], float],
    target: float,
    limit: float,
    expected: float,
    clock: Clock,
) -> Arrival:
    """Judging takes a pass over the data, so it starts at ``expected`` and bisects back."""
    kept: list[tuple[Arrival, Array]] = []
    found = Arrival(math.inf, math.inf)
    cost, steps, check, resumed = 0.0, 0, min(expected, limit), 0.0

    def settle() -> bool:
        nonlocal found
        left = judge(kept[-1][1]) if kept else found.left
        if left <= target:
            first = bisect.bisect(
                kept, False, hi=len(kept) - 1, key=lambda k: judge(k[1]) <= target
            )
            found = kept[first][0]._replace(left=target)
        else:
            found = Arrival(math.inf, left)
        kept.clear()
        return left <= target

    def report(answer: Array, evaluations: int) -> None:
        nonlocal cost, steps, check, resumed
        cost, steps = cost + clock(evaluations) - resumed, steps + 1
        if cost > limit:
            raise Stop
        if not kept or cost >= min(check, RESOLUTION * kept[-1][0].cost):
            kept.append((Arrival(cost, math.inf, evaluations, steps), answer.copy()))
        if cost >= check:
            if settle():
                raise Stop
            check = BETWEEN_CHECKS * cost
        resumed = clock(evaluations)

    with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
        resumed = clock(0)
        run(report)
    if kept:
        settle()
    return found


def take_steps(run: Run, count: int) -> None:
    def report(answer: Array, evaluations: int) -> None:
        nonlocal count
        count -= 1
        if count <= 0:
            raise Stop

    with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
        run(report)


def peak_megabytes(run: Run, steps: int) -> float:
    """How far ``steps`` steps raise the resident memory. NaN without Linux and glibc."""

    def peak() -> int:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # Or freed memory would be used again unseen.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    except OSError:
        return math.nan
    before = peak()
    take_steps(run, steps)
    return (peak() - before) * 1024 / 1e6
