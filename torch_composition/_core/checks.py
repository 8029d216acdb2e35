"""Argument checks whose errors name the argument and the remedy."""

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from . import device, private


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
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} must be a whole number, got {value!r}. Pass a Python int.")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}. Pass a larger number.")
    return int(value)


def function(name: str, value: Any, expected: str) -> None:
    """Refuse a ``value`` that can't be called. ``expected`` says what to pass."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {type(value).__name__}. Pass {expected}.")


def indices(name: str, value: Any, *, rows: int | None, limit: int, limit_name: str) -> Tensor:
    """Return ``value`` as an int64 vector of ``rows`` positions below ``limit``.

    A column will do.
    """
    try:
        index = torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must hold integers. Pass an int64 tensor.") from error
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {index.dtype}. Pass an int64 tensor.")
    if index.ndim == 2 and index.shape[1] == 1:
        index = index[:, 0]
    if index.ndim != 1 or (index.shape[0] == 0 if rows is None else index.shape[0] != rows):
        raise ValueError(
            f"{name} must have shape ({rows or 'batch'},), got {tuple(index.shape)}. "
            "Pass one integer for each sample of the batch."
        )
    index = index.long()
    if not index.shape[0] or private.is_mapped(index):  # The pass over the whole batch checks.
        return index
    low, high = index.aminmax()
    remedy = f"Number them from 0, or raise {limit_name}."
    if not device.on_host(index):
        private.assert_on_device((low >= 0) & (high < limit), f"{name} is out of range. {remedy}")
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
            "inner, or a reduction's values, changed its shape for one sample from "
            f"{tuple(old.shape[leading:])} to {tuple(new.shape[leading:])}. "
            "Only its first dimension, the batch, may vary. Under CSAGA and VRSCPG, weights add "
            "a dimension, so give them in every call or in none. "
            "For another objective, build another optimizer, and load only its own checkpoints."
        )


def rows(values: Any, name: str) -> Tensor:
    """``values``, if it is a real tensor with one row a sample."""
    if not isinstance(values, Tensor):
        raise TypeError(
            f"{name} must return a tensor, got {type(values).__name__}. Return one row for each "
            "sample, and join several quantities with torch.stack(..., dim=1)."
        )
    if values.ndim == 0:
        raise ValueError(
            f"{name} gave a scalar, so it has already been averaged. It must give one value for "
            "each sample: use reduction='none', and leave out .mean() and .sum()."
        )
    if not values.is_floating_point():
        raise TypeError(f"{name} must give real numbers, got {values.dtype}. Call .float() on it.")
    return values


def one_per_sample(values: Any, name: str) -> Tensor:
    """``values`` as a vector, if it has one number a sample."""
    values = rows(values, name)
    if values.ndim == 1:
        return values
    if values.numel() != values.shape[0]:
        raise ValueError(
            f"{name} must give one number for each sample, got shape {tuple(values.shape)}. "
            "Reduce the other dimensions, as in .flatten(1).mean(1), or check that the prediction "
            "and the target have the same shape."
        )
    return values.reshape(-1)


def weights(value: Any, like: Tensor, leading: int = 1) -> Tensor:
    """Return ``value`` as non-negative weights for the first dimensions of ``like``.

    They may cover up to ``leading`` of them, and get its precision.
    """
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(
            f"weights must be a real or bool tensor, got {type(value).__name__}. "
            "Pass torch.as_tensor(weights)."
        )
    if value.shape == (like.shape[0], 1):
        value = value.reshape(-1)
    sizes = zip(value.shape[1:], like.shape[1:], strict=False)
    if (
        value.shape[:1] != like.shape[:1]
        or value.ndim > leading
        or any(size not in (1, full) for size, full in sizes)
    ):
        shapes = " or ".join(str(tuple(like.shape[: k + 1])) for k in range(leading))
        raise ValueError(
            f"weights must have shape {shapes}, got {tuple(value.shape)}. Pass one for each row "
            "of the values. For tokens or pixels, E.mean takes dim=; elsewhere, flatten both."
        )
    if value.dtype != torch.bool and value.numel() and not private.is_mapped(value):
        remedy = "weights must be finite and non-negative. Give 0 to a sample to leave it out."
        low, high = value.detach().aminmax()
        if not device.on_host(value):
            private.assert_on_device((low >= 0) & (high < math.inf), remedy)
        elif not 0 <= low.item() <= high.item() < math.inf:
            raise ValueError(f"{remedy} These run from {low.item()} to {high.item()}.")
    return value.to(like.device, device.at_least_float32(like.dtype))
