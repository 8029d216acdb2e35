"""Checks on what a user's functions return."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._core import checks
from .._core.sample import Sample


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
    if values.shape[0] == 0:
        raise ValueError(f"{name} gave no rows: the batch is empty. Pass at least one sample.")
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


def batch_of_one(args: tuple[Any, ...], name: str) -> None:
    """Refuse a single loss for arguments that all agree on a larger batch."""
    sizes = {arg.shape[0] for arg in args if isinstance(arg, Tensor) and arg.ndim}
    if len(sizes) == 1 and (size := sizes.pop()) > 1:
        raise ValueError(
            f"{name} gave one loss for a batch of {size}, so it has already been averaged. Return "
            "one loss for each sample, or if this is one sample, give it a batch dimension."
        )


def sample(result: Any, name: str, num_keys: int | None) -> Sample:
    drawn = result if isinstance(result, Sample) else Sample(result)
    values = rows(drawn.values, name)
    if drawn.keys is None:
        if num_keys is not None:
            raise ValueError(
                f"num_keys is set, but {name} gave no keys. Return tc.Sample(values, keys=...), "
                "or leave num_keys out."
            )
        return drawn
    if num_keys is None:
        raise ValueError(
            f"{name} gave keys, which need num_keys. Pass num_keys= to the objective, and give "
            "keys in its first stage only."
        )
    keys = checks.indices(
        "keys", drawn.keys, rows=len(values), limit=num_keys, limit_name="num_keys"
    )
    return replace(drawn, keys=keys.to(values.device))


def scalar(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"outer must return a tensor, got {type(value).__name__}. Compute it with torch "
            "operations, without .item() or float()."
        )
    if value.ndim == 0:
        return value
    if value.numel() != 1:
        raise ValueError(
            f"outer must return a scalar, got shape {tuple(value.shape)}. "
            "Reduce it with .sum() or .mean()."
        )
    return value.reshape(())
