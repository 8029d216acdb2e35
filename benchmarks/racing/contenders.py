"""Who races, and the setting from which each one's tuning starts."""

from collections.abc import Callable
from typing import NamedTuple

from . import ours, peers
from .risks import CVaR, MeanVariance, Risk
from .tuning import Setting


class Contender(NamedTuple):
    name: str
    solver: Callable[..., None]  # Takes the problem, a report, a seed and the setting.
    start: Setting
    full_batch: bool = False


def contenders(risk: Risk, large: bool) -> list[Contender]:
    """``large`` data gets early snapshots, and is spared CSAGA's table, which is of its size."""
    smoothed = {"smoothing": 0.09} if isinstance(risk, CVaR) else {}
    steps = {"batch": 2048 if large else 512, "lr": 0.032, "recency": 3}
    snapshots = {"every": 16, **({"first": 1} if large else {})}
    fista = {"lr": 0.064, "rise": 0.5, **smoothed}
    found = [
        Contender("accelerated gradient", peers.accelerated_gradient, fista, True),
        Contender("L-BFGS", peers.lbfgs, {"lr": 0.128, **smoothed}, True),
    ]
    if isinstance(risk, MeanVariance):
        found.append(Contender("covariance", peers.covariance, {}, True))
    found += [
        Contender("SGD", peers.sgd, steps),
        Contender("SCGD", ours.scgd, steps),
        Contender("VRSCPG", ours.vrscpg, steps | snapshots),
    ]
    if not large and not isinstance(risk, CVaR):
        found.append(Contender("CSAGA", ours.csaga, steps))
    return found
