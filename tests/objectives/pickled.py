"""Objectives as a user's program builds them. Run it under a release to save that one's pickles."""

from pathlib import Path

import torch

import torch_composition as tc

SAVED = Path(__file__).parent.parent / "checkpoints"


def pair(h):
    return torch.stack([h, h.cos()], 1)


def with_context(h):
    return tc.Sample(h, context=h)


def deviations(mean, h):
    return h + (h - mean).square()


def terms(y, j):
    return (y - j / 10).square()


def tail(E, h):
    return E.mean((h - E.quantile(h, 0.7)).relu()) + E.logmeanexp(h)


def losses(h, step):
    return (h,)


def grouped(h, step):
    return h, (torch.arange(len(h)) + step) % 3


def labelled(h, step):
    return h, torch.arange(len(h)) % 3 == 0


def transitions(h, step):
    return h, h.cos(), h.roll(1), None, grouped(h, step)[1]


# How to build each, and how to make its arguments.
OBJECTIVES = {
    "MeanVariance": (lambda: tc.MeanVariance(torch.nn.Softplus(), 0.3), losses),
    "MeanStd": (lambda: tc.MeanStd(risk_aversion=0.4), losses),
    "SharpeRatio": (lambda: tc.SharpeRatio(risk_free=0.1), losses),
    "MeanSemideviation": (lambda: tc.MeanSemideviation(None, 0.6, order=3), losses),
    "EntropicRisk": (lambda: tc.EntropicRisk(temperature=2.0), losses),
    "CVaR": (lambda: tc.CVaR(torch.square, 0.3), losses),
    "WorstGroup": (lambda: tc.WorstGroup(num_groups=3, temperature=0.5), grouped),
    "WorstGroup-0": (lambda: tc.WorstGroup(num_groups=3, temperature=0), grouped),
    "PartialAUC": (lambda: tc.PartialAUC(num_samples=12, temperature=2.0, margin=0.5), labelled),
    "BellmanResidual": (lambda: tc.BellmanResidual(torch.tanh, 0.9, 3), transitions),
    "FiniteSumObjective": (lambda: tc.FiniteSumObjective(torch.sin, terms, 5), losses),
    "plain": (lambda: tc.CompositionalObjective(torch.sin, torch.square), losses),
    "layer": (lambda: tc.CompositionalObjective(pair, tc.layers.Max()), losses),
    "nested": (lambda: tc.NestedObjective(with_context, deviations, outer=torch.square), losses),
    "nested layer": (
        lambda: tc.NestedObjective(pair, tc.layers.Hinge(0.3), outer=torch.square),
        losses,
    ),
    "EVaR": (lambda: tc.EVaR(tail_fraction=0.3), losses),
    "SpectralRisk": (lambda: tc.SpectralRisk(None, "power", 3.0), losses),
    "Formula": (lambda: tc.Formula(tail), losses),
}


def missing_from(release):
    return {"EVaR", "SpectralRisk", "Formula"} if release == "0.1.0" else set()


def trained(objective, name):
    """The values of four steps, and the parameters after them."""
    data = torch.arange(96, dtype=torch.float64).square().sin().view(4, 12, 2)
    x, values = torch.ones(2, dtype=torch.float64, requires_grad=True), []
    optimizer = tc.SCGD([x], objective, 0.05, beta=0.3)
    for step, rows in enumerate(data):
        optimizer.zero_grad()
        values.append(objective(*OBJECTIVES[name][1](rows @ x, step), index=torch.arange(12)))
        values[-1].backward()
        optimizer.step()
    return torch.stack(values).detach(), x.detach()


def save():
    names = [name for name in OBJECTIVES if name not in missing_from(tc.__version__)]
    made = {name: OBJECTIVES[name][0]() for name in names}
    for name, objective in made.items():
        trained(objective, name)  # As a model is saved after its training.
    with open(SAVED / f"objectives_{tc.__version__}.pt", "xb") as file:
        torch.save(made, file)


if __name__ == "__main__":
    import pickled  # A pickle must not name the functions above as __main__'s.

    pickled.save()
