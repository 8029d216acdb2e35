"""Turns the arguments of a reduction into ``Rows``, with one dimension to reduce."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks, device
from .._core.means import per_row
from .base import Rows

Dims = int | Sequence[int] | None


def real_values(name: str, values: Any) -> Tensor:
    if not isinstance(values, Tensor) or values.is_complex():
        raise TypeError(
            f"E.{name} takes a real tensor as values, got {type(values).__name__}. Join "
            "several quantities with torch.stack(..., dim=1), and name dimensions with dim=."
        )
    if not values.ndim:
        raise ValueError(
            f"E.{name} got a scalar as values, so it has already been averaged. Pass one row "
            "for each sample: use reduction='none', and leave out .mean() and .sum()."
        )
    dtype = device.at_least_float32(values.dtype)
    return values if dtype == values.dtype else values.to(dtype)


def checked_dims(name: str, dim: Any, weights: Any, values: Tensor) -> Sequence[int]:
    if weights is None and type(dim) is int and not dim:
        return (0,)
    listed_ints = isinstance(weights, list) and all(type(each) is int for each in weights)
    if listed_ints or isinstance(weights, (int, tuple)):
        raise TypeError(
            f"E.{name} got {weights!r} as weights, which must be a tensor. To name dimensions, "
            f"write dim={weights!r}, which E.mean, E.logmeanexp, E.var and E.std take."
        )
    listed = range(values.ndim) if dim is None else dim if isinstance(dim, Sequence) else [dim]
    if not all(type(each) is int for each in listed):
        raise TypeError(f"dim must be an int, a tuple of them or None, got {dim!r}.")
    dims = sorted({each % values.ndim for each in listed if -values.ndim <= each < values.ndim})
    if len(dims) != len(listed) or 0 not in dims:
        raise ValueError(
            f"dim is {dim!r}, for values of shape {tuple(values.shape)}. Name each dimension once, "
            "the batch's 0 among them. Within a sample, use torch's own mean."
        )
    return dims


def flattened(values: Tensor, weights: Tensor | None, dims: Sequence[int], linear: bool) -> Rows:
    """Without weights each entry has a weight of 1, so that a larger image counts for more."""
    if weights is None and linear and (entries := math.prod(values.shape[d] for d in dims[1:])):
        return Rows(values.mean(tuple(dims[1:])), values.new_full(values.shape[:1], entries))
    weights = per_row(values.new_ones(1) if weights is None else weights, values)
    weights = weights.expand([size if d in dims else -1 for d, size in enumerate(values.shape)])
    front = tuple(range(len(dims)))
    values, weights = (
        t.movedim(tuple(dims), front).flatten(0, front[-1]) for t in (values, weights)
    )
    return Rows(values, weights.flatten() if weights.shape[1:].numel() == 1 else weights)


def keyed(rows: Rows, keys: Any, name: str, limit: int, limit_name: str) -> Rows:
    if isinstance(keys, Tensor) and keys.dtype == torch.bool:
        keys = keys.long()
    values, weights, _ = rows
    keys = checks.indices(name, keys, rows=values.shape[0], limit=limit, limit_name=limit_name)
    # A copy, as a step may need them after the loop has refilled the tensor.
    return Rows(values, weights, keys.to(values.device, copy=True))
