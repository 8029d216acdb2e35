"""Mixed precision, accumulation, hard numbers and non-finite batches."""

import math

import pytest
import torch
from registry import (
    BY_NAME,
    CASES,
    Largest,
    NoReads,
    Run,
    assert_same,
    batch_index,
    entropic,
    keyed,
    mean_variance,
    methods,
    undisturbed,
)
from torch.utils._pytree import tree_leaves

import torch_composition as tc
from torch_composition._core import device


@methods(lacking="perturbed")
def test_bfloat16_autocast_stays_near_float32(method):
    run = Run(method, dtype=torch.float32)
    for step in range(5):
        run.optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = run.forward(batch_index(step))
        loss.backward()
        run.optimizer.step()
    assert loss.dtype == torch.float32
    # bfloat16 has 8 bits, and Adam turns a small error in a gradient near 0 into a whole step.
    assert_same(run.outcome(), Run(method, dtype=torch.float32).train(5).outcome(), 0.03)


@pytest.mark.parametrize("case", CASES)
def test_a_step_that_gradscaler_skips_leaves_no_trace(case):
    run = Run(*CASES[case], dtype=torch.float32)
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    for step in (0, 1, None, 2, 3):
        loss = run.forward(batch_index(step or 0))
        run.optimizer.zero_grad()
        scaler.scale(loss).backward()
        if step is None:
            run.model[0].weight.grad[0, 0] = math.inf
        scaler.step(run.optimizer)
        scaler.update()
    assert scaler.get_scale() == 128
    assert_same(run.everything(), undisturbed(case, 4, torch.float32).everything)


@pytest.mark.parametrize("case", [c for c in CASES if not c.endswith(("semideviation", "formula"))])
def test_unequal_micro_batches_commit_the_y_of_the_joined_batch(case):
    run = Run(*CASES[case]).train(5)
    run.optimizer.zero_grad()
    for index in batch_index(5).split([2, 6, 4]):
        (run.forward(index) * len(index) / 12).backward()
    run.optimizer.step()
    found, joined = run.optimizer.estimate, undisturbed(case, 6).outcome[1]
    if case in ("SCGD-auto/cvar", "SSD/cvar", "NSSD/cvar"):
        # Under the automatic rule, CVaR's last entry uses a threshold that each micro-batch moves.
        found, joined = found[:3], joined[:3]
    assert_same(found, joined, 1e-12)


def first_step(method, make_risk, losses):
    """The value and the gradient in the losses themselves."""
    losses = losses.clone().requires_grad_()
    index = torch.arange(len(losses))
    risk = make_risk(lambda index: losses[index])
    method([losses], risk, index, lr=0.0)
    value = risk(index, index=index)
    value.backward()
    return value.detach(), losses.grad


SINGLE = {
    "variance": tc.MeanVariance,
    "std": tc.MeanStd,
    "entropic": tc.EntropicRisk,
    "cvar": tc.CVaR,
    "semideviation": tc.MeanSemideviation,
    "semideviation-1.5": lambda loss_fn: tc.MeanSemideviation(loss_fn, order=1.5),
}


@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.parametrize("method", ["SCGD", "ASCPG", "Tracked-AdamW-corrected"])
@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("level", [0.0, 0.1, -3e4])
def test_constant_losses_and_a_batch_of_one(name, method, size, level):
    found = first_step(BY_NAME[method], SINGLE[name], torch.full((size,), level))
    assert_same(found, (torch.tensor(level), torch.full((size,), 1 / size)), 1e-6)


@pytest.mark.parametrize("method", ["CSAGA", "VRSCPG"])
@pytest.mark.parametrize("name", ["variance", "std", "entropic"])
def test_variance_reduced_methods_take_batches_of_one(method, name):
    run = Run(BY_NAME[method], SINGLE[name], lr=1e-3)
    start = run.risk.evaluate([run.data])
    for step in range(60):
        run.optimizer.zero_grad()
        run.forward(batch_index(step, size=1)).backward()
        run.optimizer.step()
    assert run.risk.evaluate([run.data]) < start


def shifted(make_risk, shift, scale=1.0):
    return lambda loss_fn: make_risk(lambda *batch: scale * loss_fn(*batch) + shift)


