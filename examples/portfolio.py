"""A long-only, risk-averse portfolio: each method beside tuned plain SGD and the exact optimum.

    python examples/portfolio.py
    python examples/portfolio.py --risk cvar --prices prices.csv --weights-out weights.csv

The training loop is `train` in allocation/methods.py. docs/portfolio.md has the file formats.
"""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

try:
    import cvxpy
    import pandas as pd
    import torch
    from allocation.exact import optimum
    from allocation.methods import RISKS, Problem, Run, shuffled_batches, tune
    from allocation.plot import plot
    from allocation.weights import write_weights
    from outputs import folder_fault, format_fault
    from price_files import PriceFileError, read_prices, read_returns, summary
    from skfolio.datasets import load_sp500_dataset
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the examples extra, from the checkout: pip install '.[examples]'")

# Weights are called far from optimal if they keep more than this share of equal weights' gap.
TOLERATED_SHARE = 0.02
# Daily stock returns have a standard deviation of about 2 in percent, and 0.02 as fractions.
FRACTIONS_BELOW = 0.2


def main(argv: Sequence[str] | None = None) -> dict[str, Run]:
    args = parse_arguments(argv)
    torch.set_num_threads(1)  # These tensors are too small to gain from more.
    table = load_returns(args)
    returns = torch.tensor(table.to_numpy()).contiguous()
    measure = RISKS[args.risk]
    problem = Problem(returns, args.risk, args.parameter)
    batch_size = min(args.batch_size, len(returns))
    title = f"Risk: {args.risk}, {measure.parameter_name} {args.parameter:g}, batch {batch_size}"
    print(f"{len(table)} periods, {table.shape[1]} assets. {title}, {args.steps} steps a run.")

    print("Solving exactly with cvxpy...", flush=True)
    best, exact_weights = optimum(args.risk, args.parameter, returns.numpy())
    start = problem.objective(problem.equal_weights())
    # Equal weights may be optimal already, to within the solver's accuracy.
    starting_gap = max(start - best, 1e-6 * returns.abs().mean().item()) or 1.0

    def share_left(run: Run) -> float:
        return max(run.objective - best, 0.0) / starting_gap

    def show_trial(run: Run) -> None:
        print(f"  {run.lr:.2g}: {share_left(run):.1%}", end="", flush=True)

    print("Tuning each method for as many samples (lr: share of equal weights' gap left)")
    batches = shuffled_batches(len(returns), batch_size, args.steps)
    runs = {}
    for method in measure.methods:
        print(f"  {method:16}", end="", flush=True)
        runs[method] = tune(problem, method, batches, show_trial)
        print()

    print(f"\n{'':16}{'objective':>14}{'gap':>10}{'gap left':>10}{'lr':>10}")
    print(f"{'cvxpy (exact)':16}{best:14.7g}")
    for method, run in runs.items():
        gap = run.objective - best
        print(f"{method:16}{run.objective:14.7g}{gap:10.1e}{share_left(run):10.2%}{run.lr:10.2g}")
    print(f"{'equal weights':16}{start:14.7g}{start - best:10.1e}\n")

    winner = min(runs, key=lambda method: runs[method].objective)
    print(f"{winner} came closest.")
    if share_left(runs[winner]) > TOLERATED_SHARE:
        warn(
            f"the best weights are not optimal: they keep {share_left(runs[winner]):.1%} of the "
            "gap. Raise --steps or --batch-size, or use the cvxpy_weight column of --weights-out."
        )
    if args.weights_out:
        weights = runs[winner].weights.tolist()
        write_weights(args.weights_out, table.columns, weights, exact_weights.tolist())
        print(f"Saved its weights, beside cvxpy's, to {args.weights_out}")
    plot(runs, best, title, args.plot)
    print(f"Saved the plot to {args.plot}")
    return runs


def load_returns(args: argparse.Namespace) -> pd.DataFrame:
    if args.returns:
        table = read_returns(args.returns, warn, args.columns, args.sheet)
        print(summary(table))
        print(f"Returns from {args.returns}, in its own units.")
        if args.risk in ("entropic", "mean-variance") and table.std().max() < FRACTIONS_BELOW:
            warn(
                "these returns look like fractions, and --parameter is in their units: temperature "
                "0.01 or risk aversion 50 matches the default for returns in percent."
            )
        return table
    if args.prices:
        prices = read_prices(args.prices, warn, args.columns, args.sheet)
        print(summary(prices))
        print(f"Returns in percent, from the prices in {args.prices}.")
    else:
        prices = load_sp500_dataset()
        print(summary(prices))
        print("Daily returns in percent, from the S&P 500 prices of skfolio (https://skfolio.org).")
    return 100 * prices.pct_change().iloc[1:]


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--prices", type=Path, metavar="FILE", help="a CSV or .xlsx file of prices")
    source.add_argument("--returns", type=Path, metavar="FILE", help="the same, with returns")
    parser.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="the file's assets to keep, its field to read (such as Close), or both",
    )
    parser.add_argument("--sheet", metavar="NAME", help="the workbook's sheet to read")
    parser.add_argument("--risk", choices=RISKS, default="entropic", help="default: %(default)s")
    meanings = (f"{name}: {r.parameter_name} (default {r.default:g})" for name, r in RISKS.items())
    parser.add_argument("--parameter", type=float, metavar="X", help="\n".join(meanings))
    parser.add_argument("--batch-size", type=int, default=64, help="default: %(default)s")
    parser.add_argument("--steps", type=int, default=1500, help="of each run; default: %(default)s")
    parser.add_argument("--weights-out", type=Path, metavar="FILE", help="save the weights as CSV")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", default="portfolio.png", help="default: %(default)s"
    )
    args = parser.parse_args(argv)

    if (args.columns or args.sheet) and not (args.prices or args.returns):
        parser.error("--columns and --sheet choose from a file. Add --prices or --returns.")
    if args.parameter is None:
        args.parameter = RISKS[args.risk].default
    try:
        RISKS[args.risk].build(None, args.parameter)
    except ValueError as error:
        parser.error(f"--parameter: {error}")
    if args.steps < 1 or args.batch_size < 1:
        parser.error("--steps and --batch-size must be at least 1.")
    if fault := format_fault(args.plot):
        parser.error(f"--plot {fault}")
    # Refuse a bad output path now, and not after a minute of training.
    taken = [path.resolve() for path in (args.prices, args.returns) if path]
    for path in filter(None, (args.plot, args.weights_out)):
        if fault := folder_fault(path):
            parser.error(fault)
        if path.resolve() in taken:
            parser.error(f"{path} is named twice, and would be overwritten. Choose another name.")
        taken.append(path.resolve())
    return args


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The console may lack a path's letters.
    try:
        main()
    except cvxpy.SolverError as error:
        sys.exit(f"error: {error} Try a less extreme --parameter, or another --risk.")
    except (PriceFileError, OSError) as error:
        sys.exit(f"error: {error}")
