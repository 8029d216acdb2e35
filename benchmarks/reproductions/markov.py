"""Policy evaluation from one trajectory: Wang and Liu, section 5 and Theorems 1 and 3."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

import torch_composition as tc

from .batched import Batch
from .curves import Curve, checkpoints, error_ratio, plot
from .report import Report
from .settings import Settings


class SummedResidual(tc.BellmanResidual):
    """Sums over the batch, so that a run's gradient doesn't shrink with the number of runs."""

    def outer(self, y: Tensor) -> Tensor:
        return len(y) * super().outer(y)


class StickyChains:
    """Chains that stay put with chance ``ρ`` and else jump anywhere, so they mix at the rate ``ρ``.

    Their mean costs are chosen so that all have the same values. A table of values has shape
    ``(2, mixing rates, runs, states)``: the first half learns from one trajectory, and the second,
    as a control, from a simulator that restarts in a random state before every move.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.discount = settings, settings["discount"]
        self.stay, states = np.array(settings["mixing_rates"])[:, None], settings["states"]
        self.shape = (2, len(self.stay), settings["runs"], states)
        self.values = np.random.default_rng(settings["problem_seed"]).uniform(-1, 1, (states,))
        self.costs = self._discounted_change(self.values)

    def moves(self) -> Iterator[Batch]:
        rng, copies = np.random.default_rng(self.settings["seed"]), self.shape[:-1]
        states, chains = self.shape[-1], np.arange(len(self.stay))[:, None]
        first = states * np.arange(math.prod(copies)).reshape(copies)
        state = rng.integers(states, size=copies)
        while True:
            state[1] = rng.integers(states, size=copies[1:])
            jump = rng.integers(states, size=copies)
            next_state = np.where(rng.random(copies) < self.stay, state, jump)
            cost = self.costs[chains, state] + rng.uniform(-1, 1, copies)
            yield tuple(torch.tensor(a.ravel()) for a in (first + state, cost, first + next_state))
            state = next_state

    def gaps(self, table: Tensor) -> np.ndarray:
        """The exact Bellman residual, relative to that of the zeros where runs start."""
        errors = table.detach().numpy().reshape(self.shape) - self.values
        residuals = self._discounted_change(errors.swapaxes(1, 2))
        return ((residuals**2).sum(-1) / (self.costs**2).sum(-1)).swapaxes(1, 2)

    def _discounted_change(self, values: np.ndarray) -> np.ndarray:
        """``(I − γ P) values``, with the chains in the last dimension but one."""
        expected = self.stay * values + (1 - self.stay) * values.mean(-1, keepdims=True)
        return values - self.discount * expected


def learn(chains: StickyChains, options: Settings, steps: int, averaged: bool) -> Iterator[Tensor]:
    """The table after each step: the last iterate, or the average of those at constant rates."""
    model = nn.Module()
    table = model.table = nn.Parameter(torch.zeros(math.prod(chains.shape), dtype=torch.float64))
    objective = SummedResidual(lambda state: table[state], chains.discount, len(table))
    optimizer = tc.SCGD([table], objective, options["lr"], beta=1.0, prox=tc.prox.Box(-2.0, 2.0))
    scheduler = tc.schedules.PowerLaw.preset(
        optimizer,
        options["schedule"],
        beta_scale=options["beta"],
        delay=options["delay"],
        horizon=steps if averaged else None,
    )
    average = tc.AveragedIterates(model, "uniform")
    for _, batch in zip(range(steps), chains.moves(), strict=False):
        optimizer.zero_grad()
        objective(*batch).backward()
        optimizer.step()
        scheduler.step()
        if averaged:
            average.update_parameters(model)
        yield average.module.get_parameter("table") if averaged else table


def run(settings: Settings, report: Report) -> None:
    chains, rates = StickyChains(settings), settings["mixing_rates"]
    marks, horizons = checkpoints(settings["steps"]), np.array(settings["horizons"])
    tables = learn(chains, settings["decaying"], settings["steps"], averaged=False)
    decaying = np.stack([chains.gaps(t) for step, t in enumerate(tables, 1) if step in marks])
    ends = [list(learn(chains, settings["constant"], int(h), averaged=True))[-1] for h in horizons]
    constant = np.stack([chains.gaps(table) for table in ends])

    last, averaged = {}, {}
    for i, rate in enumerate(rates):
        label = f"ρ = {rate}"
        last[label] = Curve(marks, decaying[:, 0, i])
        averaged[label] = Curve(horizons, constant[:, 0, i])
        report.note(f"{label}, decaying steps: {last[label].summary()}")
        report.check(f"{label}: slope with decaying steps", last[label].slope(), at_most=-0.85)
        slope = averaged[label].slope(span=math.inf)
        report.check(f"{label}: slope of the average in the horizon", slope, at_most=-1 / 6)
        # Against restarts on the same chain, since ρ also changes the conditioning.
        price = error_ratio(averaged[label], Curve(horizons, constant[:, 1, i]))
        allowed = 1.25 * (1 + math.sqrt(rate / (1 - rate)))  # A quarter more, for sampling error.
        report.check(f"{label}: the average's gap over that with restarts", price, at_most=allowed)
        price = error_ratio(last[label], Curve(marks, decaying[:, 1, i]))
        report.note(f"{label}: the last iterate's gap over that with restarts: {price:.2f}")
    left, right = report.panels(2)
    plot(left, last, "Decaying steps, last iterate", "relative Bellman residual")
    plot(right, averaged, "Constant steps, averaged iterate", "relative Bellman residual")
