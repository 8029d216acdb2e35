"""An objective's value without tracking: on one batch, or exactly over many."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core import checks
from .._core.batches import calls
from .._core.device import at_least_float32, widest_float
from .._core.means import RunningMean, batch_mean, first_occurrence, key_means, mix, per_row
from .._core.sample import Call, Sample

if TYPE_CHECKING:
    from .base import CompositionalObjective


class Samples:
    """The first stage's sample for each batch, as often as an objective needs to go over them."""

    last: Sample

    def __init__(self, draw: Callable[[Call], Sample], batches: Iterable[Any], levels: int) -> None:
        self.draw, self.batches, self.levels = draw, batches, levels
        self.kept: list[Sample] = []

    def __iter__(self) -> Iterator[Sample]:
        if self.kept:
            yield from self.kept
            return
        for call in calls(self.batches):
            sample = self.last = self.draw(call)
            # An iterator can be read only once, so keep what a later pass will need.
            if isinstance(self.batches, Iterator) and (self.levels > 1 or _varies(sample)):
                self.kept.append(sample)
            yield sample


def batch_value(objective: "CompositionalObjective", sample: Sample) -> Tensor:
    y = _own_mean(sample)
    for level in range(1, objective._levels):
        sample = objective._stage(level, y, sample.context)
        y = _own_mean(sample)
    return objective._value(y, sample.context)


def means(objective: "CompositionalObjective", samples: Samples) -> list[Tensor]:
    found: list[Tensor] = []
    for _ in range(objective._levels):
        at_level = (_climb(objective, sample, found) for sample in samples)
        if objective.num_keys is not None and not found:
            found.append(_key_table(at_level, objective.num_keys))
        else:
            found.append(_pooled_mean(at_level))
    return found


def value(objective: "CompositionalObjective", samples: Samples) -> Tensor:
    *below, y = means(objective, samples)
    if not _varies(_climb(objective, samples.last, below)):
        return objective._value(y, None)
    total, count = torch.zeros((), dtype=widest_float(y), device=y.device), 0
    for first in samples:
        sample = _climb(objective, first, below)
        part = objective._value(_rows(y, sample), sample.context)
        total, count = total + part.to(total.dtype) * len(first.values), count + len(first.values)
    return (total / count).to(part.dtype)


def _pooled_mean(samples: Iterable[Sample]) -> Tensor:
    running = RunningMean()
    for sample in samples:
        running.add(sample.values, sample.log)
    return running.mean.to(at_least_float32(sample.values.dtype))


def _key_table(samples: Iterable[Sample], num_keys: int) -> Tensor:
    table = None
    for sample in samples:
        values, keys = sample.values, sample.keys
        assert keys is not None
        new, weights = key_means(keys, values.to(widest_float(values)), None, sample.log)
        if table is None:
            table, counts = new.new_zeros(num_keys, *new.shape[1:]), new.new_zeros(num_keys)
        checks.same_shape(new, table, leading=1)
        # One row speaks for each key, or its gradient would be counted for every repeat.
        first = first_occurrence(keys) == torch.arange(len(keys), device=keys.device)
        keys, new, weights = keys[first], new[first], (torch.ones_like(first) * weights)[first]
        counts[keys] += weights
        table[keys] = mix(table[keys], new, per_row(weights / counts[keys], new), sample.log)
    assert table is not None
    table = table.masked_fill(per_row(counts == 0, table), torch.nan)
    return table.to(at_least_float32(values.dtype))


def _climb(objective: "CompositionalObjective", sample: Sample, below: list[Tensor]) -> Sample:
    for level, y in enumerate(below, start=1):
        sample = objective._stage(level, _rows(y, sample), sample.context)
    return sample


def _own_mean(sample: Sample) -> Tensor:
    if sample.keys is None:
        return batch_mean(sample.values, sample.log)
    return key_means(sample.keys, sample.values, getattr(sample, "mask", None), sample.log)[0]


def _rows(y: Tensor, sample: Sample) -> Tensor:
    return y if sample.keys is None else y[sample.keys]


def _varies(sample: Sample) -> bool:
    """Whether the next function sees more of this batch than the mean."""
    return sample.context is not None or sample.keys is not None
