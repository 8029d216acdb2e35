"""The stochastic shortest path: Wang, Fang and Liu, section 5.2."""

import numpy as np
import torch
from torch import Tensor

import torch_composition as tc

from .batched import Batch, Point, Prox
from .curves import error_ratio, plot
from .report import Report
from .settings import Settings
from .tuning import tuned_run

ACTIONS, ARCS = 2, 3


class ShortestPath:
    """Each action follows one of its arcs at random. The goal is the node after the last."""

    def __init__(self, settings: Settings) -> None:
        rng = np.random.default_rng(settings["problem_seed"])
        self.nodes, self.smoothing = settings["nodes"], settings["smoothing"]
        shape = (self.nodes, ACTIONS, ARCS)
        # One arc may lead back. The others lead on, so that every policy reaches the goal.
        hops = rng.integers([-2, 1, 1], [2, 5, 5], shape)
        self.heads = (np.arange(self.nodes)[:, None, None] + hops).clip(0, self.nodes)
        self.costs = rng.uniform(size=shape)
        self.start = torch.zeros(self.nodes, dtype=torch.float64)
        self.prox: Prox = tc.prox.Box(-100.0, 100.0)
        self.solution = self.value_iteration()

    def action_values(self, values: Tensor) -> Tensor:
        with_goal = torch.nn.functional.pad(values, (0, 1))
        return (torch.from_numpy(self.costs) + with_goal[..., self.heads]).mean(-1)

    def value_iteration(self) -> Tensor:
        values = self.start
        while ((better := self.action_values(values).amin(-1)) - values).abs().max() > 1e-13:
            values = better
        return better

    def objective(self, point: Point) -> tc.CompositionalObjective:
        # tc.BellmanResidual keeps one mean a state, which ASCGD can't do. This is the paper's form.
        def inner(cost: Tensor, head: Tensor) -> Tensor:
            values = point()
            with_goal = torch.nn.functional.pad(values, (0, 1))
            onward = with_goal.gather(-1, head.flatten(1).expand(len(values), -1, -1))
            return (cost + onward.unflatten(-1, (-1, ACTIONS)) - values.unsqueeze(-1)).unsqueeze(0)

        def outer(y: Tensor) -> Tensor:
            first, second = y.unbind(-1)
            overlap = (self.smoothing - (first - second).abs()).relu()
            return (first.minimum(second) - overlap.square() / (4 * self.smoothing)).square().sum()

        return tc.CompositionalObjective(inner, outer)

    def draw(self, rng: np.random.Generator, runs: int) -> Batch:
        """One move for each node and action."""
        arcs = rng.integers(ARCS, size=(runs, self.nodes, ACTIONS))
        chosen = np.arange(self.nodes)[:, None], np.arange(ACTIONS), arcs
        return torch.from_numpy(self.costs[chosen]), torch.from_numpy(self.heads[chosen])

    def error(self, point: Tensor) -> Tensor:
        return (point - self.solution).square().sum(-1)


def run(settings: Settings, report: Report) -> None:
    problem = ShortestPath(settings)
    best_actions = problem.action_values(problem.solution).argmin(-1)
    curves = {}
    for name, grid in settings["methods"].items():
        curves[name], values = tuned_run(problem, name, grid, settings, report)
        agree = problem.action_values(values).argmin(-1) == best_actions
        share = float(agree.double().mean())
        report.check(f"{name}: share of value iteration's actions", share, at_least=0.99)
        distance = float(problem.error(values).mean().sqrt() / problem.solution.norm())
        report.check(f"{name}: ‖J − J*‖ / ‖J*‖", distance, at_most=0.05)
    plot(report.panels(1)[0], curves, "Stochastic shortest path", "‖J − J*‖²")
    ratio = error_ratio(curves["ASCGD"], curves["SCGD"])
    report.check("ASCGD's error over SCGD's", ratio, **settings["ascgd_over_scgd"])
