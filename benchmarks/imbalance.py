"""Compare ways to train a CNN on class-imbalanced Fashion-MNIST.

    python benchmarks/imbalance.py --folder /usr/share/datasets/fashion-mnist

Each method gets the same search, judged by the exact objective on held-out training images.
Its best settings are then trained with five new seeds, and only those runs see the test set.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
try:
    from fashion.data import ImbalancedImages
    from fashion.files import DataError
    from imbalance_trials.runs import METHODS, VARIANTS, Method, Settings, score, train
    from imbalance_trials.tuning import ranked_trials
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Install the 'examples' extra: pip install '.[examples]'")

SEARCH_SEED = 3
REPORT_SEEDS = (5, 6, 7, 8, 9)
# What the search chose for docs/deep-learning.md and configs/fashion/.
PUBLISHED = {
    "mean loss": {"lr": 0.00673, "weight_decay": 0.2},
    "class reweighting": {"reweighting": 1.44, "lr": 0.002, "weight_decay": 0.025},
    "minibatch risk": {"temperature": 0.173, "lr": 0.002, "weight_decay": 0.025},
    "group DRO": {"step_size": 0.00192, "lr": 0.004, "weight_decay": 0.2},
    "tracked risk": {"temperature": 0.173, "lr": 0.00283, "weight_decay": 0.1},
    "group DRO, balanced": {"step_size": 0.27, "lr": 0.002, "weight_decay": 0.2},
    "tracked risk, balanced": {"temperature": 0.0333, "lr": 0.001, "weight_decay": 0.025},
}
COLUMNS = {
    "worst_class_accuracy": ("Worst-class accuracy", ".1%"),
    "mean_accuracy": ("Mean accuracy", ".1%"),
    "train_objective": ("Exact objective, train", ".3f"),
    "worst_class_loss": ("Exact objective, test", ".3f"),
    "cpu_seconds": ("CPU seconds", ".1f"),
}


def tune(name: str, data: ImbalancedImages, epochs: int, count: int) -> list[dict[str, Any]]:
    """The trials, best first, each with its settings and its validation objective."""

    def validate(settings: Settings) -> float:
        network, _ = train(METHODS[name], settings, data, epochs, SEARCH_SEED)
        objective = score(network, data.splits.validation)["worst_class_loss"]
        print(f"{name}, {settings}: {objective:.3f}", file=sys.stderr)
        return objective

    trials = ranked_trials(validate, METHODS[name].own, count)
    return [{"settings": settings, "validation": objective} for settings, objective in trials]


def measure(
    method: Method, settings: Settings, data: ImbalancedImages, epochs: int
) -> list[dict[str, float]]:
    runs = []
    for seed in REPORT_SEEDS:
        network, seconds = train(method, settings, data, epochs, seed)
        runs.append(
            {
                "cpu_seconds": seconds,
                "train_objective": score(network, data.splits.train)["worst_class_loss"],
                **score(network, data.splits.test),
            }
        )
    return runs


def table(heading: str, results: dict[str, list[dict[str, float]]]) -> str:
    """Markdown, with the mean and the standard deviation over the seeds."""
    rows = [[heading, *(title for title, _ in COLUMNS.values())], ["---"] * (len(COLUMNS) + 1)]
    for name, runs in results.items():
        cells = [name]
        for key, (_, style) in COLUMNS.items():
            values = torch.tensor([run[key] for run in runs])
            cells.append(f"{values.mean():{style}} ± {values.std():{style}}")
        rows.append(cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def compare(data: ImbalancedImages, epochs: int, trials: int) -> dict[str, Any]:
    searches = {name: tune(name, data, epochs, trials) for name in METHODS if trials}
    chosen = {name: found[0]["settings"] for name, found in searches.items()} or PUBLISHED
    return {
        "search": searches,
        "chosen": chosen,
        "methods": {name: measure(METHODS[name], chosen[name], data, epochs) for name in METHODS},
        "variants": {
            name: measure(variant, chosen["tracked risk"], data, epochs)
            for name, variant in VARIANTS.items()
        },
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", help="the Fashion-MNIST files (default: download them)")
    parser.add_argument("--epochs", type=int, default=4, help="of each run (default: %(default)s)")
    parser.add_argument(
        "--trials",
        type=int,
        default=16,
        help="a method; 0 takes the published settings (default: %(default)s)",
    )
    arguments = parser.parse_args(argv)
    if arguments.epochs < 1 or arguments.trials < 0:
        parser.error("--epochs must be at least 1, and --trials at least 0")
    try:
        data = ImbalancedImages(arguments.folder)
    except DataError as error:
        sys.exit(str(error))
    output = Path("results", "imbalance.json")
    output.parent.mkdir(exist_ok=True)
    torch.set_num_threads(1)
    results = compare(data, arguments.epochs, arguments.trials)
    print(table("Method", results["methods"]), end="\n\n")
    print(table("Tracked risk with", results["variants"]), end="\n\n")
    for method, settings in results["chosen"].items():
        print(f"{method}: {settings}")
    output.write_text(json.dumps(results, indent=1))
    print(f"Every run is in {output}")


if __name__ == "__main__":
    main()
