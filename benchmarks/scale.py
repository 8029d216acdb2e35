"""Race on up to a million heavy-tailed scenarios of 200 assets, in memory and from a file.

Each cell gives the seconds to leave 1% or 0.01% of the starting gap, and in brackets the thousands
of losses evaluated. Every method is tuned by the same search, and then timed on other seeds.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

try:
    import numpy as np
    from racing import race
    from racing.contenders import contenders
    from racing.problems import RISKS, Problem, heavy_tailed
    from racing.risks import Array
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

STORAGES = ("memory", "file", "disk")
LEAST_LIMIT = 0.25  # Of --limit, which is for a million scenarios and shrinks with their number.


def mapped(file: Path, cold: bool) -> Array:
    """A new map, so that each run pays for its page faults. ``cold`` drops the cached pages."""
    if cold:
        with file.open("rb") as opened:
            os.fsync(opened.fileno())
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return np.asarray(np.load(file, mmap_mode="r"))


def report(contest: race.Race, file: Path, arguments: argparse.Namespace) -> None:
    columns = [(storage, label) for storage in arguments.storage for label in race.TARGETS]
    race.row(f"{arguments.clock} seconds", [*map(", ".join, columns), "extra MB"])
    field, seconds = contenders(contest.problem.risk, large=True), {}
    for each in field:
        found = []
        for storage, label in columns:
            load = None if storage == "memory" else partial(mapped, file, storage == "disk")
            found.append(contest.time(each, label, arguments.clock, load))
        seconds[each.name] = np.array([arrival.cost for arrival in found])
        race.row(each.name, [*map(race.cell, found), f"{contest.megabytes(each):.0f}"])
    peer = np.min([seconds[each.name] for each in field if each.full_batch], 0)
    own = np.min([seconds[each.name] for each in field if each.name.startswith(("SC", "VR"))], 0)
    race.row("best full batch / ours", [f"{r:.2f}" if r > 0 else "–" for r in peer / own])
    if arguments.cvxpy_limit > 0:
        print(
            f"  cvxpy with Clarabel: {contest.cvxpy(file, arguments.clock, arguments.cvxpy_limit)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", type=int, default=[100_000, 1_000_000])
    parser.add_argument(
        "--storage",
        nargs="+",
        choices=STORAGES,
        default=STORAGES[:2],
        help="file: a map whose pages are cached; disk: one whose pages are not (Linux)",
    )
    race.add_options(parser, list(RISKS), cvxpy_limit=30)
    arguments = parser.parse_args()
    if min(arguments.scenarios) < 1000:
        parser.error("--scenarios must be at least 1000")
    if "disk" in arguments.storage and not hasattr(os, "posix_fadvise"):
        parser.error("--storage disk needs posix_fadvise, which this system lacks")
    saved = race.Saved(arguments.settings)
    with tempfile.TemporaryDirectory() as folder:
        for rows in sorted(arguments.scenarios):
            returns, file = heavy_tailed(rows), Path(folder, "returns.npy")
            if not arguments.tune_only:
                np.save(file, returns)
            other = max(set(arguments.scenarios) - {rows}, default=None)
            limit = arguments.limit * max(LEAST_LIMIT, rows / 1e6)
            for name in arguments.risk:
                problem = Problem(returns, RISKS[name])
                contest = race.Race(f"{rows}/{name}", problem, saved, limit, f"{other}/{name}")
                for each in contenders(problem.risk, large=True):
                    contest.tune(each)
                if not arguments.tune_only:
                    race.use_threads(arguments.threads)
                    report(contest, file, arguments)


if __name__ == "__main__":
    main()
