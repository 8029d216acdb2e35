"""A method's trade-off between loss and violation, and its cost at a given violation."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .criteria import Measures

Curve = list[list[Measures]]  # For each strength, from the weakest, the measures of each seed.
SHARES = (0.75, 0.5, 0.25)  # Costs are read at these shares of the unpenalised violation.


class Comparison(NamedTuple):
    unpenalised: list[Measures]  # One for each seed.
    curves: dict[str, Curve]

    def means(self, method: str) -> list[Measures]:
        """The means over the seeds, from no penalty to the strongest."""
        return [mean(seeds) for seeds in (self.unpenalised, *self.curves[method])]

    def cost(self, method: str, share: float, field: str = "cross_entropy") -> float | None:
        """What the method loses, against no penalty, to leave ``share`` of the violation."""
        points, sign = self.means(method), -1 if field == "accuracy" else 1
        costs = [sign * (getattr(p, field) - getattr(points[0], field)) for p in points]
        return cost_at([p.violation for p in points], costs, share * points[0].violation)

    def of_seed(self, index: int) -> "Comparison":
        curves = {name: [[seeds[index]] for seeds in curve] for name, curve in self.curves.items()}
        return Comparison([self.unpenalised[index]], curves)


def mean(seeds: Sequence[Measures]) -> Measures:
    return Measures(*(np.mean(values, axis=0).tolist() for values in zip(*seeds, strict=True)))


def cost_at(violations: Sequence[float], costs: Sequence[float], limit: float) -> float | None:
    """The least cost within ``limit`` on the line through the points. None if it never is."""
    points = list(zip(violations, costs, strict=True))
    within = [cost for violation, cost in points if violation <= limit]
    for (v0, c0), (v1, c1) in pairwise(points):
        if min(v0, v1) < limit < max(v0, v1):
            within.append(c0 + (c1 - c0) * (limit - v0) / (v1 - v0))
    return min(within, default=None)


def cost_table(comparison: Comparison) -> str:
    start = mean(comparison.unpenalised).violation
    levels = (f"{100 * share * start:.1f} points ({share:.0%})" for share in SHARES)
    rows = [["Violation left", *levels], ["---"] * (1 + len(SHARES))]
    for method in comparison.curves:
        rows.append([method, *(_cell(comparison, method, share) for share in SHARES)])
    return "\n".join(f"| {' | '.join(f'{cell:18}' for cell in row)} |" for row in rows)


def _cell(comparison: Comparison, method: str, share: float) -> str:
    entropy, accuracy = (comparison.cost(method, share, f) for f in ("cross_entropy", "accuracy"))
    if entropy is None or accuracy is None:
        return "not reached"
    return f"{entropy:.4f} ({100 * accuracy:.1f})"
