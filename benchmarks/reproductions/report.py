"""What an experiment hands back: printed figures, checked claims and one plot."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Report:
    def __init__(self) -> None:
        self.failures: list[str] = []
        self.figure = Figure(layout="constrained")

    def note(self, text: str) -> None:
        print(f"        {text}", flush=True)

    def check(
        self, claim: str, value: float, *, at_least: float = -math.inf, at_most: float = math.inf
    ) -> None:
        """Record a result that the docs state. A NaN fails."""
        holds = at_least <= value <= at_most
        text = f"{claim}: {value:.3g}, expected in [{at_least:.3g}, {at_most:.3g}]"
        print(f"  {'ok  ' if holds else 'FAIL'}  {text}", flush=True)
        if not holds:
            self.failures.append(text)

    def panels(self, count: int) -> list[Axes]:
        self.figure.set_size_inches(max(5, 4 * count), 3.3)
        return [self.figure.add_subplot(1, count, i + 1) for i in range(count)]

    def save(self, path: Path) -> None:
        for axes in self.figure.axes:
            axes.legend(fontsize="small", frameon=False)
        self.figure.savefig(path, dpi=80)
