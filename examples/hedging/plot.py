"""Plot the losing tail of each hedge's profit and loss, beside that tail's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .methods import LEARNT, PLAIN, TRACKED

NAMES = {PLAIN: "pfhedge's loss", LEARNT: "Learnt threshold", TRACKED: "torch_composition"}
COLORS = {PLAIN: "#d55e00", LEARNT: "#b0b0b0", TRACKED: "#0072b2"}
REFERENCE_COLOR = "#222222"
# The curves end where this many paths are left. Beyond that they show single paths' luck.
FEWEST_PATHS = 50


@dataclass(frozen=True)
class Outcome:
    method: str
    batch_size: int
    profits: Tensor
    shortfall: float


def plot(outcomes: Sequence[Outcome], tail_fraction: float, path: Path) -> Figure:
    figure = Figure(figsize=(9.5, 3.7), layout="constrained")
    bars, tails = figure.subplots(1, 2, width_ratios=(1, 1.25))
    small = min(each.batch_size for each in outcomes)
    for row, each in enumerate(outcomes):
        is_reference = each.batch_size > small
        color = REFERENCE_COLOR if is_reference else COLORS[each.method]
        bar = bars.barh(row, each.shortfall, height=0.6, color=color)
        bars.bar_label(bar, fmt="%.1f%%", padding=3)
        tails.semilogy(
            *_chances(each.profits),
            color=color,
            linestyle=":" if is_reference else "-",
            linewidth=1.5 if is_reference else 2.2,
        )
    names = [f"{NAMES[each.method]}\nbatch {each.batch_size:,}" for each in outcomes]
    bars.set_yticks(range(len(outcomes)), names)
    _label(bars, tails, f"{100 * tail_fraction:g}%")
    figure.suptitle("A network hedges an option on a stock that can crash", fontweight="bold")
    figure.savefig(path, dpi=110)
    return figure


def _chances(profits: Tensor) -> tuple[Tensor, Tensor]:
    """Losses, and the percentage of the paths that lose at least as much."""
    paths = len(profits)
    ranks = (FEWEST_PATHS * (paths / FEWEST_PATHS) ** torch.linspace(0, 1, 200)).long()
    ranks = ranks[ranks <= 0.9 * paths]
    return -profits.sort().values[ranks - 1], 100 * ranks / paths


def _label(bars: Axes, tails: Axes, tail: str) -> None:
    bars.set_title(f"Mean loss in the worst {tail} of outcomes", fontsize="medium")
    bars.invert_yaxis()
    bars.margins(x=0.15)
    bars.tick_params(left=False)
    tails.set_title("Chance of losing at least this much", fontsize="medium")
    tails.yaxis.set_major_formatter("{x:g}%")
    tails.grid(axis="y", color="0.92")
    for axes in (bars, tails):
        axes.set_xlabel("loss, in % of the stock's price (lower is better)")
        axes.spines[["top", "right"]].set_visible(False)
