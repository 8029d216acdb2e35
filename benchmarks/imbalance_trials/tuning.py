"""A search along one setting at a time. It has no grid, so no edge can hold a method back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from search import Search, one_by_one

from .runs import Settings

START = {"lr": 0.002, "weight_decay": 0.1}
FACTORS = {"lr": 2.0, "weight_decay": 4.0, "reweighting": 1.2, "temperature": 3.0, "step_size": 3.0}
# Finer strides than this would try the same three digits again.
FINEST_STRIDE = 2**-10


@dataclass
class Point:
    settings: Settings  # To three digits. Points that round alike are one trial.
    powers: Settings = field(compare=False)


def ranked_trials(
    loss: Callable[[Settings], float], own: Settings, count: int
) -> list[tuple[Settings, float]]:
    """Up to ``count`` different settings with their losses, best first.

    Each setting in turn is multiplied by its factor while that helps, and then divided by it. After
    a round that finds nothing better, the factors shrink to their square roots.
    """
    start = {**own, **START}

    def at(powers: Settings) -> Point:
        return Point({n: float(f"{start[n] * FACTORS[n] ** powers[n]:.3g}") for n in start}, powers)

    def moved(name: str, step: float, point: Point) -> list[Point]:
        return [at(point.powers | {name: point.powers[name] + step})]

    def score(point: Point) -> float:
        return math.inf if math.isnan(found := loss(point.settings)) else found

    search, stride = Search(one_by_one(score), at(dict.fromkeys(start, 0.0)), budget=count), 1.0
    search.consider([search.best])
    while stride >= FINEST_STRIDE:
        if not search.sweep(partial(moved, n, step) for n in start for step in (stride, -stride)):
            stride /= 2
    return [(point.settings, found) for point, found in sorted(search.trials, key=lambda t: t[1])]
