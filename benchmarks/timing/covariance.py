"""A step on VICReg's covariance penalty, with ``E.cov`` and with the batch's own covariance."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim import SGD

import torch_composition as tc

from .interleave import compare, training_step

BATCH, FEATURES = 128, 2048
LR = 1e-3
# The automatic memory is one batch long at first, which is less work than a later step's.
SETTLING_STEPS = 48


def batch_cov(z: Tensor) -> Tensor:
    centred = z - z.mean(0)
    return centred.T @ centred / len(z)


def penalty(cov: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    table = cov(z)
    return (table.square().sum() - table.diagonal().square().sum()) / FEATURES


def measure(seconds: float) -> None:
    """The model is one gain a feature, so that it hides none of the loss's cost."""
    batches = [(torch.randn(BATCH, FEATURES),) for _ in range(16)]
    plain_gain, gain = (torch.ones(FEATURES, requires_grad=True) for _ in range(2))
    objective = tc.Formula(lambda E, x: penalty(E.cov, x * gain))
    optimizer = tc.SCGD([gain], objective, LR)
    steps = {
        "SGD": training_step(
            SGD([plain_gain], LR), lambda x: penalty(batch_cov, x * plain_gain), batches
        ),
        "SCGD with E.cov": training_step(optimizer, objective, batches),
    }
    for _ in range(SETTLING_STEPS):
        steps["SCGD with E.cov"]()
    compare(f"a covariance penalty on {BATCH} × {FEATURES:,} features", steps, seconds)
