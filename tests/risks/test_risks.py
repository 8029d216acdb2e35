"""Values against independent calculations, and the properties that each risk must have."""

import weakref

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from registry import assert_same
from skfolio import measures

import torch_composition as tc

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
loss_lists = st.lists(st.integers(-800, 800).map(lambda v: v / 16), min_size=2, max_size=30)


def semideviation(h, order):
    return np.mean(np.maximum(h - h.mean(), 0) ** order) ** (1 / order)


RISKS = {
    "variance": (tc.MeanVariance(None, 0.7), lambda h: h.mean() + 0.7 * h.var()),
    "std": (tc.MeanStd(None, 0.7), lambda h: h.mean() + 0.7 * h.std()),
    "entropic": (
        tc.EntropicRisk(None, 0.05),
        lambda h: 0.05 * scipy.special.logsumexp(h / 0.05, b=1 / len(h)),
    ),
    "semideviation-1": (
        tc.MeanSemideviation(None, 0.7, 1),
        lambda h: h.mean() + 0.7 * measures.first_lower_partial_moment(-h),
    ),
    "semideviation-2": (
        tc.MeanSemideviation(None, 0.7, 2),
        lambda h: h.mean() + 0.7 * measures.semi_deviation(-h, biased=True),
    ),
    "semideviation-3.5": (
        tc.MeanSemideviation(None, 0.7, 3.5),
        lambda h: h.mean() + 0.7 * semideviation(h, 3.5),
    ),
    "cvar-0.05": (tc.CVaR(None, 0.05), lambda h: measures.cvar(-h, beta=0.95)),
    "cvar-0.3": (tc.CVaR(None, 0.3), lambda h: measures.cvar(-h, beta=0.7)),
    "cvar-1": (tc.CVaR(None, 1.0), np.mean),
    "sharpe": (tc.SharpeRatio(None, 0.1), lambda h: (h.mean() + 0.1) / h.std() if h.std() else 0),
}
CONVEX = [name for name in RISKS if name != "sharpe"]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("name", RISKS)
@quick
@given(losses=loss_lists, size=st.integers(1, 9))
def test_evaluate_is_exact_however_the_data_is_cut(name, losses, size):
    risk, formula = RISKS[name]
    expected, batches = formula(np.array(losses)), tensor(losses).split(size)
    for found in (
        risk.evaluate(batches),
        risk.evaluate(iter(batches)),
        risk.eval()(tensor(losses)),
    ):
        assert found.item() == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("name", CONVEX)
@quick
@given(losses=loss_lists, shift=st.integers(-50, 50))
def test_a_risk_is_convex_and_moves_with_a_sure_loss(name, losses, shift):
    def value(h):
        return RISKS[name][0].evaluate([h]).item()

    h, other = tensor(losses), tensor(losses).flip(0)
    assert value(h + shift) == pytest.approx(value(h) + shift, abs=1e-8)
    assert h.mean() - 1e-9 <= value((h + other) / 2) <= (value(h) + value(other)) / 2 + 1e-9


@pytest.mark.parametrize("name", RISKS)
def test_the_first_step_has_the_gradient_of_the_formula(name):
    risk, formula = RISKS[name]
    h = torch.randn(30, dtype=torch.float64, requires_grad=True)
    optimizer = tc.SCGD([h], risk.train(), lr=0.0)
    risk(h).backward()
    optimizer.step()
    plain = h.detach().numpy()
    expected = [
        (formula(plain + step) - formula(plain - step)) / 2e-6 for step in np.eye(30) * 1e-6
    ]
    assert h.grad.tolist() == pytest.approx(expected, abs=1e-7)
    assert_same(optimizer.estimate, risk.inner_mean(h.detach().split(7)), 1e-12)


