"""Formulas on networks. Those that are held out played no part in the choice of the rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

from torch_composition import Expectation

from .data import SIZE, Data


@cache
def digits() -> Data:
    return (torch.tensor(load_digits().data, dtype=torch.float32) / 16,)


@cache
def mixed_features() -> Data:
    torch.manual_seed(20)
    return (torch.randn(SIZE, 20) @ torch.randn(20, 20) / 4,)


@cache
def rare_classes() -> Data:
    """Four labels, on 2 to 12% of the samples."""
    torch.manual_seed(21)
    x = torch.randn(SIZE, 10)
    scores = (
        (x @ torch.randn(10, 4) / 2).tanh() + 0.3 * x[:, :4].square() + 0.2 * torch.randn(SIZE, 4)
    )
    levels = scores.quantile(torch.tensor([0.98, 0.96, 0.93, 0.88]), 0).diagonal()
    return x, (scores > levels).float()


@cache
def spots() -> Data:
    """A third of the images hold one faint spot, of a radius from 1 to 3 pixels."""
    torch.manual_seed(22)
    centre, radius = 2 + 8 * torch.rand(2, 512, 1, 1, 1), 1 + 2 * torch.rand(512, 1, 1, 1) ** 3
    axis = torch.arange(12.0)
    inside = torch.hypot(axis[:, None] - centre[0], axis - centre[1]) < radius
    mask = (inside & (torch.rand(512, 1, 1, 1) < 1 / 3)).float()
    return mask + 0.7 * torch.randn_like(mask), mask


@cache
def survival() -> Data:
    """Times in ten bins, a third of them censored."""
    torch.manual_seed(23)
    x = torch.randn(SIZE, 10)
    hazard = (1.5 * x[:, 0] + x[:, 1].abs() - (x[:, 2] * x[:, 3]).tanh()).exp()
    order = (torch.empty(SIZE).exponential_() / hazard).argsort().argsort()
    return x, order * 10 // SIZE, (torch.rand(SIZE) > 1 / 3).float()


@cache
def confounded() -> Data:
    """A target, and three attributes that the prediction should not follow."""
    torch.manual_seed(24)
    x = torch.randn(SIZE, 10)
    target = x[:, :5].sum(1).tanh() + x[:, 5] * x[:, 6] / 2 + 0.3 * torch.randn(SIZE)
    return x, target, x[:, :3] + torch.randn(SIZE, 3)


def mlp(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 48), nn.LayerNorm(48), nn.ReLU(), nn.Linear(48, outputs))


def segmenter() -> nn.Module:
    return nn.Sequential(nn.Conv2d(1, 6, 3, padding=1), nn.ReLU(), nn.Conv2d(6, 1, 3, padding=1))


def two_towers() -> nn.Module:
    return nn.ModuleList([mlp(32, 6), mlp(32, 6)])


def views(model: nn.Module, x: Tensor) -> Tensor:
    x = x.expand(2, *x.shape)
    return model(x * (torch.rand(x.shape) > 0.1) + 0.05 * torch.randn(x.shape))


def off_diagonal(matrix: Tensor) -> Tensor:
    return matrix.square().sum() - matrix.diagonal().square().sum()


def barlow_twins(model: nn.Module, E: Expectation, x: Tensor) -> Tensor:
    c = E.corr(*views(model, x))
    return (1 - c.diagonal()).square().sum() + 0.05 * off_diagonal(c)


def vicreg(model: nn.Module, E: Expectation, x: Tensor) -> Tensor:
    a, b = views(model, x)
    c = E.cov(a)
    spread = (1 - (c.diagonal() + 1e-4).sqrt()).relu().mean()
    return 25 * (E.mean((a - b).square().mean(1)) + spread) + 2 * off_diagonal(c) / len(c)


def raw_correlations(model: nn.Module, E: Expectation, x: Tensor) -> Tensor:
    a, b = model(x + 0.3 * torch.randn(2, *x.shape))
    m = E.mean(torch.stack([a, b, a * a, b * b], 1))
    spread = ((m[2:] - m[:2] ** 2).relu() + 1e-4).sqrt()
    c = (E.mean(a[:, :, None] * b[:, None]) - m[0].outer(m[1])) / spread[0].outer(spread[1])
    return (c - torch.eye(len(c))).square().sum()


def dice(model: nn.Module, E: Expectation, x: Tensor, mask: Tensor) -> Tensor:
    p = model(x).sigmoid()
    return 1 - 2 * E.mean(p * mask, dim=None) / (E.mean(p + mask, dim=None) + 1e-6)


def macro_f1(model: nn.Module, E: Expectation, x: Tensor, labels: Tensor) -> Tensor:
    p = model(x).sigmoid()
    return 1 - (2 * E.mean(p * labels) / (E.mean(p + labels) + 1e-6)).mean()


def balanced_experts(model: nn.Module, E: Expectation, x: Tensor) -> Tensor:
    """Sixteen experts, each a constant image, and a penalty on their uneven use."""
    p = model(x).softmax(1)
    errors = torch.cdist(x, digits()[0][:16]).square()
    return E.mean((p * errors).sum(1)) + 2 * (16 * E.mean(p).square().sum() - 1)


def clustering(model: nn.Module, E: Expectation, x: Tensor) -> Tensor:
    """Confident clusters, whose sizes have a high entropy."""
    a, b = views(model, x).log_softmax(2)
    sizes = E.mean(a.exp()) + 1e-8
    return E.mean(-(a.exp() * b).sum(1)) + 2 * (sizes * (len(sizes) * sizes).log()).sum()


def cox(model: nn.Module, E: Expectation, x: Tensor, time: Tensor, event: Tensor) -> Tensor:
    score, bins = model(x), torch.arange(10)
    at_risk = E.logmeanexp(score.expand(-1, 10), time[:, None] >= bins)
    return E.mean(event[:, None] * (time[:, None] == bins)) @ at_risk - E.mean(event * score[:, 0])


def canonical_correlation(towers: nn.ModuleList, E: Expectation, x: Tensor) -> Tensor:
    c = E.cov(torch.cat([towers[0](x[:, :32]), towers[1](x[:, 32:])], 1)) + 1e-3 * torch.eye(12)
    left, right = torch.linalg.solve(c[:6, :6], c[:6, 6:]), torch.linalg.solve(c[6:, 6:], c[6:, :6])
    return 6 - (left @ right).trace()


def information_bound(towers: nn.ModuleList, E: Expectation, x: Tensor) -> Tensor:
    """Donsker and Varadhan's, between an image's halves, with each one's neighbour as negative."""
    top, bottom = towers[0](x[:, :32]), towers[1](x[:, 32:])
    joint, apart = (5 * ((top * b).sum(1) / 5).tanh() for b in (bottom, bottom.roll(1, 0)))
    return E.logmeanexp(apart) - E.mean(joint)


