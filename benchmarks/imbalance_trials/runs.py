"""Train the CNN with one method, in a plain loop, and score it."""

import time
from typing import NamedTuple

import torch
from fashion.data import EVALUATION_BATCH_SIZE, ImbalancedImages, sampler
from fashion.files import NUM_CLASSES, Labelled
from fashion.methods import GroupDRO, MeanLoss, PlainAdamW, TrackedAdamW
from fashion.model import SmallCNN, scores
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR

import torch_composition as tc

Settings = dict[str, float]


class Method(NamedTuple):
    """``own`` is the objective's setting, where the search starts it."""

    objective: type[MeanLoss | GroupDRO | tc.WorstGroup]
    own: Settings
    tracked: bool = False
    balanced: bool = False


METHODS = {
    "mean loss": Method(MeanLoss, {}),
    "class reweighting": Method(MeanLoss, {"reweighting": 1.0}),
    "minibatch risk": Method(tc.WorstGroup, {"temperature": 0.1}),
    "group DRO": Method(GroupDRO, {"step_size": 0.01}, balanced=True),
    "tracked risk": Method(tc.WorstGroup, {"temperature": 0.1}, tracked=True),
}


def build(
    method: Method, settings: Settings, network: SmallCNN, labels: Tensor
) -> tuple[nn.Module, Optimizer]:
    own = {name: settings[name] for name in method.own}
    if method.objective is tc.WorstGroup:
        risk = tc.WorstGroup(network.sample_losses, num_groups=NUM_CLASSES, **own)
        objective = risk.train(method.tracked)
    else:
        objective = method.objective(network.sample_losses, **own)
        objective.weigh_classes(labels, method.balanced)
    optimizer = TrackedAdamW if method.tracked else PlainAdamW
    return objective, optimizer(
        network.parameters(), objective, settings["lr"], weight_decay=settings["weight_decay"]
    )


def train(
    method: Method, settings: Settings, data: ImbalancedImages, epochs: int, seed: int
) -> tuple[SmallCNN, float]:
    """The trained network, and the CPU seconds that it took."""
    start = time.process_time()
    torch.manual_seed(seed)
    images, labels = data.splits.train
    network = SmallCNN()
    objective, optimizer = build(method, settings, network, labels)
    order = sampler(labels, method.balanced)
    batches = [
        rows for _ in range(epochs) for rows in torch.tensor(list(order)).split(data.batch_size)
    ]
    schedule = CosineAnnealingLR(optimizer, len(batches))
    for rows in batches:
        optimizer.zero_grad()
        objective(images[rows], labels[rows], labels[rows]).backward()
        optimizer.step()
        schedule.step()
    return network, time.process_time() - start


@torch.no_grad()
def score(network: SmallCNN, split: Labelled) -> dict[str, float]:
    logits = torch.cat([network(images) for images in split.images.split(EVALUATION_BATCH_SIZE)])
    return scores(logits, split.labels)
