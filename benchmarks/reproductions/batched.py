"""Many runs in one optimizer, since a step on a small problem costs the same as on many.

A point has shape ``(step sizes, runs, ...)``. Each step size is a parameter group, and the outer
function sums over both leading dimensions, so that no run feels another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

import torch_composition as tc

from .curves import Curve, checkpoints
from .settings import Settings

Point = Callable[[], Tensor]
Prox = Callable[[Tensor, Any], Tensor]
Batch = tuple[Tensor, ...]


class Problem(Protocol):
    start: Tensor
    prox: Prox

    def objective(self, point: Point) -> tc.CompositionalObjective: ...

    def draw(self, rng: np.random.Generator, runs: int) -> Batch:
        """One step's samples: independent between runs, and the same for every step size."""

    def error(self, point: Tensor) -> Tensor: ...


class Method(Protocol):
    def step(self, *batch: Tensor) -> None: ...

    def answer(self) -> Tensor: ...


class Outcome(NamedTuple):
    curves: list[Curve]  # One for each step size.
    answer: Tensor


class LibraryMethod:
    """The ordinary training loop, around the optimizer of ``tc`` that ``options`` names."""

    def __init__(self, problem: Problem, options: Settings, lrs: list[float], runs: int) -> None:
        self.params = [torch.stack([problem.start] * runs).requires_grad_() for _ in lrs]
        self.objective = problem.objective(lambda: torch.stack(self.params))
        groups = [{"params": [p], "lr": lr} for p, lr in zip(self.params, lrs, strict=True)]
        self.scheduler = None
        if options["optimizer"] == "SSD":
            modulus = options["strong_convexity"]
            self.optimizer = tc.SSD(
                groups, self.objective, lrs[0], strong_convexity=modulus, prox=problem.prox
            )
        else:
            kind = getattr(tc, options["optimizer"])
            self.optimizer = kind(groups, self.objective, lrs[0], beta=1.0, prox=problem.prox)
            self.scheduler = tc.schedules.PowerLaw.preset(
                self.optimizer,
                options["schedule"],
                beta_scale=options["beta"],
                delay=options["delay"],
            )

    def step(self, *batch: Tensor) -> None:
        self.optimizer.zero_grad()
        self.objective(*batch).backward()
        self.optimizer.step()
        if self.scheduler is not None:
            self.scheduler.step()

    @torch.no_grad()
    def answer(self) -> Tensor:
        if self.scheduler is not None:
            return torch.stack(self.params)
        with self.optimizer.averaged():
            return torch.stack(self.params)


MethodFactory = Callable[[Any, Settings, list[float], int], Method]


def simulate(
    problem: Problem,
    options: Settings,
    steps: int,
    runs: int,
    seed: int,
    factory: MethodFactory = LibraryMethod,
) -> Outcome:
    """``options["lr"]`` may be a list."""
    lrs = np.atleast_1d(options["lr"]).tolist()
    method, rng = factory(problem, options, lrs, runs), np.random.default_rng(seed)
    marks, errors = checkpoints(steps), []
    for stretch in np.diff(marks, prepend=0):
        for _ in range(stretch):
            method.step(*problem.draw(rng, runs))
        errors.append(problem.error(method.answer()))
    return Outcome([Curve(marks, e.numpy()) for e in torch.stack(errors, 1)], method.answer())
