"""One grid search for every batched method, on samples that the reported runs never see."""

import numpy as np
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
    scored = []
    for rest in candidates({key: value for key, value in grid.items() if key != "lr"}):
        outcome = simulate(
            problem, {**rest, "lr": lrs}, pilot["steps"], pilot["runs"], pilot["seed"], factory
        )
        for lr, curve in zip(lrs, outcome.curves, strict=True):
            if curve.mean.max() <= limit:
                scored.append((curve.late.mean(), {**rest, "lr": lr}))
    if not scored:
        raise RuntimeError(f"Every setting of {grid} blew up. Add a smaller lr.")
    return min(scored, key=lambda pair: pair[0])[1]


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
