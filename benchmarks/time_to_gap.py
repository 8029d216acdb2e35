"""Race on the daily returns of 20 S&P 500 stocks, or on small synthetic sets.

Each cell gives the seconds to leave 1% or 0.01% of the starting gap, and in brackets the thousands
of losses evaluated. Every method is tuned by the same search, and then timed on other seeds.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

try:
    import numpy as np
    from racing import race
    from racing.contenders import contenders
    from racing.problems import RISKS, Problem, sp500, synthetic
    from torch import Tensor
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

DATA: dict[str, Callable[[], Tensor]] = {
    "sp500": sp500,
    "5000x500": partial(synthetic, 5_000),
    "50000x500": partial(synthetic, 50_000),
}


def report(contest: race.Race, arguments: argparse.Namespace) -> None:
    race.row(f"{arguments.clock} seconds", list(race.TARGETS))
    for each in contenders(contest.problem.risk, large=False):
        found = [contest.time(each, label, arguments.clock) for label in race.TARGETS]
        race.row(each.name, list(map(race.cell, found)))
    if arguments.cvxpy_limit > 0:
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := Path(folder, "returns.npy"), contest.problem.returns)
            result = contest.cvxpy(file, arguments.clock, arguments.cvxpy_limit)
        print(f"  cvxpy with Clarabel: {result}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=list(DATA), default=["sp500"])
    race.add_options(parser, ["mean-variance", "entropic", "cvar"], cvxpy_limit=30)
    parser.set_defaults(limit=0.5)
    arguments = parser.parse_args()
    saved = race.Saved(arguments.settings)
    for data in arguments.data:
        returns = np.random.default_rng(0).permutation(DATA[data]().numpy())
        returns = np.ascontiguousarray(returns)
        for name in arguments.risk:
            problem = Problem(returns, RISKS[name])
            contest = race.Race(f"{data}/{name}", problem, saved, arguments.limit)
            for each in contenders(problem.risk, large=False):
                contest.tune(each)
            if not arguments.tune_only:
                race.use_threads(arguments.threads)
                report(contest, arguments)


if __name__ == "__main__":
    main()
