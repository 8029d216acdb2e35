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
        losses, weights = sample.values, sample.weights
        threshold = E.quantile(losses, min(1.0, 1 - self.tail_fraction + NUDGE), weights)
        return self._risk(E.mean(self._terms(losses, threshold), weights))

    def summarize_statistics(self, statistics: Statistics) -> Tensor:
        quantile, terms = statistics
        moments = [quantile[name] for name in ("mean", "spread", "y")]
        return torch.stack([*moments, self._risk(terms["y"])])

    def as_plain_means_given(self, sample: Sample, statistics: Statistics) -> Sample:
        """The ``g`` whose mean is ``y``, for as long as the threshold stays where it is."""
        losses, (quantile, terms) = sample.values, statistics
        rows = self._terms(losses, quantile["y"])
        risks = rows[:, 0] + self._share_of_ties(terms["y"]) * rows[:, 1]
        plain = losses.detach()
        columns = [plain, (plain - quantile["mean"]).abs(), quantile["y"].expand_as(plain), risks]
        return Sample(torch.stack(columns, 1), weights=sample.weights, losses=sample.losses)

    def outer(self, y: Tensor) -> Tensor:
        return y[3]

    def _terms(self, losses: Tensor, threshold: Tensor) -> Tensor:
        """Each sample's risk, what a tie would add to that, and whether it is above or tied."""
        excess = losses - threshold
        above = excess > (0 if self.tail_fraction < 1 else -torch.inf)
        kinds = torch.stack([above, (excess == 0) & ~above], 1)
        parts = kinds * (excess / self.tail_fraction)[:, None]
        return torch.cat([parts[:, :1] + threshold, parts[:, 1:], kinds], 1)

    def _risk(self, terms: Tensor) -> Tensor:
        return terms[0] + self._share_of_ties(terms) * terms[1]

    def _share_of_ties(self, terms: Tensor) -> Tensor:
        """Losses that equal the threshold share what is left of the tail."""
        _, _, above, tied = terms.detach().unbind()
        return ((self.tail_fraction - above) / tied).nan_to_num().clamp(0, 1)
