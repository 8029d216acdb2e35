"""Argument checks whose errors name the argument and the remedy."""

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from . import device


def number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
) -> float:
    """Return ``value`` as a float, if it is a finite number within the bounds."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, got {value!r}. Pass a Python float.")
    value = float(value)
    if (
        math.isfinite(value)
        and (at_least is None or value >= at_least)
        and (above is None or value > above)
        and (at_most is None or value <= at_most)
        and (below is None or value < below)
    ):
        return value
    low = f"[{at_least:g}" if at_least is not None else "(-inf" if above is None else f"({above:g}"
    high = f"{at_most:g}]" if at_most is not None else "inf)" if below is None else f"{below:g})"
    raise ValueError(f"{name} must be in {low}, {high}, got {value}. Pass a value in that range.")


def count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of ``at_least`` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}. Pass a Python int.")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}. Pass a larger number.")
    return int(value)


def function(name: str, value: Any, expected: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {type(value).__name__}. Pass {expected}.")


def indices(name: str, value: Any, *, rows: int | None, limit: int, limit_name: str) -> Tensor:
    """Return ``value`` as an int64 vector of ``rows`` positions below ``limit``."""
    try:
        index = torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must hold integers. Pass an int64 tensor.") from error
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {index.dtype}. Pass an int64 tensor.")
    if index.ndim != 1 or index.shape[0] == 0 or rows not in (None, index.shape[0]):
        raise ValueError(
            f"{name} must have shape ({rows or 'batch'},), got {tuple(index.shape)}. "
            "Pass one integer for each sample of the batch."
        )
    index = index.long()
    low, high = index.aminmax()
    remedy = f"Number them from 0, or raise {limit_name}."
    if not device.on_host(index):
        torch._assert_async((low >= 0) & (high < limit), f"{name} is out of range. {remedy}")
    elif low.item() < 0 or high.item() >= limit:
        raise IndexError(
            f"{name} must lie in [0, {limit}) as {limit_name}={limit}, but runs from "
            f"{low.item()} to {high.item()}. {remedy}"
        )
    return index


def same_shape(new: Tensor, old: Tensor | None, leading: int = 0) -> None:
    """Refuse a mean of ``g`` whose shape, past ``leading`` dimensions, has changed."""
    if old is not None and new.shape[leading:] != old.shape[leading:]:
        raise ValueError(
            f"inner changed its shape for one sample from {tuple(old.shape[leading:])} to "
            f"{tuple(new.shape[leading:])}. Only its first dimension, the batch, may vary. "
            "For another objective, build another optimizer, and load only its own checkpoints."
        )
