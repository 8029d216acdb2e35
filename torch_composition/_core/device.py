"""Decisions that depend on a tensor's value, made without waiting for an accelerator.

A value in host memory is free to read, so it becomes a Python bool and work can be skipped.
Anywhere else it stays a tensor, and the decision becomes a ``torch.where``.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

Flag = bool | Tensor

# Up to this many numbers, Python adds them up faster than torch starts a kernel.
FEW = 64


def on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def numbers(vector: Tensor) -> Sequence[Any]:
    """The entries, for scalar arithmetic: on floats it is many times faster than on tensors."""
    return vector.tolist() if on_host(vector) else vector.unbind()


def widest_float(tensor: Tensor) -> torch.dtype:
    """float64, except on Apple GPUs, which have none."""
    return torch.float32 if tensor.is_mps else torch.float64


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.float64 else torch.float32


def all_finite(tensors: Iterable[Tensor]) -> Flag:
    flag: Flag = True
    for tensor in tensors:
        # A sum is finite only if every term is, and costs one kernel where isfinite costs four.
        if not on_host(tensor):
            flag = both(flag, tensor.sum().isfinite())
        elif tensor.ndim == 1 and tensor.numel() <= FEW:
            flag = both(flag, math.isfinite(sum(tensor.tolist())))
        else:
            flag = both(flag, math.isfinite((tensor.sum() if tensor.ndim else tensor).item()))
    return flag


def both(first: Flag, second: Flag) -> Flag:
    if isinstance(first, bool):
        return second if first else False
    if isinstance(second, bool):
        return first if second else False
    return first & second.to(first.device)


def keep(accept: Flag, new: Tensor, old: Tensor | None) -> Tensor:
    """``new`` if accepted, else ``old``. NaN marks a value that has not been set yet."""
    if accept is True:
        return new
    accept = torch.as_tensor(accept, device=new.device)
    return torch.where(accept, new, math.nan if old is None else old)


def or_else(old: Tensor | None, fresh: Tensor) -> Tensor:
    """``old``, or ``fresh`` where ``keep`` has not set it yet."""
    if old is None:
        return fresh
    if old.dtype != fresh.dtype or old.device != fresh.device:
        old = old.to(fresh)
    return old if on_host(old) else torch.where(old.isnan(), fresh, old)
