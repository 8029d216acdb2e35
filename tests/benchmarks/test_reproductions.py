"""The two short examples, the GTD2-MP baseline, and the runner's verdict."""

import dataclasses
import math
import runpy
import sys

import numpy as np
import pytest
import rate_function
import reproduce
import torch
import two_stage
import yaml
from reproductions.batched import simulate
from reproductions.gtd2_mp import GTD2MP
from reproductions.linear_values import baird, random_mdp
from reproductions.race import FiniteSum, trace
from reproductions.report import Report
from reproductions.settings import candidates, load, overlay

import torch_composition as tc

CONFIGS = reproduce.ROOT / "configs" / "reproductions"
SMALL_MDP = {
    "problem_seed": 0,
    "discount": 0.9,
    "states": 8,
    "actions": 2,
    "successors": 2,
    "features": 4,
    "l1": 0.0,
}
GTD_OPTIONS = {"lr": 0.3, "dual_lr": 0.2, "delay": 50, "lr_power": 1, "dual_power": 0.5}


def test_the_rate_function_matches_its_closed_form_and_plain_sgd_does_not():
    levels = torch.tensor([0.5, 0.8], dtype=torch.float64)
    exact = rate_function.closed_form(levels)
    assert torch.allclose(rate_function.estimate(levels, steps=1000), exact, rtol=0.03)
    assert (rate_function.estimate(levels, beta=1.0, steps=1000) < 0.9 * exact).all()


def test_the_two_stage_decision_matches_cvxpy():
    assert torch.dist(two_stage.solve_by_sampling(), two_stage.solve_exactly()) < 0.05


def test_gtd2_mp_takes_extragradient_steps_on_the_saddle_function():
    problem = dataclasses.replace(baird({"discount": 0.9}), rewards=np.arange(36.0).reshape(6, 6))
    method, features = GTD2MP(problem, GTD_OPTIONS, [0.3], 1), problem.features
    weights, dual, rng = problem.start, torch.zeros_like(problem.start), np.random.default_rng(0)

    def saddle(weights, dual, next_state, reward, ratio):
        td_error = reward + 0.9 * features[next_state] @ weights - features @ weights
        return (ratio * td_error * (features @ dual) - (features @ dual) ** 2 / 2).mean()

    gradients = torch.func.grad(saddle, (0, 1))
    for step in range(8):
        batch = [part[0] for part in problem.draw(rng, 1)]
        lr, dual_lr = 0.3 / (1 + step / 50), 0.2 / (1 + step / 50) ** 0.5
        down, up = gradients(weights, dual, *batch)
        down, up = gradients(weights - lr * down, dual + dual_lr * up, *batch)
        weights, dual = weights - lr * down, dual + dual_lr * up
        method.step(*batch)
    assert not torch.allclose(weights, problem.start)
    assert torch.allclose(method.answer()[0, 0], weights)


def test_gtd2_mp_finds_the_td_fixed_point_and_not_the_least_bellman_residual():
    features = torch.randn(8, 2, dtype=torch.float64)
    problem = dataclasses.replace(random_mdp(SMALL_MDP), features=features, start=0 * features[0])
    chances = torch.from_numpy(problem.chances)
    expected_next = (chances[..., None] * features[problem.next_states]).sum(1)
    rewards = (chances * torch.from_numpy(problem.rewards)).sum(1)
    matrix = features.T @ (features - 0.9 * expected_next)
    fixed_point = torch.linalg.solve(matrix, features.T @ rewards)
    answer = simulate(problem, GTD_OPTIONS, 2000, 20, 0, GTD2MP).answer.mean((0, 1))
    assert torch.dist(answer, fixed_point) < 0.1 * torch.dist(problem.solution, fixed_point)


def test_runs_that_share_an_optimizer_do_not_feel_each_other():
    options = {"optimizer": "ASCPG", "schedule": "ascpg_smooth", "beta": 0.5, "delay": 5}
    problem = random_mdp({**SMALL_MDP, "l1": 0.01})
    alone = simulate(problem, {**options, "lr": 0.1}, 20, 3, 0).answer
    together = simulate(problem, {**options, "lr": [0.02, 0.1]}, 20, 3, 0).answer
    assert torch.allclose(together[1], alone[0])
    assert not torch.allclose(together[0], alone[0])


def test_the_count_of_samples_includes_every_snapshot_that_a_step_used():
    data, snapshots, batches = torch.randn(12, 2, dtype=torch.float64), set(), []

    def objective(x):
        def losses(rows):
            if len(rows) == len(data):
                snapshots.add(tuple(x.tolist()))
            else:
                batches.append(len(snapshots))
            return (rows - x).square().sum(1)

        return tc.MeanVariance(losses)

    problem = FiniteSum(data, data[0], objective, gap=lambda x: 1.0)
    options, settings = {"lr": 0.01, "snapshot_epochs": 1}, {"batch_size": 3, "target": 0}
    run = trace(problem, "VRSCPG", options, settings, seed=0, budget=70)
    assert batches[-1] > 1
    assert run.samples[-1] == 3 * (len(run.samples) - 1) + len(data) * batches[-1]


@pytest.mark.parametrize("name", reproduce.EXPERIMENTS)
def test_quick_settings_need_no_tuning(name):
    settings = load(CONFIGS / f"{name}.yaml", quick=True)
    for overrides in settings.get("cases", {"only": {}}).values():
        for grid in overlay(settings, overrides).get("methods", {}).values():
            assert len(candidates(grid)) == 1


@pytest.mark.parametrize(("lr", "status"), [(0.5, 0), (1e-3, 1)])
def test_the_exit_status_says_whether_the_claims_hold(lr, status, tmp_path, monkeypatch, capsys):
    settings = load(CONFIGS / "rates.yaml", quick=True)
    settings.update(steps=300, methods={"SCGD": {**settings["methods"]["SCGD"], "lr": lr}})
    (tmp_path / "rates.yaml").write_text(yaml.safe_dump(settings))
    arguments = ["--quick", "rates", "--configs", str(tmp_path), "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["reproduce.py", *arguments])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(reproduce.__file__, run_name="__main__")
    assert stop.value.code == status
    assert ("SCGD's slope" in capsys.readouterr().err) == bool(status)
    assert (tmp_path / "reproduction_rates_quick.png").is_file()


def test_a_nan_fails_a_claim():
    report = Report()
    report.check("slope", math.nan, at_most=0)
    assert report.failures


def test_an_unknown_experiment_is_refused_with_the_known_names(capsys):
    with pytest.raises(SystemExit) as stop:
        reproduce.main(["rate"])
    assert stop.value.code == 2
    assert "markov, rates" in capsys.readouterr().err
