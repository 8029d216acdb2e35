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
def test_rows_that_are_nearly_copies_of_each_other_still_give_the_whole_variance(name, masked):
    """Nearly all of the variance lies between the batches. Under the mask, x has a mean of 1/2."""
    x = 2 * torch.randint(2, (1200, 1, 1)) - 1 + 0.01 * torch.randn(1200, 3, 1)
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


@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.parametrize(("rows", "padding"), [(1, 0), (2, 0), (5, 0), (1, 3), (2, 3)])
def test_a_short_memory_gives_the_gradient_of_a_larger_batch(name, rows, padding):
    """The plain loss on n independent rows has (n − 1) / n of it. Here the memory is 4 to 8."""
    gain, found = torch.ones(200, requires_grad=True), 0
    mask = torch.arange(rows + padding) < rows if padding else None
    for _ in range(4):
        batches = [(z, mask) for z in torch.randn(40, rows + padding, 200)]
        found += mean_gradient(lambda E, z, w: SPREADS[name](E, gain * z, w), gain, batches) / 4
    assert 1 - 1 / (3 * rows) < found.mean() / 2 < 1 - 1 / (9 * rows) + 0.01


def test_canonical_correlations_are_learnt_at_a_large_lr():
    """Two sides share three factors, behind offsets that make a layer's mean move fast."""
    factors = torch.randn(512, 3)
    sides = [factors @ torch.randn(3, 24) + 0.5 * torch.randn(512, 24) + 3 for _ in range(2)]
    towers = torch.nn.ModuleList(torch.nn.Linear(24, 3) for _ in sides)

    def shortfall(E, left, right):
        c = E.cov(torch.cat([towers[0](left), towers[1](right)], 1)) + 1e-3 * torch.eye(6)
        return 3 - (c[:3, :3].inverse() @ c[:3, 3:] @ c[3:, 3:].inverse() @ c[3:, :3]).trace()

    objective = tc.Formula(shortfall)
    optimizer = tc.Tracked(torch.optim.Adam(towers.parameters()), objective)
    for step, index in enumerate(torch.randint(512, (300, 8))):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 300)
        optimizer.zero_grad()
        objective(*(side[index] for side in sides)).backward()
        optimizer.step()
    left, right = (torch.linalg.qr(side - side.mean(0)).Q for side in sides)
    best = 3 - torch.linalg.svdvals(left.T @ right)[:3].square().sum()
    assert objective.evaluate([sides]) < best + 0.05


def test_scaling_all_learnt_weights_has_no_gradient():
    scale = torch.ones((), requires_grad=True)
    found = mean_gradient(
        lambda E, x: E.var(x, scale.expand(len(x))), scale, list(zip(torch.randn(1200, 2)))
    )
    assert abs(found) < 0.1


def test_a_fixed_memory_gives_the_whole_variance_of_sorted_data():
    x, gain = torch.linspace(-1, 1, 20).view(10, 2), torch.ones((), requires_grad=True)
    found = mean_gradient(lambda E, x: E.var(gain * x), gain, list(zip(x)) * 60, memory=200)
    assert found.item() == pytest.approx(2 * x.var(correction=0).item(), rel=0.05)
