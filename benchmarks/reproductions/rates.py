"""Fitted rates on one strongly convex problem, beside the guarantees."""

import numpy as np
import torch
from scipy.optimize import root
from scipy.special import softmax
from torch import Tensor

import torch_composition as tc

from .batched import Batch, Point, Prox
from .curves import plot
from .report import Report
from .settings import Settings
from .tuning import tuned_run

GUARANTEES = {"SCGD": -2 / 3, "ASCGD": -4 / 5, "SSD": -1.0}
# A slope fitted over one decade of a hundred runs scatters by a few hundredths.
SLOPE_TOLERANCE = 0.15


class SoftFarthestSite:
    """``logsumexp_j E ‖x − site_j − noise‖² / 2``.

    It is 1-strongly convex, and both layers are convex and smooth, with a monotone outer one. So
    it meets the assumptions of all three methods.
    """

    def __init__(self, settings: Settings) -> None:
        rng = np.random.default_rng(settings["problem_seed"])
        sites = rng.standard_normal((settings["sites"], settings["dimension"]))
        self.sites, self.batch_size = torch.from_numpy(sites), settings["batch_size"]
        self.start = self.sites[0]
        self.prox: Prox = tc.prox.Box(-10.0, 10.0)

        def gradient(x: np.ndarray) -> np.ndarray:
            # The noise adds the same constant to every mean, which the softmax ignores.
            return softmax(((x - sites) ** 2).sum(1) / 2) @ (x - sites)

        self.solution = torch.from_numpy(root(gradient, sites.mean(0), tol=1e-12).x)

    def objective(self, point: Point) -> tc.CompositionalObjective:
        return tc.CompositionalObjective(
            lambda sites: (point().unsqueeze(-2) - sites).square().sum(-1) / 2,
            lambda y: y.logsumexp(-1).sum(),
        )

    def draw(self, rng: np.random.Generator, runs: int) -> Batch:
        noise = rng.uniform(-1, 1, (self.batch_size, 1, runs, *self.sites.shape))
        return (self.sites + torch.from_numpy(noise),)

    def error(self, point: Tensor) -> Tensor:
        return (point - self.solution).square().sum(-1)


def run(settings: Settings, report: Report) -> None:
    problem, curves = SoftFarthestSite(settings), {}
    for name, options in settings["methods"].items():
        curve, _ = tuned_run(problem, name, options, settings, report)
        curves[f"{name}, slope {curve.slope():.2f}"] = curve
        # All reach −1, so checking the guarantees alone would let SCGD and ASCGD slip unseen.
        claim = f"{name}'s slope (guaranteed: {GUARANTEES[name]:.2f})"
        report.check(
            claim, curve.slope(), at_least=-1 - SLOPE_TOLERANCE, at_most=-1 + SLOPE_TOLERANCE
        )
    plot(report.panels(1)[0], curves, "A strongly convex problem", "‖x − x*‖²")
