"""An objective of your own: least squares whose predictions don't covary with an attribute.

    python examples/custom_objective.py

The objective is ``E (prediction − target)² + λ Cov(prediction, attribute)²``. Write what has to
be averaged in ``inner``, and what is done with the averages in ``outer``. For a linear model the
minimiser has a closed form, against which the result is checked.
"""

import torch
from torch import Tensor, nn

import torch_composition as tc

PENALTY = 10.0
BATCH_SIZE = 16
STEPS = 2000

Data = tuple[Tensor, Tensor, Tensor]


class DecorrelatedRegression(tc.CompositionalObjective):
    def __init__(self, model: nn.Module, penalty: float) -> None:
        super().__init__()
        self.model = model
        self.penalty = penalty

    def inner(self, x: Tensor, target: Tensor, attribute: Tensor) -> Tensor:
        """One row a sample. Nothing here may average over the batch."""
        prediction = self.model(x)[:, 0]
        error = (prediction - target).square()
        return torch.stack([error, prediction * attribute, prediction, attribute], dim=1)

    def outer(self, y: Tensor) -> Tensor:
        """``y`` stands for the mean of those rows over the whole data set."""
        error, product, prediction, attribute = y
        return error + self.penalty * (product - prediction * attribute).square()


def make_data(size: int = 2000) -> Data:
    """The first feature gives the attribute away, and the target depends on it."""
    attribute = torch.randint(2, (size,)).float()
    x = torch.randn(size, 3)
    x[:, 0] += 2 * attribute - 1
    return x, x @ torch.tensor([1.0, -2.0, 0.5]) + 0.1 * torch.randn(size), attribute


def fit(data: Data, tracked: bool) -> Tensor:
    x, target, attribute = data
    model = nn.Linear(x.shape[1], 1, bias=False)
    objective = DecorrelatedRegression(model, PENALTY)
    optimizer: torch.optim.Optimizer
    if tracked:
        optimizer = tc.SCGD(model.parameters(), objective, lr=0.005, beta=0.03)
    else:
        optimizer = torch.optim.SGD(model.parameters(), lr=0.005)
        objective.eval()  # Each minibatch's own mean goes into outer.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in torch.randint(len(x), (STEPS, BATCH_SIZE)):
        optimizer.zero_grad()
        objective(x[rows], target[rows], attribute[rows]).backward()
        optimizer.step()
        schedule.step()
    return model.weight.detach()[0]


def closed_form(data: Data) -> Tensor:
    """With ``c = Cov(x, attribute)``, solves ``(E xxᵀ + λ ccᵀ) w = E x target``."""
    x, target, attribute = data
    covariance = x.T @ (attribute - attribute.mean()) / len(x)
    curvature = x.T @ x / len(x) + PENALTY * covariance.outer(covariance)
    return torch.linalg.solve(curvature, x.T @ target / len(x))


def main(seed: int = 0) -> dict[str, float]:
    torch.manual_seed(seed)
    data = make_data()
    exact = closed_form(data)
    results = {
        "closed form": exact,
        "tracked": fit(data, tracked=True),
        "minibatch": fit(data, tracked=False),
    }
    distances = {name: (weights - exact).norm().item() for name, weights in results.items()}
    print(f"{'':12}{'weights':>24}{'distance':>10}")
    for name, weights in results.items():
        print(f"{name:12}{''.join(f'{w:8.3f}' for w in weights)}{distances[name]:10.3f}")
    return distances


if __name__ == "__main__":
    main()
