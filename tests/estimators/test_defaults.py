"""The defaults don't lose to the plain minibatch loss, and don't depend on the losses' units."""

import itertools
import math
import pickle
import statistics
import warnings
from functools import cache, partial

import pytest
import torch
from registry import BY_NAME, CASES, NoReads, Run, assert_same, batch_index, through_a_file

import torch_composition as tc
from torch_composition._core import device

RISKS = {
    "MeanVariance": partial(tc.MeanVariance, risk_aversion=0.1),
    "MeanStd": tc.MeanStd,
    "MeanSemideviation": tc.MeanSemideviation,
    "EntropicRisk": tc.EntropicRisk,
    "CVaR": tc.CVaR,
    "EVaR": tc.EVaR,
    "SpectralRisk": tc.SpectralRisk,
    "WorstGroup": partial(tc.WorstGroup, num_groups=3),
}


@cache
def readme_loop(name, estimator, outlier=0.0, beta="auto", seed=0, steps=256):
    """The losses fall fiftyfold. With no estimator, it is the plain minibatch loss."""
    torch.manual_seed(seed)
    model, x = torch.nn.Linear(5, 1), torch.randn(2048, 5)
    data = [x, x.sum(1) + 0.3 * torch.randn(2048), (x[:, 0] > 1).long() + (x[:, 0] > 0)]
    data = data[: 2 + (name == "WorstGroup")]
    risk = RISKS[name](lambda x, target: (model(x)[:, 0] - target).square())
    optimizer = (
        torch.optim.Adam(model.parameters(), 0.1)
        if outlier
        else torch.optim.SGD(model.parameters(), 0.01)
    )
    if estimator:
        optimizer = tc.Tracked(optimizer, risk, beta, estimator)
    risk.train(bool(estimator))
    for step, index in enumerate(torch.randint(2048, (steps, 8))):
        batch = [column[index] for column in data]
        if outlier:
            batch[1][0] += outlier * (step == 100)
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        risk(*batch).backward()
        optimizer.step()
    return risk.evaluate([data]).item()


@pytest.mark.parametrize("name", RISKS)
@pytest.mark.parametrize("estimator", ["average", "extrapolated", "corrected"])
@pytest.mark.parametrize("outlier", [0.0, 10.0])
@pytest.mark.filterwarnings("error")
def test_falling_losses_and_an_outlier(name, estimator, outlier):
    assert readme_loop(name, estimator, outlier) <= 1.25 * readme_loop(name, None, outlier)


def test_cvar_does_not_stall_at_a_fixed_beta():
    ratios = [
        readme_loop("CVaR", "average", beta=0.02, seed=seed) / readme_loop("CVaR", None, seed=seed)
        for seed in range(3)
    ]
    assert statistics.median(ratios) <= 1.25


def test_a_fixed_beta_that_stalls_is_warned_of_once():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        readme_loop("EntropicRisk", "average", beta=0.02)
    assert ["beta='auto'" in str(warning.message) for warning in said] == [True]


@pytest.mark.parametrize("on_host", [True, False])
def test_a_start_without_a_gradient_is_warned_of_once(on_host, monkeypatch):
    monkeypatch.setattr(device, "on_host", lambda _: on_host)
    weights = torch.zeros(3, requires_grad=True)
    risk = tc.SharpeRatio(lambda returns: -returns @ weights)
    optimizer = tc.SCGD([weights], risk, 0.1)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for returns in torch.randn(100, 8, 3):
            optimizer.zero_grad()
            risk(returns).backward()
            optimizer.step()
    assert ["start from other parameters" in str(warning.message) for warning in said] == [True]


def betas(values, objective=None):
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    objective = objective or tc.CompositionalObjective(lambda v: v, torch.square)
    optimizer, shown, estimates, results = tc.SCGD([x], objective, 0.0), [], [], []
    for batch in values.double():
        optimizer.zero_grad()
        (result := objective(batch + x)).backward()
        optimizer.step()
        shown.append(optimizer.param_groups[0]["beta"])
        estimates.append(optimizer.estimate)
        results.append(result.item())
    return shown, estimates, results


