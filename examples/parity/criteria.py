"""What should be equal across the groups, and how far a model is from that."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from .data import RACES, People


class Criterion(NamedTuple):
    title: str
    rate: str  # What a group's rate is, for a plot's axis.
    of_decisions: bool = False  # Whether a rate counts yes-or-no decisions, or averages scores.
    positives_only: bool = False


CRITERIA = {
    "parity-decisions": Criterion(
        "demographic parity of decisions", "Share predicted to earn over $50K", of_decisions=True
    ),
    "parity-scores": Criterion("demographic parity of scores", "Mean predicted probability"),
    "opportunity-scores": Criterion(
        "equal opportunity of scores", "Mean probability given to high earners", positives_only=True
    ),
}


class Measures(NamedTuple):
    """Of one model on some people. Each is a fraction, except the cross-entropy."""

    cross_entropy: float
    accuracy: float
    violation: float  # The root mean square, over the groups, of their rate minus everyone's.
    decision_violation: float  # The same for the decisions, whatever the criterion counts.
    noise: (
        float  # The violation that sampling these people would show if the true rates were equal.
    )
    smallest_noise: float  # The same, from the smallest group alone.
    rates: tuple[float, ...]


def measure(logits: Tensor, people: People, criterion: Criterion) -> Measures:
    logits, label = logits.double(), people.label.double()
    decisions = (logits > 0).double()
    counted = label > 0 if criterion.positives_only else torch.ones_like(label, dtype=torch.bool)
    members = one_hot(people.group[counted], len(RACES)).double()
    sizes = members.sum(0)

    def violation(values: Tensor) -> float:
        return (values @ members / sizes - values.mean()).square().mean().sqrt().item()

    values = (decisions if criterion.of_decisions else logits.sigmoid())[counted]
    rates = values @ members / sizes
    variances = (values - members @ rates).square() @ members / (sizes - 1)
    # A group is part of everyone, so its rate's error and that of everyone's partly cancel.
    errors = variances * (1 / sizes - 2 / len(values)) + values.var() / len(values)
    return Measures(
        binary_cross_entropy_with_logits(logits, label).item(),
        (decisions == label).double().mean().item(),
        violation(values),
        violation(decisions[counted]),
        errors.mean().sqrt().item(),
        (errors[-1] / len(RACES)).sqrt().item(),
        tuple(rates.tolist()),
    )
