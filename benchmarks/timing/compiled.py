"""The objective under torch.compile: its graph breaks, and its step beside a compiled plain one."""

import torch
from torch._dynamo.utils import counters

from .interleave import compare, training_step
from .networks import random_batches, twin
from .objectives import CONTENDERS, MLP, SHAPE

NAMES = ("SGD", "MeanVariance", "CVaR", "mean-variance as a Formula")


def measure(seconds: float) -> None:
    shared, batches = MLP(), random_batches(SHAPE)
    print("\ntorch.compile(objective), on the mlp. Dynamo counts a break in each frame around it")
    for name in NAMES:
        torch.compiler.reset()  # The contenders share code, which would be traced only once.
        counters.clear()
        optimizer, loss = CONTENDERS[name](twin(shared))
        training_step(optimizer, torch.compile(loss, backend="eager"), batches)()
        breaks, graphs = sum(counters["graph_break"].values()), counters["stats"]["unique_graphs"]
        print(f"  {name:<38}{breaks} graph breaks, {graphs} graphs", flush=True)
    torch.compiler.reset()
    steps = {}
    for name in NAMES:
        optimizer, loss = CONTENDERS[name](twin(shared))
        steps[f"{name}, compiled"] = training_step(optimizer, torch.compile(loss), batches)
    steps["SGD, not compiled"] = training_step(*CONTENDERS["SGD"](twin(shared)), batches)
    compare("a step with the compiled objective", steps, seconds)
