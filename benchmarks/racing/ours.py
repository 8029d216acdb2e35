"""The library's optimizers, in the ordinary training loop."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_composition as tc

from .peers import slices
from .problems import Problem
from .risks import Array, CVaR, Entropic
from .timing import Report

Batches = Iterator[tuple[Any, Tensor | None]]  # The rows, and their index.

PART_ROWS = 16_384  # In each batch of a pass over all the data.
GROWTH = 4  # From one early snapshot to the next.
SIMPLEX = tc.prox.Simplex()


class _Losses(torch.autograd.Function):
    """``-(rows @ weights)`` by the peers' BLAS, so that the race compares methods alone."""

    @staticmethod
    def forward(ctx: Any, rows: Array, weights: Tensor) -> Tensor:
        ctx.rows = rows
        return torch.from_numpy(rows @ -weights.detach().numpy())

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[None, Tensor]:
        return None, torch.from_numpy(-(np.ascontiguousarray(slopes.numpy()) @ ctx.rows))


class _Portfolio:
    def __init__(self, problem: Problem) -> None:
        self.returns, self.evaluations = problem.returns, 0
        self.weights = torch.tensor(problem.start().astype(self.returns.dtype), requires_grad=True)
        self.parts = np.array_split(self.returns, max(1, round(len(self.returns) / PART_ROWS)))
        self.risk: tc.Risk
        if isinstance(problem.risk, CVaR):
            self.risk = tc.CVaR(self.losses, problem.risk.tail)
        elif isinstance(problem.risk, Entropic):
            self.risk = tc.EntropicRisk(self.losses, problem.risk.temperature)
        else:
            self.risk = tc.MeanVariance(self.losses, problem.risk.aversion)

    def losses(self, rows: Array) -> Tensor:
        self.evaluations += len(rows)
        return _Losses.apply(rows, self.weights)

    def in_slices(self, batch: int, seed: int, indexed: bool = False) -> Batches:
        for part in slices(len(self.returns), batch, seed):
            yield self.returns[part], torch.arange(part.start, part.stop) if indexed else None

    def draws(self, batch: int, seed: int, rescore: int | None) -> Batches:
        """Slices, or a ``RiskSampler``'s rows, all of which it scores every ``rescore`` steps."""
        if rescore is None:
            yield from self.in_slices(batch, seed)
            return
        sampler = tc.RiskSampler(self.risk, len(self.returns), batch, seed=seed)
        stream = itertools.chain.from_iterable(itertools.repeat(sampler))
        while True:
            sampler.score(self.parts)
            for drawn in itertools.islice(stream, rescore):
                index = np.fromiter(drawn, np.int64, batch)
                yield self.returns.take(index, 0), torch.from_numpy(index)

    def train(self, optimizer: Any, batches: Batches, report: Report, recency: float) -> None:
        """The answer is the same average as SGD's."""
        weights = self.weights.detach().numpy()
        average = weights.astype(np.float64)
        for step, (rows, index) in enumerate(batches, start=1):
            optimizer.zero_grad()
            self.risk(rows, index=index).backward()
            optimizer.step()
            average += (recency + 1) / (recency + step) * (weights - average)
            report(average, self.evaluations)


def scgd(
    problem: Problem,
    report: Report,
    seed: int,
    batch: int,
    lr: float,
    recency: float,
    rescore: int | None = None,
) -> None:
    own = _Portfolio(problem)
    optimizer = tc.SCGD([own.weights], own.risk, lr, prox=SIMPLEX)
    own.train(optimizer, own.draws(batch, seed, rescore), report, recency)


def csaga(
    problem: Problem, report: Report, seed: int, batch: int, lr: float, recency: float
) -> None:
    """Its per-sample gradients need a product that ``vmap`` knows, so this one is torch's."""
    own = _Portfolio(problem)
    own.risk.loss_fn = lambda rows: -(rows @ own.weights)
    optimizer = tc.CSAGA([own.weights], own.risk, lr, len(own.returns), prox=SIMPLEX)

    def batches() -> Batches:
        for rows, index in own.in_slices(batch, seed, indexed=True):
            own.evaluations += len(rows)
            yield torch.from_numpy(rows), index

    own.train(optimizer, batches(), report, recency)


def vrscpg(
    problem: Problem,
    report: Report,
    seed: int,
    batch: int,
    lr: float,
    recency: float,
    every: int,
    first: int | None = None,
    rescore: int | None = None,
) -> None:
    """The first snapshot covers ``first`` batches, or all. Early ones stop short of half."""
    own = _Portfolio(problem)
    batches = [own.parts[i] for i in np.random.default_rng([seed, 1]).permutation(len(own.parts))]
    early = []
    while first is not None and 2 * first < len(batches):
        early.append(first)
        first *= GROWTH
    optimizer = tc.VRSCPG(
        [own.weights], own.risk, lr, batches, every, early_snapshots=early, prox=SIMPLEX
    )
    optimizer.initialize()
    own.train(optimizer, own.draws(batch, seed, rescore), report, recency)
