"""Long-only portfolio problems, in percent, with an optimum that is certified by duality."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from skfolio.datasets import load_sp500_dataset
from torch import Tensor

import torch_composition as tc

RISK_AVERSION, TEMPERATURE = 0.5, 1.0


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


DATA: dict[str, Callable[[], Tensor]] = {
    "sp500": sp500,
    "5000x500": lambda: synthetic(5_000),
    "50000x500": lambda: synthetic(50_000),
}
RISKS = ("mean-variance", "entropic")


@dataclass
class Problem:
    returns: Tensor
    risk_name: str

    def start(self) -> Tensor:
        return torch.full_like(self.returns[0], 1 / self.returns.shape[1])

    def risk(self, weights: Tensor) -> tc.CompositionalObjective:
        if self.risk_name == "entropic":
            return tc.EntropicRisk(lambda rows: -(rows @ weights), TEMPERATURE)
        return tc.MeanVariance(lambda rows: -(rows @ weights), RISK_AVERSION)

    def of_losses(self, losses: Tensor, correction: int = 0) -> Tensor:
        if self.risk_name == "entropic":
            return TEMPERATURE * ((losses / TEMPERATURE).logsumexp(0) - math.log(len(losses)))
        return losses.mean() + RISK_AVERSION * losses.var(correction=correction)

    def value(self, weights: Tensor) -> float:
        return self.of_losses(-(self.returns @ weights.detach())).item()

    def value_and_gradient(self, weights: Tensor) -> tuple[float, Tensor]:
        weights = weights.detach().requires_grad_()
        value = self.of_losses(-(self.returns @ weights))
        return value.item(), torch.autograd.grad(value, weights)[0]
