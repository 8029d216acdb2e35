"""Long-only portfolio problems, with returns in percent."""

from dataclasses import dataclass

import numpy as np
import torch
from skfolio.datasets import load_sp500_dataset
from torch import Tensor

from .risks import Array, CVaR, Entropic, MeanVariance, Risk

RISKS: dict[str, Risk] = {
    "mean-variance": MeanVariance(0.5),
    "mild-entropic": Entropic(2.0),
    "entropic": Entropic(1.0),
    "cvar": CVaR(0.05),
}
FREEDOM = 5  # Student's t then has a kurtosis of 9, near that of daily stock returns.


@dataclass(frozen=True)
class Problem:
    """The rows are in random order, so that a slice of them is a random batch."""

    returns: Array
    risk: Risk

    def start(self) -> Array:
        return np.full(self.returns.shape[1], 1 / self.returns.shape[1])


def sp500() -> Tensor:
    return torch.tensor(load_sp500_dataset().pct_change().dropna().to_numpy() * 100)


def synthetic(rows: int, assets: int = 500) -> Tensor:
    """A market factor, nine more factors, and noise of each asset's own size, all normal."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    loadings = 0.3 * normal(10, assets)
    loadings[0] += 1
    means, sizes = 0.05 + 0.03 * normal(assets), 1.5 * (0.3 * normal(assets)).exp()
    return (normal(rows, assets) * sizes).addmm_(normal(rows, 10), loadings).add_(means)


def heavy_tailed(rows: int, assets: int = 200) -> Array:
    """The same factor model with a random scale for each scenario: a multivariate t, in float32.

    A smaller set is the start of a larger one.
    """
    model, noise, factors, scales = np.random.default_rng(0).spawn(4)
    loadings = 0.3 * model.standard_normal((10, assets))
    loadings[0] += 1
    means = 0.05 + 0.03 * model.standard_normal(assets)
    sizes = 1.5 * np.exp(0.3 * model.standard_normal(assets))
    returns = np.empty((rows, assets), np.float32)
    for block in np.split(returns, range(2048, rows, 2048)):
        noise.standard_normal(dtype=np.float32, out=block)
        block *= sizes
        block += factors.standard_normal((len(block), 10)) @ loadings
        block *= np.sqrt((FREEDOM - 2) / scales.chisquare(FREEDOM, (len(block), 1)))
        block += means
    return returns
