"""Objectives with several expectations, one inside the next."""

from collections.abc import Callable

from torch import Tensor, nn

from .._core import checks
from .._core.sample import Sample
from ..layers import Layer
from .base import CompositionalObjective


class NestedObjective(CompositionalObjective):
    """``f(E[g_k(... E[g_2(E[g_1(x)])])])``, with one ``y`` a level and one pass through the model.

    Args:
        *stages: The first takes the arguments of the call. Each later one takes the estimate of
            the level before, and its context if it has one. All return a tensor whose first
            dimension is the batch, or a ``Sample``. A ``tc.layers.Layer`` between two stages is
            applied to the estimate, and adds no level.
        outer: ``f``, of the last level's estimate and context.
        num_keys: The number of keys, if the first stage returns ``Sample(keys=)``.
        shared_samples: Set this when a later stage reuses the samples of an earlier one, through
            the context. The chain rule then multiplies two means of one batch, which is biased
            by O(1 / batch size). With this flag, the slope in each lower level is averaged over
            steps like ``y``, so that the bias falls as the memory grows.

    Example:
        The mean absolute deviation ``E|h − E h|``:

        >>> objective = tc.NestedObjective(
        ...     lambda h: tc.Sample(h, context=h),
        ...     lambda mean, h: (h - mean).abs(),
        ...     outer=lambda y: y,
        ...     shared_samples=True,
        ... )
        >>> objective.evaluate([torch.tensor([0.0, 1.0]), torch.tensor([5.0])])
        tensor(2.)
    """

    def __init__(
        self,
        *stages: Callable[..., Tensor | Sample],
        outer: Callable[..., Tensor],
        num_keys: int | None = None,
        shared_samples: bool = False,
    ) -> None:
        for position, stage in enumerate(stages):
            checks.function(f"stages[{position}]", stage, "functions, and outer= by name")
            following = (*stages, outer)[position + 1]
            if isinstance(stage, Layer) and (not position or isinstance(following, Layer)):
                raise ValueError(
                    f"stages[{position}] is a layer, which must follow a stage and can't be "
                    "followed by another layer. Put a stage next to it."
                )
        if not stages:
            raise ValueError("stages is empty. Pass at least one function.")
        super().__init__(stages[0], outer, num_keys=num_keys)
        self.later_stages = list(stages[1:])
        self.shared_samples = bool(shared_samples)
        # Registered so that their parameters and modes follow the objective's.
        self.stage_modules = nn.ModuleList(f for f in stages[1:] if isinstance(f, nn.Module))