def test_evaluate_keeps_no_samples_of_a_one_pass_objective():
    alive = weakref.WeakSet()

    def batches():
        for _ in range(20):
            batch = torch.ones(3)
            alive.add(batch)
            yield batch
            assert len(alive) <= 2

    assert tc.MeanVariance().evaluate(batches()) == 1


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@quick
@given(losses=loss_lists, seed=st.integers(0, 99))
def test_worst_group_leaves_out_missing_groups(temperature, losses, seed):
    h, group = np.array(losses), np.random.default_rng(seed).choice([0, 2, 3], len(losses))
    means = np.array([h[group == k].mean() for k in set(group)])
    expected = means.max()
    if temperature:
        expected = temperature * scipy.special.logsumexp(means / temperature, b=1 / len(means))
    batches = zip(tensor(losses).split(3), torch.tensor(group).split(3), strict=True)
    risk = tc.WorstGroup(num_groups=5, temperature=temperature)
    assert risk.evaluate(batches).item() == pytest.approx(expected, abs=1e-9)


def test_a_rare_group_keeps_its_full_weight():
    """Two groups with equal losses deserve half the gradient each, over time."""
    slopes = torch.zeros(2, requires_grad=True)
    risk = tc.WorstGroup(lambda g: slopes[g] - slopes[g].detach() + 1, num_groups=2)
    optimizer, total = tc.SCGD([slopes], risk, lr=0.0, beta=0.5), torch.zeros(2)
    for step in range(1000):
        group = torch.tensor([0, 0, 0, int(step % 25 == 0)])
        optimizer.zero_grad()
        risk(group, group=group).backward()
        optimizer.step()
        total += slopes.grad * (step >= 500)
    assert (total / 500).tolist() == pytest.approx([0.5, 0.5], rel=0.04)


@pytest.mark.parametrize("log", [False, True])
@quick
@given(losses=loss_lists, seed=st.integers(0, 99))
def test_keyed_means(log, losses, seed):
    h, keys = np.array(losses) * 30, np.random.default_rng(seed).integers(4, size=len(losses))
    mean = (lambda v: scipy.special.logsumexp(v, b=1 / len(v))) if log else np.mean
    table = np.array([mean(h[keys == k]) if k in keys else np.nan for k in range(5)])
    objective = tc.CompositionalObjective(
        lambda h, keys: tc.Sample(h, keys=keys, log=log), lambda y: y.square().mean(), num_keys=5
    )
    batches = list(zip(tensor(h).split(4), torch.tensor(keys).split(4), strict=True))
    np.testing.assert_allclose(objective.inner_mean(batches), table, atol=1e-9)
    for found in (
        objective.evaluate(iter(batches)),
        objective.eval()(tensor(h), torch.tensor(keys)),
    ):
        assert found.item() == pytest.approx(np.mean(table[keys] ** 2), abs=1e-9)


def test_bellman_residual_with_features_actions_and_terminal_states():
    rng = np.random.default_rng(0)
    features, w = rng.normal(size=(4, 2)), np.array([0.3, -0.2])
    s, following = rng.integers(4, size=50), rng.integers(4, size=(50, 2))
    cost, done, values = rng.random((50, 2)), rng.random((50, 2)) < 0.2, features @ w
    targets, residuals = cost + 0.9 * values[following] * ~done, []
    for state in s:
        first, second = targets[s == state].mean(0)
        smooth = (first + second) / 2 - (first - second) ** 2 / 0.4 - 0.1 / 4
        residuals.append(
            (smooth if abs(first - second) < 0.1 else min(first, second)) - values[state]
        )
    objective = tc.BellmanResidual(lambda x: x @ tensor(w), 0.9, num_states=4, smoothing=0.1)
    columns = (torch.tensor(c).split(16) for c in (features[s], cost, features[following], done, s))
    found = objective.evaluate(list(zip(*columns, strict=True)))
    assert found.item() == pytest.approx(np.mean(np.square(residuals)))


def test_partial_auc(monkeypatch):
    scores, label = torch.rand(40, dtype=torch.float64), torch.arange(40) < 9
    pairs = np.maximum(0.8 - scores[:9, None].numpy() + scores[9:].numpy(), 0) ** 2
    rows = scipy.special.logsumexp(pairs / 0.1, axis=1, b=1 / 31)
    objective = tc.PartialAUC(num_samples=40, temperature=0.1, margin=0.8).eval()
    batches = list(zip(scores.split(7), label.split(7), strict=True))
    assert objective.evaluate(batches).item() == pytest.approx(0.1 * rows.mean())
    np.testing.assert_allclose(objective.inner_mean(batches)[:9], rows)
    for on_host in (True, False):
        monkeypatch.setattr("torch_composition._core.device.on_host", lambda _, on=on_host: on)
        assert objective(scores, 2 * label.long() - 1).item() == pytest.approx(0.1 * rows.mean())
        assert torch.autograd.gradcheck(
            lambda s: objective(s, label), scores.clone().requires_grad_()
        )


