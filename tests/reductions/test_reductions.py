"""Each reduction against plain numpy on the whole data, for any split and any weights."""

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from registry import Largest, assert_same, shuffled

import torch_composition as tc

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
GROUPS = 4


def by_group(statistic, v, w, g):
    overall = statistic(v, w)
    return np.stack(
        [statistic(v[g == k], w[g == k]) if w[g == k].any() else overall for k in range(GROUPS)]
    )


def mean(v, w):
    return np.average(v, 0, w)


def log_mean(v, w):
    return scipy.special.logsumexp(v[w > 0], 0, w[w > 0, None] / w.sum())


def quantile(v, w, q):
    return np.quantile(v, q, 0, method="inverted_cdf", weights=w)


REDUCTIONS = {
    "mean": (lambda E, v, w, g: E.mean(v, w), lambda v, w, g: mean(v, w)),
    "logmeanexp": (lambda E, v, w, g: E.logmeanexp(50 * v, w), lambda v, w, g: log_mean(50 * v, w)),
    "mean_by": (
        lambda E, v, w, g: E.mean_by(v, g, GROUPS, w),
        lambda v, w, g: by_group(mean, v, w, g),
    ),
    "mean_given": (
        lambda E, v, w, g: E.mean(E.mean_given(v, g, GROUPS, weights=w).square(), w),
        lambda v, w, g: mean(by_group(mean, v, w, g)[g] ** 2, w),
    ),
    "log_mean_given": (
        lambda E, v, w, g: E.batch_mean(E.mean_given(v, g, GROUPS, True, w).sin(), w),
        lambda v, w, g: mean(np.sin(by_group(log_mean, v, w, g)[g]), w),
    ),
    "quantile": (lambda E, v, w, g: E.quantile(v, 0.71, w), lambda v, w, g: quantile(v, w, 0.71)),
    "quantiles": (
        lambda E, v, w, g: E.quantile(v, [0, 0.33, 1], w),
        lambda v, w, g: quantile(v[w > 0], w[w > 0], [0, 0.33, 1]),
    ),
}
reductions = pytest.mark.parametrize("name", REDUCTIONS)


def draw(seed, size=23, weighted=True):
    rng = np.random.default_rng(seed)
    w = rng.integers(0, 4, size).astype(float) if weighted else np.ones(size)
    w[0] = 1
    return rng.normal(size=(size, 2)).round(1), w, rng.integers(0, GROUPS - 1, size)


def projected(name, weighted=True):
    """A scalar that shows every entry of the reduction."""

    def formula(E, v, w, g):
        found = REDUCTIONS[name][0](E, v, w if weighted else None, g).flatten()
        return found @ torch.arange(1.0, len(found) + 1, dtype=found.dtype)

    return tc.Formula(formula)


def expected(name, v, w, g):
    found = REDUCTIONS[name][1](v, w, g).flatten()
    return found @ np.arange(1, len(found) + 1)


