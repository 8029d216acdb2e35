"""The training loop, the methods that it compares, and the search that tunes them all alike."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LinearLR, LRScheduler

import torch_composition as tc

PLAIN_SGD = "plain SGD"
SAMPLED = " + sampler"  # The method draws its own batches, with tc.RiskSampler.
AVERAGING = (PLAIN_SGD, "SCGD", "ASCGD", "ASCPG", "SCGD" + SAMPLED)
METHODS = (*AVERAGING, "CSAGA", "CSAGA" + SAMPLED)
LR_FACTOR = 3.0
MAX_TRIALS = 7
MEASUREMENTS = 50


@dataclass(frozen=True)
class RiskMeasure:
    build: Callable[..., tc.Risk]
    parameter_name: str
    default: float
    methods: tuple[str, ...] = METHODS


def _spectral(spectrum: Literal["exponential", "power"]) -> RiskMeasure:
    def build(loss_fn: Callable[..., Tensor], aversion: float) -> tc.Risk:
        return tc.SpectralRisk(loss_fn, spectrum, aversion)

    return RiskMeasure(build, "risk aversion", 10.0, AVERAGING)


RISKS = {
    "entropic": RiskMeasure(tc.EntropicRisk, "temperature", 1.0),
    "mean-variance": RiskMeasure(tc.MeanVariance, "risk aversion", 0.5),
    "mean-std": RiskMeasure(tc.MeanStd, "risk aversion", 1.0),
    # CSAGA stores each sample's g, so it can't take a g that depends on the estimate.
    "semideviation": RiskMeasure(tc.MeanSemideviation, "risk aversion", 1.0, AVERAGING),
    "cvar": RiskMeasure(tc.CVaR, "tail fraction", 0.05, AVERAGING),
    "evar": RiskMeasure(tc.EVaR, "tail fraction", 0.05, AVERAGING),
    "spectral": _spectral("exponential"),
    "spectral-power": _spectral("power"),
}


@dataclass(frozen=True)
class Problem:
    """``returns`` has a row for each period and a column for each asset."""

    returns: Tensor
    risk_name: str
    parameter: float

    def risk(self, weights: Tensor) -> tc.Risk:
        return RISKS[self.risk_name].build(lambda returns: -returns @ weights, self.parameter)

    def objective(self, weights: Tensor) -> float:
        return self.risk(weights).evaluate([self.returns]).item()

    def equal_weights(self) -> Tensor:
        return torch.full_like(self.returns[0], 1 / self.returns.shape[1])


@dataclass
class Run:
    lr: float
    weights: Tensor
    steps: list[int] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    tracking_errors: list[float] = field(default_factory=list)

    @property
    def objective(self) -> float:
        return self.objectives[-1]


def train(problem: Problem, method: str, lr: float, batches: Tensor) -> Run:
    """Start from equal weights, and take a step for each row of indices in ``batches``.

    A method with a sampler takes as many batches, of the same size.
    """
    returns = problem.returns
    weights = problem.equal_weights().requires_grad_()
    risk = problem.risk(weights)
    scheduler = set_up(method.removesuffix(SAMPLED), weights, risk, lr, len(returns), len(batches))
    optimizer = scheduler.optimizer
    run = Run(lr, weights.detach())
    measure_every = math.ceil(len(batches) / MEASUREMENTS)
    indices: Iterable[Tensor] = batches
    if method.endswith(SAMPLED):
        sampler = tc.RiskSampler(risk, len(returns), batches.shape[1])
        indices = (torch.tensor(index) for _ in itertools.count() for index in sampler)

    for step, index in enumerate(itertools.islice(indices, len(batches)), 1):
        measuring = step % measure_every == 0 or step == len(batches)
        if measuring:
            exact_mean = risk.inner_mean([returns])
            batch_mean = risk.inner_mean([returns[index]])

        optimizer.zero_grad()
        risk(returns[index], index=index).backward()
        optimizer.step()
        scheduler.step()

        if measuring:
            # Plain SGD has no estimate: it puts the batch's mean in the place of E[g].
            estimate = getattr(optimizer, "estimate", batch_mean)
            run.steps.append(step)
            run.objectives.append(problem.objective(weights))
            run.tracking_errors.append((_flat(estimate) - _flat(exact_mean)).norm().item())
    return run


def set_up(
    method: str,
    weights: Tensor,
    risk: tc.CompositionalObjective,
    lr: float,
    periods: int,
    steps: int,
) -> LRScheduler:
    """The method's optimizer, inside its schedule."""
    simplex = tc.prox.Simplex()
    optimizer: torch.optim.Optimizer
    if method == PLAIN_SGD:
        risk.eval()  # In eval mode, a risk is that of the minibatch alone.
        optimizer = torch.optim.SGD([weights], lr)
        optimizer.register_step_post_hook(lambda *_: _project(weights))
    elif method == "SCGD":
        optimizer = tc.SCGD([weights], risk, lr, prox=simplex)
    elif method == "ASCGD":
        optimizer = tc.ASCGD([weights], risk, lr, beta=0.3, prox=simplex)
        return tc.schedules.PowerLaw.preset(optimizer, "ascgd_convex", delay=30)
    elif method == "ASCPG":
        optimizer = tc.ASCPG([weights], risk, lr, beta=0.3, prox=simplex)
        return tc.schedules.PowerLaw.preset(optimizer, "ascpg_smooth", delay=30)
    elif method == "CSAGA":
        optimizer = tc.CSAGA([weights], risk, lr, num_samples=periods, prox=simplex)
    else:
        raise ValueError(f"method is {method!r}. Pass one of {', '.join(METHODS)}.")
    return LinearLR(optimizer, start_factor=1.0, end_factor=0.0, total_iters=steps)


