"""A step of SCGD on the MLP for each built-in objective, beside SGD on a minibatch risk."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Optimizer

import torch_composition as tc

from .interleave import compare, training_step
from .networks import LR, NETWORKS, as_formula, losses, minibatch_risk, random_batches, twin

MLP, SHAPE = NETWORKS["mlp"]
POSITIONS = torch.arange(SHAPE[0])

Contender = tuple[Optimizer, Callable[[Tensor, Tensor], Tensor]]


def plain(model: nn.Module) -> Contender:
    return SGD(model.parameters(), LR), partial(minibatch_risk, model)


def risk(kind: Any, model: nn.Module) -> Contender:
    objective = kind(partial(losses, model))
    return tc.SCGD(model.parameters(), objective, LR), objective


def formula(model: nn.Module) -> Contender:
    objective = as_formula(model)
    return tc.SCGD(model.parameters(), objective, LR), objective


def worst_group(model: nn.Module) -> Contender:
    """Each of the ten classes is a group."""
    objective = tc.WorstGroup(partial(losses, model), num_groups=10)
    return tc.SCGD(model.parameters(), objective, LR), lambda x, label: objective(x, label, label)


def partial_auc(model: nn.Module) -> Contender:
    """Three of the ten classes are positive."""
    objective = tc.PartialAUC(lambda x: model(x)[:, 0].sigmoid(), num_samples=len(POSITIONS))
    optimizer = tc.SCGD(model.parameters(), objective, LR)
    return optimizer, lambda x, label: objective(x, label < 3, index=POSITIONS)


def bellman(model: nn.Module) -> Contender:
    """Half of the batch are states and half their successors, so the model does the same work."""
    half = len(POSITIONS) // 2
    objective = tc.BellmanResidual(lambda x: model(x)[:, 0], 0.9, num_states=half)
    cost, key = torch.ones(half), POSITIONS[:half]
    optimizer = tc.SCGD(model.parameters(), objective, LR)
    return optimizer, lambda x, _: objective(x[:half], cost, x[half:], key=key)


RISKS = (
    *(tc.MeanVariance, tc.MeanStd, tc.SharpeRatio, tc.MeanSemideviation),
    *(tc.EntropicRisk, tc.CVaR, tc.EVaR, tc.SpectralRisk),
)
CONTENDERS: dict[str, Callable[[nn.Module], Contender]] = {
    "SGD": plain,
    "mean-variance as a Formula": formula,
    **{kind.__name__: partial(risk, kind) for kind in RISKS},
    "WorstGroup": worst_group,
    "PartialAUC": partial_auc,
    "BellmanResidual": bellman,
}


def measure(seconds: float) -> None:
    shared, batches = MLP(), random_batches(SHAPE)
    steps = {name: training_step(*make(twin(shared)), batches) for name, make in CONTENDERS.items()}
    compare("each objective under SCGD, on the mlp", steps, 3 * seconds)
