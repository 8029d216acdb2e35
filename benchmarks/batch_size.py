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
from search import Search, one_by_one
from timing.interleave import Step, compare

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import segmentation
import self_supervised

TUNING_SEEDS, SEEDS = (100, 101), (1, 2, 3, 4, 5)


class Task(NamedTuple):
    example: Any
    samples: int
    starts: tuple[float, float]  # Of the search, for a step on the small batch and the large one.
    methods: tuple[str, ...]
    options: dict[str, str]
    tuning_seeds: tuple[int, ...] = TUNING_SEEDS


SHORT, MAIN = segmentation.SAMPLES // 4, ("plain", "tracked", "large", "oversampled")
TASKS = {
    "dice-ce": Task(segmentation, segmentation.SAMPLES, (0.008, 0.016), MAIN, {}, (100,)),
    "dice-ce-short": Task(segmentation, SHORT, (0.008, 0.016), segmentation.METHODS, {}),
    "dice-short": Task(segmentation, SHORT, (0.004, 0.016), segmentation.METHODS, {"loss": "dice"}),
    "vicreg": Task(
        self_supervised, self_supervised.SAMPLES, (0.002, 0.004), self_supervised.METHODS, {}
    ),
}


class Contender(NamedTuple):
    task: str
    method: str
    batch: int

    @property
    def size(self) -> int:
        """Samples to a step of the optimizer."""
        is_large = self.method in ("accumulated", "chunked", "large")
        return TASKS[self.task].example.LARGE if is_large else self.batch


@cache
def data(example: Any) -> Any:
    return example.load()


def measure(contender: Contender, lr: float, seed: int) -> dict[str, float]:
    example, samples, _, _, options, _ = TASKS[contender.task]
    training, test = data(example)
    steps = example.train(contender.method, training, lr, contender.batch, samples, seed, **options)
    # At this size torch's own convolutions take a third less time than oneDNN's.
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        _, model = deque(steps, 1)[0]
    if example is self_supervised:
        a, b = zip(*(x.chunk(2) for x in training), strict=True)
        return {
            "tuning": (example.probe(model, a, b) + example.probe(model, b, a)) / 2,
            "score": example.probe(model, training, test),
            "loss": example.whole_loss(model, training),
        }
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

    task = TASKS[contender.task]

    def cost(lr: float) -> float:
        return -statistics.mean(run(path, contender, lr, s)["tuning"] for s in task.tuning_seeds)

    start = task.starts[contender.size == task.example.LARGE]
    return Search(one_by_one(cost), start).descend(lambda lr: [lr / 2, lr * 2])


def report(path: Path, contender: Contender) -> None:
    """Each figure's mean over the seeds, and its standard error."""
    lr = tune(path, contender)
    runs = [run(path, contender, lr, seed) for seed in SEEDS]
    columns = {name: [each[name] for each in runs] for name in runs[0] if name != "tuning"}
    cells = (
        f"{name} {statistics.mean(x):.3f} ± {statistics.stdev(x) / len(x) ** 0.5:.3f}"
        for name, x in columns.items()
    )
    print(f"{contender.task:<14}{contender.method:<12}{contender.batch:>4}  lr {lr:<7g}", end="")
    print(*cells, sep=", ", flush=True)


def costs(task: str, seconds: float) -> None:
    """The time for one large batch's worth of samples, and a step's peak of tensors."""
    example, options, peaks = TASKS[task].example, TASKS[task].options, {}
    steps: dict[str, Step] = {}
    for method in sorted(example.METHODS, key=lambda method: method != "plain"):
        size = Contender(task, method, example.BATCH).size
        _, step = example.trainer(method, example.network(), 1e-3, example.BATCH, **options)
        drawn = list(example.batches(data(example)[0], size, example.LARGE))

        def all_steps(step: Any = step, drawn: Any = drawn) -> None:
            for each in drawn:
                step(*each)

        for _ in range(8):  # The optimizers make their state, and the formula runs its checks.
            all_steps()
        steps[method], peaks[method] = all_steps, partial(step, *drawn[0])
    compare(f"{task}: time for {example.LARGE} samples", steps, seconds)
    for method, one_step in peaks.items():
        print(f"  {method:<38}{_peak_of_tensors(one_step) / 1e6:9.2f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["scores", "costs"])
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seconds", type=float, default=20, help="the least time for a comparison")
    parser.add_argument("--cache", type=Path, default=Path("results/batch_size.jsonl"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.cache.parent.mkdir(parents=True, exist_ok=True)
    for task in args.tasks:
        if args.part == "costs":
            costs(task, args.seconds)
        else:
            for method in TASKS[task].methods:
                report(args.cache, Contender(task, method, TASKS[task].example.BATCH))


if __name__ == "__main__":
    main()
