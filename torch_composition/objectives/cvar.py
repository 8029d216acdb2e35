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
        if E.mode == "train" and checks.on_host(losses) and not (losses == threshold).any():
            excess = losses - threshold if self.tail_fraction == 1 else (losses - threshold).relu_()
            return E.mean(threshold.add(excess, alpha=1 / self.tail_fraction), weights)
        kinds = self._kinds(losses, threshold)
        if E.mode == "exact":
            shares = E.mean(kinds, weights)
        else:  # Ties matter little in training, so the batch's own shares will do.
            shares = (
                kinds.mean(0)
                if weights is None
                else weights.detach() @ kinds / weights.detach().sum()
            )
        return E.mean(self._risks(losses, threshold, kinds, shares), weights)

    def summarize_statistics(self, statistics: Statistics) -> Tensor:
        quantile, risk = statistics[0], statistics[-1]
        return torch.stack([quantile["mean"], quantile["spread"], quantile["y"], risk["y"]])

    def as_plain_means_given(self, sample: Sample, statistics: Statistics) -> Sample:
        """The ``g`` whose mean is ``y``, for as long as the threshold stays where it is."""
        losses, (quantile, shares, _) = sample.values, statistics
        plain, threshold = losses.detach(), quantile["y"]
        risks = self._risks(losses, threshold, self._kinds(losses, threshold), shares["y"])
        columns = [plain, (plain - quantile["mean"]).abs(), threshold.expand_as(plain), risks]
        return Sample(torch.stack(columns, 1), weights=sample.weights, losses=sample.losses)

    def outer(self, y: Tensor) -> Tensor:
        return y[3]

    def _kinds(self, losses: Tensor, threshold: Tensor) -> Tensor:
        """Whether each loss is above the threshold, and whether it equals it."""
        return torch.stack([losses > threshold, losses == threshold], 1).to(losses.dtype)

    def _risks(self, losses: Tensor, threshold: Tensor, kinds: Tensor, shares: Tensor) -> Tensor:
        """``t + (h − t)₊ / α``, where losses that equal ``t`` share what is left of the tail."""
        if self.tail_fraction == 1:
            return losses
        left = ((self.tail_fraction - shares[0]) / shares[1]).nan_to_num_().clamp_(0, 1)
        in_tail = torch.addcmul(kinds[:, 0], kinds[:, 1], left)
        return torch.lerp(threshold, losses, in_tail.div_(self.tail_fraction))
