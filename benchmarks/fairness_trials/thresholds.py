"""Parity of decisions with no penalty: move each group's threshold after training."""

import torch
from parity.criteria import Measures, measure
from parity.data import RACES, split
from parity.training import Recipe, train
from torch import Tensor

from .runs import Runs


def group_thresholds(logits: Tensor, group: Tensor) -> Tensor:
    """Those at which every group has the rate that everyone has at a threshold of 0."""
    refused = (logits <= 0).float().mean()
    return torch.stack([logits[group == i].quantile(refused) for i in range(len(RACES))])


def with_group_thresholds(runs: Runs, recipe: Recipe, seed: int) -> Measures:
    training, held_out = split(runs.people, seed)
    model = train(recipe, 0.0, runs.criterion, training, seed)
    with torch.no_grad():
        thresholds = group_thresholds(model(training.features), training.group)
        logits = model(held_out.features) - thresholds[held_out.group]
    return measure(logits, held_out, runs.criterion)
