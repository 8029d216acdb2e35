"""The one-way partial AUC."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_composition import CompositionalObjective, Expectation, Sample, checks

# The exact value compares every pair, this many at a time: 32 MB of float64.
PAIRS_AT_ONCE = 2**22
UNLABELLED = -100  # The ignore_index of torch's losses.


class PartialAUC(CompositionalObjective):
    """``E_i τ log E_j exp((margin − s_i + s_j)₊² / τ)``, for positives ``i`` and negatives ``j``.

    This is the KL-DRO surrogate of the one-way partial AUC, which stresses the negatives that
    score highest (Zhu, Li, Wang, Wu and Yang, "When AUC meets DRO: Optimizing Partial AUC for Deep
    Learning with Non-Convex Convergence Guarantee"). It tracks one log-mean for each positive.

    Call it with the arguments of ``score_fn``, then the labels, and in training the samples'
    positions: ``objective(x, label, index=index)``. A label above 0.5 is positive, so 0/1,
    −1/1, bool and smoothed labels all work. A label of −100 or NaN leaves its sample out. A batch
    that lacks either class gives 0 and no gradient, though momentum and weight decay still act.
    ``evaluate`` keeps one score a sample.

    Args:
        score_fn: Returns one score a sample, usually after a sigmoid. With ``None``, the
            objective is called on the scores themselves.
        num_samples: The size of the training set.
        temperature: ``τ > 0``. Smaller values stress lower false-positive rates.
        margin: The lead that a positive should have over a negative.
        positive_label: If given, this label alone is positive: 2, say, for the labels 1 and 2.

    Example:
        >>> batch = torch.tensor([0.5, 0.0]), torch.tensor([1, 0])
        >>> tc.PartialAUC(num_samples=2).evaluate([batch])
        tensor(0.2500)
    """

    num_keys: int
    positive_label: float | None = None
    shared_samples = False
    statistics_depend_on = ("temperature", "margin")

    def __init__(
        self,
        score_fn: Callable[..., Tensor] | None = None,
        *,
        num_samples: int,
        temperature: float = 1.0,
        margin: float = 1.0,
        positive_label: float | None = None,
    ) -> None:
        super().__init__(num_keys=checks.count("num_samples", num_samples))
        if score_fn is not None:
            checks.function("score_fn", score_fn, "a function that returns one score a sample")
        self.score_fn = score_fn
        self.temperature = checks.number("temperature", temperature, above=0)
        self.margin = checks.number("margin", margin, at_least=0)
        self.runs_model = score_fn is not None
        self.positive_label = positive_label
        if positive_label is not None:
            checks.number("positive_label", positive_label)

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        """The scores, with the masks of the positives and the negatives as context."""
        if "label" in kwargs:
            args = (*args, kwargs.pop("label"))
        if len(args) + len(kwargs) < 2 or not args or (self.score_fn is None and len(args) != 2):
            raise TypeError("PartialAUC takes the inputs, or the scores, and then the labels.")
        scores = args[0] if self.score_fn is None else self.score_fn(*args[:-1], **kwargs)
        if isinstance(scores, Tensor) and isinstance(args[-1], Tensor) and args[-1].numel() == 1:
            scores = torch.atleast_1d(scores)  # A batch of one, squeezed.
        scores = checks.one_per_sample(scores, "score_fn")
        if not isinstance(args[-1], Tensor) or args[-1].numel() != scores.numel():
            raise ValueError(f"label must be a tensor of {len(scores)} labels. Pass it last.")
        label = args[-1].reshape(-1).to(scores.device)
        positive = label > 0.5 if self.positive_label is None else label == self.positive_label
        negative = ~positive
        if label.is_signed():
            negative &= label > UNLABELLED
        return Sample(
            scores.to(torch.promote_types(scores.dtype, torch.float32)),
            context=(positive, negative),
        )

    def reduce_sample(self, E: Expectation, sample: Sample) -> Tensor:
        scores, (positive, negative) = sample.values, sample.context
        keys, num_keys = self._keys(E, sample)
        size, active = scores.numel(), None
        if checks.on_host(scores) or E.mode == "exact":
            negatives = negative.nonzero().numel()
            rows = (positive if negatives else positive & negative).nonzero()
            if E.mode == "exact" and not len(rows):
                raise ValueError(
                    "batches hold only one class. Pass both positives and negatives. For labels "
                    "such as 1 and 2, pass positive_label=."
                )
            keys, log_negatives = keys[rows.view(-1)], math.log(max(negatives, 1))
        else:
            # Selecting rows would wait for the device, so give every sample a row, and mask them.
            rows = torch.arange(size, device=scores.device)[:, None]
            active = positive & negative.any()
            log_negatives = negative.sum(dtype=scores.dtype).clamp(min=1).log()
            negative = negative | ~negative.any()
        values = self._log_means(scores, rows, negative, log_negatives)
        means = E.mean_given(values, keys, num_keys, log=True, weights=active)
        return self.outer(E.batch_mean(means, active, batch_size=size), self.temperature)

    def summarize_statistics(self, statistics: list[dict[str, Tensor]]) -> Tensor:
        return statistics[0]["y"]

    def outer(self, y: Tensor, shares: Tensor | float) -> Tensor:
        return (y * shares).sum()

    def _keys(self, E: Expectation, sample: Sample) -> tuple[Tensor, int]:
        """Only training is bound to the positions of the training set."""
        size, where, limit = sample.values.numel(), sample.values.device, self.num_keys
        if sample.index is None and E.mode == "train":
            raise ValueError(
                "index is missing: PartialAUC keeps an estimate for each positive. Pass "
                "index=, or wrap the data set in tc.IndexedDataset."
            )
        if sample.index is None or E.mode == "batch":
            return torch.arange(size, device=where), max(size, limit)
        if E.mode == "exact":
            limit = max(limit, int(torch.as_tensor(sample.index).max()) + 1)
        keys = checks.indices(
            "index", sample.index, rows=size, limit=limit, limit_name="num_samples"
        )
        return keys.to(where), limit

    def _log_means(
        self, scores: Tensor, rows: Tensor, negative: Tensor, log_negatives: Any
    ) -> Tensor:
        """``log E_j exp(pair loss / τ)`` for the samples in the column ``rows``.

        Its Jacobian is written out, which spares the backward pass a dozen nodes.
        """
        if rows.numel() > (most := max(1, PAIRS_AT_ONCE // scores.numel())):
            parts = rows.split(most)
            return torch.cat([self._log_means(scores, p, negative, log_negatives) for p in parts])
        plain = scores.detach()
        shortfalls = (plain - plain[rows]).add_(self.margin).relu_()
        losses = torch.where(negative, (shortfalls * shortfalls).div_(self.temperature), -torch.inf)
        top = losses.amax(1, keepdim=True)
        sums = losses.sub_(top).exp_().sum(1, keepdim=True)
        jacobian = losses.mul_(shortfalls).div_(sums * (self.temperature / 2))
        jacobian.scatter_add_(1, rows, -jacobian.sum(1, keepdim=True))
        result = (jacobian * scores).sum(1)
        result.data = sums.log_().add_(top).sub_(log_negatives).view(-1)
        return result
