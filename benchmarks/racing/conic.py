"""cvxpy with Clarabel, in a process of its own so that it can be stopped."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch
from stopwatch import stopwatch
from threadpoolctl import threadpool_limits

from .child import run_in_child
from .risks import Array, CVaR, Entropic, Risk, moments

MEMORY_LIMIT = 16 * 10**9


def weights_of(returns: Array, risk: Risk) -> Array:
    weights = cp.Variable(returns.shape[1], nonneg=True)
    if isinstance(risk, Entropic):
        value = cp.log_sum_exp(returns @ (-weights / risk.temperature))
    elif isinstance(risk, CVaR):
        threshold = cp.Variable()
        excess = cp.sum(cp.pos(returns @ -weights - threshold))
        value = threshold + excess / (risk.tail * len(returns))
    else:  # Through the covariance matrix, which is by far its best form.
        mean, covariance = moments(returns)
        value = -mean @ weights + risk.aversion * cp.quad_form(weights, cp.psd_wrap(covariance))
    cp.Problem(cp.Minimize(value), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    if weights.value is None:
        raise cp.SolverError("Clarabel gave no answer.")
    return weights.value


def solve(file: Path, risk: Risk, clock: str, limit: float) -> tuple[float, Array] | str:
    """The seconds and the weights, or why there are none. ``limit`` is in wall time."""
    prepare = partial(_prepare, file, risk, clock, torch.get_num_threads())
    return run_in_child(prepare, limit, MEMORY_LIMIT)


def _prepare(file: Path, risk: Risk, clock: str, threads: int) -> Callable[[], tuple[float, Array]]:
    threadpool_limits(threads)
    returns = np.load(file)

    def timed() -> tuple[float, Array]:
        elapsed = stopwatch(clock)
        weights = weights_of(returns, risk)
        return elapsed(), weights

    return timed
