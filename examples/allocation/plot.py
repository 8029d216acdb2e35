"""Plot each method's gap to the optimum, and its tracking error."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from .methods import PLAIN_SGD, SAMPLED, Run

# One measurement of the tracking error is too noisy to read.
SMOOTHING = 5


def plot(runs: dict[str, Run], optimum: float, title: str, path: Path) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    gap_axes, error_axes = figure.subplots(1, 2)
    for method, run in runs.items():
        color = "black" if method == PLAIN_SGD else None
        width = 2.2 if method in (PLAIN_SGD, "SCGD") or method.endswith(SAMPLED) else 1.0
        # Below about 1e-9, the gap is the error of cvxpy's own answer.
        gaps = [max(value - optimum, 1e-9 * abs(optimum)) for value in run.objectives]
        gap_axes.plot(run.steps, gaps, color=color, linewidth=width, label=method)
        errors = pd.Series(run.tracking_errors).rolling(SMOOTHING, min_periods=1).mean()
        error_axes.plot(run.steps, errors, color=color, linewidth=width)
    gap_axes.set_title("Objective − exact optimum", fontsize="medium")
    error_axes.set_title(
        f"Tracking error ‖y − E[g]‖, running mean of {SMOOTHING}", fontsize="medium"
    )
    for axes in (gap_axes, error_axes):
        if axes.dataLim.ymax > 0:
            axes.set_yscale("log", nonpositive="mask")
        axes.set_xlabel("step")
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
    return figure
