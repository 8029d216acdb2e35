"""One grid search for every batched method, on samples that the reported runs never see."""

import math

import numpy as np
from search import Search
from torch import Tensor

from .batched import LibraryMethod, MethodFactory, Problem, simulate
from .curves import Curve
from .report import Report
from .settings import Settings, candidates, describe

# Decaying steps can rescue a run that has blown up, but nobody would choose such a setting.
BLOW_UP = 100


def tune(problem: Problem, grid: Settings, settings: Settings, factory: MethodFactory) -> Settings:
    """The options with the least error at the end of a short pilot."""
    if len(options := candidates(grid)) == 1:
        return options[0]
    lrs, pilot = np.atleast_1d(grid["lr"]).tolist(), settings["pilot"]
    limit = BLOW_UP * float(problem.error(problem.start))

    def errors(alike: list[Settings]) -> list[float]:
        """Options that differ only in lr run side by side."""
        joint = alike[0] | {"lr": [each["lr"] for each in alike]}
        curves, _ = simulate(problem, joint, pilot["steps"], pilot["runs"], pilot["seed"], factory)
        return [curve.late.mean() if curve.mean.max() <= limit else math.inf for curve in curves]

    search = Search(errors, options[0])
    for rest in candidates({key: value for key, value in grid.items() if key != "lr"}):
        search.consider({**rest, "lr": lr} for lr in lrs)
    if search.record == math.inf:
        raise RuntimeError(f"Every setting of {grid} blew up. Add a smaller lr.")
    return search.best


def tuned_run(
    problem: Problem,
    label: str,
    grid: Settings,
    settings: Settings,
    report: Report,
    factory: MethodFactory = LibraryMethod,
) -> tuple[Curve, Tensor]:
    """The errors and the last points of fresh runs, with the best options of ``grid``."""
    choice = tune(problem, grid, settings, factory)
    (curve,), (answer,) = simulate(
        problem, choice, settings["steps"], settings["runs"], settings["seed"], factory
    )
    report.note("; ".join(filter(None, [f"{label}: {curve.summary()}", describe(choice, grid)])))
    return curve, answer
