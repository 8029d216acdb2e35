"""Plot accuracy against violation, and the groups' rates at about the same accuracy."""

from argparse import ArgumentTypeError
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from outputs import folder_fault, format_fault

from .criteria import Criterion
from .frontier import Comparison, mean
from .training import FAIRRET, LARGE_BATCH, LARGE_BATCH_SIZE, MINIBATCH, TRACKED

COLORS = {MINIBATCH: "#d55e00", FAIRRET: "#e6a800", TRACKED: "#0072b2", LARGE_BATCH: "#555555"}
UNPENALISED_COLOR = "#bbbbbb"
GROUP_NAMES = ("White", "Black", "Asian,\nPacific", "Native\nAmerican", "Other")
ACCURACY_GIVEN = 0.01  # The bars show each method's fairest setting that loses no more than this.


def plot_path(text: str) -> Path:
    """Refuses a bad path while the arguments are read, and not after minutes of training."""
    path = Path(text)
    if fault := format_fault(path) or folder_fault(path):
        raise ArgumentTypeError(fault)
    return path


def plot(comparison: Comparison, criterion: Criterion, batch_size: int, path: Path) -> Figure:
    names = {
        MINIBATCH: f"Minibatch penalty, batch {batch_size}",
        FAIRRET: f"fairret, batch {batch_size}",
        TRACKED: f"torch_composition, batch {batch_size}",
        LARGE_BATCH: f"Minibatch penalty, batch {LARGE_BATCH_SIZE:,}",
    }
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    frontier_axes, rate_axes = figure.subplots(1, 2, width_ratios=(1.15, 1))
    _frontiers(frontier_axes, comparison, names)
    _rates(rate_axes, comparison, criterion)
    for axes in (frontier_axes, rate_axes):
        axes.spines[["top", "right"]].set_visible(False)
    seeds = len(comparison.unpenalised)
    figure.suptitle(
        f"Predicting income on Adult, with a penalty for {criterion.title}\n"
        f"held-out people, {f'mean of {seeds} seeds' if seeds > 1 else 'one seed'}",
        fontsize="medium",
    )
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
    return figure


def _frontiers(axes: Axes, comparison: Comparison, names: dict[str, str]) -> None:
    start = mean(comparison.unpenalised)
    origin = 100 * start.violation, 100 * start.accuracy
    axes.plot(*origin, "o", ms=10, color=UNPENALISED_COLOR, mec="k", zorder=4, label="No penalty")
    for method in comparison.curves:
        points = 100 * np.array([(m.violation, m.accuracy) for m in comparison.means(method)])
        axes.plot(
            *points.T,
            "o--" if method == LARGE_BATCH else "o-",
            ms=5 if method == TRACKED else 3,
            linewidth=2.6 if method == TRACKED else 1.3,
            color=COLORS[method],
            zorder=3 if method == TRACKED else 2,
            label=names[method],
        )
    axes.set_xlim(left=0)
    axes.set_title("A stronger penalty at each dot. Top left is best", fontsize="medium")
    axes.set_xlabel("Gap between race groups (points, root mean square)")
    axes.set_ylabel("Accuracy (%)")


def _rates(axes: Axes, comparison: Comparison, criterion: Criterion) -> None:
    start = mean(comparison.unpenalised)
    bars = {UNPENALISED_COLOR: start}
    for method in comparison.curves:
        allowed = (
            m for m in comparison.means(method) if m.accuracy >= start.accuracy - ACCURACY_GIVEN
        )
        bars[COLORS[method]] = min(allowed, key=lambda m: m.violation)
    width, places = 0.8 / len(bars), np.arange(len(GROUP_NAMES))
    for i, (color, measures) in enumerate(bars.items()):
        axes.bar(places + i * width, 100 * np.array(measures.rates), width, color=color)
    axes.set_xticks(places + 0.4 - width / 2, GROUP_NAMES)
    axes.set_title("The fairest setting within one point of accuracy", fontsize="medium")
    axes.set_ylabel(f"{criterion.rate} (%)")
