"""Policy evaluation as a finite sum: Zhang and Xiao, section 5.2."""

import numpy as np
import torch
from torch import Tensor

import torch_composition as tc

from .race import FiniteSum, race
from .report import Report
from .settings import Settings, overlay


def bellman_finite_sum(settings: Settings) -> FiniteSum:
    """``mean_i (φ_iᵀw − Σ_j P_ij (r_ij + γ φ_jᵀw))²``. A sample is one next state ``j``."""
    rng = np.random.default_rng(settings["problem_seed"])
    states, dimension, discount = settings["states"], settings["features"], settings["discount"]
    transitions = torch.from_numpy(rng.uniform(size=(states, states)))
    transitions /= transitions.sum(1, keepdim=True)
    rewards = torch.from_numpy(rng.uniform(size=(states, states)))
    features = torch.from_numpy(rng.standard_normal((states, dimension)))
    # Row j holds what next state j adds to each state's expectation, scaled for a uniform draw.
    data = torch.cat([states * transitions.T, states * (transitions * rewards).T, features], 1)

    def objective(w: Tensor) -> tc.CompositionalObjective:
        def residuals(rows: Tensor) -> Tensor:
            weight, reward, next_features = rows.split([states, states, dimension], 1)
            return features @ w - reward - discount * weight * (next_features @ w).unsqueeze(1)

        return tc.CompositionalObjective(residuals, lambda y: y.square().mean())

    matrix = features - discount * transitions @ features
    solution = torch.linalg.pinv(matrix) @ (transitions * rewards).sum(1)
    start = torch.from_numpy(rng.standard_normal(dimension))
    return FiniteSum(
        data, start, objective, lambda w: float((matrix @ (w - solution)).square().mean())
    )


def run(settings: Settings, report: Report) -> None:
    cases = settings["cases"]
    for (case, overrides), axes in zip(cases.items(), report.panels(len(cases)), strict=True):
        own = overlay(settings, overrides)
        race(bellman_finite_sum(own), case, own, report, axes)
