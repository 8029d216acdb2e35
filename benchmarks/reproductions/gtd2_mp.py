"""GTD2-MP, the baseline of the ASC-PG paper.

See Liu et al., "Proximal Gradient Temporal Difference Learning: Stable Reinforcement Learning with
Polynomial Sample Complexity".
"""

import torch
from torch import Tensor

from .linear_values import LinearValues
from .settings import Settings


class GTD2MP:
    """Extragradient steps on ``min_w max_u E[ρ δ(w) φᵀu − (φᵀu)² / 2] + r(w)``.

    ``δ`` is the TD error and ``ρ`` the importance ratio. The maximum is half the projected Bellman
    error. ``u`` has a step size of its own, ``dual_lr``, and both decay as ``PowerLaw``'s do.
    """

    def __init__(
        self, problem: LinearValues, options: Settings, lrs: list[float], runs: int
    ) -> None:
        self.problem, self.options, self.steps = problem, options, 0
        self.lrs = problem.start.new_tensor(lrs).view(-1, 1, 1)
        self.weights = problem.start.repeat(len(lrs), runs, 1)
        self.dual = torch.zeros_like(self.weights)

    def step(self, *batch: Tensor) -> None:
        midpoint = self._move(self.weights, self.dual, *batch)
        self.weights, self.dual = self._move(*midpoint, *batch)
        self.steps += 1

    def answer(self) -> Tensor:
        return self.weights

    def _move(self, weights: Tensor, dual: Tensor, *batch: Tensor) -> tuple[Tensor, Tensor]:
        """From the current point, along the directions at ``(weights, dual)``."""
        problem, (next_state, _, ratio) = self.problem, batch
        features, states = problem.features, len(problem.features)
        predicted = dual @ features.T
        ascent = (problem.td_errors(weights, *batch) - predicted) @ features / states
        leaving = ratio * predicted
        arriving = torch.zeros_like(leaving).scatter_add(-1, next_state.expand_as(leaving), leaving)
        descent = (leaving - problem.discount * arriving) @ features / states
        age = 1 + self.steps / self.options["delay"]
        lr = self.lrs * age ** -self.options["lr_power"]
        dual_lr = self.options["dual_lr"] * age ** -self.options["dual_power"]
        return problem.prox(self.weights + lr * descent, lr), self.dual + dual_lr * ascent
