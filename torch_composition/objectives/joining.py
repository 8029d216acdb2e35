"""Joins samples, so that a stage that sees a context or keys sees all the data at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from .._core.sample import Sample

# Samples are joined up to this many numbers: 128 MB of float64.
NUMBERS_AT_ONCE = 2**24


class _Unjoinable(Exception):
    pass


def has_context(drawn: Any) -> bool:
    """Whether the next function sees more of this batch than the mean."""
    return isinstance(drawn, Sample) and (drawn.context is not None or drawn.keys is not None)


def joined(stream: Iterable[Any]) -> Iterator[Any]:
    run: list[Sample] = []
    numbers = 0
    for drawn in stream:
        if not has_context(drawn):
            yield drawn
            continue
        run.append(drawn)
        numbers += sum(x.numel() for x in tree_leaves(_fields(drawn)) if isinstance(x, Tensor))
        if numbers >= NUMBERS_AT_ONCE:
            yield from _joined(run, blend=False)
            run, numbers = [], 0
    yield from _joined(run, blend=False)


def blended(pair: Sequence[Any]) -> Sample | None:
    """Two samples as one, with any context that has no rows averaged, or None if they have none."""
    found = _joined(pair, blend=True) if all(map(has_context, pair)) else pair
    return found[0] if len(found) == 1 else None


def _fields(sample: Sample) -> list[Any]:
    return [sample.values, sample.keys, sample.losses, sample.index, sample.context]


def _joined(samples: Sequence[Sample], blend: bool) -> Sequence[Sample]:
    if len(samples) < 2:
        return samples
    sizes = [len(sample.values) for sample in samples]
    flat = [tree_flatten(sample.context) for sample in samples]
    try:
        if any(structure != flat[0][1] for _, structure in flat):
            raise _Unjoinable
        columns = zip(*(leaves for leaves, _ in flat), strict=True)
        context = tree_unflatten([_context(c, sizes, blend) for c in columns], flat[0][1])
        rows = {
            name: _rows([getattr(sample, name) for sample in samples])
            for name in ("values", "keys", "losses", "index")
        }
    except _Unjoinable:
        return samples
    if any(sample.weights is not None for sample in samples):
        ones = [sample.values.new_ones(size) for sample, size in zip(samples, sizes, strict=True)]
        given = [
            one if s.weights is None else s.weights for s, one in zip(samples, ones, strict=True)
        ]
        rows["weights"] = torch.cat([torch.as_tensor(weights).flatten() for weights in given])
    return [replace(samples[0], context=context, **rows)]


def _rows(parts: Sequence[Any]) -> Any:
    if all(part is None for part in parts):
        return None
    tensors = [torch.as_tensor(part) for part in parts if part is not None]
    if len(tensors) < len(parts) or len({tensor.shape[1:] for tensor in tensors}) > 1:
        raise _Unjoinable
    return torch.cat(tensors)


def _context(parts: Sequence[Any], sizes: list[int], blend: bool) -> Any:
    first = parts[0]
    if all(part is first for part in parts):
        return first
    if not all(isinstance(part, Tensor) for part in parts):
        if any(isinstance(part, Tensor) or part != first for part in parts):
            raise _Unjoinable
        return first
    same = all(torch.equal(part, first) for part in parts)
    has_rows = all(p.shape[:1] == (size,) for p, size in zip(parts, sizes, strict=True))
    # Equal tensors of the batch's length may be rows or a constant. Only a blend has to choose.
    if has_rows and (blend or not same):
        return _rows(parts)
    if same and not has_rows:
        return first
    if blend and first.is_floating_point() and all(part.shape == first.shape for part in parts):
        return sum(part * size for part, size in zip(parts, sizes, strict=True)) / sum(sizes)
    raise _Unjoinable
