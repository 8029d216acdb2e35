"""The problems. Those that are held out played no part in the choice of the automatic rule."""

# ruff: noqa: E501  (One problem a line reads as a table.)

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import torch_composition as tc

from . import data
from .data import Data


def network(activation: Callable[[], nn.Module] = nn.Tanh) -> nn.Module:
    return nn.Sequential(nn.Linear(5, 16), activation(), nn.Linear(16, 1))


def linear() -> nn.Module:
    return nn.Linear(5, 1)


class Portfolio(nn.Module):
    """On the simplex by projection, or through a softmax."""

    def __init__(self, assets: int, projected: bool) -> None:
        super().__init__()
        self.projected = projected
        dtype = torch.float64 if projected else torch.float32
        self.weights = nn.Parameter(torch.full((assets,), 1 / assets, dtype=dtype))

    def forward(self, returns: Tensor) -> Tensor:
        return -returns @ (self.weights if self.projected else self.weights.softmax(0))


def squared(model: nn.Module, x: Tensor, target: Tensor) -> Tensor:
    return (model(x)[:, 0] - target).square()


def absolute(model: nn.Module, x: Tensor, target: Tensor) -> Tensor:
    return functional.smooth_l1_loss(model(x)[:, 0], target, reduction="none", beta=0.1)


def logistic(model: nn.Module, x: Tensor, label: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(model(x)[:, 0], label, reduction="none")


def score(model: nn.Module, x: Tensor) -> Tensor:
    return model(x)[:, 0].sigmoid()


def output(model: nn.Module, x: Tensor) -> Tensor:
    return model(x)


@dataclass(frozen=True)
class Problem:
    name: str
    risk: Callable[..., Any]  # Takes the loss function.
    model: Callable[[], nn.Module]
    loss: Callable[..., Tensor]
    data: Callable[[], Data]
    optimizer: str
    batch_size: int
    steps: int = 1500
    decays: bool = True  # Whether lr falls linearly to zero.
    outlier: float = 0.0  # Added to one target, once, half-way through.
    later_data: Callable[[], Data] | None = None  # Takes over half-way through, and is scored.
    held_out: bool = False


def entropic(temperature: float) -> Any:
    return partial(tc.EntropicRisk, temperature=temperature)


def cvar(tail_fraction: float) -> Any:
    return partial(tc.CVaR, tail_fraction=tail_fraction)


def worst_of(groups: int) -> Any:
    return partial(tc.WorstGroup, num_groups=groups)


BELLMAN = partial(tc.BellmanResidual, discount=0.8, num_states=20)
PARTIAL_AUC = partial(tc.PartialAUC, num_samples=data.SIZE, temperature=0.1)
LINE = linear, squared, data.line
SURFACE = network, squared, data.smooth_surface
SP500 = partial(Portfolio, 20, projected=True), output, data.daily_returns
HEAVY = partial(Portfolio, 10, projected=False), output, data.heavy_returns
RELU = partial(network, nn.ReLU)
TABLE = partial(nn.Embedding, 20, 1)

# fmt: off
PROBLEMS = [
    Problem("Entropic, the README's loop", entropic(1.0), *LINE, "SGD", 8, 256, decays=False),
    Problem("CVaR, line, constant lr", cvar(0.05), *LINE, "Adam", 64, decays=False),
    Problem("Entropic, network, falling", entropic(0.01), *SURFACE, "Adam", 8),
    Problem("CVaR, network, falling", cvar(0.05), *SURFACE, "Adam", 8),
    Problem("MeanStd, network, constant lr", tc.MeanStd, *SURFACE, "Adam", 64, decays=False),
    Problem("Entropic, line, outlier", entropic(1.0), *LINE, "SGD", 8, outlier=8.0),
    Problem("CVaR, line, shift", cvar(0.1), *LINE, "Adam", 64, later_data=data.turned_line),
    Problem("Entropic, S&P 500", entropic(1.0), *SP500, "SGD", 8, 4000),
    Problem("Sharpe, S&P 500", tc.SharpeRatio, *SP500, "SGD", 8),
    Problem("WorstGroup, network", worst_of(4), network, logistic, data.classes_in_groups, "Adam", 8),
    Problem("Bellman, table", BELLMAN, TABLE, output, data.transitions, "SGD", 8),
    Problem("PartialAUC, network", PARTIAL_AUC, network, score, data.rare_positives, "Adam", 64),
    Problem("MeanVariance, network, falling", tc.MeanVariance, RELU, squared, data.creased_surface, "SGD", 64, held_out=True),
    Problem("Semideviation, heavy tails", tc.MeanSemideviation, *HEAVY, "Adam", 8, held_out=True),
    Problem("Entropic, heavy tails", entropic(2.0), *HEAVY, "Adam", 64, held_out=True),
    Problem("CVaR, network, outlier", cvar(0.02), RELU, absolute, data.creased_surface, "SGD", 8, outlier=100.0),
    Problem("WorstGroup, line, shift", worst_of(3), linear, squared, data.lines_in_groups, "SGD", 64, later_data=data.lines_in_other_groups, held_out=True),
    Problem("Entropic, noisy classes", entropic(0.5), RELU, logistic, data.noisy_classes, "Adam", 64),
    Problem("CVaR, network, creased", cvar(0.1), network, squared, data.creased_surface, "Adam", 8, held_out=True),
    Problem("CVaR, network, skewed noise", cvar(0.02), RELU, squared, data.skewed_noise, "Adam", 8, held_out=True),
    Problem("EVaR, network, falling", partial(tc.EVaR, tail_fraction=0.1), RELU, absolute, data.smooth_surface, "Adam", 8),
    Problem("Spectral, heavy tails", partial(tc.SpectralRisk, risk_aversion=20.0), *HEAVY, "SGD", 8, held_out=True),
    Problem("WorstGroup, network, falling", partial(worst_of(20), temperature=0.01), network, squared, data.surface_in_groups, "Adam", 64, held_out=True),
    Problem("Entropic, network, far start", entropic(1.0), network, squared, data.distant_surface, "Adam", 8),
]
# fmt: on