def share_of_plain_steps(values, objective, steps):
    """Of ``steps``, those whose value was the batch's own."""
    results = betas(values[: steps.stop], objective)[2]
    own = [objective.eval()(values[step].double()).item() for step in steps]
    return statistics.mean(results[k] == pytest.approx(v) for k, v in zip(steps, own, strict=True))


def test_y_moves_at_the_shown_beta_and_the_value_gives_the_batch_its_fair_weight():
    means = (values := torch.randn(300, 4).double()).mean(1).tolist()
    shown, estimates, results = betas(values)
    y, squares = means[0], 1
    for step, (beta, mean) in enumerate(zip(shown, means[1:], strict=False), start=1):
        assert isinstance(beta, float)
        # A memory reaches back over a tenth of the steps, so at first there is none.
        fair = squares / (1 + squares) if step + 1 >= 10 else 1
        assert results[step] == pytest.approx(((1 - fair) * y + fair * mean) ** 2, abs=1e-12)
        y, squares = (1 - beta) * y + beta * mean, beta**2 + (1 - beta) ** 2 * squares
        assert estimates[step].item() == pytest.approx(y, abs=1e-12)


def test_the_memory_is_long_on_steady_values_short_on_falling_ones_and_has_no_units():
    noise, steps = torch.rand(1200, 8), torch.arange(1200.0)[:, None]
    steady, falling = betas(noise)[0], betas(noise * (-steps / 100).exp())[0]
    assert 1 / 120 <= statistics.median(steady[-300:]) < 1 / 50  # Up to a tenth of the steps.
    assert statistics.median(falling[-300:]) > 1 / 3
    assert betas(1e-6 * noise.double()[:300] + 5)[0] == pytest.approx(steady[:300], rel=1e-4)


@pytest.mark.parametrize("best", [8, 80])
def test_on_a_random_walk_the_memory_follows_the_kalman_filters_from_below(best):
    """That filter's length is the noise over the walk's step. Lag is the more harmful error."""
    columns = torch.randn(1000, 1, 16) + torch.randn(1000, 1, 16).cumsum(0) / best
    objective = tc.CompositionalObjective(lambda v: v, torch.sum)
    assert best / 10 < 1 / statistics.median(betas(columns, objective)[0][-300:]) < best


@pytest.mark.parametrize(("risk", "on_host"), [(tc.CVaR, True), (tc.EntropicRisk, False)])
def test_a_tail_is_tracked_only_once_the_losses_have_settled(risk, on_host, monkeypatch):
    """The fall ends at step 120. The memory then grows with the steps since."""
    monkeypatch.setattr(device, "on_host", lambda _: on_host)
    values = torch.rand(1000, 8) / torch.arange(1.0, 1001.0)[:, None].clamp(max=120)
    mean = tc.CompositionalObjective(lambda v: v, torch.clone)
    assert share_of_plain_steps(values, risk(), range(60, 120)) > 0.5
    assert share_of_plain_steps(values, mean, range(60, 120)) == 0
    assert statistics.median(betas(values, risk())[0][-200:]) < 1 / 10


def shortfall(E, h):
    threshold, ties = E.quantile(h, 0.99, return_ties=True)
    return E.mean(
        threshold + 100 * (h - threshold) * torch.where(h == threshold, ties, h > threshold)
    )


@pytest.mark.parametrize(
    "risk", [lambda: tc.CVaR(tail_fraction=0.01), lambda: tc.Formula(shortfall)]
)
def test_a_thin_tails_own_wandering_is_not_taken_for_lag(risk):
    """A short window's quantile moves in runs, and so does the mean that uses it."""
    assert statistics.median(betas(torch.randn(1000, 4), risk())[0][-300:]) < 1 / 10


