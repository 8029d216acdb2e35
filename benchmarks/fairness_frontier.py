"""Tune each fairness penalty on Adult, then compare their frontiers over five new seeds.

python benchmarks/fairness_frontier.py parity-decisions --plot docs/images/fairness.png
"""

import argparse
import shelve
import sys
from collections.abc import MutableMapping, Sequence
from contextlib import nullcontext
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

try:
    import torch
    from fairness_trials.runs import Result, Runs
    from fairness_trials.thresholds import with_group_thresholds
    from fairness_trials.tuning import tune, tune_fairret
    from parity.criteria import CRITERIA, Measures
    from parity.data import CREDIT, DataError, adult_file, read_adult
    from parity.frontier import SHARES, Comparison, cost_table, mean
    from parity.plot import plot, plot_path
    from parity.training import FAIRRET, METHODS, MINIBATCH, TRACKED, UNPENALISED, Recipe

    ADULT = adult_file()
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'fairness' extra: pip install '.[fairness]'")

SEEDS = range(5)
# A line between far points overstates a convex frontier's cost, so the search's few won't do.
FINE_STRENGTHS = (0.3, 0.55, 1.0, 1.4, 2.0, 3.0, 5.5, 10.0, 17.0, 30.0, 100.0, 300.0)


def final_results(runs: Runs, recipe: Recipe) -> list[list[Result]]:
    """For each strength, each seed's."""
    strengths = (0.0,) if recipe.method == UNPENALISED else FINE_STRENGTHS
    seeds = [runs.results([(recipe, s) for s in strengths], seed) for seed in SEEDS]
    return [list(results) for results in zip(*seeds, strict=True)]


def compare(runs: Runs, steps: int) -> tuple[dict[str, Recipe], Comparison, Comparison]:
    """The tuned recipes, and their frontiers on the training and on the held-out people."""
    # Without a penalty, the criterion has no say in the best lr.
    neutral = runs._replace(criterion=CRITERIA["parity-scores"])
    recipes, results = {}, {}
    for method in (UNPENALISED, *METHODS):
        start = Recipe(method, lr=0.0, steps=steps)
        if method == FAIRRET:
            recipes[method] = tune_fairret(runs, start)
        else:
            _, recipes[method] = tune(neutral if method == UNPENALISED else runs, start)
        print(recipes[method], flush=True)
        results[method] = final_results(runs, recipes[method])

    def comparison(part: str) -> Comparison:
        curves = {
            method: [[getattr(result, part) for result in seeds] for seeds in curve]
            for method, curve in results.items()
        }
        return Comparison(curves.pop(UNPENALISED)[0], curves)

    return recipes, comparison("training"), comparison("held_out")


def ratio(comparison: Comparison, share: float) -> float | None:
    ours, plain = (comparison.cost(method, share) for method in (TRACKED, MINIBATCH))
    return None if ours is None or plain is None or plain <= 0 else ours / plain


def ratio_row(comparison: Comparison) -> str:
    cells = []
    for share in SHARES:
        each = [ratio(comparison.of_seed(seed), share) for seed in SEEDS]
        known, overall = [r for r in each if r is not None], ratio(comparison, share)
        spread = f" ({min(known):.2f} to {max(known):.2f}, {len(known)} seeds)" if known else ""
        cells.append("" if overall is None else f"{overall:.2f}{spread}")
    return f"| {TRACKED} over {MINIBATCH} | {' | '.join(cells)} |"


def row(name: str, m: Measures) -> str:
    points = (m.violation, m.noise, m.smallest_noise, m.decision_violation)
    cells = [f"{m.cross_entropy:.4f}", f"{m.accuracy:.1%}", *(f"{100 * p:.1f}" for p in points)]
    return f"| {name} | {' | '.join(cells)} |"


def report(runs: Runs, steps: int, path: Path | None) -> None:
    print(f"\n## {runs.criterion.title}\n")
    recipes, training, held_out = compare(runs, steps)
    for name, comparison in (("held-out", held_out), ("training", training)):
        print(f"\nCost in cross-entropy (and points of accuracy), on the {name} people:\n")
        print(cost_table(comparison), ratio_row(comparison), sep="\n")
    print("\n| Held out | entropy | accuracy | violation | noise | smallest group's | decisions |")
    print(row(UNPENALISED, mean(held_out.unpenalised)))
    for method, curve in held_out.curves.items():
        for strength, seeds in zip(FINE_STRENGTHS, curve, strict=True):
            print(row(f"{method}, {strength:g}", mean(seeds)))
    if runs.criterion.of_decisions:
        shifted = [with_group_thresholds(runs, recipes[UNPENALISED], seed) for seed in SEEDS]
        print(row("a threshold for each group", mean(shifted)))
    if path:
        plot(held_out, runs.criterion, recipes[TRACKED].batch_size, path)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("criterion", choices=CRITERIA)
    parser.add_argument("--steps", type=int, default=Recipe._field_defaults["steps"])
    parser.add_argument("--plot", type=plot_path, metavar="FILE")
    parser.add_argument(
        "--cache", metavar="FILE", help="keep finished runs here; delete it if the code changes"
    )
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1.")
    torch.set_num_threads(1)
    print(f"{CREDIT}.")
    finished: MutableMapping[str, Result]
    with shelve.open(args.cache) if args.cache else nullcontext({}) as finished:
        report(Runs(read_adult(ADULT), CRITERIA[args.criterion], finished), args.steps, args.plot)


if __name__ == "__main__":
    try:
        main()
    except (DataError, OSError) as error:
        sys.exit(f"error: {error}")
