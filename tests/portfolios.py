"""Long-only portfolios on the S&P 500 prices that skfolio ships, with cvxpy's optimum."""

from functools import cache

import cvxpy as cp
import torch
from registry import independent
from skfolio.datasets import load_sp500_dataset

import torch_composition as tc


@cache
def returns():
    """Daily, in percent."""
    return torch.tensor(load_sp500_dataset().pct_change().dropna().to_numpy() * 100)


def optimum(formula):
    """``formula(losses, mean loss, n)`` is the risk as a cvxpy expression."""
    data = returns().numpy()
    weights = cp.Variable(data.shape[1], nonneg=True)
    risk = formula(-data @ weights, -data.mean(0) @ weights, len(data))
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1]).solve(cp.CLARABEL)


def train(make_risk, make_optimizer, batch_size, steps, decay=True, draw=independent):
    """The exact risk of equal weights, and of the result."""
    data = returns()
    weights = torch.full((20,), 1 / 20, dtype=torch.float64, requires_grad=True)
    risk = make_risk(lambda batch: -batch @ weights)
    start = risk.evaluate([data]).item()
    optimizer = make_optimizer([weights], risk, prox=tc.prox.Simplex())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - decay * step / steps)
    for index in draw(len(data), steps, batch_size):
        optimizer.zero_grad()
        risk(data[index], index=index).backward()
        optimizer.step()
        scheduler.step()
    if hasattr(optimizer, "load_average"):
        optimizer.load_average()
    return start, risk.evaluate([data]).item()
