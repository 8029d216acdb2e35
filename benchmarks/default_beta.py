"""Which constant beta serves several problems best, each with its own best lr?

Every run of a problem is one row of a single parameter. The outer function weights each run by
its learning rate, so one SCGD with lr = 1 trains them all.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

try:
    import torch
    from racing import problems as portfolios
    from racing.solvers import certified_optimum
    from torch import Tensor

    import torch_composition as tc
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

BETAS = (0.003, 0.01, 0.02, 0.03, 0.1, 1.0)
RATES = 10 ** torch.arange(-6, 0.1, 0.25, dtype=torch.float64)
SEEDS = 4


@dataclass
class Problem:
    data: Tensor
    start: Tensor
    inner: Callable[[Tensor, Tensor], Tensor]  # (batch, runs, columns), (runs, parameters) -> g
    outer: Callable[[Tensor], Tensor]  # One value a run.
    batch_size: int
    steps: int
    best: float | None = None
    log: bool = False
    prox: tc.prox.Simplex | None = None

    def exact(self, x: Tensor) -> Tensor:
        values = self.inner(self.data[:, None], x)
        size = values.new_tensor(len(values))
        return self.outer(values.logsumexp(0) - size.log() if self.log else values.mean(0))

    def optimum(self) -> float:
        if self.best is not None:
            return self.best
        x = self.start[None].clone().requires_grad_()
        solver = torch.optim.LBFGS([x], max_iter=500, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            solver.zero_grad()
            value = self.exact(x).sum()
            value.backward()
            return value

        solver.step(closure)
        return self.exact(x).item()


def moments(losses: Tensor) -> Tensor:
    return torch.stack([losses, losses.square()], -1)


def problems() -> dict[str, Problem]:
    returns = portfolios.sp500()
    equal, simplex = torch.full_like(returns[0], 1 / 20), tc.prox.Simplex(dim=1)
    features = torch.randn(4000, 8, dtype=torch.float64)
    noise = torch.randn(4000) * (0.3 + (features[:, 0] > 1))
    targets = features.sum(1) / 2 + features[:, 1].square() / 2 + noise
    table = torch.cat([features, targets[:, None]], 1)

    def squared_error(rows: Tensor, x: Tensor) -> Tensor:
        return ((rows[..., :-1] * x).sum(-1) - rows[..., -1]).square()

    def portfolio_loss(rows: Tensor, x: Tensor) -> Tensor:
        return -(rows * x).sum(-1)

    def mean_variance(y: Tensor) -> Tensor:
        return y[:, 0] + portfolios.RISK_AVERSION * (y[:, 1] - y[:, 0].square())

    return {
        "entropic portfolio": Problem(
            returns,
            equal,
            portfolio_loss,
            lambda y: y,
            8,
            20 * len(returns) // 8,
            certified_optimum(portfolios.Problem(returns, "entropic")),
            log=True,
            prox=simplex,
        ),
        "mean-variance portfolio": Problem(
            returns,
            equal,
            lambda rows, x: moments(portfolio_loss(rows, x)),
            mean_variance,
            8,
            4000,
            certified_optimum(portfolios.Problem(returns, "mean-variance")),
            prox=simplex,
        ),
        "mean-variance regression": Problem(
            table,
            features[0] * 0,
            lambda rows, x: moments(squared_error(rows, x)),
            mean_variance,
            8,
            2000,
        ),
        "entropic regression": Problem(
            table,
            features[0] * 0,
            lambda rows, x: squared_error(rows, x) / 5,
            lambda y: 5 * y,
            32,
            2000,
            log=True,
        ),
    }


def share_left(problem: Problem, beta: float, best: float) -> float:
    """The mean share of the starting gap that is left, at the best lr, which falls linearly."""
    rates = RATES.repeat_interleave(SEEDS)
    x = problem.start.repeat(len(rates), 1).requires_grad_()
    objective = tc.CompositionalObjective(
        lambda rows: tc.Sample(problem.inner(rows, x), log=problem.log),
        lambda y: rates @ problem.outer(y),
    )
    # The box keeps a run whose lr is too high from overflowing, which would stop all the runs.
    optimizer = tc.SCGD([x], objective, 1.0, beta, prox=problem.prox or tc.prox.Box(-100, 100))
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, problem.steps)
    generator = torch.Generator().manual_seed(0)
    for _ in range(problem.steps):
        index = torch.randint(len(problem.data), (problem.batch_size, SEEDS), generator=generator)
        optimizer.zero_grad()
        objective(problem.data[index.repeat(1, len(RATES))]).backward()
        optimizer.step()
        scheduler.step()
    gaps = problem.exact(x.detach()).view(-1, SEEDS).mean(1) - best
    return gaps.min().item() / (problem.exact(problem.start[None]).item() - best)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print(f"{'share of the gap left, beta =':<30}" + "".join(f"{beta:>9}" for beta in BETAS))
    regrets = []
    for name, problem in problems().items():
        best = problem.optimum()
        shares = [share_left(problem, beta, best) for beta in BETAS]
        regrets.append([share / min(shares) for share in shares])
        print(f"{name:<30}" + "".join(f"{share:>9.3%}" for share in shares), flush=True)
    worst = [max(column) for column in zip(*regrets, strict=True)]
    print(f"{'worst ratio to the best':<30}" + "".join(f"{ratio:>9.1f}" for ratio in worst))


if __name__ == "__main__":
    main()
