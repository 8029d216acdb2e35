"""Who races, and the setting from which each one's tuning starts."""

from collections.abc import Callable
from typing import NamedTuple

from . import ours, peers
from .risks import CVaR, Entropic, MeanVariance, Risk
from .tuning import Setting


class Contender(NamedTuple):
    name: str
    solver: Callable[..., None]  # Takes the problem, a report, a seed and the setting.
    start: Setting
    full_batch: bool = False


def contenders(risk: Risk, large: bool) -> list[Contender]:
    """``large`` data gets early snapshots, and is spared CSAGA's table, which is of its size."""
    smoothed = {"smoothing": 0.09} if isinstance(risk, CVaR) else {}
    sharp = isinstance(risk, Entropic) and risk.temperature <= 1
    lr = (0.008 if sharp else 0.064 if smoothed else 0.128) / (1 if large else 2)
    steps = {"batch": 2048 if large else 512, "lr": lr, "recency": 9}
    snapshots = {"every": 8, **({"first": 1} if large else {})}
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
    if sharp or smoothed:
        sampled = steps | {"rescore": 64}
        found += [
            Contender("SCGD, RiskSampler", ours.scgd, sampled),
            Contender("VRSCPG, RiskSampler", ours.vrscpg, sampled | {"every": 32}),
        ]
    if not large and not isinstance(risk, CVaR):
        found.append(Contender("CSAGA", ours.csaga, steps))
    return found
