"""Class-imbalanced images: the even classes are cut to a small share of the odd ones."""

from typing import Literal, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils.data import (
    DataLoader,
    RandomSampler,
    Sampler,
    TensorDataset,
    WeightedRandomSampler,
)

from .files import IMAGE_SIZE, NUM_CLASSES, DataError, Labelled, read_fashion_mnist

HELD_OUT_FRACTION = 1 / 6
EVALUATION_BATCH_SIZE = 256


class Splits(NamedTuple):
    """Only ``train`` is imbalanced. ``validation`` is held out of the training files."""

    train: Labelled
    validation: Labelled
    test: Labelled


class ImbalancedImages(LightningDataModule):
    """Batches of ``(images, labels, groups)``, where an image's group is its class.

    Args:
        folder: Where the Fashion-MNIST files are. Without it, they are downloaded into data/.
        dataset: "digits" is scikit-learn's small set, which needs no files.
        batch_size: Images in a training batch.
        rare_fraction: The share of each even class that is kept for training.
        balanced: Draw every class equally often, with replacement. An epoch keeps its length.
    """

    def __init__(
        self,
        folder: str | None = None,
        dataset: Literal["fashion", "digits"] = "fashion",
        batch_size: int = 32,
        rare_fraction: float = 0.05,
        balanced: bool = False,
    ) -> None:
        super().__init__()
        if batch_size < 1:
            raise DataError(f"batch_size must be at least 1, got {batch_size}.")
        if not 0 < rare_fraction <= 1:
            raise DataError(f"rare_fraction must be above 0 and at most 1, got {rare_fraction}.")
        if dataset == "digits" and folder is not None:
            raise DataError("The digits come with scikit-learn. Leave out the folder.")
        self.batch_size, self.balanced = batch_size, balanced
        train, test = _read_digits() if dataset == "digits" else read_fashion_mnist(folder)
        validation, train = _take(train, [HELD_OUT_FRACTION] * NUM_CLASSES)
        train, _ = _take(train, [1 if label % 2 else rare_fraction for label in range(NUM_CLASSES)])
        self.splits = Splits(*(_scaled(part) for part in (train, validation, test)))

    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        order = sampler(self.splits.train.labels, self.balanced)
        return DataLoader(_with_groups(self.splits.train), self.batch_size, sampler=order)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(_with_groups(self.splits.validation), EVALUATION_BATCH_SIZE)

    def test_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(_with_groups(self.splits.test), EVALUATION_BATCH_SIZE)


def sampler(labels: Tensor, balanced: bool) -> Sampler[int]:
    if not balanced:
        return RandomSampler(range(len(labels)))
    return WeightedRandomSampler((1 / labels.bincount())[labels].tolist(), len(labels))


def _read_digits() -> tuple[Labelled, Labelled]:
    """E. Alpaydin and C. Kaynak's handwritten digits, in the format of Fashion-MNIST."""
    digits = load_digits()
    images = torch.tensor(digits.images / digits.images.max())
    images = interpolate(images[:, None], IMAGE_SIZE, mode="bilinear")[:, 0]
    whole = Labelled((255 * images).round().byte(), torch.tensor(digits.target).long())
    test, train = _take(whole, [HELD_OUT_FRACTION] * NUM_CLASSES)
    return train, test


def _take(data: Labelled, fractions: list[float]) -> tuple[Labelled, Labelled]:
    """The first part of each class, and the rest. No seed enters, so all runs share one split."""
    taken = torch.zeros(len(data.labels), dtype=torch.bool)
    for label, fraction in enumerate(fractions):
        members = (data.labels == label).nonzero()[:, 0]
        if not len(members):
            raise DataError(f"Class {label} has too few images to split. Use the full data set.")
        taken[members[: max(1, round(fraction * len(members)))]] = True
    images, labels = data
    return Labelled(images[taken], labels[taken]), Labelled(images[~taken], labels[~taken])


def _scaled(data: Labelled) -> Labelled:
    return Labelled(data.images[:, None] / 127.5 - 1, data.labels)


def _with_groups(data: Labelled) -> TensorDataset:
    return TensorDataset(data.images, data.labels, data.labels)
