"""Tune and score every method of examples/segmentation.py and examples/self_supervised.py.

Each method gets the same samples and the same search for lr, which never sees the test data.
Runs are kept in --cache, so an interrupted benchmark resumes. Delete it after changing any code.
"""

import argparse
import json
import statistics
import sys
from collections import deque
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from chunks import _peak_of_tensors
from matplotlib.figure import Figure
from search import Search, one_by_one
from timing.interleave import Step, compare

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import segmentation
import self_supervised

TUNING_SEEDS, SEEDS = (100, 101), (1, 2, 3, 4, 5)
EXAMPLES: dict[str, Any] = {
    "dice-ce": segmentation,
    "dice": segmentation,
    "vicreg": self_supervised,
}
# Where the search starts, for a step on the small batch and on the large one.
STARTS = {"dice-ce": (0.008, 0.016), "dice": (0.004, 0.016), "vicreg": (0.002, 0.004)}
SIZES = {"dice-ce": (2, 8, 32), "vicreg": (8, 32, 128)}
PANELS = [
    ("dice-ce", "score", "Segmentation, Dice + cross-entropy", "Dice score, held out"),
    ("vicreg", "loss", "VICReg, the loss", "Whole-data loss (lower is better)"),
    ("vicreg", "score", "VICReg, a linear probe", "Accuracy, held out"),
]


class Contender(NamedTuple):
    loss: str
    method: str
    batch: int

    @property
    def size(self) -> int:
        """Samples to a step of the optimizer."""
        is_large = self.method in ("accumulated", "chunked", "large")
        return EXAMPLES[self.loss].LARGE if is_large else self.batch


@cache
def data(example: Any) -> Any:
    return example.load()


def measure(contender: Contender, lr: float, seed: int) -> dict[str, float]:
    loss, method, batch = contender
    example = EXAMPLES[loss]
    training, test = data(example)
    if example is self_supervised:
        _, model = deque(example.train(method, training, lr, batch, seed=seed), 1)[0]
        a, b = zip(*(x.chunk(2) for x in training), strict=True)
        return {
            "tuning": (example.probe(model, a, b) + example.probe(model, b, a)) / 2,
            "score": example.probe(model, training, test),
            "loss": example.whole_loss(model, training),
        }
    # At this size torch's own convolutions take a third less time than oneDNN's.
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        _, model = deque(example.train(method, training, lr, batch, seed=seed, loss=loss), 1)[0]
    each = example.scores(model, test)
    return {
        "tuning": example.scores(model, training).mean().item(),
        "score": each.mean().item(),
        **dict(zip(example.STRUCTURES, each.tolist(), strict=True)),
    }


def run(path: Path, contender: Contender, lr: float, seed: int) -> dict[str, float]:
    key = [*contender, lr, seed]
    with path.open("a+") as file:
        file.seek(0)
        for known, result in map(json.loads, file.readlines()):
            if known == key:
                return result
        result = measure(contender, lr, seed)
        print(json.dumps([key, result]), file=file)
    return result


def tune(path: Path, contender: Contender) -> float:
    """Halve or double lr until neither helps."""
    if contender.method == "chunked":  # It has the large batch's gradient.
        contender = contender._replace(method="large")

    def cost(lr: float) -> float:
        return -statistics.mean(run(path, contender, lr, seed)["tuning"] for seed in TUNING_SEEDS)

    start = STARTS[contender.loss][contender.size == EXAMPLES[contender.loss].LARGE]
    return Search(one_by_one(cost), start).descend(lambda lr: [lr / 2, lr * 2])


def results(path: Path, contender: Contender) -> dict[str, tuple[float, float]]:
    """Each figure's mean over the seeds, and its standard error."""
    lr = tune(path, contender)
    runs = [run(path, contender, lr, seed) for seed in SEEDS]
    columns = {name: [each[name] for each in runs] for name in runs[0] if name != "tuning"}
    found = {
        name: (statistics.mean(x), statistics.stdev(x) / len(x) ** 0.5)
        for name, x in columns.items()
    }
    cells = (f"{name} {mean:.3f} ± {error:.3f}" for name, (mean, error) in found.items())
    print(f"{contender.loss:<8}{contender.method:<12}{contender.batch:>4}  lr {lr:<7g}", end="")
    print(*cells, sep=", ", flush=True)
    return found


def costs(loss: str, seconds: float) -> None:
    """The time for one large batch's worth of samples, and a step's peak of tensors."""
    example, peaks = EXAMPLES[loss], {}
    steps: dict[str, Step] = {}
    options = {"loss": loss} if example is segmentation else {}
    for method in sorted(example.METHODS, key=lambda method: method != "plain"):
        size = Contender(loss, method, example.BATCH).size
        _, step = example.trainer(method, example.network(), 1e-3, example.BATCH, **options)
        drawn = list(example.batches(data(example)[0], size, example.LARGE))

        def all_steps(step: Any = step, drawn: Any = drawn) -> None:
            for each in drawn:
                step(*each)

        for _ in range(8):  # The optimizers make their state, and the formula runs its checks.
            all_steps()
        steps[method], peaks[method] = all_steps, partial(step, *drawn[0])
    compare(f"{loss}: time for {example.LARGE} samples", steps, seconds)
    for method, one_step in peaks.items():
        print(f"  {method:<38}{_peak_of_tensors(one_step) / 1e6:9.2f} MB")


def picture(path: Path) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (loss, name, title, label) in zip(figure.subplots(1, 3), PANELS, strict=True):
        example, sizes = EXAMPLES[loss], SIZES[loss]
        tracked = "corrected" if loss == "vicreg" else "tracked"
        plain = [Contender(loss, "plain", size) for size in sizes[:-1]]
        lines = {
            "plain loss": [*plain, Contender(loss, "large", example.BATCH)],
            "tracked": [Contender(loss, tracked, size) for size in sizes],
        }
        for (legend, line), colour in zip(lines.items(), ["0.4", "C0"], strict=True):
            means, errors = zip(*(results(path, each)[name] for each in line), strict=True)
            axes.errorbar(sizes, means, errors, color=colour, marker="o", capsize=3, label=legend)
        axes.set_xscale("log", base=2)
        axes.set_xticks(sizes, map(str, sizes))
        axes.minorticks_off()
        axes.set(title=title, xlabel="Batch size, on as many samples", ylabel=label)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["scores", "costs", "picture"])
    parser.add_argument("--losses", nargs="+", choices=list(EXAMPLES), default=list(EXAMPLES))
    parser.add_argument("--seconds", type=float, default=20, help="the least time for a comparison")
    parser.add_argument("--cache", type=Path, default=Path("results/batch_size.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("docs/images/batch_size.png"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.cache.parent.mkdir(parents=True, exist_ok=True)
    if args.part == "picture":
        picture(args.cache).savefig(args.plot, dpi=130)
        return
    for loss in args.losses:
        if args.part == "costs":
            costs(loss, args.seconds)
        else:
            for method in EXAMPLES[loss].METHODS:
                results(args.cache, Contender(loss, method, EXAMPLES[loss].BATCH))


if __name__ == "__main__":
    main()
