"""Tail risks at a small batch, with and without RiskSampler, and its cost on large data."""

import argparse
import itertools
import statistics
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
try:
    import torch
    from allocation import exact
    from allocation.methods import PLAIN_SGD, RISKS, Problem, set_up, shuffled_batches
    from racing.problems import sp500
    from search import Search, one_by_one
    from stopwatch import stopwatch
    from torch import Tensor
    from torch.utils._pytree import tree_leaves

    import torch_composition as tc
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")


class Row(NamedTuple):
    risk: str
    method: str
    evaluations: int
    batch_size: int
    compared: bool = True  # Otherwise only the shuffled run is made.


TUNING_SEEDS, SEEDS = (100, 101), range(5)
ROWS = [
    Row("entropic", "SCGD", 24_000, 32),
    Row("entropic", "SCGD", 128_000, 128),
    Row("entropic", "CSAGA", 128_000, 128),
    Row("cvar", "SCGD", 128_000, 128),
    Row("spectral", "SCGD", 48_000, 16),
    Row("spectral-power", "SCGD", 48_000, 16),
    Row("evar", "SCGD", 48_000, 16),
    Row("evar", "SCGD", 320_000, 16, compared=False),
]
returns = cache(sp500)


def passes(batches: Iterable[list[int]]) -> Iterator[list[int]]:
    return itertools.chain.from_iterable(itertools.repeat(batches))


@cache
def optimum(risk: str) -> float:
    return exact.optimum(risk, RISKS[risk].default, returns().numpy())[0]


@cache
def gap_left(row: Row, sampled: bool, rung: int, seed: int) -> float:
    """``lr`` starts at ``10^(rung / 2)``, and falls linearly to zero."""
    data, steps = returns(), row.evaluations // row.batch_size
    problem = Problem(data, row.risk, RISKS[row.risk].default)
    weights = problem.equal_weights().requires_grad_()
    risk, start = problem.risk(weights), problem.objective(weights)
    scheduler = set_up(row.method, weights, risk, 10 ** (rung / 2), len(data), steps)
    batches: Iterable[Tensor] = shuffled_batches(len(data), row.batch_size, steps, seed)
    if sampled:
        sampler = tc.RiskSampler(risk, len(data), row.batch_size, seed=seed)
        batches = map(torch.tensor, passes(sampler))
    for index in itertools.islice(batches, steps):
        scheduler.optimizer.zero_grad()
        risk(data[index], index=index).backward()
        scheduler.optimizer.step()
        scheduler.step()
    return (problem.objective(weights) - optimum(row.risk)) / (start - optimum(row.risk))


def tuned(row: Row, sampled: bool) -> str:
    def mean(rung: int) -> float:
        return statistics.mean(gap_left(row, sampled, rung, seed) for seed in TUNING_SEEDS)

    rung = Search(one_by_one(mean), -6 if sampled else -7).descend(lambda at: (at - 1, at + 1))
    gaps = [100 * gap_left(row, sampled, rung, seed) for seed in SEEDS]
    return f"{statistics.median(gaps):.2g}% ({max(gaps):.2g}%)"


def measure_gaps(numbers: Sequence[int]) -> None:
    print("| Risk | Method | Loss evaluations | Batch | Plain SGD | Shuffled | RiskSampler |")
    for row in (ROWS[number - 1] for number in numbers):
        plain = tuned(row._replace(method=PLAIN_SGD), False) if row.compared else ""
        sampled = tuned(row, True) if row.compared else ""
        cells = [*map(str, row[:4]), plain, tuned(row, False), sampled]
        print("|", " | ".join(cells), "|", flush=True)


def seconds_a_step(size: int, sampled: bool) -> tuple[float, int]:
    """On losses that cost nothing, over two rounds of draws or more; and the bytes of state."""
    losses, shift = torch.randn(size), torch.zeros((), requires_grad=True)
    risk = tc.EntropicRisk(lambda rows: rows + shift)
    optimizer = tc.SCGD([shift], risk, 0.0)
    batches: Iterator[list[int]] = (torch.randint(size, (256,)).tolist() for _ in itertools.count())
    if sampled:
        sampler = tc.RiskSampler(risk, size, 256)
        sampler.score(losses.split(2**16))
        batches = passes(sampler)
    elapsed, steps = stopwatch("cpu"), 1250
    for index in map(torch.tensor, itertools.islice(batches, steps)):
        optimizer.zero_grad()
        risk(losses[index], index=index).backward()
        optimizer.step()
    spent = elapsed()
    state = [leaf for leaf in tree_leaves(optimizer.state_dict()) if isinstance(leaf, Tensor)]
    return spent / steps, sum(leaf.nbytes for leaf in state)


def measure_cost() -> None:
    print("| Samples | A step at batch 256, over a uniform one | Bytes a sample in a checkpoint |")
    for size in (10**5, 10**6, 10**7):
        (uniform, _), (sampled, state) = seconds_a_step(size, False), seconds_a_step(size, True)
        extra = f"{sampled / uniform:.2f} ({1e3 * (sampled - uniform):+.2f} ms)"
        print(f"| {size:,} | {extra} | {state / size:.1f} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = range(1, len(ROWS) + 1)
    parser.add_argument("--rows", nargs="+", type=int, choices=every, default=every)
    parser.add_argument("--cost", action="store_true", help="measure the sampler's cost instead")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    if arguments.cost:
        measure_cost()
    else:
        measure_gaps(arguments.rows)


if __name__ == "__main__":
    main()
