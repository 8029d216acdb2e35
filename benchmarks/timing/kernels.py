"""The kernels that tracking adds to a step. The meta device takes an accelerator's path."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import SGD, AdamW
from torch.utils._python_dispatch import TorchDispatchMode

import torch_composition as tc

from .interleave import training_step

DEPTHS = 2, 50
# By then the memory is longer than a batch. The steps that count hold the rule's periodic work.
SETTLING_STEPS, COUNTED_STEPS = 64, 16


class Contender(NamedTuple):
    objective: Callable[..., Any]  # Takes the function that gives the losses.
    method: Any = SGD  # Of the baseline.
    own: Any = None  # Our optimizer, unless the method is wrapped in Tracked.
    weighted: bool = False


def as_formula(losses: Callable[..., Tensor]) -> tc.Formula:
    return tc.Formula(lambda E, x: E.mean(h := losses(x)) + 0.1 * E.var(h))


RISKS = tc.MeanVariance, tc.EntropicRisk, tc.MeanSemideviation, tc.CVaR, tc.EVaR, tc.SpectralRisk
CONTENDERS = {
    **{kind.__name__: Contender(kind) for kind in RISKS},
    "a Formula of E.mean and E.var": Contender(as_formula),
    "MeanVariance with weights": Contender(tc.MeanVariance, weighted=True),
    "MeanVariance, Tracked(AdamW)": Contender(tc.MeanVariance, AdamW),
    "MeanVariance, ASCPG": Contender(tc.MeanVariance, own=tc.ASCPG),
}


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **kwargs or {})


@cache
def count(contender: Contender, depth: int, tracked: bool) -> float:
    with torch.device("meta"):
        model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(depth)))
        x, weights = torch.randn(32, 8), torch.rand(32)

    def losses(x: Tensor) -> Any:
        found = model(x)[:, 0].square()
        return tc.Sample(found, weights=weights) if tracked and contender.weighted else found

    def plain(x: Tensor) -> Tensor:
        if contender.own is not None:
            with torch.no_grad():  # The pass at the second point is the model's work.
                losses(x)
        return (h := losses(x)).mean() + 0.1 * h.var()

    loss, optimizer = plain, contender.method(model.parameters(), 1e-3, foreach=True)
    if tracked:
        loss = contender.objective(losses)
        own = contender.own and partial(contender.own, model.parameters(), lr=1e-3)
        optimizer = (own or partial(tc.Tracked, optimizer))(loss)
    step = training_step(optimizer, loss, [(x,)])
    for _ in range(SETTLING_STEPS if tracked else 1):
        step()
    with Counter() as counter:
        for _ in range(COUNTED_STEPS):
            step()
    return counter.count / COUNTED_STEPS


def added(name: str, depth: int) -> float:
    """Over the same step on the minibatch's mean-variance, for ``depth`` linear layers."""
    contender = CONTENDERS[name]
    return count(contender, depth, True) - count(contender._replace(objective=abs), depth, False)


def measure() -> None:
    print(f"\nkernels added to a step, with {' and '.join(str(2 * d) for d in DEPTHS)} tensors")
    for name in CONTENDERS:
        print(f"  {name:<38}", *(f"{added(name, depth):6.0f}" for depth in DEPTHS), flush=True)
