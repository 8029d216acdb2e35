"""A training step of three networks, beside torch.optim on the minibatch risk."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim import SGD, AdamW, Optimizer

import torch_composition as tc

from .interleave import Step, compare, training_step

LR = 1e-4  # The contenders share their weights. This keeps those near their start.
RISK_AVERSION = 0.5


def mlp(outputs: int = 10, width: int = 256) -> nn.Module:
    return nn.Sequential(
        nn.Linear(784, width), nn.ReLU(), nn.Linear(width, 256), nn.ReLU(), nn.Linear(256, outputs)
    )


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 10)),
    )


def resnet() -> nn.Module:
    from torchvision.models import resnet18

    return resnet18(num_classes=10)


NETWORKS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...]]] = {
    "mlp": (mlp, (128, 784)),
    "cnn": (cnn, (128, 1, 28, 28)),
    "resnet": (resnet, (32, 3, 64, 64)),
}


def twin(model: nn.Module) -> nn.Module:
    """The same weights in the same memory, free of the hooks that another contender adds."""
    return copy.deepcopy(model, {id(p): nn.Parameter(p.data) for p in model.parameters()})


def random_batches(shape: tuple[int, ...]) -> list[tuple[Tensor, Tensor]]:
    return [(torch.randn(shape), torch.randint(10, shape[:1])) for _ in range(8)]


def losses(model: nn.Module, x: Tensor, target: Tensor) -> Tensor:
    return cross_entropy(model(x), target, reduction="none")


def minibatch_risk(model: nn.Module, x: Tensor, target: Tensor) -> Tensor:
    h = losses(model, x, target)
    return h.mean() + RISK_AVERSION * h.var(correction=0)


def with_an_idle_pass(model: nn.Module, x: Tensor, target: Tensor) -> Tensor:
    with torch.no_grad():
        losses(model, x, target)
    return minibatch_risk(model, x, target)


def mean_variance(model: nn.Module) -> tc.MeanVariance:
    return tc.MeanVariance(partial(losses, model), RISK_AVERSION)


def as_formula(model: nn.Module) -> tc.Formula:
    def formula(E: tc.Expectation, x: Tensor, target: Tensor) -> Tensor:
        h = losses(model, x, target)
        mean = E.mean(h)
        return mean + RISK_AVERSION * (E.mean(h * h) - mean * mean)

    return tc.Formula(formula)


def measure(name: str, seconds: float) -> None:
    build, shape = NETWORKS[name]
    shared, batches = build(), random_batches(shape)

    def plain(method: Callable[..., Optimizer], loss: Any = minibatch_risk) -> Step:
        model = twin(shared)
        return training_step(method(model.parameters(), LR), partial(loss, model), batches)

    def ours(method: Callable[..., Optimizer], make: Any = mean_variance) -> Step:
        model = twin(shared)
        risk = make(model)
        return training_step(method(model.parameters(), risk, LR), risk, batches)

    first_order = {
        "SGD": plain(SGD),
        "SGD again (the noise)": plain(SGD),
        "SCGD": ours(tc.SCGD),
        "SCGD, as a Formula": ours(tc.SCGD, as_formula),
        "SGD with an idle pass (ASCPG's floor)": plain(SGD, with_an_idle_pass),
        "ASCGD and ASCPG": ours(tc.ASCPG),
    }
    compare(f"{name}, input {shape}", first_order, 2 * seconds)
    adaptive = {
        "AdamW": plain(AdamW),
        "Tracked(AdamW)": ours(lambda params, risk, lr: tc.Tracked(AdamW(params, lr), risk)),
    }
    compare(f"{name}, input {shape}", adaptive, seconds)
