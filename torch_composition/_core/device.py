"""Decisions that depend on a tensor's value, made without waiting for an accelerator.

A value in host memory is free to read, so it becomes a Python bool and work can be skipped.
Anywhere else it stays a tensor, and the decision becomes a ``torch.where``.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

Flag = bool | Tensor
Number = float | Tensor

# Up to this many numbers, Python adds them up faster than torch starts a kernel.
FEW = 64


def on_host(tensor: Tensor) -> bool:
    """Whether reading a value of ``tensor`` is free. Anywhere else it stalls the host."""
    return tensor.is_cpu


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


def fitted(tree: Any, like: Tensor) -> Any:
    """The tensors of ``tree`` on the device of ``like``, in a precision that it has."""

    def fit(tensor: Tensor) -> Tensor:
        wide = tensor.dtype == torch.float64
        return (tensor.to(widest_float(like)) if wide else tensor).to(like.device)

    return tree_map_only(Tensor, fit, tree)


def least(first: Number, second: Number) -> Number:
    if isinstance(first, Tensor):
        return first.clamp(max=second)
    return second.clamp(max=first) if isinstance(second, Tensor) else min(first, second)


def sent_to_host(tensor: Tensor) -> tuple[Tensor, torch.Event | None]:
    """A copy on the host, which holds its values once the event has passed."""
    copy, event = tensor.to("cpu", non_blocking=True), None
    if not tensor.is_cpu:
        event = torch.Event(tensor.device)
        event.record(torch.accelerator.current_stream(tensor.device))
    return copy, event


class Mailbox:
    """Carries a scalar to the host without waiting for it: from a device, it arrives late."""

    def __init__(self) -> None:
        self.letter: tuple[Tensor, torch.Event | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"letter": None}

    def exchange(self, scalar: Tensor) -> Any:
        """Post ``scalar`` unless one is under way, and return what has arrived, or None."""
        if self.letter is None and not scalar.is_meta:
            self.letter = sent_to_host(scalar)
        if self.letter is None or (self.letter[1] is not None and not self.letter[1].query()):
            return None
        (copy, _), self.letter = self.letter, None
        return copy.tolist()


class Streak:
    """Counts how many times in a row something held, without waiting for a device."""

    def __init__(self) -> None:
        self.count: Any = 0
        self.mailbox = Mailbox()

    def extend(self, held: Flag) -> int:
        """The count so far, or -1 while that is on its way."""
        self.count = (self.count + 1) * held
        if not isinstance(self.count, Tensor):
            return self.count
        arrived = self.mailbox.exchange(self.count)
        return -1 if arrived is None else arrived
