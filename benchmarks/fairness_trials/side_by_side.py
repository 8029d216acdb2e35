"""Many networks on the same batches, as one wide one: a step's cost is mostly overhead.

Each ends where ``parity.training.train`` would take it. Tracked ones would share one beta.
"""

from collections.abc import Sequence

import torch
from parity.criteria import Criterion
from parity.data import People
from parity.training import FAIRRET, Recipe, batches, network, set_up
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, linear

Member = tuple[Recipe, float]  # With its strength. Recipes may differ in lr and temperature.


def train_together(
    members: Sequence[Member], criterion: Criterion, people: People, seed: int
) -> list[nn.Module]:
    models = [network(people, seed) for _ in members]
    layers = list(zip(*(model.parameters() for model in models), strict=True))
    params = [torch.stack(layer).detach().requires_grad_() for layer in layers]
    lrs, temperatures, weights = torch.tensor(
        [[recipe.lr, recipe.temperature, recipe.weight(strength)] for recipe, strength in members]
    ).T
    recipe = members[0][0]._replace(lr=1.0)
    # fairret's true positive rate takes one model only. It is the positive rate of the positives.
    drops_negatives = recipe.method == FAIRRET and criterion.positives_only
    if drops_negatives:
        criterion = criterion._replace(positives_only=False)
    penalty, optimizer, scheduler = set_up(recipe, criterion, params)
    terms = 1 if recipe.method == FAIRRET else len(members)  # fairret sums, the formula averages.

    for features, label, group in batches(people, recipe, seed):
        optimizer.zero_grad()
        logits = _logits(params, features)
        loss = binary_cross_entropy_with_logits(logits, label[:, None].expand_as(logits))
        # The same values, with each member's gradient under its own weight.
        weighted = logits.detach() + weights * (logits - logits.detach())
        batch = [weighted / temperatures, label, group]
        if drops_negatives:
            batch = [column[label > 0] for column in batch]
        (len(members) * loss + terms * penalty(*batch)).backward()
        before = [param.detach().clone() for param in params]
        optimizer.step()
        scheduler.step()
        for param, old in zip(params, before, strict=True):  # Adam's step is linear in lr.
            param.data = old.lerp_(param.data, lrs.view(-1, *[1] * (param.ndim - 1)))

    for layer, param in zip(layers, params, strict=True):
        for own, trained in zip(layer, param.data, strict=True):
            own.data.copy_(trained)
    return models


def _logits(params: Sequence[Tensor], features: Tensor) -> Tensor:
    weight, bias, out_weight, out_bias = params
    hidden = linear(features, weight.flatten(0, 1), bias.flatten()).relu()
    return (hidden.view(-1, *bias.shape) * out_weight[:, 0]).sum(2) + out_bias[:, 0]
