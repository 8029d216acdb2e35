"""Deep hedging at a small batch: tracked CVaR, pfhedge's ExpectedShortfall and a learnt threshold.

    python benchmarks/hedging_tails.py
    python benchmarks/hedging_tails.py --memory

Every method gets the same search for its step sizes. The best are then trained with five new seeds,
and only those runs see the test paths.
"""

import argparse
import statistics
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path

import torch
from search import Search, one_by_one
from torch.profiler import ProfilerActivity, profile

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
try:
    from hedging.market import TEST_PATHS, TEST_SEED, Problem
    from hedging.methods import LARGE_BATCH, LEARNT, PLAIN, STEPS, TRACKED, train
    from matplotlib.figure import Figure
    from outputs import folder_fault, format_fault
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'hedging' extra: pip install '.[hedging]'")

Rungs = tuple[int, ...]
Row = tuple[str, int]  # A method and a batch size.

BATCH_SIZES = (16, 64)
LARGE = (PLAIN, LARGE_BATCH)
ROWS = [LARGE, *((method, size) for method in (PLAIN, LEARNT, TRACKED) for size in BATCH_SIZES)]
SEEDS, TUNING_SEEDS = range(5), (5, 6)
TUNING_PATHS_SEED = TEST_SEED + 1
FIRST_LR, LR_FACTOR = 0.01, 3.0
MEMORY_DATES = (4, 250)


def step_sizes(rungs: Rungs) -> list[float]:
    return [FIRST_LR * LR_FACTOR**rung for rung in rungs]


def shortfall(row: Row, rungs: Rungs, seed: int, steps: int, paths: int) -> float:
    problem = Problem()
    lr, *rest = step_sizes(rungs)
    hedger = train(problem, *row, steps, seed, lr, rest[0] if rest else None)
    paths_seed = TUNING_PATHS_SEED if seed in TUNING_SEEDS else TEST_SEED
    return problem.shortfall(problem.profits(hedger, paths, paths_seed))


def along(axis: int, rungs: Rungs) -> list[Rungs]:
    return [(*rungs[:axis], rungs[axis] + move, *rungs[axis + 1 :]) for move in (-1, 1)]


def tune(row: Row, steps: int, paths: int) -> Rungs:
    """The learnt threshold gets a second step size, of its own."""

    def score(rungs: Rungs) -> float:
        mean = statistics.mean(shortfall(row, rungs, seed, steps, paths) for seed in TUNING_SEEDS)
        print(f"{row[0]}, batch {row[1]}, lr {described(rungs)}: {mean:.3f}", file=sys.stderr)
        return mean

    start: Rungs = (0, 0) if row[0] == LEARNT else (0,)
    return Search(one_by_one(score), start).descend(*(partial(along, i) for i in range(len(start))))


def picture(results: dict[Row, list[float]]) -> Figure:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Batch size", ylabel="Mean loss of the worst 1%")
    axes.axhline(statistics.mean(results[LARGE]), color="0.4", linestyle=":", linewidth=1)
    for method, label, colour in (PLAIN, "The minibatch loss", "0.4"), (TRACKED, "Tracked", "C0"):
        sizes = sorted(size for name, size in results if name == method)
        seeds = torch.tensor([results[method, size] for size in sizes])
        means, spreads = seeds.mean(1).tolist(), seeds.std(1).tolist()
        axes.errorbar(sizes, means, spreads, color=colour, marker="o", capsize=3, label=label)
    axes.set_xticks(ticks := [*BATCH_SIZES, LARGE_BATCH], [f"{size:,}" for size in ticks])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:.1f}%")
    axes.set_title("A network that hedges an option: lower is better")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def compare(steps: int, paths: int) -> dict[Row, list[float]]:
    rungs, results = {}, {}
    for row in ROWS:
        rungs[row] = tune(row, steps, paths)
        results[row] = [shortfall(row, rungs[row], seed, steps, paths) for seed in SEEDS]
    means = {row: statistics.mean(values) for row, values in results.items()}

    print(
        "| Method | Batch | lr | Shortfall | Worst seed | Distance closed |\n" + "| --- " * 6 + "|"
    )
    for row in sorted(ROWS, key=lambda row: row[1]):
        method, size = row
        distance = means[PLAIN, size] - means[LARGE]
        closed = "" if method == PLAIN else f"{(means[PLAIN, size] - means[row]) / distance:.0%}"
        print(
            f"| {method} | {size:,} | {described(rungs[row])} "
            f"| {means[row]:.3f} ± {statistics.stdev(results[row]):.3f} "
            f"| {max(results[row]):.3f} | {closed} |"
        )
    print()
    for size in BATCH_SIZES:
        pairs = zip(results[TRACKED, size], results[LEARNT, size], strict=True)
        differences = [tracked - learnt for tracked, learnt in pairs]
        error = statistics.stdev(differences) / len(differences) ** 0.5
        print(
            f"Batch {size}, {TRACKED} less {LEARNT}, seed by seed: "
            f"{statistics.mean(differences):+.3f}, with a standard error of {error:.3f}"
        )
    problem = Problem()
    delta = problem.shortfall(problem.profits(problem.delta_hedger(), paths, TEST_SEED))
    print(f"Black-Scholes delta hedge: {delta:.3f}")
    return results


def peak_bytes(action: Callable[[], object]) -> int:
    """The most that the tensors made by ``action`` hold at one time."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        action()
    assert recording.profiler is not None and recording.profiler.kineto_results is not None
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events))


def memory() -> None:
    def cell(row: Row, dates: int) -> str:
        peak = peak_bytes(lambda: train(Problem(dates=dates), *row, steps=3, seed=0, lr=FIRST_LR))
        return f"{peak / 1e6:.2f} MB"

    titles = " | ".join(f"{dates} dates" for dates in MEMORY_DATES)
    print(f"| Method | Batch | {titles} |\n" + "| --- " * (2 + len(MEMORY_DATES)) + "|")
    for row in sorted(ROWS, key=lambda row: row[1]):
        cells = " | ".join(cell(row, dates) for dates in MEMORY_DATES)
        print(f"| {row[0]} | {row[1]:,} | {cells} |", flush=True)


def described(rungs: Rungs) -> str:
    return ", ".join(f"{lr:.2g}" for lr in step_sizes(rungs))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--memory", action="store_true", help="measure peak memory instead")
    parser.add_argument("--steps", type=int, default=STEPS, help="default: %(default)s")
    parser.add_argument("--paths", type=int, default=TEST_PATHS, help="default: %(default)s")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw shortfall against batch")
    args = parser.parse_args(argv)
    if fault := args.plot and (format_fault(args.plot) or folder_fault(args.plot)):
        parser.error(f"--plot: {fault}")
    if args.steps < 1 or args.paths < 1:
        parser.error("--steps and --paths must be at least 1.")
    torch.set_num_threads(1)
    if args.memory:
        memory()
        return
    results = compare(args.steps, args.paths)
    if args.plot:
        picture(results).savefig(args.plot, dpi=130)


if __name__ == "__main__":
    main()