def test_partial_auc_trains_alike_with_and_without_selecting_rows(monkeypatch):
    start, label = torch.rand(20, dtype=torch.float64), torch.arange(20) < 6
    batches, outcomes = torch.randint(20, (12, 5)), []
    for on_host in (True, False):
        monkeypatch.setattr("torch_composition._core.device.on_host", lambda _, on=on_host: on)
        scores, objective = start.clone().requires_grad_(), tc.PartialAUC(num_samples=20)
        optimizer = tc.SCGD([scores], objective, 0.1, 0.3)
        for index in batches:
            optimizer.zero_grad()
            objective(scores[index], label[index], index=index).backward()
            optimizer.step()
        outcomes.append((scores.detach(), optimizer.estimate))
    assert_same(*outcomes, 1e-12)
    assert (outcomes[0][0][:6] > start[:6]).any()


@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.filterwarnings("error")
def test_a_batch_of_one_class_moves_nothing(label):
    scores, index = torch.rand(4, requires_grad=True), torch.arange(4)
    objective = tc.PartialAUC(num_samples=4, temperature=1e-3)
    optimizer = tc.SCGD([scores], objective, 0.1)
    value = objective(scores, torch.full((4,), label), index=index)
    value.backward()
    optimizer.step()
    assert_same(
        [value.detach(), scores.grad, optimizer.estimate], [torch.tensor(0.0), *torch.zeros(2, 4)]
    )


def test_a_context_carries_gradients_to_outer():
    x = torch.tensor(2.0, requires_grad=True)
    objective = tc.CompositionalObjective(
        lambda w: tc.Sample(w * x, context={"x": x}), lambda y, c: y * c["x"] ** 2
    )
    tc.SCGD([x], objective, lr=0.1)
    objective(torch.tensor([1.0, 3.0])).backward()
    assert x.grad == 24  # The derivative of 2 x³.


def test_a_log_sample_may_be_all_zeros():
    x = torch.zeros((), requires_grad=True)
    objective = tc.CompositionalObjective(lambda v: tc.Sample(v + x, log=True), lambda y: y)
    optimizer = tc.SCGD([x], objective, lr=0.0, beta=0.5)
    for value in (0.0, -torch.inf):
        optimizer.zero_grad()
        objective(torch.full((2,), value)).backward()
        optimizer.step()
    assert (optimizer.estimate.exp().item(), x.grad.item()) == pytest.approx((1 / 3, 0))


def test_a_keyed_level_below_another():
    """The variance, over the samples, of each key's mean."""
    h, keys = torch.randn(9, dtype=torch.float64, requires_grad=True), torch.tensor([0, 1, 2] * 3)
    objective = tc.NestedObjective(
        lambda i: tc.Sample(h[i], keys=keys[i]),
        lambda rows: torch.stack([rows, rows.square()], 1),
        outer=lambda y: y[1] - y[0] ** 2,
        num_keys=3,
    )
    expected = h.view(3, 3).mean(0).var(correction=0)
    tc.SCGD([h], objective, lr=0.1)
    found = torch.autograd.grad(objective(torch.arange(9)), h)
    assert_same(found, torch.autograd.grad(expected, h), 1e-12)
    assert_same(objective.evaluate(torch.arange(9).split(2)), expected.detach(), 1e-12)


def test_a_subclass_of_cvar_keeps_its_own_outer():
    class Blend(tc.CVaR):
        def outer(self, y):
            return y[0] + 2 * super().outer(y)

    h = tensor([0.0, 1.0, 2.0, 5.0])
    assert Blend(tail_fraction=0.5).evaluate(h.split(3)).item() == pytest.approx(2 + 2 * 3.5)
