"""A variance stays the same when all rows shift alike, so its gradient must not shift them."""

import pytest
import torch

import torch_composition as tc

SPREADS = {
    "var": lambda E, z, w: E.var(z, w).sum(),
    "cov": lambda E, z, w: E.cov(z, weights=w).trace(),
    "cross": lambda E, z, w: E.cov(z, z, w).trace(),
}


def mean_gradient(formula, parameter, batches, **options):
    """Over the second half of a run in which nothing moves but the data."""
    objective, found = tc.Formula(formula), []
    optimizer = tc.SCGD([parameter], objective, lr=0.0, **options)
    for batch in batches:
        optimizer.zero_grad()
        objective(*batch).backward()
        optimizer.step()
        found.append(parameter.grad.clone())
    return torch.stack(found[len(found) // 2 :]).mean(0)


@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_mean_that_drifts_is_not_pushed_on(name, weighted):
    """A memory of two batches lags by half a step's drift, so its gradient is the drift itself."""
    drift, shift = 0.2, torch.zeros(2, requires_grad=True)
    rows = torch.randn(400, 8, 2) + drift * torch.arange(400.0)[:, None, None]
    batches = [(z, 1 + torch.rand(8) if weighted else None) for z in rows]

    def formula(E, z, w):
        return SPREADS[name](E, z + shift, w)

    assert mean_gradient(formula, shift, batches, memory=2) == pytest.approx([drift] * 2, rel=0.1)
    assert mean_gradient(formula, shift, batches).abs().max() < 0.1 * drift


@pytest.mark.parametrize("name", ["var", "cov"])
@pytest.mark.parametrize("masked", [False, True])
def test_rows_that_are_copies_of_each_other_still_give_the_whole_variance(name, masked):
    """All of the variance lies between the batches. Under the mask, x has a mean of 1/2."""
    x = (2 * torch.randint(2, (1200, 1, 1)) - 1.0).expand(-1, 3, 1)
    w = (
        torch.where(x[..., 0] > 0, 3.0, 1.0) * (torch.rand(1200, 1) < 0.7)
        if masked
        else [None] * 1200
    )
    gain = torch.ones((), requires_grad=True)
    found = mean_gradient(
        lambda E, x, w: SPREADS[name](E, gain * (x + 1), w), gain, list(zip(x, w, strict=True))
    )
    assert found.item() == pytest.approx(1.5 if masked else 2.0, rel=0.15)


def test_scaling_all_learnt_weights_has_no_gradient():
    scale = torch.ones((), requires_grad=True)
    found = mean_gradient(
        lambda E, x: E.var(x, scale.expand(len(x))), scale, list(zip(torch.randn(1200, 2)))
    )
    assert abs(found) < 0.1  # The square of a miss would give 0.5.


def test_a_fixed_memory_gives_the_whole_variance_of_sorted_data():
    x, gain = torch.linspace(-1, 1, 20).view(10, 2), torch.ones((), requires_grad=True)
    found = mean_gradient(lambda E, x: E.var(gain * x), gain, list(zip(x)) * 60, memory=200)
    assert found.item() == pytest.approx(2 * x.var(correction=0).item(), rel=0.05)
