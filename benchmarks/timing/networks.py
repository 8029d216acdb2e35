"""A training step of three networks, beside torch.optim on the minibatch risk."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torch_composition as tc

from .interleave import compare, training_step

LR = 1e-4  # The contenders share one model, and so one memory layout. This keeps it near its start.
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


def measure(name: str, seconds: float) -> None:
    build, shape = NETWORKS[name]
    model = build()
    params = list(model.parameters())
    batches = [(torch.randn(shape), torch.randint(10, shape[:1])) for _ in range(8)]

    def losses(x: Tensor, target: Tensor) -> Tensor:
        return cross_entropy(model(x), target, reduction="none")

    def minibatch_risk(x: Tensor, target: Tensor) -> Tensor:
        h = losses(x, target)
        return h.mean() + RISK_AVERSION * h.var(correction=0)

    def plain(optimizer: torch.optim.Optimizer) -> Callable[[], None]:
        return training_step(optimizer, minibatch_risk, batches)

    def ours(make: Callable[[tc.MeanVariance], torch.optim.Optimizer]) -> Callable[[], None]:
        risk = tc.MeanVariance(losses, RISK_AVERSION)
        return training_step(make(risk), risk, batches)

    def with_an_idle_pass(x: Tensor, target: Tensor) -> Tensor:
        with torch.no_grad():
            losses(x, target)
        return minibatch_risk(x, target)

    def formula(E: tc.Expectation, x: Tensor, target: Tensor) -> Tensor:
        h = losses(x, target)
        mean = E.mean(h)
        return mean + RISK_AVERSION * (E.mean(h * h) - mean * mean)

    as_formula = tc.Formula(formula)
    sgd, adamw = torch.optim.SGD, torch.optim.AdamW
    first_order = {
        "SGD": plain(sgd(params, LR)),
        "SGD again (the noise)": plain(sgd(params, LR)),
        "SCGD": ours(lambda risk: tc.SCGD(params, risk, LR)),
        "SCGD, as a Formula": training_step(tc.SCGD(params, as_formula, LR), as_formula, batches),
        "SGD with an idle pass (ASCPG's floor)": training_step(
            sgd(params, LR), with_an_idle_pass, batches
        ),
        "ASCGD and ASCPG": ours(lambda risk: tc.ASCPG(params, risk, LR)),
    }
    compare(f"{name}, input {shape}", first_order, 2 * seconds)
    adaptive = {
        "AdamW": plain(adamw(params, LR)),
        "Tracked(AdamW)": ours(lambda risk: tc.Tracked(adamw(params, LR), risk)),
    }
    compare(f"{name}, input {shape}", adaptive, seconds)
