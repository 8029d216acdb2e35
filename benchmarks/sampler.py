"""RiskSampler: the samples that it needs for a given gap, and its own cost on large data."""

import argparse
import itertools
import math
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from functools import cache

try:
    import torch
    from racing.problems import sp500
    from torch import Tensor
    from torch.utils._pytree import tree_leaves
    from torch.utils.data import BatchSampler, RandomSampler

    import torch_composition as tc
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

TUNING_SEEDS, SEEDS = (100, 101), range(5)
RISKS = {"entropic": tc.EntropicRisk, "cvar": tc.CVaR}
# A risk, a method, a budget of loss evaluations, and a batch size.
ROWS = [
    ("entropic", "SCGD", 24_000, 32),
    ("entropic", "SCGD", 128_000, 128),
    ("entropic", "CSAGA", 128_000, 128),
    ("cvar", "SCGD", 128_000, 128),
]
returns = cache(sp500)


def passes(batches: object) -> Iterator[list[int]]:
    return itertools.chain.from_iterable(itertools.repeat(batches))  # type: ignore[arg-type]


@cache
def optimum(risk: str) -> float:
    import cvxpy as cp

    data = returns().numpy()
    weights, threshold = cp.Variable(data.shape[1], nonneg=True), cp.Variable()
    values = {
        "entropic": cp.log_sum_exp(-data @ weights) - math.log(len(data)),
        "cvar": threshold + cp.mean(cp.pos(-data @ weights - threshold)) / 0.05,
    }
    return cp.Problem(cp.Minimize(values[risk]), [cp.sum(weights) == 1]).solve(cp.CLARABEL)


@cache
def gap_left(row: tuple[str, str, int, int], sampled: bool, rung: int, seed: int) -> float:
    """``lr`` starts at ``10^(rung / 2)``, and falls linearly to zero."""
    (name, method, budget, batch_size), data = row, returns()
    weights = torch.full_like(data[0], 1 / data.shape[1]).requires_grad_()
    risk = RISKS[name](lambda rows: -rows @ weights)
    further = {"num_samples": len(data)} if method == "CSAGA" else {}
    optimizer = getattr(tc, method)([weights], risk, 0.0, prox=tc.prox.Simplex(), **further)
    shuffled = RandomSampler(range(len(data)), generator=torch.Generator().manual_seed(seed))
    batches: object = BatchSampler(shuffled, batch_size, drop_last=True)
    if sampled:
        batches = tc.RiskSampler(risk, len(data), batch_size, seed=seed)
    start, steps = risk.evaluate([data]).item(), budget // batch_size
    for step, index in enumerate(map(torch.tensor, itertools.islice(passes(batches), steps))):
        optimizer.param_groups[0]["lr"] = 10 ** (rung / 2) * (1 - step / steps)
        optimizer.zero_grad()
        risk(data[index], index=index).backward()
        optimizer.step()
    return (risk.evaluate([data]).item() - optimum(name)) / (start - optimum(name))


def tuned(row: tuple[str, str, int, int], sampled: bool) -> str:
    def mean(rung: int) -> float:
        return statistics.mean(gap_left(row, sampled, rung, seed) for seed in TUNING_SEEDS)

    rung = -5 if sampled else -6
    while (best := min((rung, rung - 1, rung + 1), key=mean)) != rung:
        rung = best
    gaps = [100 * gap_left(row, sampled, rung, seed) for seed in SEEDS]
    return f"{statistics.median(gaps):.2g}% ({max(gaps):.2g}%)"


def measure_gaps() -> None:
    print("| Risk | Method | Loss evaluations | Batch | Shuffled | RiskSampler |")
    for row in ROWS:
        print(
            "|", " | ".join([*map(str, row), tuned(row, False), tuned(row, True)]), "|", flush=True
        )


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
    start, steps = time.process_time(), 1250
    for index in map(torch.tensor, itertools.islice(batches, steps)):
        optimizer.zero_grad()
        risk(losses[index], index=index).backward()
        optimizer.step()
    spent = time.process_time() - start
    state = [leaf for leaf in tree_leaves(optimizer.state_dict()) if isinstance(leaf, Tensor)]
    return spent / steps, sum(leaf.nbytes for leaf in state)


def measure_cost() -> None:
    print("| Samples | A step at batch 256, over a uniform one | Bytes a sample in a checkpoint |")
    for size in (10**5, 10**6, 10**7):
        (uniform, _), (sampled, state) = seconds_a_step(size, False), seconds_a_step(size, True)
        extra = f"{sampled / uniform:.2f} ({1e3 * (sampled - uniform):+.2f} ms)"
        print(f"| {size:,} | {extra} | {state / size:.1f} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parts = {"gaps": measure_gaps, "cost": measure_cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, both")
    chosen = parser.parse_args(argv).part
    torch.set_num_threads(1)
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
