"""The fairness penalty as a Formula, and fairret's losses behind the same call."""

from collections.abc import Callable
from functools import partial

from fairret.loss import FairnessLoss, KLProjectionLoss, LSELoss, NormLoss, ProjectionLoss
from fairret.statistic import PositiveRate, TruePositiveRate
from torch import Tensor
from torch.nn.functional import one_hot

import torch_composition as tc

from .criteria import Criterion
from .data import RACES

Penalty = Callable[[Tensor, Tensor, Tensor], Tensor]  # Of the logits, the labels and the groups.

# Each loss, and the weight at which it presses about as hard as the formula does at strength 1.
FAIRRET_LOSSES: dict[str, tuple[Callable[..., FairnessLoss], float]] = {
    "1-norm": (partial(NormLoss, p=1), 0.015),
    "2-norm": (partial(NormLoss, p=2), 0.03),
    "smooth-max": (LSELoss, 0.06),
    # fairret 0.1.3 would normalise a person's two probabilities to a sum of 2.
    "kl-projection": (partial(KLProjectionLoss, force_proj_normalized=False), 1.0),
}


def formula_penalty(criterion: Criterion) -> tc.Formula:
    """The mean, over the groups, of the squared gap between a group's rate and everyone's."""

    def squared_gap(E: tc.Expectation, logits: Tensor, label: Tensor, group: Tensor) -> Tensor:
        p = logits.sigmoid()
        counted = label if criterion.positives_only else None
        rates = E.mean_by(p, group, len(RACES), weights=counted)
        return (rates - E.mean(p, weights=counted)).square().mean()

    return tc.Formula(squared_gap)


def fairret_penalty(criterion: Criterion, loss_name: str) -> Penalty:
    """fairret gives an absent group a rate of 0, so it is shown only those in the batch."""
    build, _ = FAIRRET_LOSSES[loss_name]
    loss = build(TruePositiveRate() if criterion.positives_only else PositiveRate())

    def penalty(logits: Tensor, label: Tensor, group: Tensor) -> Tensor:
        members = one_hot(group, len(RACES)).to(logits.dtype)
        present = (label @ members if criterion.positives_only else members.sum(0)) > 0
        if present.sum() < 2:
            return logits.new_zeros(())
        # A projection needs the same columns every time, and an empty one constrains nothing.
        if not isinstance(loss, ProjectionLoss):
            members = members[:, present]
        labels = [label[:, None]] if criterion.positives_only else []
        return loss(logits[..., None], members, *labels)

    return penalty
