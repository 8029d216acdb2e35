"""Batches that are light, empty, refilled or not finite."""

import numpy as np
import pytest
import torch
from torch.nn import functional

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error")
TEN = torch.arange(1.0, 11)


def stepper(formula, **options):
    """A step on some micro-batches, with the parameter held at 1. It gives the gradient."""
    w = torch.ones((), dtype=torch.float64, requires_grad=True)
    loss = tc.Formula(lambda E, x, *rest: formula(E, w * x, *rest))
    optimizer = tc.SCGD([w], loss, lr=0.0, **options)

    def step(batches):
        optimizer.zero_grad()
        for batch in batches:
            loss(*batch).backward()
        optimizer.step()
        return w.grad.item()

    return step, optimizer


def keyed_log_mean(E, v, weights):
    return E.batch_mean(E.mean_given(v, torch.zeros(len(v)).long(), 1, True, weights), weights)


@pytest.mark.parametrize("formula", [lambda E, v, w: E.logmeanexp(v, w), keyed_log_mean])
@pytest.mark.parametrize(("value", "weight"), [(1, 1e-4), (1, 1e4), (-10, 1e-9), (3, 1e-9)])
def test_a_batch_moves_a_log_mean_only_towards_its_value_and_by_its_weight(formula, value, weight):
    step, optimizer = stepper(formula)
    for v, w in [(1, 1)] * 200 + [(value, weight)]:
        step([(torch.full((4,), v).double(), torch.full((4,), w).double())])
    y = optimizer.estimate
    assert (y[0] if isinstance(y, tuple) else y).item() == pytest.approx(1, abs=1e-6)


def test_a_log_mean_under_very_uneven_weights_has_the_whole_datas_gradient():
    x, weights = torch.linspace(0, 2, 40).double(), (torch.arange(40) * 7 % 40 / 40).double() ** 4
    step, _ = stepper(lambda E, v, w: E.logmeanexp(v, w), memory=200)
    found = [step([(x[[i % 40]], weights[[i % 40]])]) for i in range(1200)]
    expected = (x + weights.log()).softmax(0) @ x
    assert np.mean(found[-400:]) == pytest.approx(expected.item(), rel=0.03)


def test_an_empty_batch_counts_for_nothing():
    step, optimizer = stepper(lambda E, v: E.logmeanexp(v))
    step([(TEN,), (TEN[:0],)])
    expected = TEN.exp().mean().log()
    assert optimizer.estimate.item() == pytest.approx(expected)
    assert tc.EntropicRisk().evaluate([TEN, TEN[:0]]).item() == pytest.approx(expected)
    step, _ = stepper(lambda E, v: E.mean(E.mean_given(v, (v > 5).long(), 2).square()))
    assert step([(TEN[:0],)]) == 0


def test_keys_and_weights_may_be_refilled_after_backward():
    keys, weights = torch.zeros(2).long(), torch.zeros(2).double()
    step, optimizer = stepper(lambda E, v, k, w: E.batch_mean(E.mean_given(v, k, 2, weights=w)))
    step(
        (torch.tensor([v, 5.0]), keys.fill_(k), weights.fill_(1 + k)) for k, v in enumerate([1, 9])
    )
    assert optimizer.estimate[0].tolist() == [3, 7]
    step, optimizer = stepper(lambda E, v, w: E.quantile(v, 0.5, w) + 0 * E.mean(v))
    batches = zip(torch.tensor([[1.0, 99], [99, 2]]), torch.eye(2), strict=True)
    step((v, weights.copy_(w)) for v, w in batches)
    assert optimizer.estimate[0] == 1


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor, np.float32])
def test_levels_in_any_container_give_the_same_quantiles(kind):
    levels = kind([k / 10 for k in range(1, 11)])
    assert torch.equal(tc.Formula(lambda E, v: E.quantile(v, levels).sum()).inner_mean([TEN]), TEN)


def test_a_quantile_with_a_nan_is_nan_as_in_torch_unless_that_has_no_weight():
    values = TEN.masked_fill(TEN < 5, torch.nan)
    median = tc.Formula(lambda E, v, weights=None: E.quantile(v, 0.5, weights))
    assert median.evaluate(values.split(5)).isnan()
    assert median.evaluate([(values, TEN >= 5)]) == values.nanmedian()


def test_evaluate_takes_batches_that_have_no_value_by_themselves():
    def formula(E, v):
        p = ((v - E.mean(v)) / E.std(v)).sigmoid()
        return E.mean(functional.binary_cross_entropy(p, (v > 5).float(), reduction="none"))

    p = ((TEN - TEN.mean()) / TEN.std(correction=0)).sigmoid()
    expected = functional.binary_cross_entropy(p, (TEN > 5).float())
    assert tc.Formula(formula).evaluate(TEN.split(1)).item() == pytest.approx(expected)


def test_an_error_of_the_formulas_own_still_reaches_the_caller():
    with pytest.raises(RuntimeError, match="size"):
        tc.Formula(lambda E, v: E.mean(v) + v @ torch.ones(3)).evaluate(TEN.split(5))


@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize("reduce", [lambda E, v: E.mean(v), lambda E, v: E.logmeanexp(v)])
def test_batches_without_weights_still_count_alike_after_an_empty_one(reduce, first):
    step, _ = stepper(reduce, beta=0.5)
    found = [step([(torch.ones(size).double(),)]) for size in [first, 0] + [1, 9] * 20]
    assert found[-2:] == pytest.approx([1, 1])
