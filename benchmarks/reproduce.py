"""Reproduce the papers' experiments, and check the results that docs/reproductions.md states.

python benchmarks/reproduce.py                 # everything, with the tuning
python benchmarks/reproduce.py --quick markov  # one experiment, in its small version
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

try:
    import torch
    from reproductions import (
        finite_mdp,
        markov,
        policy_evaluation,
        portfolio,
        rates,
        shortest_path,
        sparse_additive,
    )
    from reproductions.report import Report
    from reproductions.settings import Settings, load
    from stopwatch import stopwatch
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

ROOT = Path(__file__).resolve().parent.parent
EXPERIMENTS: dict[str, Callable[[Settings, Report], None]] = {
    "sparse_additive": sparse_additive.run,
    "shortest_path": shortest_path.run,
    "policy_evaluation": policy_evaluation.run,
    "portfolio": portfolio.run,
    "finite_mdp": finite_mdp.run,
    "markov": markov.run,
    "rates": rates.run,
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="short runs, without the tuning")
    parser.add_argument("--configs", type=Path, default=ROOT / "configs" / "reproductions")
    parser.add_argument("--output", type=Path, default=ROOT / "results", help="folder for plots")
    arguments = parser.parse_args(argv)
    arguments.names = arguments.names or list(EXPERIMENTS)
    for name in arguments.names:
        if name not in EXPERIMENTS:
            parser.error(f"no experiment is called {name!r}. Choose from {', '.join(EXPERIMENTS)}.")
        if not (arguments.configs / f"{name}.yaml").is_file():
            parser.error(f"{arguments.configs} has no {name}.yaml.")
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)  # The tensors are too small to gain from more.
    failures = []
    for name in arguments.names:
        print(name, flush=True)
        elapsed, report = stopwatch("cpu"), Report()
        EXPERIMENTS[name](load(arguments.configs / f"{name}.yaml", arguments.quick), report)
        plot = arguments.output / f"reproduction_{name}{'_quick' * arguments.quick}.png"
        report.save(plot)
        print(f"  {elapsed():.0f} CPU seconds; plot in {plot}\n")
        failures += [f"{name}: {failure}" for failure in report.failures]
    for failure in failures:
        print(f"No longer holds: {failure}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
