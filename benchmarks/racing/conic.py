"""cvxpy with Clarabel, in a process of its own so that it can be stopped."""

import multiprocessing
import sys
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from .risks import Array, CVaR, Entropic, Risk, moments
from .timing import CLOCKS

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


def _solve(file: Path, risk: Risk, clock: str, threads: int, pipe: Any) -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(threads)
    returns = np.load(file)
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    pipe.send("ready")
    start = CLOCKS[clock](0)
    try:
        weights = weights_of(returns, risk)
        pipe.send((CLOCKS[clock](0) - start, weights))
    except cp.SolverError:
        pipe.send("the solver failed")
    except MemoryError:
        pipe.send(f"out of memory, at {MEMORY_LIMIT / 1e9:g} GB")


def solve(file: Path, risk: Risk, clock: str, limit: float) -> tuple[float, Array] | str:
    """The seconds and the weights, or why there are none. ``limit`` is in wall time."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(
        target=_solve, args=(file, risk, clock, torch.get_num_threads(), sender)
    )
    process.start()
    sender.close()
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(limit) else f"over {limit:g} s"
    except EOFError:
        return f"it crashed, with memory limited to {MEMORY_LIMIT / 1e9:g} GB"
    finally:
        process.kill()
        process.join()