def decorrelated(model: nn.Module, E: Expectation, x: Tensor, y: Tensor, hidden: Tensor) -> Tensor:
    p = model(x)[:, 0]
    return (
        E.mean(functional.mse_loss(p, y, reduction="none")) + 10 * E.cov(p, hidden).square().sum()
    )


def concordance(model: nn.Module, E: Expectation, x: Tensor, y: Tensor, _: Tensor) -> Tensor:
    p = model(x)[:, 0]
    return 1 - 2 * E.cov(p, y) / (E.var(p) + E.var(y) + E.mean(p - y).square() + 1e-6)


def coding_rate(model: nn.Module, E: Expectation, x: Tensor) -> Tensor:
    """Two views agree, and their unit embeddings fill as much volume as they can."""
    a, b = functional.normalize(views(model, x), dim=2)
    volume = (torch.eye(16) + 32 * E.cov(a)).logdet() / 2
    return 10 + 5 * E.batch_mean((a - b).square().sum(1)) - volume


@dataclass(frozen=True)
class Task:
    name: str
    formula: Callable[..., Tensor]  # Takes the model, E and the batch.
    model: Callable[[], nn.Module]
    data: Callable[[], Data]
    batch_size: int
    held_out: bool = False
    optimizer: str = "Adam"


TASKS = [
    Task("Barlow Twins", barlow_twins, partial(mlp, 64, 24), digits, 8),
    Task("VICReg", vicreg, partial(mlp, 64, 24), digits, 8),
    Task("Correlations from raw means", raw_correlations, partial(mlp, 20, 10), mixed_features, 4),
    Task("Dice, small spots", dice, segmenter, spots, 2),
    Task("Macro F1, rare classes", macro_f1, partial(mlp, 10, 4), rare_classes, 8),
    Task("Load balancing", balanced_experts, partial(mlp, 64, 16), digits, 8),
    Task("Clustering entropy", clustering, partial(mlp, 64, 10), digits, 8),
    Task("Cox", cox, partial(mlp, 10, 1), survival, 4),
    Task("Canonical correlation", canonical_correlation, two_towers, digits, 16),
    Task("Mutual information", information_bound, two_towers, digits, 8, held_out=True),
    Task("Covariance penalty", decorrelated, partial(mlp, 10, 1), confounded, 8, held_out=True),
    Task("Concordance", concordance, partial(mlp, 10, 1), confounded, 2, held_out=True),
    Task("Coding rate", coding_rate, partial(mlp, 64, 16), digits, 8, held_out=True),
]
