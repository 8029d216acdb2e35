"""Compare four ways to train a CNN on class-imbalanced Fashion-MNIST.

    python benchmarks/imbalance.py --folder /usr/share/datasets/fashion-mnist

Each method gets the same search, judged by worst-class accuracy on held-out training images.
Its best settings are then trained with three new seeds, and only those runs see the test set.
"""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR

import torch_composition as tc

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
try:
    from fashion.data import EVALUATION_BATCH_SIZE, ImbalancedImages
    from fashion.files import NUM_CLASSES, DataError, Labelled
    from fashion.methods import MeanLoss, PlainAdamW, TrackedAdamW
    from fashion.model import SmallCNN, scores
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Install the 'examples' extra: pip install '.[examples]'")

Settings = dict[str, float]

RANGES = {
    "lr": (7e-4, 1.5e-2),
    "weight_decay": (3e-3, 1.0),
    "reweighting": (0.7, 1.6),
    "temperature": (0.05, 3.0),
    "beta": (0.01, 0.5),
}
SEARCHED = {
    "mean loss": ("lr", "weight_decay"),
    "class reweighting": ("lr", "weight_decay", "reweighting"),
    "minibatch risk": ("lr", "weight_decay", "temperature"),
    "tracked risk": ("lr", "weight_decay", "temperature", "beta"),
}
REPORT_SEEDS = (0, 1, 2)
SEARCH_SEED, RUNOFF_SEED = 3, 4
# One run's worst-class accuracy is noisy, so the best few settings get a second run.
FINALISTS = 3
BETAS = (0.01, 0.03, 0.1, 1.0)
COLUMNS = {
    "worst_class_accuracy": ("Worst-class accuracy", ".1%"),
    "mean_accuracy": ("Mean accuracy", ".1%"),
    "train_objective": ("Exact objective, train", ".3f"),
    "worst_class_loss": ("Exact objective, test", ".3f"),
    "cpu_seconds": ("CPU seconds", ".1f"),
}


def candidates(method: str, count: int) -> Iterator[Settings]:
    """Log-uniform Sobol points. All methods try the same learning rates and weight decays."""
    dimensions = max(len(names) for names in SEARCHED.values())
    for point in torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(count):
        settings = {}
        for name, position in zip(SEARCHED[method], point.tolist(), strict=False):
            low, high = RANGES[name]
            settings[name] = float(f"{low * (high / low) ** position:.3g}")
        yield settings


def build(settings: Settings, network: SmallCNN, labels: Tensor) -> tuple[nn.Module, Optimizer]:
    lr, weight_decay = settings["lr"], settings["weight_decay"]
    if "temperature" not in settings:
        loss = MeanLoss(network.sample_losses, settings.get("reweighting", 0.0))
        loss.weigh_classes(labels)
        return loss, PlainAdamW(network.parameters(), loss, lr, weight_decay)
    risk = tc.WorstGroup(
        network.sample_losses, num_groups=NUM_CLASSES, temperature=settings["temperature"]
    )
    if "beta" not in settings:
        return risk.eval(), PlainAdamW(network.parameters(), risk, lr, weight_decay)
    return risk, TrackedAdamW(network.parameters(), risk, lr, settings["beta"], weight_decay)


def train(settings: Settings, data: ImbalancedImages, epochs: int, seed: int) -> SmallCNN:
    torch.manual_seed(seed)
    images, labels = data.splits.train
    network = SmallCNN()
    objective, optimizer = build(settings, network, labels)
    batches = [
        rows for _ in range(epochs) for rows in torch.randperm(len(labels)).split(data.batch_size)
    ]
    schedule = CosineAnnealingLR(optimizer, len(batches))
    for rows in batches:
        optimizer.zero_grad()
        objective(images[rows], labels[rows], labels[rows]).backward()
        optimizer.step()
        schedule.step()
    return network


@torch.no_grad()
def score(network: SmallCNN, split: Labelled) -> dict[str, float]:
    logits = torch.cat([network(images) for images in split.images.split(EVALUATION_BATCH_SIZE)])
    return scores(logits, split.labels)


def search(method: str, data: ImbalancedImages, epochs: int, count: int) -> list[dict[str, Any]]:
    """The trials, best first, each with its settings and its validation accuracies."""

    def validate(settings: Settings, seed: int) -> float:
        network = train(settings, data, epochs, seed)
        accuracy = score(network, data.splits.validation)["worst_class_accuracy"]
        print(f"{method}, {settings}, seed {seed}: {accuracy:.1%}", file=sys.stderr)
        return accuracy

    def ranked(trials: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return sorted(trials, key=lambda trial: -statistics.mean(trial["validation"]))

    trials = ranked(
        [
            {"settings": settings, "validation": [validate(settings, SEARCH_SEED)]}
            for settings in candidates(method, count)
        ]
    )
    for trial in trials[:FINALISTS]:
        trial["validation"].append(validate(trial["settings"], RUNOFF_SEED))
    return ranked(trials[:FINALISTS]) + trials[FINALISTS:]


def measure(settings: Settings, data: ImbalancedImages, epochs: int) -> list[dict[str, float]]:
    runs = []
    for seed in REPORT_SEEDS:
        start = time.process_time()
        network = train(settings, data, epochs, seed)
        runs.append(
            {
                "cpu_seconds": time.process_time() - start,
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
    searches = {method: search(method, data, epochs, trials) for method in SEARCHED}
    chosen = {method: found[0]["settings"] for method, found in searches.items()}
    return {
        "search": searches,
        "chosen": chosen,
        "methods": {method: measure(settings, data, epochs) for method, settings in chosen.items()},
        "betas": {
            str(beta): measure({**chosen["tracked risk"], "beta": beta}, data, epochs)
            for beta in BETAS
        },
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", help="the Fashion-MNIST files (default: download them)")
    parser.add_argument("--epochs", type=int, default=4, help="of each run (default: %(default)s)")
    parser.add_argument("--trials", type=int, default=16, help="a method (default: %(default)s)")
    arguments = parser.parse_args(argv)
    if min(arguments.epochs, arguments.trials) < 1:
        parser.error("--epochs and --trials must be at least 1")
    try:
        data = ImbalancedImages(arguments.folder)
    except DataError as error:
        sys.exit(str(error))
    output = Path("results", "imbalance.json")
    output.parent.mkdir(exist_ok=True)
    torch.set_num_threads(1)
    results = compare(data, arguments.epochs, arguments.trials)
    print(table("Method", results["methods"]), table("β", results["betas"]), sep="\n\n", end="\n\n")
    for method, settings in results["chosen"].items():
        print(f"{method}: {settings}")
    output.write_text(json.dumps(results, indent=1))
    print(f"Every run is in {output}")


if __name__ == "__main__":
    main()
