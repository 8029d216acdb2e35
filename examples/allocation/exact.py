"""The exact long-only portfolio for each risk, from cvxpy, which holds all the data at once."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike, NDArray

# The spectral optimum is certain to this share of a typical return, a little above the solver's
# own accuracy. The limit on the cuts only ends a stall.
CUT_TOLERANCE, MOST_CUTS = 2e-7, 1000


def optimum(
    risk_name: str, parameter: float, returns: ArrayLike
) -> tuple[float, NDArray[np.float64]]:
    """The least risk of the loss ``-returns @ weights`` on the simplex, and the weights.

    Raises ``cvxpy.SolverError`` if no solver reaches it.
    """
    # The solvers' tolerances are absolute, so they get returns of about unit size.
    data = np.asarray(returns, dtype=np.float64)
    unit = float(np.abs(data).mean()) or 1.0
    data = data / unit

    periods, assets = data.shape
    if risk_name in ("spectral", "spectral-power"):
        # The spectrum's area over each period's place in the order.
        levels = np.linspace(0, 1, periods + 1)
        if risk_name == "spectral":
            shares = np.exp(parameter * (levels[1:] - 1))
        else:
            shares = np.diff(levels ** (parameter + 1))
        value, solution = _spectral_optimum(shares / shares.sum(), data)
        return unit * value, solution

    weights = cp.Variable(assets, nonneg=True)
    losses = -data @ weights
    # With cp.sum(losses) / periods in its place, cvxpy would build a dense problem.
    mean = -data.mean(0) @ weights
    excess = (data.mean(0) - data) @ weights
    constraints: list[cp.Constraint] = [cp.sum(weights) == 1]
    if risk_name == "mean-variance":
        risk = mean + parameter * unit * cp.sum_squares(excess) / periods
    elif risk_name == "mean-std":
        risk = mean + parameter * cp.norm(excess) / periods**0.5
    elif risk_name == "semideviation":
        risk = mean + parameter * cp.norm(cp.pos(excess)) / periods**0.5
    elif risk_name == "entropic":
        temperature = parameter / unit
        risk = temperature * (cp.log_sum_exp(losses / temperature) - np.log(periods))
    elif risk_name == "cvar":
        threshold = cp.Variable()
        risk = threshold + cp.sum(cp.pos(losses - threshold)) / (parameter * periods)
    elif risk_name == "evar" and parameter == 1:  # No finite temperature attains the mean.
        risk = mean
    elif risk_name == "evar":
        # τ exp((h − risk) / τ) has a mean of at most α τ.
        risk, tau, bounds = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(periods)
        constraints.append(cp.ExpCone(losses - risk, tau * np.ones(periods), bounds))
        constraints.append(cp.sum(bounds) <= parameter * periods * tau)
    else:
        raise ValueError(f"There is no exact solution for the risk {risk_name!r}.")

    value = _solve(cp.Problem(cp.Minimize(risk), constraints))
    solution = np.asarray(weights.value).clip(min=0)
    return unit * value, solution / solution.sum()


def _spectral_optimum(
    shares: NDArray[np.float64], data: NDArray[np.float64]
) -> tuple[float, NDArray[np.float64]]:
    """By Lemaréchal, Nemirovskii and Nesterov's level method.

    One linear program would need a variable for each pair of periods. But the risk is the largest
    of one linear function for each order of the periods, and a few orders settle the optimum.
    """
    assets = data.shape[1]
    weights = cp.Variable(assets, nonneg=True)
    invested = cp.sum(weights) == 1
    point = solution = np.full(assets, 1 / assets)
    cuts, best = [], np.inf
    for _ in range(MOST_CUTS):
        cuts.append(-shares @ data[np.argsort(-data @ point)])
        if cuts[-1] @ point < best:
            best, solution = float(cuts[-1] @ point), point
        model = np.array(cuts) @ weights
        bound = _solve(cp.Problem(cp.Minimize(cp.max(model)), [invested]))
        if best - bound <= CUT_TOLERANCE:
            return best, solution
        point, level = np.asarray(weights.value), model <= (best + bound) / 2
        # The projection only picks the next cut. Where the level set is too thin, the model's
        # own minimum serves.
        with suppress(cp.SolverError):
            _solve(cp.Problem(cp.Minimize(cp.norm(weights - solution)), [invested, level]))
            point = np.asarray(weights.value)
        point = point.clip(min=0)
        point /= point.sum()
    raise cp.SolverError("cvxpy could not solve this problem to full accuracy.")


def _solve(problem: cp.Problem) -> float:
    # Clarabel can stall on exponential cones. Shorter steps get it through.
    for step_fraction in (0.99, 0.8, 0.5):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                value = problem.solve(cp.CLARABEL, max_step_fraction=step_fraction)
        except cp.SolverError:
            continue
        if problem.status == cp.OPTIMAL:
            return float(value)
    raise cp.SolverError("cvxpy could not solve this problem to full accuracy.")
