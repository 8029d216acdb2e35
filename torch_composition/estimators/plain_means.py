"""An objective as the methods see it that need ``g`` and ``f`` apart."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.autograd import graph
from .._core.means import without_masked
from .._core.sample import Call, Sample
from ..objectives.base import CompositionalObjective
from ..objectives.chain import require_keys
from ..reductions.base import Statistic
from .base import refuse


class PlainMeans:
    def __init__(self, objective: CompositionalObjective, method: str, exact: bool = False) -> None:
        """``exact``: the method can supply exact statistics to a ``g`` that depends on them."""
        self.objective, self.method = objective, method
        self.needs_statistics = hasattr(objective, "as_plain_means_given")
        if objective.num_keys is not None:
            raise refuse(method, "a keyed objective: it keeps one mean, not one for each key")
        if self.needs_statistics and not exact:
            raise refuse(
                method,
                f"{type(objective).__name__}: its threshold changes what is averaged, so all that "
                "was stored goes stale at once",
                "Use VRSCPG, SCGD or Tracked.",
            )
        if objective._defines("reduce_sample") and not (
            self.needs_statistics or objective._defines("as_plain_means")
        ):
            raise refuse(
                method,
                "a formula, as it needs g and f apart",
                "Write it as CompositionalObjective(inner, outer), or use SCGD or Tracked.",
            )

    def draw(self, call: Call, statistics: list[Statistic] | None = None) -> Sample:
        return self.lower(self.objective._draw(call), statistics)

    def lower(self, sample: Sample, statistics: list[Statistic] | None = None) -> Sample:
        objective: Any = self.objective
        if self.needs_statistics:
            sample = objective.as_plain_means_given(sample, statistics)
        else:
            sample = objective.as_plain_means(sample)
        require_keys(sample, None)
        if sample.weights is None:
            return sample
        weights = checks.weights(sample.weights, sample.values)
        return Sample(
            without_masked(sample.values, weights),
            context=sample.context,
            log=sample.log,
            weights=weights,
            losses=None if weights.requires_grad else sample.losses,
        )

    def require_plain_graph(self, values: Tensor, steps: int) -> None:
        """Walking the graph is slow, so it is done in ever fewer of the steps."""
        if steps & (steps - 1) == 0 and any(
            node.name() == "CheckpointFunctionBackward" for node in graph([values])
        ):
            raise refuse(
                self.method,
                "reentrant activation checkpointing, which hides the parameters from "
                "torch.autograd.grad",
                "Pass use_reentrant=False to checkpoint, or use SCGD or Tracked.",
            )

    def skip_empty(self, sample: Sample, ranks: int) -> Tensor:
        """The value for a batch that a mask has emptied: 0, with no gradient and no record."""
        if ranks > 1:
            raise refuse(
                self.method,
                "an empty batch on one of several ranks",
                "Keep the masked samples in the batch, with Sample(losses, weights=mask).",
            )
        return torch.sum(sample.values)
