"""The conditional value at risk."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_composition import Expectation, Risk, Sample, checks

LossFn = Callable[..., Tensor | Sample]
Statistics = list[dict[str, Tensor]]

# Where the tail holds a whole number of samples, this makes the threshold the least of them.
NUDGE = 1e-12


class CVaR(Risk):
    """The mean of the worst share ``α`` of the losses: ``min_t t + E (h − t)₊ / α``.

    The threshold ``t`` is a tracked quantile, and ``y = (E h, E |h − E h|, t, CVaR)``.
    ``evaluate`` keeps one number a sample. See Rockafellar and Uryasev, "Optimization of
    Conditional Value-at-Risk".

    Args:
        loss_fn: As for ``Risk``.
        tail_fraction: ``α`` in (0, 1]: 0.05 means the worst 5%.

    Example:
        >>> tc.CVaR(tail_fraction=0.5).evaluate([torch.tensor([0.0, 1.0, 2.0, 4.0])])
        tensor(3.)
    """

    jointly_convex = True
    statistics_depend_on = ("tail_fraction",)

    def __init__(self, loss_fn: LossFn | None = None, tail_fraction: float = 0.05) -> None:
        super().__init__(loss_fn)
        self.tail_fraction = checks.number("tail_fraction", tail_fraction, above=0, at_most=1)

    def reduce_sample(self, E: Expectation, sample: Sample) -> Tensor:
        level = min(1.0, 1 - self.tail_fraction + NUDGE)
        threshold, ties = E.quantile(sample.values, level, sample.weights, return_ties=True)
        risk = E.mean(self._risks(sample.values, threshold, ties), sample.weights)
        if type(self).outer is CVaR.outer:
            return risk
        mean = E.mean(sample.values.detach(), sample.weights)  # A subclass's outer gets all of y.
        spread = E.mean((sample.values.detach() - mean).abs(), sample.weights)
        return self.outer(torch.stack([mean, spread, threshold, risk]))

    def summarize_statistics(self, statistics: Statistics) -> Tensor:
        quantile, risk = statistics[:2]
        return torch.stack([quantile["mean"], quantile["spread"], quantile["y"], risk["y"]])

    def as_plain_means_given(self, sample: Sample, statistics: Statistics) -> Sample:
        """The ``g`` whose mean is ``y``, for as long as the threshold stays where it is."""
        plain, quantile = sample.values.detach(), statistics[0]
        risks = self._risks(sample.values, quantile["y"], quantile["ties"])
        columns = [plain, (plain - quantile["mean"]).abs(), quantile["y"].expand_as(plain), risks]
        return Sample(torch.stack(columns, 1), weights=sample.weights, losses=sample.losses)

    def outer(self, y: Tensor) -> Tensor:
        return y[3]

    def _risks(self, losses: Tensor, threshold: Tensor, ties: Tensor) -> Tensor:
        """``t + (h − t)₊ / α``, where losses that equal ``t`` share what is left of the tail."""
        if self.tail_fraction == 1:
            return losses
        in_tail = torch.where(losses == threshold, ties, losses > threshold)
        return torch.lerp(threshold, losses, in_tail.div_(self.tail_fraction))
