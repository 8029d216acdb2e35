"""The optimum, between the risk of a portfolio and a bound from duality, both in float64."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from .problems import Problem
from .risks import BLOCK_BYTES, Array, CVaR, Entropic, MeanVariance, blocks, losses_of, moments

TOLERANCE = 1e-6  # Of the starting gap: a hundredth of the finer target.
ROUNDS = 30


class Optimum(NamedTuple):
    weights: Array
    value: float
    bound: float  # No portfolio has a lower risk.
    start: float  # The risk of equal weights.


def certified(problem: Problem, weights: Array) -> Optimum:
    """Improve ``weights`` until the bound meets their risk. The bound holds for any ``weights``."""
    risk, returns = problem.risk, problem.returns
    start = risk.value(_losses(returns, problem.start()))
    weights = _feasible(weights)
    losses = _losses(returns, weights)
    for attempt in range(ROUNDS):
        if isinstance(risk, CVaR):
            weights, slopes = _linear_program(returns, risk, losses, 2000 * (attempt + 1))
            losses = _losses(returns, weights)
            value, bound = risk.value(losses), _gradient(returns, slopes).min()
        else:  # A convex function lies above its tangent, which is least at a corner.
            value, gradient = risk.value(losses), _gradient(returns, risk.slopes(losses))
            bound = value + gradient.min() - gradient @ weights
        if value - bound <= TOLERANCE * (start - value):
            return Optimum(weights, value, bound, start)
        if not isinstance(risk, CVaR):
            weights, losses = _newton_step(returns, risk, weights, losses, gradient)
    raise RuntimeError(f"The optimum is only known to lie between {bound} and {value}.")


def judge(problem: Problem, optimum: Optimum) -> Callable[[Array], float]:
    """The share of the starting gap that a portfolio leaves, measured from the bound."""
    risk = problem.risk
    if isinstance(risk, MeanVariance):
        mean, covariance = moments(problem.returns)

    def left(weights: Array) -> float:
        weights = _feasible(weights)
        if isinstance(risk, MeanVariance):
            value = float((risk.aversion * covariance @ weights - mean) @ weights)
        else:
            value = risk.value(losses_of(problem.returns, weights))
        return float(
            np.nan_to_num((value - optimum.bound) / (optimum.start - optimum.bound), nan=1)
        )

    return left


def _feasible(weights: Array) -> Array:
    weights = np.maximum(weights, 0, dtype=np.float64)
    return weights / weights.sum()


def _losses(returns: Array, weights: Array) -> Array:
    return -np.concatenate([block.astype(np.float64) @ weights for block in blocks(returns)])


def _gradient(returns: Array, slopes: Array) -> Array:
    gradient, start = np.zeros(returns.shape[1]), 0
    for block in blocks(returns):
        gradient -= slopes[start : start + len(block)] @ block.astype(np.float64)
        start += len(block)
    return gradient


def _newton_step(
    returns: Array, risk: MeanVariance | Entropic, weights: Array, losses: Array, gradient: Array
) -> tuple[Array, Array]:
    if isinstance(risk, MeanVariance):
        hessian = 2 * risk.aversion * moments(returns)[1]
    else:
        roots, start = np.sqrt(risk.slopes(losses)).astype(returns.dtype), 0
        hessian = -np.outer(gradient, gradient) / risk.temperature
        for block in blocks(returns, 4 * BLOCK_BYTES):
            scaled = block * roots[start : start + len(block), None]
            hessian += scaled.T @ scaled / risk.temperature
            start += len(block)
    move = cp.Variable(len(weights))
    model = gradient @ move + cp.quad_form(move, cp.psd_wrap(hessian)) / 2
    cp.Problem(cp.Minimize(model), [weights + move >= 0, cp.sum(move) == 0]).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    goal = _feasible(weights + move.value)
    change, value = _losses(returns, goal) - losses, risk.value(losses)
    lengths = (0.5**halvings for halvings in itertools.count())
    length = next(t for t in lengths if risk.value(losses + t * change) <= value + 1e-12)
    return weights + length * (goal - weights), losses + length * change


def _linear_program(returns: Array, risk: CVaR, losses: Array, width: int) -> tuple[Array, Array]:
    """CVaR's dual, in which only the ``width`` scenarios around the threshold are free.

    Any slopes in ``[0, 1 / (α n)]`` that sum to 1 give a bound, whichever scenarios were free.
    """
    size, assets = risk.tail * len(losses), returns.shape[1]
    first = max(0, int(size) - width // 2)
    order = np.argsort(-losses)
    free, shares = order[first : first + width], np.zeros(len(losses))
    shares[order[:first]] = 1
    # Maximise the least entry of the gradient, over the free shares and that entry.
    solved = linprog(
        np.append(np.zeros(len(free)), -1),
        A_ub=np.column_stack([returns[free].T, np.ones(assets)]),
        b_ub=_gradient(returns, shares),
        A_eq=np.append(np.ones(len(free)), 0)[None],
        b_eq=[size - first],
        bounds=[(0, 1)] * len(free) + [(None, None)],
    )
    shares[free] = solved.x[:-1].clip(0, 1)
    return _feasible(-solved.ineqlin.marginals), shares / shares.sum()
