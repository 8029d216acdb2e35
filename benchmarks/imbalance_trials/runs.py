"""Train the CNN with one method, in a plain loop, and score it."""

from typing import Any, Literal, NamedTuple

import torch
from fashion.data import EVALUATION_BATCH_SIZE, ImbalancedImages, sampler
from fashion.files import NUM_CLASSES, Labelled
from fashion.methods import GroupDRO, MeanLoss, PlainAdamW, TrackedAdamW
from fashion.model import SmallCNN, scores
from stopwatch import stopwatch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR

import torch_composition as tc

Settings = dict[str, float]


class Method(NamedTuple):
    objective: type[MeanLoss | GroupDRO | tc.WorstGroup]
    own: Settings  # The objective's setting, with the value at which the search starts.
    tracked: bool = False
    balanced: bool = False
    beta: float | Literal["auto"] = "auto"
    cooling: bool = False  # The temperature falls as 1 / step, and ends at its setting.


TRACKED = Method(tc.WorstGroup, {"temperature": 0.1}, tracked=True)
METHODS = {
    "mean loss": Method(MeanLoss, {}),
    "class reweighting": Method(MeanLoss, {"reweighting": 1.0}),
    "minibatch risk": Method(tc.WorstGroup, {"temperature": 0.1}),
    "group DRO": Method(GroupDRO, {"step_size": 0.01}),
    "tracked risk": TRACKED,
    "group DRO, balanced": Method(GroupDRO, {"step_size": 0.01}, balanced=True),
    "tracked risk, balanced": TRACKED._replace(balanced=True),
}
# Group DRO's weights are a softmax of the class losses summed over the whole run. That is a memory
# of the whole run, and a temperature that falls as 1 / step. These give the tracked risk each one.
VARIANTS = {
    "long memory": TRACKED._replace(beta=0.002),
    "falling temperature": TRACKED._replace(cooling=True),
    "both": TRACKED._replace(beta=0.002, cooling=True),
}


def build(
    method: Method, settings: Settings, network: SmallCNN, labels: Tensor
) -> tuple[Any, Optimizer]:
    lr, weight_decay = settings["lr"], settings["weight_decay"]
    own: dict[str, Any] = {name: settings[name] for name in method.own}
    if method.objective is not tc.WorstGroup:
        loss: Any = method.objective(network.sample_losses, **own)
        loss.weigh_classes(labels, method.balanced)
        return loss, PlainAdamW(network.parameters(), loss, lr, weight_decay)
    risk = tc.WorstGroup(network.sample_losses, num_groups=NUM_CLASSES, **own)
    if not method.tracked:
        return risk.eval(), PlainAdamW(network.parameters(), risk, lr, weight_decay)
    return risk, TrackedAdamW(network.parameters(), risk, lr, method.beta, weight_decay)


def train(
    method: Method, settings: Settings, data: ImbalancedImages, epochs: int, seed: int
) -> tuple[SmallCNN, float]:
    """The trained network, and the CPU seconds that it took."""
    elapsed = stopwatch("cpu")
    torch.manual_seed(seed)
    images, labels = data.splits.train
    network = SmallCNN()
    objective, optimizer = build(method, settings, network, labels)
    order = sampler(labels, method.balanced)
    batches = [
        rows for _ in range(epochs) for rows in torch.tensor(list(order)).split(data.batch_size)
    ]
    schedule = CosineAnnealingLR(optimizer, len(batches))
    for step, rows in enumerate(batches, 1):
        if method.cooling:
            objective.temperature = settings["temperature"] * len(batches) / step
        optimizer.zero_grad()
        objective(images[rows], labels[rows], labels[rows]).backward()
        optimizer.step()
        schedule.step()
    return network, elapsed()


@torch.no_grad()
def score(network: SmallCNN, split: Labelled) -> dict[str, float]:
    logits = torch.cat([network(images) for images in split.images.split(EVALUATION_BATCH_SIZE)])
    return scores(logits, split.labels)
