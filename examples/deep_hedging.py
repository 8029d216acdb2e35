"""Hedge an option under jumps and trading costs, with pfhedge and a small batch of paths.

    python examples/deep_hedging.py
    python examples/deep_hedging.py --batch-size 64 --cost 0.005 --plot tails.svg

The code to copy is `set_up` and `train` in hedging/methods.py. docs/hedging.md has the results.
"""

import argparse
import io
import math
import sys
from collections.abc import Sequence
from pathlib import Path

try:
    import torch
    from hedging.market import TEST_PATHS, TEST_SEED, Problem
    from hedging.methods import LARGE_BATCH, LEARNT, PLAIN, STEPS, TRACKED, train
    from hedging.plot import Outcome, plot
    from outputs import folder_fault, format_fault
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the hedging extra, from the checkout: pip install '.[hedging]'")

# What benchmarks/hedging_tails.py finds for the default flags.
LR = {PLAIN: 0.01, LEARNT: 0.0011, TRACKED: 0.0033}
LARGE_BATCH_LR, THRESHOLD_LR = 0.0033, 0.01
# With fewer test paths than this in the tail, its mean is too noisy to rank the methods.
FEWEST_IN_THE_TAIL = 100


def main(argv: Sequence[str] | None = None) -> list[Outcome]:
    args = parse_arguments(argv)
    torch.set_num_threads(1)  # These tensors are too small to gain from more.
    problem = Problem(args.tail_fraction, args.cost, args.dates)
    tail = f"worst {100 * args.tail_fraction:g}%"
    print(
        f"Selling a call, on pfhedge's simulated stock with jumps. Hedging dates: {args.dates}. "
        f"Trading cost: {100 * args.cost:g}%. Steps a run: {args.steps}.",
        flush=True,
    )

    runs = [(method, args.batch_size, lr) for method, lr in LR.items()]
    if args.large_batch:
        runs.append((PLAIN, args.large_batch, LARGE_BATCH_LR))
    outcomes = []
    for method, size, tuned_lr in runs:
        name, lr = f"{method}, batch {size:,}", args.lr or tuned_lr
        hedger = train(problem, method, size, args.steps, args.seed, lr, THRESHOLD_LR, name)
        profits = problem.profits(hedger, args.paths, TEST_SEED)
        if not profits.isfinite().all():
            raise FloatingPointError(f"{name}, diverged at lr {lr:g}. Pass a lower --lr.")
        outcomes.append(Outcome(method, size, profits, problem.shortfall(profits)))

    print(f"\nLoss on {args.paths:,} fresh paths, in percent of the stock's price, before premium")
    print(f"{'':22}{'batch':>8}{tail:>14}{'mean':>10}")
    delta = problem.profits(problem.delta_hedger(), args.paths, TEST_SEED)
    rows = [(each.method, f"{each.batch_size:,}", each.profits) for each in outcomes]
    for name, batch, profits in [*rows, ("Black-Scholes delta", "", delta)]:
        print(f"{name:22}{batch:>8}{problem.shortfall(profits):14.2f}{-profits.mean():10.2f}")
    plot(outcomes, args.tail_fraction, args.plot)
    print(f"\nSaved the plot to {args.plot}")
    return outcomes


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    numbers: list[tuple[str, float, str]] = [
        ("--tail-fraction", Problem.tail_fraction, "the worst share of the paths"),
        ("--cost", Problem.cost, "of a trade, as a share of its value"),
        ("--dates", Problem.dates, "how often the hedge is set in the option's 20 days"),
        ("--batch-size", 16, "paths in a step"),
        ("--large-batch", LARGE_BATCH, "the same for the reference run, which 0 leaves out"),
        ("--steps", STEPS, "of each run"),
        ("--paths", TEST_PATHS, "fresh paths that judge the hedges"),
        ("--seed", 0, "of the first weights and the training paths"),
    ]
    for flag, default, meaning in numbers:
        parser.add_argument(
            flag,
            type=type(default),
            default=default,
            metavar="N" if isinstance(default, int) else "X",
            help=f"{meaning}; default: %(default)s",
        )
    parser.add_argument(
        "--lr", type=float, metavar="X", help="of every network; default: each method's tuned one"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", default="hedging.png", help="default: %(default)s"
    )
    args = parser.parse_args(argv)

    if not 0 < args.tail_fraction <= 1:
        parser.error("--tail-fraction must be above 0 and at most 1: 0.01 means the worst 1%.")
    if not 0 <= args.cost < 1:
        parser.error("--cost must be at least 0 and below 1: 0.002 means 0.2% of a trade.")
    if min(args.dates, args.batch_size, args.steps) < 1:
        parser.error("--dates, --batch-size and --steps must be at least 1.")
    if args.large_batch and args.large_batch <= args.batch_size:
        parser.error("--large-batch must be above --batch-size, or 0 to leave that run out.")
    if args.paths * args.tail_fraction < FEWEST_IN_THE_TAIL:
        parser.error(
            f"--paths must put at least {FEWEST_IN_THE_TAIL} paths in the tail. "
            "Raise it, or --tail-fraction."
        )
    if not 0 <= args.seed < TEST_SEED:
        parser.error(f"--seed must be at least 0 and below {TEST_SEED}.")
    if args.lr is not None and not 0 < args.lr < math.inf:
        parser.error("--lr must be a positive number.")
    # Refuse a bad output path now, and not after a minute of training.
    if fault := format_fault(args.plot):
        parser.error(f"--plot {fault}")
    if fault := folder_fault(args.plot):
        parser.error(fault)
    return args


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The console may lack a path's letters.
    try:
        main()
    except (FloatingPointError, OSError) as error:
        sys.exit(f"error: {error}")
