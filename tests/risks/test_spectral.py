"""SpectralRisk against sorted sums and skfolio. test_evar.py has what the two risks share."""

import math

import pytest
import torch
from portfolios import returns
from registry import Largest
from skfolio.measures import cvar

import torch_composition as tc

# Each with its integral from 0.
SPECTRA = {
    "default": ({}, lambda u: (10 * u).expm1()),
    "steep": ({"risk_aversion": 500}, lambda u: (500 * (u - 1)).exp()),
    "flat": ({"risk_aversion": 0}, lambda u: u),
    "power": ({"spectrum": "power", "risk_aversion": 0.5}, lambda u: u**1.5),
    "float32": ({"spectrum": lambda u: u.float().sin()}, lambda u: 1 - u.cos()),
    "jump": ({"spectrum": lambda u: 1 + 9 * (u > 0.9)}, lambda u: u + 9 * (u - 0.9).relu()),
    "unbounded": ({"spectrum": lambda u: (1 - u) ** -0.5}, lambda u: 1 - (1 - u).sqrt()),
}


def shares_of(integral, size):
    areas = integral(torch.arange(size + 1, dtype=torch.float64) / size)
    return areas.diff() / areas[-1]


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("size", [1, 7, 8312])
def test_the_value_is_the_weighted_sum_of_sorted_losses(name, size):
    options, integral = SPECTRA[name]
    losses, risk = -returns().mean(1)[:size], tc.SpectralRisk(**options)
    expected = (shares_of(integral, size) @ losses.sort().values).item()
    whole = risk.evaluate([losses]).item()
    assert whole == pytest.approx(expected, abs=1e-6 * (losses.max() - losses.min()).item() + 1e-12)
    assert risk.evaluate(losses.split(size // 5 + 1)).item() == pytest.approx(whole, abs=1e-11)
    assert risk.eval()(losses).item() == pytest.approx(whole, abs=1e-11)


def test_a_step_is_skfolios_cvar():
    gains = returns().mean(1)
    found = tc.SpectralRisk(spectrum=lambda u: u > 0.95).evaluate([-gains]).item()
    assert found == pytest.approx(cvar(gains.numpy(), beta=0.95), rel=1e-5)


@pytest.mark.parametrize("name", SPECTRA)
def test_tied_losses_share_their_gradient(name):
    options, integral = SPECTRA[name]
    losses = torch.tensor([5.0, 1, 5, 2, 2, 2, 0], dtype=torch.float64, requires_grad=True)
    tc.SpectralRisk(**options).eval()(losses).backward()
    shares = shares_of(integral, 7)
    top, middle = shares[5:].mean(), shares[2:5].mean()
    expected = torch.stack([top, shares[1], top, middle, middle, middle, shares[0]])
    torch.testing.assert_close(losses.grad, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spectrum": "wang"}, "spectrum is 'wang'"),
        ({"spectrum": [0.2, 0.8]}, "must be callable"),
        ({"spectrum": lambda u: 1 - u}, "must not decrease"),
        ({"spectrum": lambda u: u * (u < 0.9)}, "after u = 0.89"),
        ({"spectrum": lambda u: u - 0.5}, "non-negative"),
        ({"spectrum": lambda u: 0 * u}, "only zeros"),
        ({"spectrum": lambda u: u * math.nan}, "finite"),
        ({"spectrum": lambda u: u.sum()}, "for each level"),
        ({"spectrum": math.exp}, "for each level"),
        ({"spectrum": torch.exp, "risk_aversion": 1}, "for a named spectrum"),
        ({"risk_aversion": -1}, "risk_aversion must"),
    ],
)
def test_a_bad_spectrum_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tc.SpectralRisk(**options)


def test_the_risk_aversion_can_be_annealed():
    losses, risk = torch.randn(8, requires_grad=True), tc.SpectralRisk(risk_aversion=0)
    optimizer = tc.SCGD([losses], risk, lr=0.0)
    for risk.risk_aversion in (0.0, 1e-3, 1.01e-3, 3.0):
        optimizer.zero_grad()
        risk(losses * 1).backward()
        optimizer.step()
    assert risk.evaluate([losses]) == tc.SpectralRisk(risk_aversion=3).evaluate([losses])


def test_the_exact_value_holds_no_table_of_samples_by_levels():
    risk, losses = tc.SpectralRisk(), torch.randn(20_000)
    with Largest() as largest:
        risk.evaluate(losses.split(5_000))
        risk.eval()(losses)
    assert len(losses) <= largest.numel <= 2 * len(losses)
