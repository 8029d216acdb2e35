"""``dim``, token weights and moments, against plain torch on the whole data and a slow twin."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from registry import Largest, NoReads, assert_same, batch_index, shuffled, through_a_file
from shaped import ESTIMATORS, STATISTICS, WIDTH, Plain, Tokens, projected, weights_of

import torch_composition as tc
from torch_composition._core import device

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
statistics = pytest.mark.parametrize("name", STATISTICS)
estimators = pytest.mark.parametrize("method", ESTIMATORS)


def pad(x):
    """From batch to batch, by 0 to 12 tokens."""
    return 2 * (int(1000 * x.abs().sum()) % 7)


def fed(formula, batches, beta=0.3, x=None):
    """Take a step of length 0 on each batch. ``formula`` gets the parameter after ``E``."""
    x = torch.ones((), requires_grad=True) if x is None else x
    objective = tc.Formula(lambda E, *batch: formula(E, x, *batch))
    optimizer, gradients = tc.SCGD([x], objective, 0.0, beta), []
    for batch in batches:
        optimizer.zero_grad()
        objective(*batch).backward()
        optimizer.step()
        gradients.append(x.grad.clone())
    return optimizer, torch.stack(gradients)


@quick
@given(
    name=st.sampled_from(["mean", "logmeanexp", "var", "std"]),
    shape=st.lists(st.integers(1, 3), max_size=3),
    dims=st.none() | st.sets(st.integers(1, 3)),
    weighted=st.integers(0, 4),
    size=st.integers(1, 7),
)
def test_any_dim_weights_and_split_give_numpys_value(name, shape, dims, weighted, size):
    rng = np.random.default_rng(size)
    v = rng.normal(size=(7, *shape))
    w = rng.integers(0, 3, v.shape[: max(weighted, 1)]) if weighted else np.ones(7)
    w[:2] = 1
    dim = None if dims is None else (0, *(d - v.ndim for d in dims if d < v.ndim))
    full = np.broadcast_to(w.reshape(w.shape + (1,) * (v.ndim - w.ndim)), v.shape)

    def mean(values):
        return (values * full).sum(dim, keepdims=True) / full.sum(dim, keepdims=True)

    var = mean((v - mean(v)) ** 2)
    expected = {"mean": mean(v), "logmeanexp": np.log(mean(np.exp(v))), "var": var, "std": var**0.5}
    expected = torch.tensor(expected[name].squeeze(dim))

    def formula(E, v, w):
        found = getattr(E, name)(v, w if weighted else None, dim=dim)
        assert found.shape == expected.shape
        return projected(found)

    data = torch.tensor(np.where(full > 0, v, np.nan)), torch.tensor(w)
    objective, batches = tc.Formula(formula), zip(*(t.split(size) for t in data), strict=True)
    assert_same(
        [objective.evaluate(batches), objective.eval()(*data)], [projected(expected)] * 2, 1e-10
    )


@statistics
def test_the_whole_data_gives_the_plain_value_and_gradient_also_in_learnt_weights(name):
    x = torch.randn(20, 3, dtype=torch.float64)
    v = torch.randn(20, WIDTH, 3, dtype=torch.float64, requires_grad=True)
    w = weights_of(x).index_fill(0, torch.tensor(0), 0).requires_grad_()

    def with_gradient(value):
        return value, torch.autograd.grad(value, (v, w), materialize_grads=True)

    objective = tc.Formula(lambda E, v, w: projected(STATISTICS[name](E, v, w)))
    expected = with_gradient(objective.formula(Plain(), v, w))
    assert_same(with_gradient(objective.eval()(v, w)), expected, 1e-10)
    optimizer = tc.SCGD([v, w], objective.train(), 0.1)
    assert_same(with_gradient(objective(v, w)), expected, 1e-10)
    batches = list(zip(v.split(3), w.split(3), strict=True))
    assert_same(objective.evaluate(batches), expected[0], 1e-10)
    (row,) = (report := tc.minibatch_bias(objective, batches, [20], epochs=2)).rows
    norm = torch.cat([each.flatten() for each in expected[1]]).norm().item()
    assert (report.gradient_norm, row.gradient_bias) == pytest.approx((norm, 0), abs=1e-10)
    assert optimizer.estimate is None


@pytest.mark.parametrize("estimator", ["average", "extrapolated", "corrected"])
@pytest.mark.parametrize("kind", ["var", "cov", "cross"])
@pytest.mark.parametrize("weighted", [False, True])
def test_moments_follow_the_recursion_of_the_raw_ones(estimator, kind, weighted):
    beta, lr, start = 0.3, 0.05, torch.randn(3, 4, dtype=torch.float64)
    batches = torch.randn(8, 6, 3, dtype=torch.float64) + 0.5
    pick = {"var": torch.diagonal, "cov": torch.clone, "cross": lambda c: c[:1, 1:]}[kind]

    def weights(rows):
        return rows[:, 0].relu() + 0.1 if weighted else torch.ones_like(rows[:, 0])

    def raw(x, rows):
        """The mean of w [1, z]ᵀ [1, z] over the rows, which holds the weight and both moments."""
        z = torch.nn.functional.pad((rows @ x).tanh(), (1, 0), value=1)
        return z.T @ (z * weights(rows)[:, None]) / len(rows)

    def centred(y):
        return pick(y[1:, 1:] / y[0, 0] - y[0, 1:].outer(y[0, 1:]) / y[0, 0] ** 2)

    def formula(E, rows):
        z, w = (rows @ x).tanh(), weights(rows) if weighted else None
        sides = (z[:, :1], z[:, 1:]) if kind == "cross" else (z, None)
        return projected(E.var(z, w) if kind == "var" else E.cov(*sides, w))

    x, objective = start.clone().requires_grad_(), tc.Formula(formula)
    optimizer = tc.Tracked(torch.optim.SGD([x], lr), objective, beta, estimator)
    twin = previous = z = start
    y = raw(start, batches[0])
    for step, rows in enumerate(batches, 1):
        optimizer.zero_grad()
        objective(rows).backward()
        optimizer.step()
        share, next_share = (beta / (1 - (1 - beta) ** k) for k in (step, step + 1))
        here = raw(twin, rows)
        if estimator == "corrected":
            y = y + (here - raw(previous, rows)) * y[0, 0] / here[0, 0]
        y = torch.lerp(y, raw(z, rows) if estimator == "extrapolated" else here, share)
        slope = torch.func.grad(lambda y: projected(centred(y)))(y)
        (gradient,) = torch.func.vjp(lambda x, rows=rows: raw(x, rows), twin)[1](slope)
        previous, twin = twin, twin - lr * gradient
        z = previous + (twin - previous) / next_share
        assert_same((x.detach(), optimizer.estimate), (twin, centred(y)), 1e-10)


@estimators
@statistics
def test_padding_and_resuming_change_nothing(method, name):
    first = Tokens(method, name, pad).train(2)
    resumed = Tokens(method, name, pad)
    model, optimizer = through_a_file(first.everything())
    resumed.model.load_state_dict(model)
    resumed.optimizer.load_state_dict(optimizer)
    assert_same(resumed.train(2, 5).outcome(), Tokens(method, name).train(5).outcome(), 1e-10)


@pytest.mark.parametrize("name", ["logmeanexp of tokens", "cov of tokens", *[*STATISTICS][-3:]])
def test_padding_changes_nothing_under_accumulation_or_a_long_automatic_memory(name):
    def outcome(**options):
        run = Tokens("SCGD-auto", name, lr=1e-3, **options).train(2)
        # As if late in a run, with a memory that has had time to grow.
        run.optimizer._estimators[0].state["memory"].update(steps=400, length=10.0)
        run.train(2, 6)
        assert run.optimizer.param_groups[0]["beta"] < 1
        return run.accumulate(3, lambda index: index.split(4)).outcome()

    assert_same(outcome(pad=pad), outcome(), 1e-9)


@estimators
@pytest.mark.parametrize("name", [*STATISTICS][:-2])
def test_micro_batches_leave_the_estimate_of_the_joined_batch(method, name):
    cut = Tokens(method, name, lr=0.0).accumulate(3, lambda index: index.split([5, 1, 6]))
    assert_same(cut.outcome(), Tokens(method, name, lr=0.0).train(3).outcome(), 1e-10)


def test_weighted_micro_batches_divided_by_their_number_give_the_whole_datas_gradient():
    w = weights_of(torch.randn(48, 3, dtype=torch.float64))
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    objective = tc.Formula(lambda E, v, w: E.mean(x * v, w, dim=None))
    optimizer, found = tc.SCGD([x], objective, 0.0, 0.01), []
    for index in shuffled(48, 120, 12):
        optimizer.zero_grad()
        for each in (pieces := index.split([1, 2, 9])):
            (objective(w[each], w[each]) / len(pieces)).backward()
        optimizer.step()
        found.append(x.grad.item())
    assert np.mean(found[60:]) == pytest.approx(Plain.mean(w, w, None).item(), rel=0.02)


@statistics
def test_autocast_and_a_loss_scale_keep_the_statistics_in_float32(name):
    run, scaler = Tokens("SCGD", name, dtype=torch.float32), torch.amp.GradScaler("cpu")
    # The model is left out of autocast, so any rounding would be the reductions' own.
    run.model.forward = torch.autocast("cpu", enabled=False)(run.model.forward)
    for step in range(3):
        run.optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = run.forward(batch_index(step))
        scaler.scale(loss).backward()
        scaler.step(run.optimizer)
        scaler.update()
    assert_same(run.outcome(), Tokens("SCGD", name, dtype=torch.float32).train(3).outcome(), 1e-6)


@pytest.mark.parametrize("method", ["SCGD-auto", "Tracked-SGD-corrected"])
@statistics
def test_a_step_reads_nothing_from_a_device(method, name, monkeypatch):
    expected = Tokens(method, name).train(3).outcome()
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    run = Tokens(method, name).train(2)
    with NoReads():
        run.train(2, 3)
    assert_same(run.outcome(), expected, 1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_mean_a_million_times_the_spread_costs_no_accuracy(weighted):
    v, w = torch.randn(20, 4, 3) + 1e6, torch.rand(20, 4).round() + torch.eye(4)[1]

    def found(values):
        def formula(E, x, v, w):
            w = w if weighted else None
            return projected(E.var(v + x, w)) + projected(E.corr(v + x, weights=w))

        x, batches = torch.zeros(3, dtype=values.dtype), list(zip(values, w, strict=True))
        optimizer, gradients = fed(formula, batches, x=x.requires_grad_())
        exact = tc.Formula(lambda E, *batch: formula(E, x, *batch)).inner_mean(batches)
        return [each.double() for each in (*optimizer.estimate, *exact, gradients)]

    assert_same(found(v), found(v.double() - 1e6), 1e-5)


@pytest.mark.parametrize("two", [False, True])
@pytest.mark.parametrize("dies", [False, True])
def test_a_constant_column_has_no_correlation_and_a_finite_gradient(two, dies):
    """The tracked variance of a unit that has died passes through every small number."""
    batches, found = torch.randn(60 if dies else 3, 4, 3), []
    batches[int(dies) :, :, :2] = torch.tensor([0.0, 0.1])

    def formula(E, x, v):
        found[:] = E.corr(x * v, x * v if two else None), E.std(x * v)
        return (found[0] - torch.eye(3)).square().sum() + projected(found[0]) + found[1].sum()

    optimizer, gradients = fed(formula, zip(batches), 0.9, torch.ones(3, requires_grad=True))
    assert gradients.isfinite().all() and optimizer._steps == len(batches)
    assert not found[0][0].any() and found[0][2, 2].item() == pytest.approx(1)
    assert dies or not (found[0][1].any() or found[1][:2].any())


def test_a_covariance_builds_no_row_of_tables_and_keeps_one_table():
    batches = [(torch.randn(16, 64), torch.rand(16))] * 2
    with Largest() as largest:
        optimizer, _ = fed(lambda E, x, v, w: E.corr(x * v, weights=w).square().sum(), batches)
    assert largest.numel == 64 * 64
    (state,) = optimizer._estimators[0].statistics
    assert sum(t.numel() for t in state.values() if torch.is_tensor(t)) < 1.1 * 64 * 64


@pytest.mark.parametrize("beta", ["auto", 0.02])
def test_at_batch_two_the_mean_gradient_of_a_covariance_is_the_whole_datas(beta):
    data = torch.randn(200, 3, dtype=torch.float64) @ (torch.eye(3) + 0.5).double() + 3
    x = torch.ones(3, dtype=torch.float64, requires_grad=True)

    def formula(E, x, rows):
        return E.cov(rows * x).square().sum()

    (exact,) = torch.autograd.grad(formula(Plain(), x, data), x)
    batches = data[shuffled(200, 1000, 2)]
    found = fed(formula, zip(batches), beta, x)[1][500:].mean(0)
    plain = sum(formula(Plain(), x, rows) for rows in batches[:300]) / 300
    # Centring on the batch's own mean would halve it. A memory of 50 batches leaves a few percent.
    assert (found - exact).norm() < 0.05 * exact.norm()
    assert (torch.autograd.grad(plain, x)[0] - exact).norm() > 0.1 * exact.norm()


@pytest.mark.parametrize("two", [False, True])
def test_a_tracked_covariance_can_be_edited_in_place_and_differentiated_twice(two):
    v = torch.randn(5, 3, dtype=torch.float64, requires_grad=True)

    def formula(E, v):
        return E.cov(v, v.sin() if two else None).fill_diagonal_(0).sum()

    def second(value):
        (slope,) = torch.autograd.grad(value, v, create_graph=True)
        return slope, torch.autograd.grad(slope.square().sum(), v)

    objective = tc.Formula(formula)
    optimizer = tc.SCGD([v], objective, 0.0)
    objective(v).backward()
    optimizer.step()
    assert_same(optimizer.estimate, Plain().cov(v, v.sin() if two else None), 1e-12)
    if not two:  # There the slope's own mean is 0, so holding the centre fixed loses nothing.
        assert_same(second(objective(v)), second(formula(Plain(), v)), 1e-10)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda E, v: E.mean(v, 0), "write dim=0"),
        (lambda E, v: E.var(v, (0, 2)), r"write dim=\(0, 2\)"),
        (lambda E, v: E.logmeanexp(v, [0, 2]), r"write dim=\[0, 2\]"),
        (lambda E, v: E.cov(v[:, 0], 0), "dim="),
        (lambda E, v: E.mean(v), r"dim=\(0, 2, 3\)"),
        (lambda E, v: E.mean(v, dim=1), "the batch's 0 among them"),
        (lambda E, v: E.mean(v, dim=(0, 3)), "dim is"),
        (lambda E, v: E.mean(v, dim=(0, -3)), "each dimension once"),
        (lambda E, v: E.mean(v, dim=0.0), "dim must be"),
        (lambda E, v: E.mean(v, v[:, 0], dim=None), "weights must have shape"),
        (lambda E, v: E.cov(v), "flatten"),
        (lambda E, v: E.corr(v[:, 0], v[:2, 0]), "one row for each sample"),
    ],
)
def test_bad_shapes_are_refused_with_the_remedy(formula, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tc.Formula(formula).evaluate([torch.rand(4, 2, 3)])
