"""Errors along many runs, and the statistics that the claims are about."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes


@dataclass(frozen=True)
class Curve:
    steps: np.ndarray
    errors: np.ndarray  # (checkpoints, runs)

    @property
    def mean(self) -> np.ndarray:
        return self.errors.mean(1)

    @property
    def late(self) -> np.ndarray:
        """Each run's mean error over the second half, which is less noisy than its last one."""
        return self.errors[self.steps >= self.steps[-1] / 2].mean(0)

    def until(self, step: int) -> "Curve":
        return Curve(self.steps[self.steps <= step], self.errors[self.steps <= step])

    def slope(self, span: float = 10) -> float:
        """Of the mean error on log-log axes, by least squares over the last factor ``span``."""
        tail = self.steps >= self.steps[-1] / span
        return float(np.polyfit(np.log(self.steps[tail]), np.log(self.mean[tail]), 1)[0])

    def summary(self) -> str:
        spread = self.late.std(ddof=1) / np.sqrt(len(self.late))
        return f"error {self.late.mean():.3g} ± {spread:.1g}, slope {self.slope():.2f}"


def checkpoints(steps: int) -> np.ndarray:
    """Evenly spaced on a log axis, so that a fitted slope weighs each decade alike."""
    return np.unique(np.geomspace(1, steps, 100).round().astype(int))


def error_ratio(first: Curve, second: Curve) -> float:
    return float(first.late.mean() / second.late.mean())


def plot(axes: Axes, curves: dict[str, Curve], title: str, quantity: str) -> None:
    for label, curve in curves.items():
        axes.loglog(curve.steps, curve.mean, label=label)
    axes.set(title=title, xlabel="steps", ylabel=quantity)
