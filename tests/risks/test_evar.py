"""EVaR against its dual and skfolio, and what it shares with SpectralRisk."""

import copy
import math
from functools import partial

import pytest
import torch
from allocation.methods import RISKS, Problem, shuffled_batches, train
from portfolios import returns
from scipy.optimize import brentq
from skfolio.measures import evar

import torch_composition as tc

both = pytest.mark.parametrize("make", [partial(tc.EVaR, tail_fraction=0.2), tc.SpectralRisk])


def gradient(risk, losses, weights=None):
    losses = losses.clone().requires_grad_()
    return torch.autograd.grad(risk.eval()(tc.Sample(losses, weights=weights)), losses)[0]


def worst_distribution(losses, fraction):
    """The dual: the tilted distribution at a divergence of log(1 / α) from the uniform one."""

    def slack(tilt):
        shares = (tilt * losses).softmax(0)
        return (torch.xlogy(shares, shares * len(losses)).sum() + math.log(fraction)).item()

    return (brentq(slack, 0, 1e3, xtol=1e-14) * losses).softmax(0)


@pytest.mark.parametrize("fraction", [0.01, 0.05, 0.5, 0.99])
def test_the_value_and_gradient_are_those_of_the_dual(fraction):
    losses, risk = -returns().mean(1), tc.EVaR(tail_fraction=fraction)
    shares = worst_distribution(losses, fraction)
    for found in (risk.evaluate([losses]), risk.evaluate(losses.split(1500)), risk.eval()(losses)):
        assert found.item() == pytest.approx((shares @ losses).item(), rel=1e-10)
    assert found.item() == pytest.approx(evar(-losses.numpy(), beta=1 - fraction), rel=1e-6)
    torch.testing.assert_close(gradient(risk, losses), shares, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("losses", "fraction", "shares"),
    [
        ([1, 3, 3, 0], 0.05, [0, 0.5, 0.5, 0]),
        ([1, 3, 2, 0], 0.25, [0, 1, 0, 0]),
        ([0, 0, 0, 0], 0.05, [0.25] * 4),
        ([7], 0.5, [1]),
        ([1, 3, 3, 0], 1, [0.25] * 4),
    ],
)
def test_ties_and_the_ends_of_the_range(losses, fraction, shares):
    losses, shares = torch.tensor([losses, shares], dtype=torch.float64)
    risk = tc.EVaR(tail_fraction=fraction)
    assert risk.evaluate(losses.split(3)).item() == pytest.approx(
        (shares @ losses).item(), abs=1e-12
    )
    torch.testing.assert_close(gradient(risk, losses), shares)


@pytest.mark.parametrize("fraction", [0, -0.1, 1.5, math.nan, "5%"])
def test_a_bad_fraction_is_refused(fraction):
    with pytest.raises((TypeError, ValueError), match="tail_fraction must"):
        tc.EVaR(tail_fraction=fraction)


@pytest.mark.parametrize(
    ("name", "method", "best"),  # From cvxpy, through examples/allocation/exact.py.
    [("evar", "SCGD + sampler", 3.967043), ("spectral", "SCGD", 1.457083)],
)
def test_scgd_reaches_the_optimum_on_real_prices(name, method, best):
    problem = Problem(returns(), name, RISKS[name].default)
    end = train(problem, method, 1e-3, shuffled_batches(len(returns()), 16, 2000)).objective
    assert 0 <= (end - best) / (problem.objective(problem.equal_weights()) - best) <= 0.02


def descend(make, unit=1.0, stop=None, beta="auto", device="cpu", steps=40, weighted=False):
    """A regression's parameters. At step ``stop`` it moves to a new risk and optimizer."""
    generator = torch.Generator().manual_seed(0)
    batches = torch.randn(steps, 8, 4, generator=generator, dtype=torch.float64).to(device)
    x = batches.new_zeros(3).requires_grad_()

    def losses(batch):
        found = unit * (batch[:, 1:] @ x - batch.sum(1)).square()
        return tc.Sample(found, weights=batch[:, 1] > -1) if weighted else found

    def fresh():
        risk = make(losses)
        return risk, tc.SCGD([x], risk, lr=0.01 / unit, beta=beta)

    risk, optimizer = fresh()
    for step, batch in enumerate(batches):
        if step == stop:
            state = copy.deepcopy(optimizer.state_dict())
            risk, optimizer = fresh()
            optimizer.load_state_dict(state)
        optimizer.zero_grad()
        risk(batch).backward()
        optimizer.step()
    return x.detach()


@both
@pytest.mark.parametrize("beta", ["auto", 0.1])
def test_units_and_resuming_change_nothing(make, beta):
    expected = descend(make, beta=beta)
    assert expected.min() > 0.3
    assert torch.equal(descend(make, beta=beta, stop=30), expected)
    for unit in (1e-9, 1e9):
        torch.testing.assert_close(descend(make, unit, beta=beta), expected)


@both
@pytest.mark.parametrize("beta", ["auto", 0.1])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_step_reads_no_value(make, beta, weighted):
    # A meta tensor has no values, so reading one raises.
    descend(make, beta=beta, device="meta", steps=3, weighted=weighted)


@both
def test_a_weight_counts_as_repeats(make):
    losses, counts = torch.randn(30, dtype=torch.float64), torch.randint(4, (30,))
    owners = torch.arange(30).repeat_interleave(counts)
    repeated, risk = losses[owners], make(None)
    losses[counts == 0] = math.nan
    pairs = zip(losses.split(7), counts.split(7), strict=True)
    found = risk.evaluate([tc.Sample(part, weights=weights) for part, weights in pairs])
    torch.testing.assert_close(found, risk.evaluate([repeated]))
    expected = torch.zeros_like(losses).index_add(0, owners, gradient(risk, repeated))
    torch.testing.assert_close(gradient(risk, losses, counts), expected, rtol=1e-4, atol=1e-9)


@both
def test_equal_losses_train_as_their_mean_does(make):
    losses, risk = torch.zeros(4, requires_grad=True), make(None)
    tc.SCGD([losses], risk, lr=1.0)
    risk(losses * 1).backward()
    torch.testing.assert_close(losses.grad, torch.full((4,), 0.25))


# The bias is about β times the mean square of the gradient's weights, which EVaR makes large.
@pytest.mark.parametrize(
    ("make", "beta"), [(partial(tc.EVaR, tail_fraction=0.2), 0.002), (tc.SpectralRisk, 0.02)]
)
def test_the_tracked_gradient_is_that_of_all_the_data(make, beta):
    data = torch.randn(4000, 2, dtype=torch.float64)
    x = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    risk = make(lambda batch: batch @ x).eval()
    exact = torch.autograd.grad(risk(data), x)[0]
    plain = sum(torch.autograd.grad(risk(batch), x)[0] for batch in data[:1000].split(4)) / 250
    optimizer, total = tc.SCGD([x], risk.train(), lr=0.0, beta=beta), 0
    for batch in data.split(4):
        optimizer.zero_grad()
        risk(batch).backward()
        optimizer.step()
        total = total + x.grad / 1000
    assert (total - exact).norm() < 0.05 * exact.norm() < (plain - exact).norm() / 4
    assert optimizer.estimate.shape == risk.inner_mean([data]).shape