@methods("log", lacking="perturbed")
@pytest.mark.parametrize("shift", [-1000.0, 1000.0])
def test_entropic_risk_ignores_a_shift(method, shift):
    run = Run(method, shifted(tc.EntropicRisk, shift), dtype=torch.float32).train(10)
    params, estimate = Run(method, tc.EntropicRisk, dtype=torch.float32).train(10).outcome()
    # float32 holds a loss near 1000 to 6e-5.
    assert_same((run.outcome()[0], run.optimizer.estimate - shift), (params, estimate), 5e-4)


@methods(lacking="perturbed")
def test_mean_variance_with_a_mean_far_above_the_spread(method):
    if "parts" in method.traits:
        risk = tc.MeanVariance()
        losses = (1e4 + torch.randn(4, 1)).expand(4, 2).flatten()  # Both parts hold the same.
        value, gradient = first_step(method, tc.MeanVariance, losses)
        gradient, losses = gradient[1::2], losses[1::2]
        exact = losses.double().requires_grad_()
        (exact.mean() + exact.var(correction=0)).backward()
        assert_same((value, gradient), (risk.evaluate([losses]), exact.grad.float()), 1e-6)
        return
    run = Run(method, shifted(mean_variance, 1e4), dtype=torch.float32).train(10)
    plain = Run(method, mean_variance, dtype=torch.float32).train(10)
    index = batch_index(10)
    # float32 holds a loss near 10,000 to 1e-3.
    assert_same(run.outcome()[0], plain.outcome()[0], 2e-3)
    assert_same(run.forward(index) - 1e4, plain.forward(index), 5e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("when", "value"), [(0, math.nan), (3, math.nan), (3, math.inf)])
def test_a_non_finite_batch_is_skipped(case, when, value):
    run = Run(*CASES[case]).train(when)
    with pytest.warns(RuntimeWarning, match="skipped"):
        run.spoiled_step(value)
    assert_same(run.train(when, 6).everything(), undisturbed(case, 6).everything)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    return lambda: monkeypatch.setattr(device, "on_host", lambda tensor: False)


@pytest.mark.parametrize("case", CASES)
def test_the_path_that_reads_no_value_agrees(case, as_on_an_accelerator):
    expected = undisturbed(case, 6).outcome
    as_on_an_accelerator()
    assert_same(Run(*CASES[case]).train(6).outcome(), expected, 1e-12)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("when", [0, 3])
def test_that_path_survives_a_nan_batch(case, when, as_on_an_accelerator):
    as_on_an_accelerator()
    run = Run(*CASES[case]).train(when)
    estimate = run.outcome()[1]
    with pytest.warns(RuntimeWarning, match="skipped") as said:  # It may come two steps late.
        run.spoiled_step()
        if when:
            assert_same(run.optimizer.estimate, estimate)
        before = run.outcome()[0]
        run.train(when, when + 4)
    assert len(said) == 1
    assert all(tensor.isfinite().all() for tensor in tree_leaves(run.outcome()))
    assert not any(map(torch.equal, run.outcome()[0], before))


# torch's own AdamW reads its step count, which it keeps on the host.
@pytest.mark.parametrize("case", [case for case in CASES if "AdamW" not in case])
def test_a_step_reads_no_value_from_the_device(case, as_on_an_accelerator):
    as_on_an_accelerator()
    run = Run(*CASES[case]).train(1)
    with NoReads():
        run.train(1, 3)
    assert run.optimizer._steps == 3


def test_a_step_makes_nothing_as_large_as_a_million_keys():
    def risk(loss_fn):
        made = keyed(loss_fn)
        made.num_keys = 10**6
        return made

    run = Run(BY_NAME["SCGD"], risk).train(1)
    with Largest() as largest:
        run.train(1, 3)
    assert len(run.optimizer.estimate) == 10**6
    assert 0 < largest.numel < 100


@pytest.mark.parametrize("risk", [mean_variance, entropic])
def test_csaga_sums_do_not_drift_in_float32(risk):
    run = Run(BY_NAME["CSAGA"], shifted(risk, 0.0, scale=5.0), dtype=torch.float32, lr=1e-3)
    table = run.train(1001).optimizer._estimators[0].state["tables"]["samples"]
    assert table["replaced"] > 0
    rows = {name: row.double() for name, row in table["rows"].items()}
    factors = (rows["values"] - table["shift"]).exp() if "shift" in table else 1
    values = factors if "shift" in table else rows["values"]
    exact = [values.sum(0), (factors * rows["slopes"]).T @ rows["gradients"]]
    assert_same(table["sums"], exact, 1e-11)
    assert table["rows"]["gradients"].shape == (48, 21)  # One gradient a sample.
