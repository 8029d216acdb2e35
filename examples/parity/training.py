"""One training run. The methods differ only in the penalty, the batch size and the optimizer."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LinearLR

import torch_composition as tc

from .criteria import Criterion
from .data import People
from .penalties import FAIRRET_LOSSES, Penalty, fairret_penalty, formula_penalty

UNPENALISED, MINIBATCH, FAIRRET = "no penalty", "minibatch", "fairret"
TRACKED, LARGE_BATCH = "tracked", "large-batch"
METHODS = (MINIBATCH, FAIRRET, TRACKED, LARGE_BATCH)
STRENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0)
HIDDEN_UNITS = 16
LARGE_BATCH_SIZE = 4096
FEWER_LARGE_STEPS = 8  # At the defaults, the large batch still sees eight times the samples.


class Recipe(NamedTuple):
    method: str
    lr: float
    temperature: float = 1.0  # The penalty sees logits over this. Below 1, scores near decisions.
    fairret_loss: str = ""
    batch_size: int = 64
    steps: int = 2000

    def schedule(self) -> tuple[int, int]:
        """The number of steps, and their batch size."""
        if self.method == LARGE_BATCH:
            return max(self.steps // FEWER_LARGE_STEPS, 1), LARGE_BATCH_SIZE
        return self.steps, self.batch_size

    def weight(self, strength: float) -> float:
        if self.method == FAIRRET:  # Its losses are norms, where the formula is a square.
            return FAIRRET_LOSSES[self.fairret_loss][1] * strength**0.5
        return strength


def train(
    recipe: Recipe, strength: float, criterion: Criterion, people: People, seed: int
) -> nn.Module:
    model = network(people, seed)
    penalty, optimizer, scheduler = set_up(recipe, criterion, model.parameters())
    for features, label, group in batches(people, recipe, seed):
        optimizer.zero_grad()
        logits = model(features)
        loss = binary_cross_entropy_with_logits(logits, label)
        if strength:
            gap = penalty(logits / recipe.temperature, label, group)
            loss = loss + recipe.weight(strength) * gap
        loss.backward()
        optimizer.step()
        scheduler.step()
    return model


def set_up(
    recipe: Recipe, criterion: Criterion, params: Iterable[Tensor]
) -> tuple[Penalty, Optimizer, LinearLR]:
    optimizer: Optimizer = torch.optim.Adam(params, lr=recipe.lr, fused=True)
    penalty: Penalty
    if recipe.method == FAIRRET:
        penalty = fairret_penalty(criterion, recipe.fairret_loss)
    elif recipe.method == TRACKED:
        penalty = formula = formula_penalty(criterion)
        optimizer = tc.Tracked(optimizer, formula)
    else:
        penalty = formula_penalty(criterion).eval()  # E then gives the batch's own means.
    steps, _ = recipe.schedule()
    return penalty, optimizer, LinearLR(optimizer, 1.0, 0.0, total_iters=steps)


def network(people: People, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    hidden = nn.Linear(people.features.shape[1], HIDDEN_UNITS)
    return nn.Sequential(hidden, nn.ReLU(), nn.Linear(HIDDEN_UNITS, 1), nn.Flatten(0))


def batches(people: People, recipe: Recipe, seed: int) -> Iterator[People]:
    """Shuffled epochs, end to end, so that every batch is full."""
    steps, batch_size = recipe.schedule()
    generator, left = torch.Generator().manual_seed(seed), torch.empty(0, dtype=torch.long)
    for _ in range(steps):
        while len(left) < batch_size:
            left = torch.cat([left, torch.randperm(len(people.label), generator=generator)])
        yield people.take(left[:batch_size])
        left = left[batch_size:]
