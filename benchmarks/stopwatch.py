"""The timer of every benchmark."""

import time
from collections.abc import Callable

CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def stopwatch(clock: str) -> Callable[[], float]:
    """Starts now. Call it for the seconds since, of wall time or of this process's CPU time."""
    now = CLOCKS[clock]
    start = now()
    return lambda: now() - start
