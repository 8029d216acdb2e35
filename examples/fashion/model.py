"""The CNN, its scores, and the LightningModule that trains it on any objective."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import CosineAnnealingLR

import torch_composition as tc

from .files import NUM_CLASSES
from .methods import GroupDRO, LossFn, MeanLoss, PlainAdamW, TrackedAdamW, TrackedOptimizer

# Every run is scored on this one objective, whatever it was trained on.
SCORE_TEMPERATURE = 0.1

Optimizer = PlainAdamW | TrackedOptimizer | TrackedAdamW | tc.SCGD | tc.ASCGD


class SmallCNN(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(
            nn.Conv2d(1, 8, kernel_size=5, stride=2, padding=2),
            nn.ReLU(),
            nn.Conv2d(8, 16, kernel_size=3, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * 7 * 7, NUM_CLASSES),
        )

    def sample_losses(self, images: Tensor, labels: Tensor, groups: Tensor | None = None) -> Tensor:
        """One loss an image. ``WorstGroup`` keeps the groups; other objectives pass them on."""
        return cross_entropy(self(images), labels, reduction="none")


def scores(logits: Tensor, labels: Tensor) -> dict[str, float]:
    """Accuracies by class, and the exact smoothed worst-class loss, over a whole split."""
    correct = (logits.argmax(1) == labels).float()
    accuracies = torch.stack([correct[labels == label].mean() for label in labels.unique()])
    risk = tc.WorstGroup(num_groups=NUM_CLASSES, temperature=SCORE_TEMPERATURE)
    losses = cross_entropy(logits.float(), labels, reduction="none")
    return {
        "worst_class_accuracy": accuracies.min().item(),
        "mean_accuracy": accuracies.mean().item(),
        "worst_class_loss": risk.evaluate([(losses, labels)]).item(),
    }


class Classifier(LightningModule):
    """Trains the CNN, with a learning rate that falls to zero along a cosine.

    Args:
        objective: A class that takes the per-sample loss function, such as tc.WorstGroup.
        optimizer: A class that takes the parameters and the objective, such as tc.SCGD, or
            tc.Tracked with a torch optimizer nested in it.
    """

    def __init__(
        self,
        objective: Callable[[LossFn], tc.CompositionalObjective | MeanLoss | GroupDRO],
        optimizer: Callable[[Iterable, nn.Module], Optimizer],
    ) -> None:
        super().__init__()
        self.network = SmallCNN()
        self.objective = objective(self.network.sample_losses)
        self.make_optimizer = optimizer
        self.predictions: list[tuple[Tensor, Tensor]] = []

    def rehearse(self, images: Tensor, labels: Tensor) -> None:
        """Take one step on a copy, so that settings that don't fit fail before training starts."""
        twin = copy.deepcopy(self)
        with torch.random.fork_rng(devices=[]):
            optimizer = twin.make_optimizer(twin.parameters(), twin.objective)
            twin.objective.train(not isinstance(optimizer, PlainAdamW))
            twin.objective(images, labels, labels).backward()
            optimizer.step()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        value = self.objective(*batch)
        self.log("train_objective", value, prog_bar=True)
        return value

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.parameters(), self.objective)
        schedule = CosineAnnealingLR(optimizer, int(self.trainer.estimated_stepping_batches))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        if isinstance(self.objective, MeanLoss | GroupDRO):
            data = self.trainer.datamodule  # type: ignore[attr-defined]
            self.objective.weigh_classes(data.splits.train.labels, data.balanced)
        elif isinstance(self.trainer.optimizers[0], PlainAdamW):
            self.objective.eval()  # This is how to ask a risk for its minibatch value.

    def validation_step(self, batch: list[Tensor]) -> None:
        images, labels, _ = batch
        self.predictions.append((self.network(images), labels))

    def test_step(self, batch: list[Tensor]) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, split: str) -> None:
        # A mean of per-batch scores would have the very bias that the library removes.
        logits, labels = (torch.cat(column) for column in zip(*self.predictions, strict=True))
        self.predictions.clear()
        self.log_dict({f"{split}_{name}": value for name, value in scores(logits, labels).items()})
