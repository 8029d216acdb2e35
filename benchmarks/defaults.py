"""The default beta beside the plain minibatch loss, the best fixed beta and a learnt threshold."""

import argparse
import statistics
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

try:
    import torch
    from default_trials import shares
    from default_trials.formulas import TASKS
    from default_trials.problems import PROBLEMS, Problem
    from default_trials.runs import FULL_BATCH, LEARNT, PLAIN, SEEDS, TUNING_SEEDS, train, tune

    import torch_composition as tc
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

BETAS = (0.003, 0.02, 0.1, 0.5)
TARGETS = 1.05, 1.25, 1.5  # The median and the worst seed over plain; the gap over a fixed beta's.


def finals(
    problem: Problem, method: str | float, rung: int, kind: str = "average", seeds: range = SEEDS
) -> list[float]:
    return [train(problem, method, rung, seed, kind) for seed in seeds]


def over(ours: float, plain: float) -> float:
    """Above 1 is worse, also for minus a Sharpe ratio."""
    return ours / plain if plain > 0 else plain / ours


def cell(ratio: float, target: float) -> str:
    return f"{ratio:.2f}" if ratio <= target else f"**{ratio:.3g}**"


def compare_with_plain(problem: Problem, seeds: range = SEEDS) -> list[str]:
    rung = tune(problem, PLAIN, -4)[1]
    ratios = list(map(over, *(finals(problem, m, rung, seeds=seeds) for m in ("auto", PLAIN))))
    return [cell(statistics.median(ratios), TARGETS[0]), cell(max(ratios), TARGETS[1])]


def compare(problem: Problem) -> list[str]:
    rung = tune(problem, PLAIN, -4)[1]
    _, fixed_rung, beta = min((*tune(problem, beta, rung), beta) for beta in BETAS)
    tuned = {
        PLAIN: finals(problem, PLAIN, rung),
        "auto": finals(problem, "auto", tune(problem, "auto", rung)[1]),
        "fixed": finals(problem, beta, fixed_rung),
    }
    if isinstance(problem.risk(lambda: None), (tc.CVaR, tc.EntropicRisk)):
        tuned[LEARNT] = finals(problem, LEARNT, tune(problem, LEARNT, rung)[1])
    best = min(tune(problem, FULL_BATCH, -3)[0], *(min(each) for each in tuned.values()))
    gaps = {name: statistics.median(each) - best for name, each in tuned.items()}
    return [
        *compare_with_plain(problem),
        f"{cell(gaps['auto'] / gaps['fixed'], TARGETS[2])} ({beta})",
        *(f"{gaps['auto'] / gaps[name]:.2g}" if name in gaps else "" for name in (PLAIN, LEARNT)),
    ]


def compare_two_points(problem: Problem) -> list[str]:
    """For each estimator, the objective under "auto" over that at beta = 0.02, each at its best."""
    rung, cells = tune(problem, PLAIN, -4)[1], []
    for kind in ("extrapolated", "corrected"):
        auto, fixed = (
            statistics.median(finals(problem, beta, tune(problem, beta, rung, kind)[1], kind))
            for beta in ("auto", 0.02)
        )
        cells.append(f"{over(auto, fixed):.3g}")
    return cells


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="problems, from 1; by default, all")
    table = parser.add_mutually_exclusive_group()
    table.add_argument("--formulas", action="store_true", help="the formulas, in place of risks")
    table.add_argument("--plain-only", type=int, metavar="SEEDS", help="the first two columns")
    table.add_argument("--two-points", action="store_true", help="try the other two estimators")
    arguments = parser.parse_args(argv)
    problems: Sequence[Any] = TASKS if arguments.formulas else PROBLEMS
    if not set(arguments.rows) <= set(range(1, len(problems) + 1)):
        parser.error(f"rows run from 1 to {len(problems)}.")
    torch.set_num_threads(1)
    measure: Any = compare
    columns = "median | worst seed | gap: best fixed beta | plain | learnt threshold"
    if arguments.formulas:
        measure, columns = shares.compare, "plain | large | average | fixed | corrected | fixed"
    elif arguments.plain_only is not None:
        if not 1 <= arguments.plain_only <= min(TUNING_SEEDS):
            parser.error(f"--plain-only takes from 1 to {min(TUNING_SEEDS)} seeds.")
        measure = partial(compare_with_plain, seeds=range(arguments.plain_only))
        columns = "median | worst seed"
    elif arguments.two_points:
        measure, columns = compare_two_points, "extrapolated | corrected"
    print(f"| | Problem | Optimizer, batch | {columns} |")
    for row in arguments.rows or range(1, len(problems) + 1):
        problem = problems[row - 1]
        if arguments.two_points and problem.risk(lambda: None).num_keys:
            continue
        label = f"{row}{'†' * problem.held_out} | {problem.name}"
        setting = f"{problem.optimizer}, {problem.batch_size}"
        print("|", " | ".join([label, setting, *measure(problem)]), "|", flush=True)


if __name__ == "__main__":
    main()
