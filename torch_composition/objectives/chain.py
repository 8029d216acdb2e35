"""``inner``, any later stages, and ``outer``, as one formula."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._core import checks
from .._core.sample import Sample
from ..layers import Layer
from ..reductions.expectation import Expectation


class Chain:
    """Each level is one mean. A layer may follow it, and then comes the next stage or ``outer``."""

    def __init__(
        self, later: Sequence[Callable[..., Any]], outer: Callable[..., Any], num_keys: int | None
    ) -> None:
        self.outer, self.num_keys = outer, num_keys
        self.stages: list[Callable[..., Any]] = []
        self.layers: dict[int, Layer] = {}
        for stage in later:
            if isinstance(stage, Layer):
                self.layers[len(self.stages)] = stage
            else:
                self.stages.append(stage)
        self.levels = len(self.stages) + 1
        if isinstance(outer, Layer):
            self.layers[self.levels - 1] = outer

    def reduce(self, E: Expectation, sample: Sample) -> Tensor:
        y = self._mean(E, sample, self.num_keys)
        for level in range(1, self.levels):
            sample = self.stage(level, y, sample)
            y = self._mean(E, sample, None)
        return self._outer(y, sample.context, None)

    def stage(self, level: int, y: Tensor, below: Sample, dual: Tensor | None = None) -> Sample:
        """A later level's sample. A ``dual`` replaces the layer below by its linear bound."""
        y, stage = self._through_layer(level - 1, y, dual), self.stages[level - 1]
        result = stage(y) if below.context is None else stage(y, below.context)
        sample = checked(result, f"stage {level}", empty=not below.values.shape[0])
        values, size = sample.values, below.values.shape[0]
        if values.shape[0] == size and below.weights is None:
            return sample
        if len(values) == 1 != size and sample.weights is None:  # It speaks for the whole batch.
            values = values.expand(size, *values.shape[1:])
        inherits = sample.weights is None and len(values) == size
        return replace(sample, values=values, weights=below.weights if inherits else sample.weights)

    def value(self, y: Tensor, context: Any, dual: Tensor | None = None) -> Tensor:
        return scalar(self._outer(y, context, dual), "outer")

    def _outer(self, y: Tensor, context: Any, dual: Tensor | None) -> Tensor:
        y = self._through_layer(self.levels - 1, y, dual)
        if isinstance(self.outer, Layer):
            return y if context is None else y + context
        return self.outer(y) if context is None else self.outer(y, context)

    def _through_layer(self, level: int, y: Tensor, dual: Tensor | None) -> Tensor:
        layer = self.layers.get(level)
        if layer is None:
            return y
        return layer(y) if dual is None else layer._linearized(y, dual)

    def _mean(self, E: Expectation, sample: Sample, num_keys: int | None) -> Tensor:
        require_keys(sample, num_keys)
        if sample.keys is None or num_keys is None:
            return (E.logmeanexp if sample.log else E.mean)(sample.values, sample.weights)
        if sample.weights is not None and self.levels == 1:
            raise ValueError(
                "inner gave both keys and weights, but outer would average its rows without the "
                "weights. Use a Formula, with E.mean_given and then E.mean."
            )
        return E.mean_given(sample.values, sample.keys, num_keys, sample.log, sample.weights)


def require_keys(sample: Sample, num_keys: int | None) -> None:
    if sample.keys is None and num_keys is not None:
        raise ValueError(
            "num_keys is set, but inner gave no keys. Return tc.Sample(values, keys=...), "
            "or leave num_keys out."
        )
    if sample.keys is not None and num_keys is None:
        raise ValueError(
            "A stage gave keys, which need num_keys. Pass num_keys= to the objective, and give "
            "keys in its first stage only."
        )


def checked(result: Any, name: str, index: Any = None, empty: bool = False) -> Sample:
    """What a stage returned, as a ``Sample``. A mask may leave no losses, but nothing else."""
    sample = result if isinstance(result, Sample) else Sample(result)
    if not checks.rows(sample.values, name).shape[0] and sample.losses is None and not empty:
        raise ValueError(f"{name} gave no rows: the batch is empty. Pass at least one sample.")
    if index is not None:
        sample.index = index
    return sample


def scalar(value: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must return a tensor, got {type(value).__name__}. Compute it with torch "
            "operations, without .item() or float()."
        )
    if value.ndim == 0:
        return value
    if value.numel() != 1:
        raise ValueError(
            f"{name} must return a scalar, got shape {tuple(value.shape)}. "
            "A mean covers only the first dimension: to average over pixels or tokens too, write "
            "E.mean(v, dim=(0, 2, 3)), say, or dim=None for all. Only then reduce what is left, "
            "such as classes, with .sum() or .mean()."
        )
    return value.reshape(())
