"""How much of the distance from a small batch to a large one each setting closes."""

import math
import statistics
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

import torch_composition as tc

from .formulas import Task
from .runs import FACTOR, PLAIN, SEEDS, TUNING_SEEDS, climb

LARGE, TIMES, STEPS = "large batch", 8, 1000
# With the papers' weight, and with the fair one. The best on the tuning seeds is reported.
FIXED = ("beta", 0.1), ("beta", 0.02), ("memory", 8), ("memory", 40)
AUTO = "beta", "auto"
KINDS = "average", "corrected"


@cache
def train(task: Task, setting: Any, rung: int, seed: int, estimator: str) -> float:
    """The loss on the whole data, after Adam with an lr that falls linearly to zero."""
    data, times = task.data(), TIMES if setting == LARGE else 1
    torch.manual_seed(seed)
    model, steps = task.model(), STEPS // times
    loss = tc.Formula(partial(task.formula, model)).train(setting not in (PLAIN, LARGE))
    optimizer: Any = torch.optim.Adam(model.parameters(), fused=True)
    if loss.training:
        optimizer = tc.Tracked(optimizer, loss, estimator=estimator, **dict([setting]))  # type: ignore[arg-type]
    with warnings.catch_warnings(action="ignore"):
        for step, index in enumerate(torch.randint(len(data[0]), (steps, times * task.batch_size))):
            optimizer.param_groups[0]["lr"] = FACTOR**rung * (1 - step / steps)
            optimizer.zero_grad()
            try:
                loss(*(column[index] for column in data)).backward()
            except torch.linalg.LinAlgError:
                return math.inf
            optimizer.step()
    torch.manual_seed(0)
    return loss.evaluate([data]).nan_to_num(math.inf, math.inf).item()


def tuned(task: Task, setting: Any, start: int, kind: str = "average") -> tuple[float, int]:
    run: Callable[[int, int], float] = partial(train, task, setting, estimator=kind)
    return climb(run, start, TUNING_SEEDS)


def compare(task: Task) -> list[str]:
    def finals(setting: Any, rung: int, kind: str = "average") -> list[float]:
        return [train(task, setting, rung, seed, kind) for seed in SEEDS]

    rung = tuned(task, PLAIN, -4)[1]
    plain = finals(PLAIN, rung)
    small, large = (
        statistics.mean(plain),
        statistics.mean(finals(LARGE, tuned(task, LARGE, rung)[1])),
    )

    def share(found: list[float]) -> str:
        shares = [(a - b) / (small - large) for a, b in zip(plain, found, strict=True)]
        error = statistics.stdev(shares) / len(shares) ** 0.5 if math.isfinite(sum(shares)) else 0
        return f"{100 * statistics.mean(shares):.0f} ± {100 * error:.0f}"

    cells = [f"{small:.3g}", f"{large:.3g}"]
    for kind in KINDS:
        own_rung = tuned(task, AUTO, rung, kind)[1]
        _, best_rung, best = min((*tuned(task, each, own_rung, kind), each) for each in FIXED)
        cells.append(share(finals(AUTO, own_rung, kind)))
        cells.append(f"{share(finals(best, best_rung, kind))} ({best[0]}={best[1]})")
    return cells
