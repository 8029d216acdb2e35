"""A search along one setting at a time. It has no grid, so no edge can hold a method back."""

import math
from collections.abc import Callable

from .runs import Settings

START = {"lr": 0.002, "weight_decay": 0.1}
FACTORS = {"lr": 2.0, "weight_decay": 4.0, "reweighting": 1.2, "temperature": 3.0, "step_size": 3.0}
# Finer strides than this would try the same three digits again.
FINEST_STRIDE = 2**-10


def search(
    loss: Callable[[Settings], float], own: Settings, count: int
) -> list[tuple[Settings, float]]:
    """Up to ``count`` different settings with their losses, best first.

    Each setting in turn is multiplied by its factor while that helps, and then divided by it. After
    a round that finds nothing better, the factors shrink to their square roots.
    """
    start = {**own, **START}
    trials: dict[tuple[float, ...], float] = {}

    def loss_at(powers: Settings) -> float:
        values = tuple(float(f"{start[n] * FACTORS[n] ** powers[n]:.3g}") for n in start)
        if values not in trials and len(trials) < count:
            found = loss(dict(zip(start, values, strict=True)))
            trials[values] = math.inf if math.isnan(found) else found
        return trials.get(values, math.inf)

    best, stride = dict.fromkeys(start, 0.0), 1.0
    while len(trials) < count and stride >= FINEST_STRIDE:
        before = best
        for name in start:
            for step in (stride, -stride):
                while loss_at(best) > loss_at(moved := {**best, name: best[name] + step}):
                    best = moved
        if best == before:
            stride /= 2
    ranked = sorted(trials.items(), key=lambda trial: trial[1])
    return [(dict(zip(start, values, strict=True)), found) for values, found in ranked]
