"""Estimate a large-deviation rate function from samples, and compare it with its closed form.

``I(a) = max_θ θ a − log E exp(θ X)`` is the rate at which the chance that a long mean of ``X``
exceeds ``a`` falls. The logarithm of an expectation makes it compositional. See section 4.5 of
Wang, Fang and Liu, "Stochastic Compositional Gradient Descent: Algorithms for Minimizing Nonlinear
Functions of Expected Values".
"""

import torch
from torch import Tensor

import torch_composition as tc

CHANCE = 0.3  # X is a coin flip with this chance of a 1.


def flips(count: int) -> Tensor:
    return (torch.rand(count, 1) < CHANCE).double()


def closed_form(levels: Tensor) -> Tensor:
    return levels * (levels / CHANCE).log() + (1 - levels) * ((1 - levels) / (1 - CHANCE)).log()


def estimate(levels: Tensor, beta: float = 0.02, steps: int = 3000, batch_size: int = 4) -> Tensor:
    """``I`` at each level. ``beta=1`` is plain SGD on the minibatch."""
    tilt = torch.zeros_like(levels, requires_grad=True)
    objective = tc.CompositionalObjective(
        inner=lambda x: tc.Sample(tilt * (x - levels), log=True),  # So y is log E exp(θ (X − a)).
        outer=lambda y: y.sum(),
    )
    optimizer = tc.SCGD([tilt], objective, lr=0.1, beta=beta)
    scheduler = tc.schedules.PowerLaw(optimizer, lr_power=1, delay=100)
    for _ in range(steps):
        optimizer.zero_grad()
        objective(flips(batch_size)).backward()
        optimizer.step()
        scheduler.step()
    return -torch.as_tensor(objective.inner_mean(flips(100_000) for _ in range(10)))


def main() -> None:
    torch.manual_seed(0)
    levels = torch.tensor([0.4, 0.5, 0.6, 0.7, 0.8], dtype=torch.float64)
    columns = levels, closed_form(levels), estimate(levels), estimate(levels, beta=1.0)
    print(f"{'level':>12}{'closed form':>12}{'SCGD':>12}{'plain SGD':>12}")
    for row in torch.stack(columns, 1):
        print("".join(f"{value:12.4f}" for value in row))


if __name__ == "__main__":
    main()
