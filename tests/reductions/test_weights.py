"""Sample(weights=), under every built-in risk and every method."""

from functools import partial

import pytest
import torch
from registry import BY_NAME, CASES, Run, assert_same, batch_index, make_data, undisturbed

import torch_composition as tc

RISKS = {
    "MeanVariance": tc.MeanVariance,
    "MeanStd": tc.MeanStd,
    "SharpeRatio": tc.SharpeRatio,
    "MeanSemideviation": tc.MeanSemideviation,
    "EntropicRisk": tc.EntropicRisk,
    "CVaR": partial(tc.CVaR, tail_fraction=0.3),
    "WorstGroup": partial(tc.WorstGroup, num_groups=3),
}
COUNTS = torch.tensor([2, 0, 1, 3, 0, 1, 2, 1])


@pytest.mark.parametrize("name", RISKS)
@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_a_weight_of_two_is_the_sample_twice_and_one_of_zero_its_absence(name, beta):
    def path(weighted):
        x = torch.ones(3, dtype=torch.float64, requires_grad=True)

        def losses(rows, counts):
            h = (rows @ x).square()
            return (
                tc.Sample(h.masked_fill(counts == 0, torch.nan), weights=counts) if weighted else h
            )

        risk, found = RISKS[name](losses), []
        optimizer = tc.SCGD([x], risk, 0.002, beta)
        for rows in torch.randn(45, 8, 3, generator=torch.Generator().manual_seed(0)).double():
            batch = [rows, COUNTS, torch.arange(8) % 3][: 2 + (name == "WorstGroup")]
            batch = batch if weighted else [column.repeat_interleave(COUNTS, 0) for column in batch]
            optimizer.zero_grad()
            (value := risk(*batch)).backward()
            optimizer.step()
            found.append((value.detach(), risk.evaluate([batch, batch])))
        return found, x.detach(), optimizer.estimate

    # A quantile's window is counted in rows, so under "auto" repeats shift it a little.
    assert_same(path(True), path(False), 0.2 if (name, beta) == ("CVaR", "auto") else 1e-9)


def weighted(make_risk, weights_of):
    def make(losses):
        return make_risk(lambda x, target: tc.Sample(losses(x, target), weights=weights_of(x)))

    return make


WEIGHABLE = [case for case in CASES if case.split("/")[1] not in ("keyed", "formula", "weighted")]


@pytest.mark.parametrize("case", WEIGHABLE)
def test_equal_weights_are_no_weights(case):
    method, risk = CASES[case]
    threes = weighted(risk, lambda x: torch.full_like(x[:, 0], 3.0))
    assert_same(Run(method, threes).train(6).outcome(), undisturbed(case, 6).outcome, 1e-9)


@pytest.mark.parametrize(
    ("name", "options", "steps"),
    [
        ("SCGD-auto", {"lr": 0.01}, 1000),
        ("Tracked-SGD-corrected", {"lr": 0.005, "beta": 0.02}, 1000),
        ("CSAGA", {"lr": 0.03}, 400),
        ("VRSCPG", {"lr": 0.03, "snapshot_every": 20}, 400),
        ("SSD", {"lr": 0.1}, 1000),
        ("NSSD", {"lr": 0.1}, 1000),
    ],
)
def test_scenario_probabilities_reach_the_closed_form_at_batch_two(name, options, steps):
    """Each batch's own weighted mean would be biased towards the unweighted solution."""
    returns = make_data()[1] + 0.5
    weights = (2 * returns).exp()
    mean = weights @ returns / weights.sum()
    best = mean / (weights @ (returns - mean) ** 2 / weights.sum() + 1)
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    risk = tc.MeanVariance(lambda r, w: tc.Sample(x * x / 2 - x * r, weights=w), 0.5)
    optimizer, path = BY_NAME[name]([x], risk, (returns, weights), **options), []
    for index in torch.randint(48, (steps, 2)):
        optimizer.zero_grad()
        risk(returns[index], weights[index], index=index).backward()
        optimizer.step()
        path.append(x.item())
    assert sum(path[steps // 2 :]) / (steps // 2) == pytest.approx(best.item(), rel=0.04)


@pytest.mark.parametrize("name", ["SCGD", "SCGD-auto", "ASCPG", "VRSCPG", "SSD", "NSSD"])
def test_a_masked_nan_that_reaches_the_gradient_never_reaches_the_parameters(name):
    run = Run(BY_NAME[name], weighted(tc.MeanVariance, lambda x: x[:, 0].isfinite())).train(2)
    before, index = run.outcome(), batch_index(2)
    x = run.data[0][index].index_fill(0, torch.tensor(3), torch.nan)
    run.optimizer.zero_grad()
    run.risk(x, run.data[1][index]).backward()
    with pytest.warns(RuntimeWarning, match="skipped"):
        run.optimizer.step()
    assert_same(run.outcome(), before)


@pytest.mark.parametrize(
    ("weighted", "scales", "warns"),
    [(True, (0.8, 0.2), True), (True, (0.5, 0.5), False), (False, (0.8, 0.2), False)],
)
def test_weighted_micro_batches_that_are_scaled_by_their_share_get_a_warning(
    weighted, scales, warns, recwarn
):
    x, risk = torch.zeros((), requires_grad=True), tc.MeanVariance()
    optimizer = tc.SCGD([x], risk, lr=0.01)
    for _ in range(6):
        optimizer.zero_grad()
        for size, scale in zip((8, 2), scales, strict=True):
            weights = torch.ones(size) if weighted else None
            (scale * risk(tc.Sample(x - torch.arange(size), weights=weights))).backward()
        optimizer.step()
    assert ["scaled differently" in str(each.message) for each in recwarn] == [True] * warns
