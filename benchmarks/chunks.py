"""What tc.chunked costs beside plain accumulation, in time and in memory."""

import argparse
import ctypes
import gc
import itertools
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from timing.interleave import Step, compare
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import torch_composition as tc

CHUNK = 8
TOKENS, PIXELS = 32, 64
INSTALL = "pip install '.[examples]' sentence-transformers"


class Task(NamedTuple):
    """Two views of each sample go through one encoder, into a contrastive loss."""

    model: nn.Module
    encode: Callable[[Tensor], Tensor]
    draw: Callable[[int], Tensor]
    peers: dict[str, Callable[[Tensor, Tensor], Tensor]]


def minilm() -> Task:
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import losses

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu").train()
    cached = losses.CachedMultipleNegativesRankingLoss(model, mini_batch_size=CHUNK)

    def features(ids: Tensor) -> dict[str, Tensor]:
        return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}

    return Task(
        model,
        lambda ids: model(features(ids))["sentence_embedding"],
        lambda rows: torch.randint(1000, 30_000, (rows, TOKENS)),
        {
            "sentence-transformers' cached loss": lambda a, b: cached(
                [features(a), features(b)], None
            )
        },
    )


def resnet18() -> Task:
    from torchvision.models import resnet18

    model = resnet18(num_classes=128)
    return Task(model, model, lambda rows: torch.randn(rows, 3, PIXELS, PIXELS), {})


TASKS = {"minilm": minilm, "resnet18": resnet18}


def contrastive(a: Tensor, b: Tensor) -> Tensor:
    return F.cross_entropy(20 * F.normalize(a) @ F.normalize(b).T, torch.arange(len(a)))


def contenders(task: Task, a: Tensor, b: Tensor) -> dict[str, Step]:
    """Each leaves a gradient. The optimizer's step, the same for all, is left out."""

    def accumulate() -> None:
        task.model.zero_grad()
        for x, y in zip(a.split(CHUNK), b.split(CHUNK), strict=True):
            (contrastive(task.encode(x), task.encode(y)) * len(x) / len(a)).backward()

    def checkpointed(x: Tensor) -> Tensor:
        return torch.cat([checkpoint(task.encode, c, use_reentrant=False) for c in x.split(CHUNK)])

    def step(loss: Callable[[Tensor, Tensor], Tensor]) -> Step:
        def run() -> None:
            task.model.zero_grad()
            loss(a, b).backward()

        return run

    chunked = tc.chunked(task.encode, CHUNK)
    return {
        "plain accumulation": accumulate,
        "tc.chunked": step(lambda a, b: contrastive(chunked(a), chunked(b))),
        **{name: step(loss) for name, loss in task.peers.items()},
        "checkpoint on each chunk": step(lambda a, b: contrastive(*map(checkpointed, (a, b)))),
        "whole batch": step(lambda a, b: contrastive(task.encode(a), task.encode(b))),
    }


def measure_time(name: str, rows: int, seconds: float) -> None:
    task = TASKS[name]()
    steps = contenders(task, task.draw(rows), task.draw(rows))
    del steps["whole batch"]
    compare(f"{name}, {rows} pairs in chunks of {CHUNK}", steps, seconds)


def measure_error(name: str, rows: int) -> None:
    """In eval mode, as the whole batch has other dropout masks and BatchNorm statistics."""
    task = TASKS[name]()
    task.model.eval()
    gradients = {}
    for contender, step in contenders(task, task.draw(rows), task.draw(rows)).items():
        step()
        found = [p.grad.flatten() for p in task.model.parameters() if p.grad is not None]
        gradients[contender] = torch.cat(found)
    whole = gradients.pop("whole batch")
    print(f"\n{name}, {rows} pairs: distance from the whole batch's gradient, over its norm")
    for contender, gradient in gradients.items():
        print(f"  {contender:<38}{(gradient - whole).norm() / whole.norm():9.1e}")


def measure_memory(name: str, rows: int) -> None:
    print(f"\n{name}: a step's peak in MB, without weights and inputs: tensors, and the process")
    task = TASKS[name]()

    def one_chunk() -> None:
        task.encode(task.draw(CHUNK)).square().sum().backward()

    one_chunk()  # The first pass loads code and caches.
    print(f"  {'one chunk alone':<51}{peaks(task, one_chunk)}")
    for size, left_out in [(rows, "whole batch"), (10 * rows, "plain accumulation")]:
        for contender, step in contenders(task, task.draw(size), task.draw(size)).items():
            if contender not in (left_out, "checkpoint on each chunk"):
                print(f"  {size:>5} pairs  {contender:<38}{peaks(task, step)}", flush=True)


def peaks(task: Task, step: Step) -> str:
    """A step for each, as the profiler's own records would count as the process's."""
    figures = []
    for measure in (_peak_of_tensors, _peak_of_process):
        task.model.zero_grad()
        figures.append(f"{measure(step) / 1e6:9.1f}")
    return "".join(figures)


def _peak_of_tensors(step: Step) -> int:
    with torch.autograd.profiler.profile(profile_memory=True) as profiler:
        step()
    events = [event for event in profiler.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))


def _peak_of_process(step: Step) -> float:
    """The rise in resident memory, which has the graph and the allocator's waste in it."""
    if platform.libc_ver()[0] != "glibc":
        return float("nan")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before = _high_water_mark()
    step()
    return _high_water_mark() - before


def _high_water_mark() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["time", "memory", "error"])
    parser.add_argument("--models", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--pairs", type=int, default=32, help="the batch size, or the smaller one")
    parser.add_argument("--seconds", type=float, default=20, help="the least time for a comparison")
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in arguments.models:
        torch.manual_seed(0)
        try:
            if arguments.part == "time":
                measure_time(name, arguments.pairs, arguments.seconds)
            else:
                measure = measure_memory if arguments.part == "memory" else measure_error
                measure(name, arguments.pairs)
        except ModuleNotFoundError as missing:
            sys.exit(f"{missing}. Run: {INSTALL}")


if __name__ == "__main__":
    main()