def test_a_drifting_mean_still_counts_if_it_only_follows_a_tail():
    values = torch.randn(1000, 4, 2)
    values[:, :, 1] += torch.randn(1000, 1).cumsum(0)
    both = tc.Formula(lambda E, v: shortfall(E, v[:, 0]) + E.mean(v[:, 1]) ** 2)
    assert statistics.median(betas(values, both)[0][-300:]) == 1


@pytest.mark.parametrize("jump", [1e4, -1e4])
def test_a_log_mean_recovers_from_any_jump_at_once(jump):
    values = torch.randn(420, 8) + jump * (torch.arange(420) < 400)[:, None]
    assert abs(betas(values, tc.EntropicRisk())[1][400]) < 2 * math.log(8) + 1.5


AUTO = [case for case in CASES if case.startswith("SCGD-auto/")]
KINDS = ["Tracked-AdamW", "Tracked-AdamW-extrapolated", "Tracked-SGD-corrected"]
LONG_RUNS = [
    pytest.param(BY_NAME[name], CASES[case][1], id=f"{name}/{case.split('/')[1]}")
    for name, case in itertools.product(KINDS, AUTO)
    if case.replace("SCGD-auto", name) in CASES
    and (name == KINDS[0] or case.endswith(("cvar", "formula")))
]


@pytest.mark.parametrize(("method", "risk"), LONG_RUNS)
def test_a_lengthened_memory_resumes_bit_for_bit_and_reads_no_value(method, risk, monkeypatch):
    options = {"beta": "auto", "lr": 1e-4}
    run = Run(method, risk, **options).train(33)  # A block of signals is on its way to the host.
    saved, size = through_a_file(run.everything()), len(pickle.dumps(run.optimizer.state_dict()))
    twin = Run(method, risk, **options)
    twin.model.load_state_dict(saved[0])
    twin.optimizer.load_state_dict(saved[1])
    assert_same(twin.train(33, 49).everything(), run.train(33, 49).everything())
    assert run.optimizer._estimators[0].state["memory"]["steps"] == 49
    assert len(pickle.dumps(run.optimizer.state_dict())) < 1.05 * size
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    assert_same(Run(method, risk, **options).train(49).outcome(), run.outcome(), 1e-9)


@pytest.mark.parametrize("case", AUTO)
def test_a_review_of_the_memory_does_not_wait_for_a_device(case, monkeypatch):
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    run = Run(*CASES[case]).train(1)
    with NoReads():
        run.train(1, 18)
    assert type(run.optimizer._estimators[0].beta) is float


@pytest.mark.parametrize("name", ["SCGD", "Tracked-AdamW"])
@pytest.mark.parametrize("how", ["write", "write the same", "scheduler"])
def test_setting_beta_selects_the_fixed_rule(name, how):
    run = Run(BY_NAME[name], beta="auto")
    if how == "scheduler":
        tc.schedules.PowerLaw(run.optimizer, 0.0, 0.5)
    else:
        run.optimizer.param_groups[0]["beta"] = 0.3 if how == "write" else float("0.02")
    expected = Run(BY_NAME[name], beta=0.3 if how == "write" else 0.02).train(5)
    assert_same(run.train(5).outcome(), expected.outcome())
    run.optimizer.param_groups[0]["beta"] = "auto"
    assert run.train(5, 6).optimizer.param_groups[0]["beta"] == 1


def test_a_schedule_of_lr_a_new_group_and_a_copy_leave_it_automatic():
    run = Run(BY_NAME["SCGD-auto"], params=lambda model: model[0].parameters())
    tc.schedules.PowerLaw(run.optimizer, 0.5)
    run.train(2).optimizer.add_param_group({"params": run.model[2].parameters()})
    run = pickle.loads(pickle.dumps(run)).train(2, 4)
    assert run.optimizer._estimators[0].state["memory"]["steps"] == 4


