"""Mean-variance regression in a plain loop: fit a line whose errors are small and also even.

    python examples/regression.py

The data is curved, so least squares leaves large errors at the ends. Penalising the variance of
the squared error evens them out. Full-batch L-BFGS gives the optimum to compare with.
"""

import torch
from torch import Tensor, nn

import torch_composition as tc

RISK_AVERSION = 3.0
BATCH_SIZE = 32
STEPS = 1000


class Line(nn.Linear):
    def __init__(self) -> None:
        super().__init__(1, 1)

    def squared_errors(self, x: Tensor, target: Tensor) -> Tensor:
        return (self(x)[:, 0] - target).square()


def make_data(size: int = 2000) -> tuple[Tensor, Tensor]:
    x = 2 * torch.rand(size, 1) - 1
    return x, 2 * x[:, 0].relu() ** 3 + 0.05 * torch.randn(size)


def fit_tracked(x: Tensor, target: Tensor) -> Line:
    model = Line()
    risk = tc.MeanVariance(model.squared_errors, risk_aversion=RISK_AVERSION)
    optimizer = tc.SCGD(model.parameters(), risk, lr=0.02, beta=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in torch.randint(len(x), (STEPS, BATCH_SIZE)):
        optimizer.zero_grad()
        risk(x[rows], target[rows]).backward()
        optimizer.step()
        schedule.step()
    return model


def fit_full_batch(x: Tensor, target: Tensor, risk_aversion: float) -> Line:
    """The reference, which doesn't use the library."""
    model = Line()
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        errors = model.squared_errors(x, target)
        value = errors.mean() + risk_aversion * errors.var(correction=0)
        value.backward()
        return value

    optimizer.step(closure)
    return model


def main(seed: int = 0) -> dict[str, float]:
    torch.manual_seed(seed)
    x, target = make_data()
    models = {
        "least squares": fit_full_batch(x, target, risk_aversion=0.0),
        "tracked risk": fit_tracked(x, target),
        "optimum": fit_full_batch(x, target, RISK_AVERSION),
    }
    objectives = {}
    print(f"{'squared error':16}{'mean':>10}{'variance':>10}{'objective':>11}")
    for name, model in models.items():
        errors = model.squared_errors(x, target).detach()
        risk = tc.MeanVariance(model.squared_errors, risk_aversion=RISK_AVERSION)
        objectives[name] = risk.evaluate([(x, target)]).item()
        variance = errors.var(correction=0)
        print(f"{name:16}{errors.mean():10.5f}{variance:10.5f}{objectives[name]:11.5f}")
    return objectives


if __name__ == "__main__":
    main()
