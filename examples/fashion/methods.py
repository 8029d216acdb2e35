"""The baseline loss, and optimizers with ``tc.SCGD``'s signature, so configs can swap them."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor, nn

import torch_composition as tc

from .files import NUM_CLASSES

LossFn = Callable[..., Tensor]


class MeanLoss(nn.Module):
    """The mean loss, which needs no tracking.

    Args:
        loss_fn: Returns one loss an image.
        reweighting: A class weighs its size to the power of minus this. 0 is the plain mean, and
            1 gives every class the same total weight.
    """

    class_weights: Tensor

    def __init__(self, loss_fn: LossFn, reweighting: float = 0.0) -> None:
        super().__init__()
        self.loss_fn = loss_fn
        self.reweighting = reweighting
        self.register_buffer("class_weights", torch.ones(NUM_CLASSES), persistent=False)

    def weigh_classes(self, training_labels: Tensor) -> None:
        weights = training_labels.bincount(minlength=NUM_CLASSES).double() ** -self.reweighting
        # Normalised over the training set: dividing by a batch's own weights would add a bias.
        self.class_weights.copy_(weights / weights[training_labels].mean())

    def forward(self, images: Tensor, labels: Tensor, groups: Tensor) -> Tensor:
        return (self.class_weights[groups] * self.loss_fn(images, labels)).mean()


class PlainAdamW(torch.optim.AdamW):
    """AdamW with no tracking, so a risk is worked out on each minibatch alone."""

    def __init__(
        self, params: Iterable, objective: nn.Module, lr: float, weight_decay: float = 0.0
    ) -> None:
        super().__init__(params, lr=lr, weight_decay=weight_decay)


class TrackedOptimizer(tc.Tracked):
    """What a config builds where it names ``tc.Tracked``, whose settings it takes too.

    Args:
        optimizer: A torch optimizer, such as torch.optim.RMSprop.
        lr: The learning rate of that optimizer.
        weight_decay: The weight decay of that optimizer.
    """

    def __init__(
        self,
        params: Iterable,
        objective: tc.CompositionalObjective,
        optimizer: Callable[[Iterable], torch.optim.Optimizer],
        lr: float | None = None,
        weight_decay: float | None = None,
        **kwargs: Any,
    ) -> None:
        shared = {"lr": lr, "weight_decay": weight_decay}
        given = {name: value for name, value in shared.items() if value is not None}
        super().__init__(optimizer(params, **given), objective, **kwargs)


class TrackedAdamW(tc.Tracked):
    """AdamW inside ``tc.Tracked``, which explains ``beta`` and ``estimator``."""

    def __init__(
        self,
        params: Iterable,
        objective: tc.CompositionalObjective,
        lr: float,
        beta: float,
        weight_decay: float = 0.0,
        estimator: Literal["average", "extrapolated", "corrected"] = "average",
    ) -> None:
        adamw = torch.optim.AdamW(params, lr=lr, weight_decay=weight_decay)
        super().__init__(adamw, objective, beta, estimator)
