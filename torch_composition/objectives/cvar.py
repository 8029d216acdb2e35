"""The conditional value at risk."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.device import or_else
from .._core.sample import Sample
from . import exact
from .risk import LossFn, Risk

# The threshold's step, in mean absolute deviations. For normal losses a Newton step is 0.6 of
# them at the 5% tail and 0.47 at the 1% tail, so this stays stable even at beta = 1.
THRESHOLD_GAIN = 0.5


class CVaR(Risk):
    """The mean of the worst share ``α`` of the losses: ``min_t t + E (h − t)₊ / α``.

    The threshold ``t`` is part of ``y``, and follows the quantile at the rate ``beta``:
    ``y = (E h, E |h − E h|, t, CVaR)``. It works with ``SCGD``, ``ASCGD``, ``ASCPG`` and
    ``Tracked``. ``evaluate`` keeps one number a sample. See Rockafellar and Uryasev,
    "Optimization of Conditional Value-at-Risk".

    Args:
        loss_fn: As for ``MeanVariance``.
        tail_fraction: ``α`` in (0, 1]: 0.05 means the worst 5%.

    Example:
        >>> tc.CVaR(tail_fraction=0.5).evaluate([torch.tensor([0.0, 1.0, 2.0, 4.0])])
        tensor(3.)
    """

    _reads_estimate = True

    def __init__(self, loss_fn: LossFn | None = None, tail_fraction: float = 0.05) -> None:
        super().__init__(loss_fn)
        self.tail_fraction = checks.number("tail_fraction", tail_fraction, above=0, at_most=1)

    def outer(self, y: Tensor) -> Tensor:
        return y[3]

    def _given(self, sample: Sample, previous: Tensor | None, join: Callable[..., Any]) -> Sample:
        losses = sample.values
        peers = plain = losses.detach()
        if previous is None:
            (peers,), _ = join([plain])
            previous = self._statistics(peers)
        else:
            # Only a first batch that was not finite, on an accelerator, leaves a gap to fill.
            previous = or_else(previous, plain.mean().expand(4))
        mean, spread, threshold, _ = previous.unbind()
        weights = self._tail_weights(plain, threshold, peers)
        # Averaged over steps, this is a Robbins-Monro step, carried along by the mean's drift.
        target = threshold + (plain - mean) + THRESHOLD_GAIN * spread * (weights - 1)
        tail = threshold + weights * (losses - threshold)
        return Sample(torch.stack([plain, (plain - mean).abs(), target, tail], 1))

    def _tail_weights(self, losses: Tensor, threshold: Tensor, peers: Tensor) -> Tensor:
        """``1 / α`` above the threshold. Losses equal to it share what is left of the tail."""
        if self.tail_fraction == 1:
            return torch.ones_like(losses)
        above = (peers > threshold).sum(dtype=losses.dtype)
        ties = (peers == threshold).sum().clamp(min=1)
        share = ((self.tail_fraction * len(peers) - above) / ties).clamp(0, 1)
        return torch.where(losses == threshold, share, losses > threshold) / self.tail_fraction

    def _statistics(self, losses: Tensor) -> Tensor:
        plain = losses.detach()
        tail_size = math.ceil(self.tail_fraction * len(plain))
        threshold = plain.topk(tail_size, sorted=False).values.amin()
        weights = self._tail_weights(plain, threshold, plain)
        tail = threshold + (weights * (losses - threshold)).mean()
        mean = plain.mean()
        return torch.stack([mean, (plain - mean).abs().mean(), threshold, tail])

    def _batch_value(self, sample: Sample) -> Tensor:
        return self.outer(self._statistics(sample.values))

    def _exact_means(self, samples: exact.Samples) -> list[Tensor]:
        return [self._statistics(torch.cat([sample.values for sample in samples]))]

    def _exact_value(self, samples: exact.Samples) -> Tensor:
        return self.outer(self._exact_means(samples)[0])
