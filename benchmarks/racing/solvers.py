"""Each solver yields its candidate answers, and the samples drawn so far, after every step."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torch_composition as tc

from .problems import Problem

Progress = Iterator[tuple[list[Tensor], int]]
SIMPLEX = tc.prox.Simplex()


def accelerated_gradient(problem: Problem, lr: float, seed: int = 0) -> Progress:
    """Full-batch FISTA, with backtracking from ``lr`` and adaptive restarts."""
    x = point = problem.start()
    momentum, passes = 1.0, 0
    while True:
        value, gradient = problem.value_and_gradient(point)
        passes += 1
        while True:
            new = SIMPLEX(point - lr * gradient, lr)
            move = new - point
            passes += 1
            if problem.value(new) <= value + gradient @ move + move @ move / (2 * lr) + 1e-15:
                break
            lr /= 2
        if move @ (new - x) < 0:
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        point = new + (momentum - 1) / following * (new - x)
        x, momentum, lr = new, following, lr * 1.2
        yield [x], passes * len(problem.returns)


def certified_optimum(problem: Problem, tolerance: float = 1e-7) -> float:
    """A value within ``tolerance`` of the optimum, by the Frank-Wolfe gap."""
    for (x,), _ in itertools.islice(accelerated_gradient(problem, 1.0), 20, 20_000, 20):
        value, gradient = problem.value_and_gradient(x)
        if gradient @ x - gradient.min() < tolerance:
            return value
    raise RuntimeError("The reference solver did not converge.")


def stochastic(
    problem: Problem, method: str, batch_size: int, lr: float, seed: int = 0
) -> Progress:
    """At a constant lr. The candidates are the last iterate, and the average with weights t."""
    returns, weights = problem.returns, problem.start().requires_grad_()
    size, plain = len(returns), method.endswith("SGD")
    if plain:
        optimizer: torch.optim.Optimizer = torch.optim.SGD([weights], lr)
    else:
        risk = problem.risk(weights)
        further: dict[str, Any] = {"CSAGA": size, "VRSCPG": [returns], "SCGD": 0.1, "ASCPG": 0.1}
        optimizer = getattr(tc, method)([weights], risk, lr, further[method], prox=SIMPLEX)
    generator, average, drawn = torch.Generator().manual_seed(seed), problem.start(), 0
    for step in itertools.count(1):
        index = torch.randint(size, (batch_size,), generator=generator)
        rows = returns.index_select(0, index)
        optimizer.zero_grad()
        if plain:
            problem.of_losses(-(rows @ weights), correction=int(method != "SGD")).backward()
        else:
            risk(rows, index=index).backward()
        optimizer.step()
        if plain:
            weights.data.copy_(SIMPLEX(weights.data, lr))
        average.lerp_(weights.data, 2 / (step + 1))
        renewed = method == "VRSCPG" and (step - 1) % math.ceil(size / batch_size) == 0
        drawn += batch_size + 2 * size * renewed  # A snapshot goes over the data twice.
        yield [weights.data, average], drawn
