"""The optimizers reach cvxpy's optimum on real prices."""

from functools import cache, partial

import cvxpy as cp
import pytest
from portfolios import optimum, returns, train
from registry import shuffled

import torch_composition as tc


def share_left(best, *args, **options):
    start, end = train(*args, **options)
    assert end >= best - 1e-7
    return (end - best) / (start - best)


def test_csaga_solves_mean_variance():
    best = optimum(lambda h, mean, n: mean + 0.5 * cp.sum_squares(h - mean) / n)
    assert best == pytest.approx(0.4475308, abs=5e-8)
    method = partial(tc.CSAGA, lr=0.03, num_samples=len(returns()))
    _, end = train(partial(tc.MeanVariance, risk_aversion=0.5), method, 411, 500, decay=False)
    assert abs(end - best) < 1e-7


@cache
def least_entropic_risk():
    return optimum(lambda h, mean, n: cp.log_sum_exp(h) - cp.log(n))


def test_scgd_with_its_default_beta_solves_the_entropic_risk():
    best = least_entropic_risk()
    assert best == pytest.approx(0.99682, abs=5e-6)
    steps = 20 * len(returns()) // 8
    assert share_left(best, tc.EntropicRisk, partial(tc.SCGD, lr=1e-4), 8, steps) <= 0.04


@cache
def least_cvar():
    threshold = cp.Variable()
    return optimum(lambda h, mean, n: threshold + cp.sum(cp.pos(h - threshold)) / (0.05 * n))


def test_scgd_solves_cvar():
    made = partial(tc.SCGD, lr=6e-4)
    assert share_left(least_cvar(), tc.CVaR, made, 16, 2600, draw=shuffled) <= 0.02


@pytest.mark.parametrize("method", [tc.SSD, tc.NSSD])
def test_the_dual_methods_solve_cvar_and_the_entropic_risk(method):
    made = partial(method, lr=0.02)
    assert share_left(least_cvar(), tc.CVaR, made, 64, 1040, decay=False, draw=shuffled) <= 0.02
    best = least_entropic_risk()
    tuned = (
        share_left(best, tc.EntropicRisk, partial(method, lr=lr), 64, 1560, False, shuffled)
        for lr in (0.02, 0.01, 0.005)
    )
    assert any(share <= 0.04 for share in tuned)  # Plain SGD keeps 12% at its best lr.


def test_vrscpg_solves_cvar_at_a_constant_lr():
    made = partial(tc.VRSCPG, lr=1e-3, batches=[returns()])
    assert share_left(least_cvar(), tc.CVaR, made, 64, 1500, decay=False) <= 0.002


def test_scgd_solves_the_semideviation():
    best = optimum(lambda h, mean, n: mean + cp.norm(cp.pos(h - mean)) / n**0.5)
    made = partial(tc.SCGD, lr=3e-3)
    assert share_left(best, tc.MeanSemideviation, made, 16, 1560, draw=shuffled) <= 0.02


def test_nssd_solves_the_semideviation_of_order_one():
    best = optimum(lambda h, mean, n: mean + cp.sum(cp.pos(h - mean)) / n)
    risk = partial(tc.MeanSemideviation, order=1)
    made = partial(tc.NSSD, lr=0.07)
    assert share_left(best, risk, made, 128, 1500, decay=False, draw=shuffled) <= 0.02
