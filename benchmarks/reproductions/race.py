"""CSAGA, VRSCPG and ASCPG on a finite sum, by the samples that they draw."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from search import Search, one_by_one
from torch import Tensor

import torch_composition as tc

from .batched import Prox
from .report import Report
from .settings import Settings, candidates, describe

# A run whose gap has grown this much is not coming back.
DIVERGED = 1e6


class FiniteSum(NamedTuple):
    data: Tensor  # One row a sample.
    start: Tensor
    objective: Callable[[Tensor], tc.CompositionalObjective]
    gap: Callable[[Tensor], float]
    prox: Prox | None = None


class Trace(NamedTuple):
    samples: np.ndarray
    gaps: np.ndarray  # Relative to the gap at the start.

    def samples_to(self, gap: float) -> float:
        return float(min(self.samples[self.gaps <= gap], default=math.inf))

    def gaps_at(self, samples: np.ndarray) -> np.ndarray:
        return self.gaps[np.searchsorted(self.samples, samples, side="right") - 1]


def trace(
    problem: FiniteSum, name: str, options: Settings, settings: Settings, seed: int, budget: float
) -> Trace:
    """One run, until it reaches the target, diverges or has drawn ``budget`` samples.

    Filling the table and taking a snapshot each count as one draw of every sample. A batch counts
    once, though VRSCPG and ASCPG evaluate it at two points.
    """
    x, size = problem.start.clone().requires_grad_(), len(problem.data)
    objective, batch_size = problem.objective(x), settings["batch_size"]
    optimizer: torch.optim.Optimizer
    scheduler, period, drawn = None, None, size
    if name == "CSAGA":
        optimizer = tc.CSAGA([x], objective, options["lr"], size, prox=problem.prox)
        optimizer.initialize([problem.data])
    elif name == "VRSCPG":
        period = math.ceil(options["snapshot_epochs"] * size / batch_size)
        optimizer = tc.VRSCPG(
            [x], objective, options["lr"], [problem.data], period, prox=problem.prox
        )
        optimizer.initialize()
    else:
        optimizer, drawn = tc.ASCPG([x], objective, options["lr"], beta=1.0, prox=problem.prox), 0
        scheduler = tc.schedules.PowerLaw.preset(
            optimizer, options["schedule"], delay=options["delay"]
        )
    rng, first_gap = np.random.default_rng(seed), problem.gap(problem.start)
    samples, gaps = [0], [1.0]
    while drawn < budget and settings["target"] < gaps[-1] < DIVERGED:
        index = torch.from_numpy(rng.integers(size, size=batch_size))
        optimizer.zero_grad()
        objective(problem.data[index], index=index).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
        drawn += batch_size
        samples.append(drawn)
        gaps.append(problem.gap(x.detach()) / first_gap)
        # The step that renewed the snapshot did not use it, so the next one pays for it.
        if period is not None and (len(gaps) - 1) % period == 0:
            drawn += size
    return Trace(np.array(samples), np.array(gaps))


def tune(problem: FiniteSum, name: str, settings: Settings) -> Settings:
    """The options that reach the target first or, if none does, end with the least gap."""
    options = candidates(settings["methods"][name])
    if len(options) == 1:
        return options[0]

    def score(option: Settings) -> tuple[float, float]:
        budget = min(settings["budget"], search.record[0])
        runs = [trace(problem, name, option, settings, s, budget) for s in settings["pilot_seeds"]]
        needed = max(run.samples_to(settings["target"]) for run in runs)
        return needed, max(run.gaps[-1] for run in runs)

    search: Search[Settings] = Search(one_by_one(score), options[0], worst=(math.inf, math.inf))
    # Long steps go first: they soon diverge or finish, and a finish cuts the later pilots short.
    search.consider(sorted(options, key=lambda option: -option["lr"]))
    return search.best


def race(problem: FiniteSum, case: str, settings: Settings, report: Report, axes: Axes) -> None:
    target, budget = settings["target"], settings["budget"]
    seeds, choices, traces, needed = range(settings["runs"]), {}, {}, {}
    for name, grid in settings["methods"].items():
        choice = choices[name] = tune(problem, name, settings)
        runs = traces[name] = [trace(problem, name, choice, settings, s, budget) for s in seeds]
        counts = [run.samples_to(target) for run in runs]
        needed[name] = float(np.mean(counts))
        summary = f"{needed[name]:.0f} samples ({min(counts):.0f} to {max(counts):.0f})"
        if math.isinf(needed[name]):
            summary = f"gap {np.mean([run.gaps[-1] for run in runs]):.2g} after {budget} samples"
        report.note("; ".join(filter(None, [f"{case}, {name}: {summary}", describe(choice, grid)])))
        marks = np.linspace(0, min(needed[name], budget), 200)
        logs = [np.log(run.gaps_at(marks).clip(target)) for run in runs]
        axes.semilogy(marks, np.exp(np.mean(logs, 0)), label=name)
    axes.set(title=case, xlabel="samples drawn", ylabel="relative gap")
    axes.ticklabel_format(axis="x", scilimits=(0, 4))

    for name in ("CSAGA", "VRSCPG"):
        # At a linear rate the second half of the digits costs what the first did. At 1 / k it
        # would cost thousands of times more.
        halfway = float(np.mean([run.samples_to(math.sqrt(target)) for run in traces[name]]))
        claim = f"{case}: {name}'s samples for all the digits over those for half"
        report.check(claim, needed[name] / halfway, at_most=4)
    ratio = needed["CSAGA"] / needed["VRSCPG"]
    bounds = settings["csaga_over_vrscpg"]
    report.check(f"{case}: CSAGA's samples over VRSCPG's", ratio, **bounds["draws"])
    # VRSCPG evaluates each batch twice, so the ranking can depend on what is counted.
    steps = np.mean([len(run.samples) - 1 for run in traces["VRSCPG"]])
    ratio = needed["CSAGA"] / (needed["VRSCPG"] + steps * settings["batch_size"])
    report.check(f"{case}: the same, in evaluations of g", ratio, **bounds["evaluations"])
    # The paper's larger experiments give both methods one step size.
    alike = {"lr": choices["CSAGA"]["lr"], "snapshot_epochs": 1}
    runs = [trace(problem, "VRSCPG", alike, settings, seed, 3 * budget) for seed in seeds]
    ratio = needed["CSAGA"] / float(np.mean([run.samples_to(target) for run in runs]))
    report.check(f"{case}: the same, in samples, at CSAGA's lr", ratio, **bounds["at_one_lr"])
    both_done = np.array(max(needed["CSAGA"], needed["VRSCPG"]))
    behind = np.mean([run.gaps_at(both_done) for run in traces["ASCPG"]])
    report.check(f"{case}: ASCPG's gap once both have finished", behind, at_least=10 * target)
