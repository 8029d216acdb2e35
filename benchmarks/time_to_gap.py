"""Seconds and samples to reach 1% and 0.01% of the starting gap, beside other solvers.

Every stochastic method is tuned on the same grid of learning rates, separately for each target.
Its best setting is then timed on three fresh seeds, and the median is reported.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from functools import partial

try:
    from racing import conic
    from racing.problems import DATA, RISKS, Problem
    from racing.solvers import Progress, accelerated_gradient, certified_optimum, stochastic
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

TARGETS = (1e-2, 1e-4)
RATES = (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)
BATCH_SIZES = (32, 256, 2048)
NEVER = (math.inf, 0)

Solver = Callable[..., Progress]
Arrival = tuple[float, int]  # Seconds, and samples drawn.


def race(problem: Problem, progress: Progress, levels: list[float], limit: float) -> list[Arrival]:
    """When each level is first met. The exact objective is checked off the clock."""
    arrivals, seconds, next_check = [NEVER] * len(levels), 0.0, 0.0
    while seconds < limit and arrivals[-1] == NEVER:
        start = time.perf_counter()
        candidates, drawn = next(progress)
        seconds += time.perf_counter() - start
        if seconds >= next_check:
            next_check = 1.15 * seconds + 0.002
            value = min(map(problem.value, candidates))
            arrivals = [
                (seconds, drawn) if old == NEVER and value <= level else old
                for old, level in zip(arrivals, levels, strict=True)
            ]
    return arrivals


def tuned(problem: Problem, solvers: list[Solver], levels: list[float], limit: float) -> list[str]:
    trials: list[list[Arrival]] = []
    for solver in solvers:
        fastest = min((trial[-1][0] for trial in trials), default=limit)
        trials.append(race(problem, solver(), levels, min(limit, fastest)))
    cells = []
    for target, level in enumerate(levels):
        arrival, best = min((trial[target], i) for i, trial in enumerate(trials))
        seconds, drawn = NEVER
        if arrival != NEVER:
            runs = [
                race(problem, solvers[best](seed=seed), [level], limit)[0] for seed in (1, 2, 3)
            ]
            seconds, drawn = sorted(runs)[1]
        cells.append(f"{seconds:.3f} s, {drawn:,}" if seconds < math.inf else f"over {limit:g} s")
    return cells


def contenders(problem: Problem) -> dict[str, list[Solver]]:
    def grid(method: str, *sizes: int) -> list[Solver]:
        return [partial(stochastic, problem, method, size, lr) for size in sizes for lr in RATES]

    methods: dict[str, list[Solver]] = {
        "accelerated gradient": [partial(accelerated_gradient, problem, lr) for lr in RATES[:3]]
    }
    methods |= {f"SGD, batch {size}": grid("SGD", size) for size in BATCH_SIZES}
    if problem.risk_name == "mean-variance":
        methods["unbiased-variance SGD"] = grid("unbiased SGD", *BATCH_SIZES[:0:-1])
    return methods | {name: grid(name, *BATCH_SIZES[:0:-1]) for name in ("SCGD", "CSAGA", "VRSCPG")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA))
    parser.add_argument("--risk", nargs="+", choices=RISKS, default=list(RISKS))
    parser.add_argument("--limit", type=float, default=2, help="seconds for one first-order run")
    parser.add_argument("--cvxpy-limit", type=float, default=120, help="seconds for cvxpy")
    arguments = parser.parse_args()
    for data in arguments.data:
        for risk_name in arguments.risk:
            problem = Problem(DATA[data](), risk_name)
            best = certified_optimum(problem)
            gap = problem.value(problem.start()) - best
            print(f"\n{data}, {risk_name}: optimum {best:.6f}, starting gap {gap:.4f}")
            print(f"  {'seconds, samples to':<24}{'1%':>24}{'0.01%':>24}")
            levels = [best + share * gap for share in TARGETS]
            for name, solvers in contenders(problem).items():
                first, second = tuned(problem, solvers, levels, arguments.limit)
                print(f"  {name:<24}{first:>24}{second:>24}", flush=True)
            result = conic.solve(data, risk_name, arguments.cvxpy_limit)
            if result is None:
                print(f"  cvxpy with Clarabel: over {arguments.cvxpy_limit:g} s")
            else:
                left = (
                    "it failed"
                    if result[1] is None
                    else f"{(result[1] - best) / gap:.0e} of the gap left"
                )
                print(f"  cvxpy with Clarabel: {result[0]:.3f} s, {left}")


if __name__ == "__main__":
    main()
