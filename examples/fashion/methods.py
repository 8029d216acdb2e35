"""The baseline losses, and optimizers with ``tc.SCGD``'s signature, so configs can swap them."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

import torch_composition as tc

from .files import NUM_CLASSES

LossFn = Callable[..., Tensor]


def _shares_of_draws(training_labels: Tensor, balanced: bool) -> Tensor:
    sizes = training_labels.bincount(minlength=NUM_CLASSES).double()
    return torch.full_like(sizes, 1 / NUM_CLASSES) if balanced else sizes / sizes.sum()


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

    def weigh_classes(self, training_labels: Tensor, balanced: bool = False) -> None:
        weights = training_labels.bincount(minlength=NUM_CLASSES).double() ** -self.reweighting
        # Normalised over an epoch: dividing by a batch's own weights would add a bias.
        self.class_weights.copy_(weights / (weights @ _shares_of_draws(training_labels, balanced)))

    def forward(self, images: Tensor, labels: Tensor, groups: Tensor) -> Tensor:
        return (self.class_weights[groups] * self.loss_fn(images, labels)).mean()


class GroupDRO(nn.Module):
    """Weighs the classes' losses by ``q``, after the step ``q_k ∝ q_k exp(step_size · loss_k)``.

    It is the online algorithm of Sagawa, Koh, Hashimoto and Liang, "Distributionally Robust Neural
    Networks for Group Shifts", on minibatches. In eval mode ``q`` stays as it is.

    Args:
        loss_fn: Returns one loss an image.
        step_size: How fast the weights move to the classes with a high loss.
    """

    log_weights: Tensor
    shares: Tensor

    def __init__(self, loss_fn: LossFn, step_size: float = 0.01) -> None:
        super().__init__()
        self.loss_fn = loss_fn
        self.step_size = tc.checks.number("step_size", step_size, at_least=0)
        uniform = torch.full((NUM_CLASSES,), 1 / NUM_CLASSES)
        # As logarithms, so that a weight that underflows can come back.
        self.register_buffer("log_weights", uniform.log())
        self.register_buffer("shares", uniform, persistent=False)

    def weigh_classes(self, training_labels: Tensor, balanced: bool = False) -> None:
        self.shares.copy_(_shares_of_draws(training_labels, balanced))

    def forward(self, images: Tensor, labels: Tensor, groups: Tensor) -> Tensor:
        members = one_hot(groups, NUM_CLASSES)
        sums = (self.loss_fn(images, labels)[:, None] * members).sum(0)
        # An absent class counts as 0. Uncorrected, that would take the weight from the rare ones.
        chance_of_presence = 1 - (1 - self.shares) ** len(groups)
        class_losses = sums / members.sum(0).clamp(min=1) / chance_of_presence
        if self.training:
            raised = self.log_weights + self.step_size * class_losses.detach()
            self.log_weights.copy_(raised.log_softmax(0))
        return (self.log_weights.exp() * class_losses).sum()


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
        beta: float | Literal["auto"] = "auto",
        weight_decay: float = 0.0,
        estimator: Literal["average", "extrapolated", "corrected"] = "average",
    ) -> None:
        adamw = torch.optim.AdamW(params, lr=lr, weight_decay=weight_decay)
        super().__init__(adamw, objective, beta, estimator)
