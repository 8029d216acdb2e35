"""The exact long-only portfolio for each risk, from cvxpy, which holds all the data at once."""

import warnings

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike, NDArray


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
    weights = cp.Variable(assets, nonneg=True)
    losses = -data @ weights
    # With cp.sum(losses) / periods in its place, cvxpy would build a dense problem.
    mean = -data.mean(0) @ weights
    excess = (data.mean(0) - data) @ weights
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
    else:
        raise ValueError(f"There is no exact solution for the risk {risk_name!r}.")

    value = _solve(cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1]))
    solution = np.asarray(weights.value).clip(min=0)
    return unit * value, solution / solution.sum()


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
