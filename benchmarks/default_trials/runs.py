"""One training run of each contender, and the search for its lr."""

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from search import Search, one_by_one
from torch import Tensor

import torch_composition as tc

from .problems import Problem

PLAIN, LEARNT, FULL_BATCH = "plain", "learnt threshold", "full batch"
TUNING_SEEDS, SEEDS = (100, 101), range(5)
FACTOR = math.sqrt(10)  # Between the rungs of the ladder. Rung 0 is lr = 1.
RUNGS = range(-14, 2)


def learnt_threshold(risk: Any, loss_fn: Callable[..., Tensor], threshold: Tensor) -> Any:
    """The usual trick: the risk is the least, over a threshold, of a plain mean."""

    def loss(*batch: Tensor, index: Tensor) -> Tensor:
        losses = loss_fn(*batch)
        if threshold.isnan():  # It starts at its best value for the first batch.
            start = losses.quantile(1 - risk.tail_fraction) if is_cvar else risk(*batch)
            threshold.data.fill_(start.item())
        if is_cvar:
            return threshold + (losses - threshold).relu().mean() / risk.tail_fraction
        return threshold + risk.temperature * ((losses - threshold) / risk.temperature).exp().mean()

    is_cvar = isinstance(risk, tc.CVaR)
    return loss


@cache
def train(problem: Problem, method: str | float, rung: int, seed: int, estimator: str) -> float:
    """The exact objective at the end. ``method`` is one of the names above, or a beta."""
    first = problem.data()
    last = first if problem.later_data is None else problem.later_data()
    torch.manual_seed(seed)
    model, size = problem.model(), len(first[0])
    loss_fn = partial(problem.loss, model)
    loss = risk = problem.risk(loss_fn)
    params: list[Tensor] = list(model.parameters())
    if method == LEARNT:
        params.append(params[0].new_full((), math.nan).requires_grad_())
        loss = learnt_threshold(risk, loss_fn, params[-1])
    kind = "Adam" if method == FULL_BATCH and not is_projected(model) else problem.optimizer
    optimizer = getattr(torch.optim, kind)(params, lr=FACTOR**rung)
    if is_projected(model):
        weights = params[0].data
        optimizer.register_step_post_hook(lambda *_: weights.copy_(tc.prox.Simplex()(weights, 0)))
    if method in (PLAIN, LEARNT, FULL_BATCH):
        risk.eval()
    else:
        optimizer = tc.Tracked(optimizer, risk, method, estimator)  # type: ignore[arg-type]
    for step, index in enumerate(torch.randint(size, (problem.steps, problem.batch_size))):
        batch = [column[index] for column in (first if step < problem.steps // 2 else last)]
        if method == FULL_BATCH:
            batch, index = list(last), torch.arange(size)
        elif problem.outlier and step == problem.steps // 2:
            batch[1][0] += problem.outlier
        if problem.decays or method == FULL_BATCH:
            optimizer.param_groups[0]["lr"] = FACTOR**rung * (1 - step / problem.steps)
        optimizer.zero_grad()
        value = loss(*batch, index=index)
        if not value.isfinite():
            return math.inf
        value.backward()
        with warnings.catch_warnings(action="ignore"):
            optimizer.step()
    return risk.evaluate([last]).nan_to_num(math.inf, math.inf).item()


def is_projected(model: Any) -> bool:
    return getattr(model, "projected", False)


def tune(
    problem: Problem, method: str | float, start: int, estimator: str = "average"
) -> tuple[float, int]:
    seeds = TUNING_SEEDS[:1] if method == FULL_BATCH else TUNING_SEEDS
    return climb(partial(train, problem, method, estimator=estimator), start, seeds)


def climb(run: Callable[[int, int], float], start: int, seeds: Sequence[int]) -> tuple[float, int]:
    """The mean of ``run(rung, seed)``, at a rung that is better than both its neighbours."""

    def result(rung: int) -> tuple[float, int]:
        """Of equals the lower rung wins, which leads down from where every run diverges."""
        return statistics.mean(run(rung, seed) for seed in seeds), rung

    search = Search(one_by_one(result), start, worst=(math.inf, math.inf))
    search.descend(lambda rung: (near for near in (rung - 1, rung + 1) if near in RUNGS))
    return search.record
