"""Small data sets. Each is the same for every seed; a seed picks the start and the batches."""

from functools import cache

import torch
from racing.problems import sp500
from torch import Tensor

Data = tuple[Tensor, ...]
SIZE = 2048


def _inputs(seed: int) -> Tensor:
    torch.manual_seed(seed)
    return torch.randn(SIZE, 5)


def _heavy(*shape: int) -> Tensor:
    return torch.distributions.StudentT(4.0).sample(torch.Size(shape))


def line(slopes: tuple[float, ...] = (1.0,) * 5) -> Data:
    x = _inputs(0)
    return x, x @ torch.tensor(slopes) + 0.3 * torch.randn(SIZE)


def turned_line() -> Data:
    return line((1.0, -1.0, 1.0, 2.0, 0.0))


def smooth_surface() -> Data:
    """A small network's squared error falls a thousandfold on it."""
    x = _inputs(1)
    surface = 2 * (x[:, 0] - x[:, 1] / 2).tanh() + (x[:, 2] + 0.7 * x[:, 3]).tanh()
    return x, surface + 0.03 * torch.randn(SIZE)


def distant_surface() -> Data:
    """A new network's outputs lie far from these targets."""
    x, target = smooth_surface()
    return x, 3 * target + 5


def creased_surface() -> Data:
    x = _inputs(2)
    return x, (x[:, 0] + x[:, 1]).relu() - x[:, 2].abs() + 0.05 * torch.randn(SIZE)


def skewed_noise() -> Data:
    """The best fit for the worst errors lies well above that for the usual ones."""
    x = _inputs(9)
    return x, (x[:, 0] + x[:, 1]).tanh() + 0.4 * torch.empty(SIZE).exponential_() ** 1.5


def classes_in_groups() -> Data:
    """The smallest group, of 3%, has a boundary of its own."""
    x = _inputs(3)
    group = torch.multinomial(torch.tensor([0.6, 0.27, 0.1, 0.03]), SIZE, replacement=True)
    score = x[:, 0] + 0.4 * group * x[:, 1] + 0.5 * torch.randn(SIZE)
    return x, (score > 0).float(), group


def surface_in_groups() -> Data:
    """Twenty slices of the inputs, from 28% of the samples down to 1.4%."""
    x, target = smooth_surface()
    edges = (1 / torch.arange(1, 21)).cumsum(0)
    return x, target, torch.bucketize(x[:, 0].argsort().argsort() / SIZE, edges[:-1] / edges[-1])


def lines_in_groups(shares: tuple[float, ...] = (0.05, 0.15, 0.8)) -> Data:
    x = _inputs(4)
    group = torch.multinomial(torch.tensor(shares), SIZE, replacement=True)
    return x, x.sum(1) + 0.5 * group * x[:, 0] + 0.2 * (3 - group) * torch.randn(SIZE), group


def lines_in_other_groups() -> Data:
    return lines_in_groups((0.7, 0.28, 0.02))


def noisy_classes() -> Data:
    x = _inputs(5)
    return x, (x[:, 0] * x[:, 1] + x[:, 2] + 0.4 * _heavy(SIZE) > 0).float()


def rare_positives() -> Data:
    x = _inputs(6)
    return x, x[:, 0] + x[:, 1].square() / 2 + 0.7 * torch.randn(SIZE) > 2.2


def transitions(states: int = 20) -> Data:
    torch.manual_seed(7)
    moves, state = torch.rand(states, states).pow(6), torch.randint(states, (SIZE,))
    return state, 2 * torch.rand(states)[state], torch.multinomial(moves[state], 1)[:, 0]


@cache
def daily_returns() -> Data:
    return (sp500(),)


def heavy_returns() -> Data:
    torch.manual_seed(8)
    market = _heavy(2 * SIZE, 1) * torch.linspace(0.2, 1.2, 10)
    return (0.1 * torch.rand(10) + market + _heavy(2 * SIZE, 10) * torch.linspace(1.5, 0.3, 10),)
