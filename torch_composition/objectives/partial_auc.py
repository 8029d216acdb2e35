"""The one-way partial AUC."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import checks, device
from .._core.autograd import with_value
from .._core.sample import Call, MaskedSample, Sample
from . import exact, validation
from .base import CompositionalObjective

# The exact value compares every pair, this many at a time: 32 MB of float64.
PAIRS_AT_ONCE = 2**22


class PartialAUC(CompositionalObjective):
    """``E_i τ log E_j exp((margin − s_i + s_j)₊² / τ)``, for positives ``i`` and negatives ``j``.

    This is the KL-DRO surrogate of the one-way partial AUC, which stresses the negatives that
    score highest (Zhu, Li, Wang, Wu and Yang, "When AUC meets DRO: Optimizing Partial AUC for Deep
    Learning with Non-Convex Convergence Guarantee"). It tracks one log-mean for each positive.

    Call it with the arguments of ``score_fn``, then the labels, and in training the samples'
    positions: ``objective(x, label, index=index)``. A label above 0 is positive. A batch that
    lacks either class gives 0 and moves nothing. ``evaluate`` keeps one score a sample.

    Args:
        score_fn: Returns one score a sample, usually after a sigmoid. With ``None``, the
            objective is called on the scores themselves.
        num_samples: The size of the training set.
        temperature: ``τ > 0``. Smaller values stress lower false-positive rates.
        margin: The lead that a positive should have over a negative.

    Example:
        >>> batch = torch.tensor([0.5, 0.0]), torch.tensor([1, 0])
        >>> tc.PartialAUC(num_samples=2).evaluate([batch])
        tensor(0.2500)
    """

    num_keys: int

    def __init__(
        self,
        score_fn: Callable[..., Tensor] | None = None,
        *,
        num_samples: int,
        temperature: float = 1.0,
        margin: float = 1.0,
    ) -> None:
        super().__init__(num_keys=checks.count("num_samples", num_samples))
        if score_fn is not None:
            checks.function("score_fn", score_fn, "a function that returns one score a sample")
        self.score_fn = score_fn
        self.temperature = checks.number("temperature", temperature, above=0)
        self.margin = checks.number("margin", margin, at_least=0)
        self._runs_model = score_fn is not None

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        """The scores, with the mask of the positives as context. Pairs are formed from these."""
        if len(args) < 2 or (self.score_fn is None and len(args) > 2):
            raise TypeError("PartialAUC takes the inputs, or the scores, and then the labels.")
        scores = args[0] if self.score_fn is None else self.score_fn(*args[:-1], **kwargs)
        scores = validation.one_per_sample(scores, "score_fn")
        if not isinstance(args[-1], Tensor) or args[-1].numel() != len(scores):
            raise ValueError(f"label must be a tensor of {len(scores)} labels. Pass it last.")
        positive = args[-1].reshape(-1).to(scores.device) > 0
        return Sample(scores.to(device.at_least_float32(scores.dtype)), context=positive)

    def outer(self, y: Tensor, shares: Tensor | float) -> Tensor:
        return (y * shares).sum()

    def _draw(self, call: Call, tracked: bool = False) -> Sample:
        sample = self.inner(*call.args, **call.kwargs)
        scores, positive = sample.values, sample.context
        if call.sample_index is None:
            if tracked:
                raise ValueError(
                    "index is missing: PartialAUC keeps an estimate for each positive. Pass "
                    "index=, or wrap the data set in tc.IndexedDataset."
                )
            return sample
        keys = torch.as_tensor(call.sample_index)
        if not tracked:
            return Sample(scores, context=positive, keys=keys)
        keys = checks.indices(
            "index", keys, rows=len(scores), limit=self.num_keys, limit_name="num_samples"
        )
        return self._paired(scores, positive, keys.to(scores.device))

    def _paired(self, scores: Tensor, positive: Tensor, keys: Tensor) -> Sample:
        """Each positive's log-mean over the batch's negatives."""
        size = scores.shape[0]
        rows = positive.nonzero() if device.on_host(scores) else None
        if rows is not None and 0 < (count := rows.shape[0]) < size:
            values = self._log_sums(scores, rows, positive) - math.log(size - count)
            return Sample(
                values, context=self.temperature / count, keys=keys[rows.view(-1)], log=True
            )
        # Selecting rows would wait for an accelerator, so give every sample a row, and mask them.
        negatives = (~positive).sum(dtype=scores.dtype)
        active = positive & (negatives > 0)
        rows = torch.arange(size, device=scores.device)[:, None]
        values = self._log_sums(scores, rows, active) - negatives.clamp(min=1).log()
        shares = active.to(scores.dtype) * self.temperature / active.sum().clamp(min=1)
        return MaskedSample(values, context=shares, keys=keys, log=True, mask=active)

    def _log_sums(self, scores: Tensor, rows: Tensor, left_out: Tensor) -> Tensor:
        """``log Σ_j exp(pair loss / τ)`` for the samples in the column ``rows``.

        Its Jacobian is written out, which spares the backward pass a dozen nodes.
        """
        plain = scores.detach()
        shortfalls = (plain - plain.take(rows)).add_(self.margin).relu_()
        losses = (shortfalls * shortfalls).div_(self.temperature).masked_fill_(left_out, -torch.inf)
        top = losses.amax(1, keepdim=True)
        sums = losses.sub_(top).exp_().sum(1, keepdim=True)
        jacobian = losses.mul_(shortfalls).mul_(2 / self.temperature / sums)
        jacobian.scatter_add_(1, rows, -jacobian.sum(1, keepdim=True))
        return with_value((jacobian * scores).sum(1), sums.log_().add_(top).view(-1))

    def _batch_value(self, sample: Sample) -> Tensor:
        own_rows = torch.arange(len(sample.values), device=sample.values.device)
        paired = self._paired(sample.values, sample.context, own_rows)
        return self.outer(paired.values, paired.context)

    def _all_pairs(self, samples: list[Sample]) -> tuple[Tensor, Tensor]:
        scores = torch.cat([sample.values for sample in samples])
        positive = torch.cat([sample.context for sample in samples])
        rows = positive.nonzero()
        if len(rows) in (0, len(scores)):
            raise ValueError("batches hold only one class. Pass both positives and negatives.")
        parts = rows.split(max(1, PAIRS_AT_ONCE // len(scores)))
        sums = torch.cat([self._log_sums(scores, part, positive) for part in parts])
        return sums - math.log(len(scores) - len(rows)), positive

    def _exact_value(self, samples: exact.Samples) -> Tensor:
        return self.temperature * self._all_pairs(list(samples))[0].mean()

    def _exact_means(self, samples: exact.Samples) -> list[Tensor]:
        drawn = list(samples)
        means, positive = self._all_pairs(drawn)
        given = [sample.keys for sample in drawn if sample.keys is not None]
        keys = torch.cat(given) if given else torch.arange(len(positive))
        keys = checks.indices(
            "index", keys, rows=len(positive), limit=self.num_keys, limit_name="num_samples"
        )
        table = means.new_full((self.num_keys,), torch.nan)
        return [table.index_put((keys.to(means.device)[positive],), means)]
