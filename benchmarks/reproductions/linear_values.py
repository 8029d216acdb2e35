"""Policy evaluation with linear features, on Baird's example and on random MDPs."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import torch_composition as tc

from .batched import Batch, Point, Prox
from .settings import Settings

# Far outside any run that is kept. An overflow at one step size would stall the whole batch.
BOUND = 1e6


@dataclass
class LinearValues:
    """``mean_s E[ρ δ | s]² / 2 + l1 ‖w‖₁``, for the TD error ``δ`` and importance ratio ``ρ``."""

    features: Tensor
    start: Tensor
    discount: float
    # Each has one row a state, and one column for each move that the behaviour policy can make.
    chances: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    ratios: np.ndarray
    l1: float = 0.0

    def __post_init__(self) -> None:
        self.prox: Prox = self._shrink
        self._thresholds = self.chances.cumsum(1).T[:-1, None]
        transitions, rewards = target_chain(
            self.chances * self.ratios, self.next_states, self.rewards
        )
        features = self.features.numpy()
        matrix = features - self.discount * transitions @ features
        if self.l1:
            weights = cp.Variable(len(self.start))
            residual = cp.sum_squares(matrix @ weights - rewards) / (2 * len(rewards))
            cp.Problem(cp.Minimize(residual + self.l1 * cp.norm1(weights))).solve(solver="CLARABEL")
            self.solution = torch.from_numpy(np.asarray(weights.value))
        else:
            # Of many solutions, the nearest to the start is the one that gradient steps reach.
            move = np.linalg.lstsq(matrix, rewards - matrix @ self.start.numpy())[0]
            self.solution = self.start + torch.from_numpy(move)

    def td_errors(self, weights: Tensor, *batch: Tensor) -> Tensor:
        next_state, reward, ratio = batch
        values = weights @ self.features.T
        next_values = values.gather(-1, next_state.expand_as(values))
        return ratio * (reward + self.discount * next_values - values)

    def objective(self, point: Point) -> tc.CompositionalObjective:
        return tc.CompositionalObjective(
            lambda *batch: self.td_errors(point(), *batch).unsqueeze(0),
            lambda y: y.square().mean(-1).sum() / 2,
        )

    def draw(self, rng: np.random.Generator, runs: int) -> Batch:
        """One move out of every state."""
        states, moves = self.chances.shape
        chosen = (rng.random((runs, states)) > self._thresholds).sum(0) + moves * np.arange(states)
        tables = self.next_states, self.rewards, self.ratios
        return tuple(torch.from_numpy(table.take(chosen)) for table in tables)

    def error(self, point: Tensor) -> Tensor:
        return (point - self.solution).square().sum(-1)

    def _shrink(self, weights: Tensor, step_size: Any) -> Tensor:
        if self.l1:
            weights = tc.prox.L1(self.l1)(weights, step_size)
        return weights.clamp(-BOUND, BOUND)


def target_chain(
    chances: np.ndarray, next_states: np.ndarray, rewards: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The transition matrix and the expected rewards."""
    arrivals = np.eye(len(chances))[next_states]
    return np.einsum("sm,smt->st", chances, arrivals), (chances * rewards).sum(1)


def baird(settings: Settings) -> LinearValues:
    """Six states, no reward. The target policy goes to the last state, the behaviour anywhere."""
    features = np.hstack([np.ones((6, 1)), 2 * np.eye(6)])
    features[-1, [0, -1]] = 2, 1
    next_states = np.tile(np.arange(6), (6, 1))
    return LinearValues(
        features=torch.from_numpy(features),
        start=torch.tensor([1, 1, 1, 1, 1, 1, 10], dtype=torch.float64),
        discount=settings["discount"],
        chances=np.full((6, 6), 1 / 6),
        next_states=next_states,
        rewards=np.zeros((6, 6)),
        ratios=6.0 * (next_states == 5),
    )


def random_mdp(settings: Settings) -> LinearValues:
    """A uniformly random policy, whose values are the sum of the first four features."""
    rng = np.random.default_rng(settings["problem_seed"])
    states, actions, successors = settings["states"], settings["actions"], settings["successors"]
    chances = rng.uniform(size=(states, actions, successors))
    chances = (chances / chances.sum(-1, keepdims=True) / actions).reshape(states, -1)
    next_states = rng.random((states, actions, states)).argsort()[..., :successors]
    next_states, rewards = next_states.reshape(states, -1), rng.uniform(size=chances.shape)
    transitions, mean_rewards = target_chain(chances, next_states, rewards)
    values = np.linalg.solve(np.eye(states) - settings["discount"] * transitions, mean_rewards)
    # With the values in their span, the projected and the plain Bellman error share a minimiser.
    features = rng.standard_normal((states, settings["features"]))
    features[:, :4] += (values - features[:, :4].sum(1))[:, None] / 4
    return LinearValues(
        features=torch.from_numpy(features),
        start=torch.zeros(settings["features"], dtype=torch.float64),
        discount=settings["discount"],
        chances=chances,
        next_states=next_states,
        rewards=rewards,
        ratios=np.ones_like(chances),
        l1=settings["l1"],
    )
