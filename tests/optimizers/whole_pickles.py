"""Optimizers that are pickled whole. Run it under a release to save that one's file."""

from functools import partial
from pathlib import Path

import torch

import torch_composition as tc

SAVED = Path(__file__).parent.parent / "checkpoints"
DATA = (torch.arange(48.0, dtype=torch.float64).view(16, 3) * 1.7).sin()


def losses(x, batch):
    return (batch @ x - 1).square()


def pairs(x, batch):
    return torch.stack([losses(x, batch), losses(x, -batch)], 1)


def risk(x):
    return tc.MeanVariance(partial(losses, x), 0.1)


def of_pairs(outer):
    return lambda x: tc.CompositionalObjective(partial(pairs, x), outer)


def adam(estimator):
    return lambda x, o, lr: tc.Tracked(torch.optim.Adam(x, lr), o, 0.3, estimator)


CASES = {
    "SCGD": (risk, partial(tc.SCGD, beta=0.3, momentum=0.5, prox=tc.prox.L1(0.1))),
    "CVaR": (lambda x: tc.CVaR(partial(losses, x), 0.3), partial(tc.SCGD, beta=0.3)),
    "listed": (risk, lambda x, o, lr: tc.SCGD(x, [o], lr, 0.3)),
    "default": (risk, tc.SCGD),
    "perturbed": (risk, partial(tc.SCGD, beta=0.3, perturbation=0.1)),
    "ASCPG": (risk, partial(tc.ASCPG, beta=0.3)),
    **{name: (risk, adam(name)) for name in ("average", "extrapolated", "corrected")},
    "CSAGA": (risk, partial(tc.CSAGA, num_samples=16)),
    "VRSCPG": (risk, partial(tc.VRSCPG, batches=DATA.split(8), snapshot_every=3)),
    "SSD": (of_pairs(tc.layers.Max()), partial(tc.SSD, dual_lr=0.2)),
    "NSSD": (of_pairs(torch.amax), partial(tc.NSSD, dual_lr=0.2, estimate_lr=0.4)),
    "smooth": (risk, tc.NSSD),
}


def train(x, objective, optimizer, steps):
    for step in steps:
        index = (torch.arange(6) + 5 * step) % 16
        optimizer.zero_grad()
        objective(DATA[index], index=index).backward()
        optimizer.step()
    return x.detach().clone(), optimizer.estimate


class Holder:
    """Its risk leads to its optimizer, which a load then meets before the risk is complete."""

    def __init__(self):
        self.x = torch.ones(3, dtype=torch.float64, requires_grad=True)
        self.risk = tc.MeanVariance(self.losses, 0.1)
        self.optimizer = tc.SCGD([self.x], self.risk, 0.05, 0.3)

    def losses(self, batch):
        return losses(self.x, batch)

    def train(self, steps):
        return train(self.x, self.risk, self.optimizer, steps)


def save():
    """For each case: all three objects after 4 steps, and the outcome of another run after 8."""
    kept = {}
    for name, (make_objective, make_optimizer) in CASES.items():
        runs = []
        for steps in (4, 8):
            objective = make_objective(x := torch.ones(3, dtype=torch.float64, requires_grad=True))
            run = x, objective, make_optimizer([x], objective, 0.05)
            runs.append((run, train(*run, range(steps))))
        kept[name] = runs[0][0], runs[1][1]
    (holder := Holder()).train(range(4))
    with open(SAVED / f"optimizers_{tc.__version__}.pt", "xb") as file:
        torch.save((kept, holder.risk, Holder().train(range(8))), file)


if __name__ == "__main__":
    import whole_pickles  # A pickle must not name the functions above as __main__'s.

    whole_pickles.save()
