"""The other first-order solvers, in NumPy with no autograd, at one pass over the data a step."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .problems import Problem
from .risks import Array, CVaR, Entropic, MeanVariance, losses_of, moments
from .timing import Report

Oracle = Callable[[Array], tuple[float, Array]]

MEMORY = 30  # L-BFGS's pairs.
INNER_STEPS = 300


def project(point: Array) -> Array:
    """Onto the simplex."""
    sums = np.sort(point)[::-1].cumsum()
    return np.maximum(point - ((sums - 1) / np.arange(1, len(point) + 1)).max(), 0)


def slices(rows: int, batch: int, seed: int) -> Iterator[slice]:
    """Epochs of neighbouring rows, in random order. Gathering rows would cost more than a step."""
    generator, count = np.random.default_rng(seed), max(1, round(rows / batch))
    while True:
        for number in generator.permutation(count).tolist():
            yield slice(number * rows // count, (number + 1) * rows // count)


def oracle(problem: Problem, smoothing: float) -> Oracle:
    returns, risk = problem.returns, problem.risk
    if isinstance(risk, CVaR):
        return partial(risk.full_pass, returns, smoothing=smoothing)
    if isinstance(risk, Entropic):
        return partial(risk.full_pass, returns)
    mean = np.ones(len(returns), returns.dtype) @ returns / len(returns)
    return partial(risk.full_pass, returns, mean=mean.astype(np.float64))


def accelerated_gradient(
    problem: Problem, report: Report, seed: int, lr: float, rise: float, smoothing: float = 0
) -> None:
    size = len(problem.returns)
    steps = _fista(oracle(problem, smoothing), problem.start(), lr, rise)
    for passes, answer in enumerate(steps, start=1):
        report(answer, passes * size)


def covariance(problem: Problem, report: Report, seed: int) -> None:
    """For mean-variance: one pass forms the covariance, and the rest is a small problem."""
    assert isinstance(problem.risk, MeanVariance)
    mean, matrix = moments(problem.returns)
    matrix, start = 2 * problem.risk.aversion * matrix, problem.start()
    report(_minimum(matrix, matrix @ start - mean, start, 0.03, 1e-4), len(problem.returns))


def lbfgs(problem: Problem, report: Report, seed: int, lr: float, smoothing: float = 0) -> None:
    """Each step minimises the L-BFGS model on the simplex. ``lr`` is the first step's.

    That takes half the passes of SciPy's L-BFGS-B, which knows no constraint on the sum.
    """
    evaluate, x, passes = oracle(problem, smoothing), problem.start(), 1
    value, gradient = evaluate(x)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    while True:
        matrix = np.eye(len(x)) / lr
        for s, y in pairs:
            image = matrix @ s
            matrix += np.outer(y, y / (s @ y)) - np.outer(image, image / (s @ image))
        move = _minimum(matrix, gradient, x, lr, 1e-3) - x
        while True:
            report(x + move, passes * len(problem.returns))
            (value_there, gradient_there), passes = evaluate(x + move), passes + 1
            change = gradient_there - gradient
            change -= change.mean()  # No move leaves the simplex's plane.
            if move @ change > 1e-14:
                pairs.append((move, change))
                lr = move @ move / (move @ change)
            if value_there <= value + 1e-9:
                break
            move = 0.3 * move
        x, value, gradient = x + move, value_there, gradient_there


def sgd(problem: Problem, report: Report, seed: int, batch: int, lr: float, recency: float) -> None:
    """On each batch's own risk. The answer weights step ``t`` by about ``t ** recency``."""
    risk, evaluations = problem.risk, 0
    slopes = partial(risk.slopes, correction=1) if isinstance(risk, MeanVariance) else risk.slopes
    weights, average = problem.start(), problem.start()
    for step, part in enumerate(slices(len(problem.returns), batch, seed), start=1):
        rows = problem.returns[part]
        weights = project(
            weights + lr * (slopes(losses_of(rows, weights)).astype(rows.dtype) @ rows)
        )
        average += (recency + 1) / (recency + step) * (weights - average)
        evaluations += len(rows)
        report(average, evaluations)


def _minimum(matrix: Array, gradient: Array, centre: Array, lr: float, tolerance: float) -> Array:
    """Of a quadratic on the simplex: until a step is ``tolerance`` of the way come so far."""

    def quadratic(point: Array) -> tuple[float, Array]:
        change = matrix @ (point - centre)
        return (gradient + change / 2) @ (point - centre), gradient + change

    old = centre
    for new in itertools.islice(_fista(quadratic, centre, lr, 0.5), INNER_STEPS):
        if np.abs(new - old).sum() <= tolerance * np.abs(new - centre).sum():
            break
        old = new
    return new


def _fista(evaluate: Oracle, start: Array, lr: float, rise: float) -> Iterator[Array]:
    """With restarts. ``lr`` follows the curvature met, which spares a line search's passes."""
    x, point, momentum = start, start, 1.0
    value, gradient = evaluate(point)
    while True:
        new = project(point - lr * gradient)
        yield new
        if (point - new) @ (new - x) > 0:
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = new + (momentum - 1) / following * (new - x)
        move = ahead - point
        if not move.any():
            return
        value_ahead, gradient_ahead = evaluate(ahead)
        safe = move @ move / max((gradient_ahead - gradient) @ move, 1e-300)
        if value_ahead > value and lr > safe:
            lr, momentum = min(lr / 2, safe), 1.0
        else:
            lr, momentum = min(lr * (1 + rise), max(safe, lr / 2)), following
            x, point, value, gradient = new, ahead, value_ahead, gradient_ahead
