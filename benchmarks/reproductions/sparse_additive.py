"""The sparse additive model: Wang, Fang and Liu, section 5.1."""

import cvxpy as cp
import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

import torch_composition as tc

from .batched import Batch, Point, Prox
from .curves import error_ratio, plot
from .report import Report
from .settings import Settings, overlay
from .tuning import tuned_run

# Under the square root, which has no gradient at the zeros that the penalty is there to produce.
SMOOTHING = 1e-6


def spline_basis(inputs: np.ndarray, knots: int) -> np.ndarray:
    """Centred cubic B-splines, of shape ``(samples, features, splines)``."""
    padded = np.pad(np.linspace(0, 1, knots), 3, mode="edge")
    basis = BSpline(padded, np.eye(knots + 2), 3)(inputs)
    return basis - basis.mean(0)


def solve(basis: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    samples, features, splines = basis.shape
    weights = cp.Variable((features, splines))
    fit = basis.reshape(samples, -1) @ cp.vec(weights, order="C")
    # A triangular factor gives the same norm as the samples do, with far smaller cones.
    factors = np.linalg.qr(basis.transpose(1, 0, 2) / np.sqrt(samples), mode="r")
    sizes = [
        cp.norm(cp.hstack([factor @ weights[j], np.sqrt([SMOOTHING])]))
        for j, factor in enumerate(factors)
    ]
    cost = cp.sum_squares(targets - fit) / samples + penalty * sum(sizes)
    cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    return np.asarray(weights.value)


def cross_validate(basis: np.ndarray, targets: np.ndarray, penalties: list[float]) -> float:
    folds = [np.arange(len(targets)) % 3 == fold for fold in range(3)]

    def held_out_error(penalty: float) -> float:
        fits = [np.tensordot(basis[f], solve(basis[~f], targets[~f], penalty)) for f in folds]
        return sum(((targets[f] - fit) ** 2).sum() for f, fit in zip(folds, fits, strict=True))

    return penalties[0] if len(penalties) == 1 else min(penalties, key=held_out_error)


class SparseAdditiveModel:
    """``E (Y − Σ h_j)² + λ Σ sqrt(E h_j²)``, where the truth is ``t³``, ``t`` and then zeros."""

    def __init__(self, settings: Settings) -> None:
        rng = np.random.default_rng(settings["problem_seed"])
        self.inputs = rng.uniform(size=(settings["samples"], settings["features"]))
        self.truth = np.zeros_like(self.inputs)
        self.truth[:, :2] = self.inputs[:, :2] ** [3, 1]
        self.truth -= self.truth.mean(0)
        targets = self.truth.sum(1) + rng.normal(0, settings["noise"], len(self.inputs))
        targets -= targets.mean()
        basis = spline_basis(self.inputs, settings["knots"])
        self.penalty = cross_validate(basis, targets, settings["penalties"])
        self.solution = torch.from_numpy(solve(basis, targets, self.penalty))
        self.basis, self.targets = torch.from_numpy(basis), torch.from_numpy(targets)
        self.start = torch.zeros_like(self.solution)
        # The paper's first steps are far too long, and only a compact set contains them.
        self.prox: Prox = tc.prox.Box(-1.0, 1.0)

    def objective(self, point: Point) -> tc.CompositionalObjective:
        def inner(basis: Tensor, targets: Tensor) -> Tensor:
            parts = (basis * point()).sum(-1)
            return torch.cat([targets - parts.sum(-1, keepdim=True), parts], -1).square()

        def outer(y: Tensor) -> Tensor:
            return y[..., 0].sum() + self.penalty * (y[..., 1:] + SMOOTHING).sqrt().sum()

        return tc.CompositionalObjective(inner, outer)

    def draw(self, rng: np.random.Generator, runs: int) -> Batch:
        index = torch.from_numpy(rng.integers(len(self.targets), size=(1, 1, runs)))
        return self.basis[index], self.targets[index].unsqueeze(-1)

    def functions(self, point: Tensor) -> Tensor:
        return torch.einsum("njk,...jk->...nj", self.basis, point)

    def error(self, point: Tensor) -> Tensor:
        # Between functions, since centred splines leave the weights themselves undetermined.
        return self.functions(point - self.solution).square().mean(-2).sum(-1)


def run(settings: Settings, report: Report) -> None:
    problem = SparseAdditiveModel(settings)
    report.note(f"penalty {problem.penalty}")
    fit_axes, *rate_axes = report.panels(3)
    answers = {}
    for (case, overrides), axes in zip(settings["cases"].items(), rate_axes, strict=True):
        own, curves = overlay(settings, overrides), {}
        for name, grid in own["methods"].items():
            curves[name], answers[case, name] = tuned_run(
                problem, f"{case}, {name}", grid, own, report
            )
        plot(axes, curves, f"{case} steps", "Σ E (h − h*)²")
        ratio = error_ratio(curves["ASCGD"], curves["SCGD"])
        report.check(f"{case}: ASCGD's error over SCGD's", ratio, **own["ascgd_over_scgd"])

    functions = problem.functions(answers["paper", "SCGD"]).numpy()
    sizes = np.sqrt((functions**2).mean(1))
    separation = (sizes[:, :2].min(1) / sizes[:, 2:].max(1)).min()
    report.check("smaller true function over largest false, worst run", separation, at_least=2)
    missed = ((functions - problem.truth) ** 2).sum((1, 2)).mean() / (problem.truth**2).sum()
    report.check("squared error of the functions, relative to the truth", missed, at_most=0.1)
    for j in range(4):
        order = problem.inputs[:, j].argsort()
        fit_axes.plot(problem.inputs[order, j], functions[0, order, j], label=f"h{j + 1}")
        fit_axes.plot(problem.inputs[order, j], problem.truth[order, j], "k:", linewidth=1)
    fit_axes.set(title="One SCGD run, and the truth (dotted)", xlabel="t")
