"""The race's judge, peers and tuning, against autograd, cvxpy and cases with a known answer."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from racing import conic, optimum, peers, race
from racing.contenders import contenders
from racing.problems import RISKS, Problem, heavy_tailed
from racing.timing import CLOCKS, Arrival, Stop, arrival
from racing.tuning import tuned

RETURNS = heavy_tailed(2100, 6)
FORMULAS = {
    "mean-variance": lambda h: h.mean() + 0.5 * h.var(correction=0),
    "entropic": lambda h: h.exp().mean().log(),
    "cvar": lambda h: h.topk(len(h) // 20)[0].mean(),
}
each_risk = pytest.mark.parametrize("name", FORMULAS)


def test_the_scenarios_are_heavy_tailed_and_nested():
    returns = heavy_tailed(20_000, 6)
    assert (returns[:2100] == RETURNS).all()
    assert (np.abs(returns / returns.std(0)) > 4).mean() > 0.002  # A normal law has 0.00006.


@each_risk
def test_a_full_pass_equals_autograd(name):
    returns = heavy_tailed(40_000, 6)
    problem, weights = Problem(returns, RISKS[name]), torch.rand(6).double().requires_grad_()
    expected = FORMULAS[name](-torch.tensor(returns).double() @ weights)
    expected.backward()
    point = weights.detach().numpy()
    value, gradient = peers.oracle(problem, smoothing=1e-5)(point)
    assert value == pytest.approx(expected.item(), rel=1e-5)
    assert problem.risk.value(-returns @ point) == pytest.approx(expected.item(), rel=1e-10)
    for found in (gradient, -problem.risk.slopes(-returns @ point) @ returns):
        np.testing.assert_allclose(found, weights.grad, rtol=1e-4)


def test_the_smoothed_cvar_has_the_gradient_of_its_value():
    evaluate = peers.oracle(Problem(RETURNS.astype(float), RISKS["cvar"]), smoothing=0.5)
    point = np.full(6, 1 / 6)
    slopes = [(evaluate(point + d)[0] - evaluate(point - d)[0]) / 2e-6 for d in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(evaluate(point)[1], slopes, rtol=1e-6)


@each_risk
def test_the_certificate_brackets_cvxpy(name):
    problem = Problem(RETURNS[:400].astype(float), RISKS[name])
    found = optimum.certified(problem, problem.start())
    weights = conic.weights_of(problem.returns, problem.risk)
    value = FORMULAS[name](torch.tensor(-problem.returns @ weights)).item()
    assert found.bound - 1e-8 <= value <= found.value + 1e-6
    assert found.value - found.bound <= 1e-6 * (found.start - found.value)
    judge = optimum.judge(problem, found)
    assert [judge(problem.start()), judge(weights)] == pytest.approx([1, 0], abs=1e-5)
    assert judge(np.full(6, math.nan)) == 1


def test_cvxpy_answers_from_its_own_process(tmp_path):
    np.save(file := tmp_path / "returns.npy", np.array([[1, 0], [-1, 0], [0, 2], [0, -2.0]]))
    _, weights = conic.solve(file, RISKS["mean-variance"], "cpu", limit=600)
    np.testing.assert_allclose(weights, [0.8, 0.2], atol=1e-6)  # Inversely to the variances.


@each_risk
def test_tuning_brings_every_contender_near_the_optimum(name):
    problem = Problem(RETURNS, RISKS[name])
    judge = optimum.judge(problem, optimum.certified(problem, problem.start()))
    for each in contenders(problem.risk, large=False):
        target = 1e-3 if each.full_batch else 0.2

        def trial(setting, seed, limit, solver=each.solver, target=target):
            run = partial(solver, problem, seed=seed, **setting)
            found = arrival(run, judge, target, limit, 0, CLOCKS["evaluations"])
            if found.cost < math.inf:
                raise Stop
            return found

        with pytest.raises(Stop):
            tuned(trial, [each.start], math.inf, 30 * len(RETURNS))


def test_an_epoch_of_slices_holds_each_row_once():
    parts = peers.slices(103, 10, seed=0)
    assert sorted(row for _ in range(10) for row in range(103)[next(parts)]) == list(range(103))


@pytest.mark.parametrize("expected", [0, 50, 400, 5000])
def test_an_arrival_is_found_whatever_was_expected(expected):
    def run(report):
        for step in range(1, 10**6):
            report(np.array(1 / step), step)

    found = arrival(run, float, 0.01, 1000, expected, CLOCKS["evaluations"])
    assert 100 <= found.cost == found.evaluations == found.steps <= 105
    missed = arrival(run, float, 1e-4, 1000, expected, CLOCKS["evaluations"])
    assert (missed.cost, missed.left) == (math.inf, pytest.approx(1e-3, rel=0.06))


def test_tuning_walks_from_out_of_reach_to_the_best_setting():
    def trial(setting, seed, limit):
        cost = 2 ** (abs(math.log2(setting["lr"] / 8)) + abs(math.log2(setting["batch"] / 32)))
        return Arrival(cost + seed, 0.1) if cost + seed <= limit else Arrival(math.inf, cost)

    best, record = tuned(trial, [{"lr": 0.25, "batch": 1024}], target=0.1, limit=10)
    assert (best, record.cost) == ({"lr": 8, "batch": 32}, 2)


def test_a_race_from_saved_settings_tunes_nothing(tmp_path, monkeypatch):
    problem, file = Problem(RETURNS, RISKS["entropic"]), tmp_path / "settings.json"
    peer = contenders(problem.risk, large=False)[1]
    monkeypatch.setattr("gc.freeze", lambda: None)
    race.Race("small", problem, race.Saved(file), limit=1).tune(peer)
    monkeypatch.setattr(race, "tuned", None)
    again = race.Race("small", problem, race.Saved(file), limit=1)
    again.tune(peer)
    found = again.time(peer, "0.01%", "cpu")
    assert found.evaluations == again.saved.entries["small/L-BFGS/0.01%"]["cost"] > 0