@reductions
@quick
@given(seed=st.integers(0, 999), size=st.integers(1, 24), weighted=st.booleans())
@pytest.mark.filterwarnings("error")
def test_every_mode_and_split_gives_the_whole_datas_value(name, seed, size, weighted):
    data = draw(seed, weighted=weighted)
    columns, objective = [torch.tensor(c) for c in data], projected(name, weighted)
    columns[0][columns[1] == 0] = torch.nan
    batches = list(zip(*(column.split(size) for column in columns), strict=True))
    tc.SCGD([torch.zeros(1, requires_grad=True)], objective, 0.1)
    for found in (
        objective.evaluate(batches),
        objective.evaluate(iter(batches)),
        objective(*columns),
        objective.eval()(*columns),
    ):
        assert found.item() == pytest.approx(expected(name, *data), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", [name for name in REDUCTIONS if "quantile" not in name])
@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_the_first_gradient_is_that_of_the_whole_data(name, beta):
    v, w, g = draw(0)
    steps = 1e-6 * np.eye(v.size).reshape(-1, *v.shape)
    slopes = [(expected(name, v + d, w, g) - expected(name, v - d, w, g)) / 2e-6 for d in steps]
    values, objective = torch.tensor(v, requires_grad=True), projected(name)
    tc.SCGD([values], objective, 0.1, beta)
    # The group that never occurs shows the overall mean, but must not steer.
    if name == "mean_by":
        table = lambda v: by_group(mean, v, w, g)[:-1].flatten() @ np.arange(1, 7)  # noqa: E731
        slopes = [(table(v + d) - table(v - d)) / 2e-6 for d in steps]
    objective(values, torch.tensor(w), torch.tensor(g)).backward()
    assert values.grad.flatten().tolist() == pytest.approx(slopes, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", ["mean", "logmeanexp", "mean_by"])
def test_weights_have_a_gradient(name):
    v, w, g = (torch.tensor(column) for column in draw(1))
    w, g, objective = (w + 0.5).requires_grad_(), torch.arange(23) % GROUPS, projected(name)
    exact = torch.autograd.grad(objective.eval()(v / 50, w, g), w)
    tc.SCGD([w], objective.train(), 0.1)
    assert_same(torch.autograd.grad(objective(v / 50, w, g), w), exact, 1e-10)
    assert torch.autograd.gradcheck(lambda w: objective.eval()(v / 50, w, g), w)


def mean_gradient(formula, data, beta):
    """The mean tracked gradient at a fixed point, its standard error, and the exact one.

    The mean is over two whole epochs, which leave less noise than 1,000 independent batches do.
    """
    x = torch.tensor([1.0, -0.5], dtype=torch.float64, requires_grad=True)
    objective = tc.Formula(lambda E, *batch: formula(E, x, *batch))
    (exact,) = torch.autograd.grad(objective.eval()(*data), x)
    optimizer, found = tc.SCGD([x], objective.train(), 0.0, beta), []
    for index in shuffled(400, 800, 2):
        optimizer.zero_grad()
        objective(*(column[index] for column in data)).backward()
        optimizer.step()
        found.append(x.grad.clone())
    found = torch.stack(found[400:])
    return found.mean(0), found.std(0) / 1000**0.5, exact


def semideviation(E, x, a, key):
    h = a @ x
    return E.mean((h - E.mean(h)).relu().square())


def variance_within_keys(E, x, a, key):
    h = a @ x
    return E.mean((h - E.mean_given(h, key, 3)).square())


def variance_within_groups(E, x, a, key):
    h = a @ x
    return E.mean((h - E.mean_by(h, key, 3)[key]).square())


def tilted_mean(E, x, a, key):
    h = a @ x / 2
    return E.mean((h - E.logmeanexp(h)).exp() * h)


def rare_mask(E, x, a, key):
    return E.mean(a @ x, key == 2).square() + E.mean(a @ x)


def unequal_weights(E, x, a, key):
    return E.mean(a @ x, a[:, 0].exp()).square()


def tail_mean(E, x, a, key):
    h = a @ x
    return E.mean((h - E.quantile(h, 0.8)).relu()) / 0.2


@pytest.mark.parametrize(
    "formula",
    [
        *(semideviation, variance_within_keys, variance_within_groups, tilted_mean),
        *(rare_mask, unequal_weights, tail_mean),
    ],
)
@pytest.mark.parametrize("beta", ["auto", 0.01])
def test_the_expected_gradient_at_batch_two_is_the_exact_one(formula, beta):
    key = torch.multinomial(torch.tensor([0.55, 0.35, 0.1]), 400, replacement=True)
    data = torch.rand(400, 2, dtype=torch.float64) * 3 + key[:, None] * torch.tensor([0.5, 0]), key
    found, error, exact = mean_gradient(formula, data, beta)
    # The memory is some 50 batches, which leaves a few percent of the minibatch's bias of a half.
    assert ((found - exact).abs() <= 4 * error + 0.03 * exact.norm()).all()
    assert error.norm() < 0.12 * exact.norm()


@pytest.mark.parametrize("name", REDUCTIONS)
@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_a_batch_without_weight_changes_no_estimate(name, beta):
    v, w, g = (torch.tensor(column) for column in draw(2))
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    objective = tc.Formula(lambda E, *batch: projected(name).formula(E, *batch) + x)
    optimizer, estimates = tc.SCGD([x], objective, 0.0, beta), []
    for values, weights in ((v, w), (v + 1, w), (v * torch.nan, 0 * w)):
        optimizer.zero_grad()
        objective(values + x, weights, g).backward()
        optimizer.step()
        estimate = optimizer.estimate
        estimates.append((estimate[0] if isinstance(estimate, tuple) else estimate).clone())
    assert optimizer._steps == 3
    assert_same(estimates[2], estimates[1], 1e-14)
    assert x.grad == 1


def test_a_quantile_settles_on_the_true_one():
    levels = torch.tensor([0.1, 0.5, 0.95])
    for beta in ("auto", 0.01):
        x, objective = (
            torch.zeros((), requires_grad=True),
            tc.Formula(lambda E, v: E.quantile(v, levels).sum() + E.batch_mean(v)),
        )
        optimizer, found = tc.SCGD([x], objective, 0.0, beta), []
        for batch in torch.empty(1500, 8).exponential_():
            optimizer.zero_grad()
            objective(batch + x).backward()
            optimizer.step()
            found.append(optimizer.estimate[0])
        shares = 1 - (-torch.stack(found[750:]).mean(0)).exp()
        assert shares.tolist() == pytest.approx(levels.tolist(), abs=0.03)


def test_mean_by_builds_nothing_as_large_as_batch_times_groups():
    x, groups = torch.ones(64, requires_grad=True), torch.randint(10_000, (64,))
    objective = tc.Formula(lambda E: E.mean_by(x, groups, 10_000).square().sum())
    optimizer = tc.SCGD([x], objective, 0.1)
    with Largest() as largest:
        objective().backward()
        optimizer.step()
    assert largest.numel == 10_000