def tune(problem: Problem, method: str, batches: Tensor, on_trial: Callable[[Run], object]) -> Run:
    """The best run on a ladder of step sizes, which grows until that run is not at either end."""
    middle = first_lr(problem, batches)
    start = problem.objective(problem.equal_weights())
    runs: dict[int, Run] = {}
    rung = 0
    for _ in range(MAX_TRIALS):
        with warnings.catch_warnings():
            # The ladder tries step sizes that are too large, and their results say so.
            warnings.filterwarnings("ignore", ".* has had almost no gradient")
            runs[rung] = train(problem, method, middle * LR_FACTOR**rung, batches)
        on_trial(runs[rung])
        best = min(runs, key=lambda tried: runs[tried].objective)
        # If no run has beaten equal weights, they all diverged, and their order means nothing.
        if best == min(runs) or runs[best].objective > start:
            rung = min(runs) - 1
        elif best == max(runs):
            rung = best + 1
        else:
            break
    return runs[best]


def shuffled_batches(periods: int, batch_size: int, steps: int, seed: int = 0) -> Tensor:
    """A row of indices for each step, from one shuffled epoch after another."""
    generator = torch.Generator().manual_seed(seed)
    epochs = math.ceil(steps * batch_size / periods)
    order = torch.cat([torch.randperm(periods, generator=generator) for _ in range(epochs)])
    return order[: steps * batch_size].view(steps, batch_size)


def first_lr(problem: Problem, batches: Tensor) -> float:
    """A third of the textbook ``1 / (G √steps)`` for gradients of size ``G``, in any units."""
    weights = problem.equal_weights().requires_grad_()
    risk = problem.risk(weights).eval()
    gradients = torch.stack(
        [torch.autograd.grad(risk(problem.returns[index]), weights)[0] for index in batches[:100]]
    )
    # The projection undoes whatever part of a step is common to all the weights.
    size = (gradients - gradients.mean(1, keepdim=True)).norm(dim=1).square().mean().sqrt().item()
    return 1 / (3 * (size or 1.0) * math.sqrt(len(batches)))


def _project(weights: Tensor) -> None:
    with torch.no_grad():
        weights.copy_(tc.prox.Simplex()(weights, 0.0))


def _flat(y: Any) -> Tensor:
    """The semideviation has two levels, and so a tuple for ``y``."""
    return torch.hstack(y) if isinstance(y, tuple) else y
