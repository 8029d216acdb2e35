"""cvxpy with Clarabel, in a process of its own so that it can be stopped."""

import multiprocessing
import time
from typing import Any

import numpy as np
import torch

from .problems import DATA, RISK_AVERSION, TEMPERATURE, Problem


def _solve(data: str, risk_name: str, pipe: Any) -> None:
    import cvxpy as cp

    problem = Problem(DATA[data](), risk_name)
    returns = problem.returns.numpy()
    pipe.send("ready")
    start = time.perf_counter()
    weights = cp.Variable(returns.shape[1], nonneg=True)
    if risk_name == "entropic":
        risk = cp.log_sum_exp(-returns @ weights / TEMPERATURE)
    else:  # Through the covariance matrix, which is by far its best form.
        covariance = cp.psd_wrap(np.cov(returns.T, bias=True))
        risk = -returns.mean(0) @ weights + RISK_AVERSION * cp.quad_form(weights, covariance)
    try:
        cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    except cp.SolverError:
        pipe.send((time.perf_counter() - start, None))
    else:
        pipe.send((time.perf_counter() - start, problem.value(torch.tensor(weights.value))))


def solve(data: str, risk_name: str, limit: float) -> tuple[float, float | None] | None:
    """The seconds, and the risk reached unless the solver failed. None if time ran out."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_solve, args=(data, risk_name, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(limit) else None
    finally:
        process.kill()
        process.join()