@pytest.mark.parametrize("method", [tc.SSD, tc.NSSD])
@pytest.mark.parametrize("outer", [tc.layers.Max(), torch.amax])
def test_the_dual_steps_have_no_units(method, outer):
    def solution(scale, steps=400):
        x = torch.zeros((), dtype=torch.float64, requires_grad=True)
        objective = tc.CompositionalObjective(lambda rows: scale * (x - rows).square(), outer)
        optimizer = method([x], objective, 0.05 / scale)
        for index in map(batch_index, range(steps)):
            optimizer.zero_grad()
            objective(data[index]).backward()
            optimizer.step()
        optimizer.load_average()
        return x.item()

    data = torch.tensor([0.0, 2.0]) + torch.tensor([1.0, 0.1]) * torch.randn(48, 2).double()
    means, squares = data.mean(0), data.square().mean(0)
    assert solution(2.0**-14, 50) == pytest.approx(solution(2.0**14, 50), rel=1e-9)
    if method is tc.NSSD or outer is not torch.amax:  # SSD takes a plain function to be smooth.
        assert solution(1.0) == pytest.approx((squares.diff() / means.diff() / 2).item(), abs=0.05)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_bellman_residual_vanishes_at_the_true_value_in_any_units(scale):
    costs, state = scale * torch.tensor([[2.0, 3.0, 4.0]]), torch.zeros(1, dtype=torch.long)
    residual = tc.BellmanResidual(lambda s: torch.full(s.shape, 4 * scale), 0.5, 1)
    assert residual.evaluate([(state, costs, state.expand(1, 3))]) <= (1e-6 * scale) ** 2


def test_an_extrapolated_log_mean_stays_near_the_batch_at_the_parameters():
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    risk = tc.EntropicRisk(lambda noise: noise + 100 * x)
    optimizer = tc.ASCGD([x], risk, 0.0, "auto")
    for step, noise in enumerate(torch.randn(101, 8)):
        if step == 100:
            optimizer.state[x]["z"].fill_(-5)
        optimizer.zero_grad()
        risk(noise).backward()
        optimizer.step()
    assert x.grad <= 100 * (1 + 0.35 * 10) + 1e-9


@pytest.mark.parametrize("jitter_ends", [1000, 300])
def test_a_rare_group_is_not_left_with_one_sample_when_the_memory_is_short(jitter_ends):
    """All values jitter together, which the rule takes for lag. A sample's own noise is 1."""
    shift, found = torch.zeros((), requires_grad=True), []

    def formula(E, values, group):
        found.append(E.mean_by(values + shift, group, 2)[1])
        return found[-1].sum()

    objective = tc.Formula(formula)
    optimizer = tc.SCGD([shift], objective, lr=0.0)
    for step in range(600):
        optimizer.zero_grad()
        values = torch.randn(64, 200) + 0.3 * math.sin(step / 3) * (step < jitter_ends)
        objective(values, torch.arange(64) == 0).backward()
        optimizer.step()
        if step == 299:
            assert optimizer.param_groups[0]["beta"] == 1
    assert torch.stack(found[-300:]).square().mean(1).max().sqrt() < 0.4


def test_a_small_groups_mean_is_about_as_steady_as_everyones():
    shift, found = torch.zeros((), requires_grad=True), []

    def formula(E, values, group):
        found[:] = E.mean(values + shift), E.mean_by(values + shift, group, 2)[1]
        return sum(found).sum()

    objective = tc.Formula(formula)
    optimizer = tc.SCGD([shift], objective, lr=0.0)
    for _ in range(400):
        optimizer.zero_grad()
        objective(torch.randn(16, 400), torch.rand(16) < 0.25).backward()
        optimizer.step()
    # The true means are 0. With the same memory in steps, a quarter of the samples would give 2.
    everyone, small = (mean.square().mean().sqrt().item() for mean in found)
    assert small / everyone == pytest.approx(1, abs=0.3)
