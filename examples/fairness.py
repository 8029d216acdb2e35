"""A fairness penalty across five race groups, when most batches lack the smallest.

    python examples/fairness.py
    python examples/fairness.py --criterion opportunity-scores --seeds 3

The penalty is `formula_penalty` in parity/penalties.py, and the loop is `train` in
parity/training.py. docs/fairness.md has the results over five seeds.
"""

import argparse
import math
import sys
from collections.abc import Sequence

try:
    import torch
    from parity.criteria import CRITERIA, Measures, measure
    from parity.data import CREDIT, RACES, DataError, People, adult_file, read_adult, split
    from parity.frontier import Comparison, cost_table, mean
    from parity.penalties import FAIRRET_LOSSES
    from parity.plot import plot, plot_path
    from parity.training import METHODS, STRENGTHS, UNPENALISED, Recipe, train
    from parity.tuned import TUNED

    ADULT = adult_file()
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the fairness extra, from the checkout: pip install '.[fairness]'")


class Diverged(Exception):
    """A run's predictions are not finite."""


def main(argv: Sequence[str] | None = None) -> Comparison:
    args = parse_arguments(argv)
    torch.set_num_threads(1)  # These tensors are too small to gain from more.
    criterion, people = CRITERIA[args.criterion], read_adult(ADULT)
    print(f"{len(people.label):,} people. {CREDIT}.")
    print(f"Penalty: {criterion.title}. {absence(people, args)}")
    splits = [split(people, seed) for seed in range(args.seeds)]

    def run(method: str, strength: float) -> list[Measures]:
        seeds = []
        for seed, (training, held_out) in enumerate(splits):
            model = train(recipe(method, args), strength, criterion, training, seed)
            with torch.no_grad():
                seeds.append(measure(model(held_out.features), held_out, criterion))
        m = mean(seeds)
        if not math.isfinite(m.cross_entropy):
            raise Diverged(
                f"{method} diverged at strength {strength:g}. Lower --lr or --strengths."
            )
        print(
            f"{method:12}{strength:9g}{m.cross_entropy:15.4f}{m.accuracy:10.1%}"
            f"{100 * m.violation:11.1f}{100 * m.noise:7.1f}",
            flush=True,
        )
        return seeds

    print("\nOn held-out people. The violation, and the part that sampling gives, are in points.")
    print(f"{'':12}{'strength':>9}{'cross-entropy':>15}{'accuracy':>10}{'violation':>11}  noise")
    comparison = Comparison(
        run(UNPENALISED, 0),
        {method: [run(method, strength) for strength in args.strengths] for method in args.methods},
    )
    print("\nThe cost in cross-entropy (and in points of accuracy), at equal violation:")
    print(cost_table(comparison))
    plot(comparison, criterion, args.batch_size, args.plot)
    print(f"\nSaved the plot to {args.plot}")
    return comparison


def recipe(method: str, args: argparse.Namespace) -> Recipe:
    given = {name: getattr(args, name) for name in ("lr", "fairret_loss", "batch_size", "steps")}
    return TUNED[args.criterion][method]._replace(**{k: v for k, v in given.items() if v})


def absence(people: People, args: argparse.Namespace) -> str:
    counted = people.group == len(RACES) - 1
    if CRITERIA[args.criterion].positives_only:
        counted &= people.label > 0
    chance = (1 - counted.double().mean()) ** args.batch_size
    return (
        f"It counts {counted.sum()} people of the smallest group, "
        f"and {chance:.0%} of batches of {args.batch_size} have none."
    )


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    default, defaults = "default: %(default)s", Recipe._field_defaults
    tuned = "default: as tuned at the default batch size and steps"
    parser.add_argument("--criterion", choices=CRITERIA, default="parity-decisions", help=default)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=METHODS, help="default: all"
    )
    parser.add_argument(
        "--strengths", nargs="+", type=float, default=STRENGTHS, metavar="X", help=default
    )
    parser.add_argument("--seeds", type=int, default=1, help=f"how many to average; {default}")
    parser.add_argument("--batch-size", type=int, default=defaults["batch_size"], help=default)
    parser.add_argument("--steps", type=int, default=defaults["steps"], help=f"of a run; {default}")
    parser.add_argument("--lr", type=float, help=f"of every method; {tuned}")
    parser.add_argument("--fairret-loss", choices=FAIRRET_LOSSES, help=tuned)
    parser.add_argument(
        "--plot", type=plot_path, metavar="FILE", default="fairness.png", help=default
    )
    args = parser.parse_args(argv)

    if min(args.seeds, args.batch_size, args.steps) < 1:
        parser.error("--seeds, --batch-size and --steps must be at least 1.")
    if not all(0 < strength < math.inf for strength in args.strengths):
        parser.error(
            "--strengths must be finite and above 0. A run with no penalty is always made."
        )
    if args.lr is not None and not 0 < args.lr < math.inf:
        parser.error("--lr must be finite and above 0.")
    args.strengths, args.methods = sorted(set(args.strengths)), list(dict.fromkeys(args.methods))
    return args


if __name__ == "__main__":
    try:
        main()
    except (DataError, Diverged, OSError) as error:
        sys.exit(f"error: {error}")
