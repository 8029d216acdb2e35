"""Objectives with several expectations, one inside the next."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._core import checks
from .._core.sample import Sample
from ..layers import Layer
from . import validation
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
            steps like ``y``, so that the bias falls with ``beta``.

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
        functions: list[Callable[..., Tensor | Sample]] = []
        layers: dict[int, Layer] = {}
        for position, stage in enumerate(stages):
            checks.function(f"stages[{position}]", stage, "functions, and outer= by name")
            if not isinstance(stage, Layer):
                functions.append(stage)
                continue
            following = stages[position + 1] if position + 1 < len(stages) else outer
            if not functions or isinstance(following, Layer):
                raise ValueError(
                    f"stages[{position}] is a layer, which must follow a stage and can't be "
                    "followed by another layer. Put a stage next to it."
                )
            layers[len(functions) - 1] = stage
        if not functions:
            raise ValueError("stages is empty. Pass at least one function.")
        self._levels = len(functions)
        super().__init__(functions[0], outer, num_keys=num_keys)
        self._layers.update(layers)
        self._shared_samples = bool(shared_samples)
        self._stages = functions
        # Registered so that their parameters and modes follow the objective's.
        self.stage_modules = nn.ModuleList(f for f in functions[1:] if isinstance(f, nn.Module))

    def _stage(self, level: int, y: Tensor, context: Any, dual: Tensor | None = None) -> Sample:
        y = self._through_layer(level - 1, y, dual)
        stage = self._stages[level]
        result = stage(y) if context is None else stage(y, context)
        return validation.sample(result, f"stage {level}", num_keys=None)
