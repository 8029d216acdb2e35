"""The risk-averse portfolio: Zhang and Xiao, section 5.1."""

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import torch_composition as tc

from .race import FiniteSum, race
from .report import Report
from .settings import Settings, overlay


def mean_variance_portfolio(settings: Settings, report: Report) -> FiniteSum:
    rng = np.random.default_rng(settings["problem_seed"])
    assets, aversion, l1 = settings["assets"], settings["risk_aversion"], settings["l1"]
    mixing = rng.standard_normal((assets, assets))
    returns = rng.standard_normal((settings["periods"], assets)) @ mixing.T
    mean, covariance = returns.mean(0), np.cov(returns.T, bias=True)

    def value(x: np.ndarray) -> float:
        return float(-mean @ x + aversion * x @ covariance @ x + l1 * np.abs(x).sum())

    best = cp.Variable(assets)
    cost = -mean @ best + aversion * cp.quad_form(best, cp.psd_wrap(covariance))
    cp.Problem(cp.Minimize(cost + l1 * cp.norm1(best))).solve(
        solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    solution = np.asarray(best.value)
    least = value(solution)
    report.note(f"l1 = {l1}: the solution holds {(np.abs(solution) > 1e-7).sum()} assets")

    def objective(x: Tensor) -> tc.CompositionalObjective:
        return tc.MeanVariance(lambda batch: -batch @ x, risk_aversion=aversion)

    start = torch.full((assets,), 1 / assets, dtype=torch.float64)
    return FiniteSum(
        torch.from_numpy(returns),
        start,
        objective,
        lambda x: value(x.numpy()) - least,
        tc.prox.L1(l1),
    )


def run(settings: Settings, report: Report) -> None:
    cases = settings["cases"]
    for (case, overrides), axes in zip(cases.items(), report.panels(len(cases)), strict=True):
        own = overlay(settings, overrides)
        race(mean_variance_portfolio(own, report), case, own, report, axes)
