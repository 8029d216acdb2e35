"""Exact mean gradients at frozen parameters, where every batch is one of two, by a fair coin."""

import itertools
import math
from types import SimpleNamespace

import torch

import torch_composition as tc

GENERATOR = torch.Generator().manual_seed(5)
CENTRE, SPREAD = torch.randn(2, 6, 4, dtype=torch.float64, generator=GENERATOR)
# They are close, as the claim is to second order in the batches' scatter.
BATCHES = CENTRE + 0.1 * SPREAD, CENTRE - 0.1 * SPREAD
START = torch.tensor([0.5, -0.3, 0.8], dtype=torch.float64)


def _mean(values, weights=None):
    return values.mean(0) if weights is None else weights @ values / weights.sum()


def _cov(values, weights=None):
    return torch.cov(values.T, correction=0, aweights=weights)


def _by(values, groups, count):
    return torch.stack([values[groups == k].mean(0) for k in range(count)])


PLAIN = SimpleNamespace(
    mean=_mean,
    batch_mean=_mean,
    logmeanexp=lambda values, weights=None: _mean(values.exp(), weights).log(),
    var=lambda values: values.var(0, correction=0),
    cov=_cov,
    mean_by=_by,
    mean_given=lambda values, keys, count, log=False: (
        _by(values.exp(), keys, count).log() if log else _by(values, keys, count)
    )[keys],
)

# Each takes three values a row, a weight a row, and one of two groups.
STATISTICS = {
    "mean": lambda E, h, w, k: E.mean(h),
    "weights": lambda E, h, w, k: E.mean(h, w),
    "groups": lambda E, h, w, k: E.mean_by(h, k, 2),
    "keys": lambda E, h, w, k: E.batch_mean(E.mean_given(h, k, 2).square()),
    "log-mean": lambda E, h, w, k: E.logmeanexp(h),
    "weighted log-mean": lambda E, h, w, k: E.logmeanexp(h, w),
    "keyed log-mean": lambda E, h, w, k: E.batch_mean(E.mean_given(h, k, 2, log=True).square()),
    "variance": lambda E, h, w, k: E.var(h),
    "covariance": lambda E, h, w, k: E.cov(h),
    "weighted covariance": lambda E, h, w, k: E.cov(h, weights=w),
}


def loss(name, x, E, rows):
    found = STATISTICS[name](E, rows[:, :3] * x, rows[:, 3].exp(), torch.arange(len(rows)) % 2)
    return found.sum() if name.startswith("key") else (found.square() + found.exp()).sum()


def plain_gradient(name, count):
    """The plain loss's mean gradient, on ``count`` batches that are joined."""
    x = START.clone().requires_grad_()
    for heads in range(count + 1):
        rows = torch.cat([BATCHES[i < heads] for i in range(count)])
        (loss(name, x, PLAIN, rows) * math.comb(count, heads) / 2**count).backward()
    return x.grad


def bias(name, gradient):
    x = START.clone().requires_grad_()
    return gradient - torch.autograd.grad(loss(name, x, PLAIN, torch.cat(BATCHES)), x)[0]


def mismatch(name, gradient, expected):
    """As a share of the bias of ``expected``."""
    return ((gradient - expected).norm() / bias(name, expected).norm()).item()


def de_bruijn(symbols, order):
    """A cycle that holds every run of ``order`` symbols once, so every recent past."""
    cycle, seen = [0] * order, {(0,) * order}
    while len(seen) < symbols**order:
        runs = ((*cycle[1 - order :], symbol) for symbol in reversed(range(symbols)))
        seen.add(run := next(run for run in runs if run not in seen))
        cycle.append(run[-1])
    return cycle[: symbols**order]


def mean_gradient(name, order, calls=1, rows=slice(None), **options):
    """Over every past of ``order`` steps, each of ``calls`` micro-batches."""
    x = START.clone().requires_grad_()
    objective = tc.Formula(lambda E, rows: loss(name, x, E, rows))
    objective.shared_samples = False  # Or the slope in a key's mean would be averaged as well.
    optimizer = tc.Tracked(torch.optim.SGD([x], lr=0.0), objective, **options)
    steps = list(itertools.product(BATCHES, repeat=calls))
    cycle, gradients = de_bruijn(len(steps), order), []
    for number in range(-24, len(cycle)):  # By then the start is forgotten.
        optimizer.zero_grad()
        for batch in steps[cycle[number % len(cycle)]]:
            (objective(batch[rows]) / calls).backward()
        gradients.append(x.grad)
        optimizer.step()
    return torch.stack(gradients[-len(cycle) :]).mean(0)
