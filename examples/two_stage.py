"""A two-stage decision, ``min_x E_v min_u E_w cost(x, v, u, w)``, checked against cvxpy.

A depot's site ``x`` is chosen first. Then a customer ``v`` calls, and a route ``u`` is picked,
before the traffic ``w`` is known. Minimising over routes sample by sample would plan for a driver
who foresees the traffic, so each customer's expected costs are tracked. See section 4.3 of Wang,
Fang and Liu, "Stochastic Compositional Gradient Descent: Algorithms for Minimizing Nonlinear
Functions of Expected Values".
"""

import sys
from itertools import product

try:
    import cvxpy as cp
    import torch
    from torch import Tensor

    import torch_composition as tc
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

# For each customer and route: where the route starts, and its toll.
ENTRANCES = torch.tensor(
    [[[0.0, 2.0], [2.0, 3.0]], [[3.0, 0.0], [1.0, -1.0]], [[-1.0, 0.0], [3.0, 2.0]]]
)
TOLLS = torch.tensor([[0.0, 1.0], [0.0, 4.0], [1.0, 3.0]])
CUSTOMERS, ROUTES = TOLLS.shape


def draw(count: int) -> tuple[Tensor, Tensor]:
    """Customers, and for each route a traffic factor with mean 1."""
    return torch.randint(CUSTOMERS, (count,)), 2 * torch.rand(count, ROUTES)


def solve_by_sampling(beta: float = 0.02, steps: int = 2000, batch_size: int = 4) -> Tensor:
    """The depot's site. ``beta=1`` is plain SGD on the minibatch."""
    # The minimum over routes makes local minima, so several starts share the run.
    depots = torch.tensor([[-1.0, -1.0], [-1.0, 3.0], [3.0, -1.0], [3.0, 3.0]], requires_grad=True)

    def route_costs(customer: Tensor, traffic: Tensor) -> tc.Sample:
        distances = (depots - ENTRANCES[customer, :, None]).square().sum(-1)
        costs = traffic[..., None] * distances + TOLLS[customer, :, None]
        return tc.Sample(costs, keys=customer)  # (batch, routes, depots)

    objective = tc.CompositionalObjective(
        inner=route_costs, outer=lambda y: y.amin(1).mean(0).sum(), num_keys=CUSTOMERS
    )
    optimizer = tc.SCGD([depots], objective, lr=0.05, beta=beta)
    scheduler = tc.schedules.PowerLaw(optimizer, lr_power=1, delay=20)
    for _ in range(steps):
        optimizer.zero_grad()
        objective(*draw(batch_size)).backward()
        optimizer.step()
        scheduler.step()
    expected_costs = torch.as_tensor(objective.inner_mean([draw(10_000)]))
    return depots.detach()[expected_costs.amin(1).mean(0).argmin()]


def solve_exactly() -> Tensor:
    """The problem is convex for each choice of routes, so try them all."""
    solutions = []
    for routes in product(range(ROUTES), repeat=CUSTOMERS):
        depot = cp.Variable(2)
        cost = sum(
            cp.sum_squares(depot - ENTRANCES[customer, route].numpy())
            + TOLLS[customer, route].item()
            for customer, route in enumerate(routes)
        )
        solutions.append((cp.Problem(cp.Minimize(cost)).solve(), depot.value))
    return torch.tensor(min(solutions, key=lambda solution: solution[0])[1]).float()


def main() -> None:
    torch.manual_seed(0)
    sites = {
        "cvxpy": solve_exactly(),
        "SCGD": solve_by_sampling(),
        "plain SGD": solve_by_sampling(beta=1.0),
    }
    for name, (east, north) in sites.items():
        print(f"{name:>10}: depot at ({east:.3f}, {north:.3f})")


if __name__ == "__main__":
    main()
