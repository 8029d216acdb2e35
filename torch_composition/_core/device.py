"""Reads from a device, none of which waits for the step under way."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

# Values are read this many steps after they were sent, on the CPU too, so that a run doesn't depend
# on timing. The host is seldom further ahead of a device than that.
LAG = 2
# Up to this many numbers, Python adds them up faster than torch starts a kernel.
FEW = 64

# Whether a step is sound, if only the device knows yet. None means that it is.
Accept = Tensor | None


def on_host(tensor: Tensor) -> bool:
    """Whether reading a value of ``tensor`` is free. Anywhere else it stalls the host."""
    return tensor.is_cpu


def has_plain_values(tensor: Tensor) -> bool:
    """Whether it can be compared entry by entry, as a sparse, nested or meta one can't."""
    return tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_meta)


def widest_float(tensor: Tensor) -> torch.dtype:
    """float64, except on Apple GPUs, which have none."""
    return torch.float32 if tensor.is_mps else torch.float64


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.float64 else torch.float32


def seen_finite(tensor: Tensor) -> bool:
    """Whether it is known, at no cost, to be finite. A sum is so only if every term is."""
    if not on_host(tensor):
        return False
    if tensor.ndim == 1 and tensor.shape[0] <= FEW:
        return math.isfinite(sum(tensor.tolist()))
    return math.isfinite((tensor.sum() if tensor.ndim else tensor).item())


def all_finite(tensors: Sequence[Tensor]) -> tuple[bool, Accept]:
    """False if the host sees a NaN or an infinity; and the verdict on those that it can't see."""
    unseen = [tensor for tensor in tensors if not seen_finite(tensor)]
    if not unseen or any(map(on_host, unseen)):
        return not unseen, None
    sums = [(each.sum() if each.ndim else each).to(unseen[0].device) for each in unseen]
    return True, torch.stack(sums).sum().abs() < math.inf


def wait_finite(tensors: Sequence[Tensor]) -> bool:
    """For set-up, which may wait for the device."""
    return all(tensor.is_meta or tensor.isfinite().all() for tensor in tensors)


def keep(accept: Accept, new: Tensor, old: Tensor) -> Tensor:
    return new if accept is None else torch.where(accept.to(new.device), new, old)


def fitted(tree: Any, like: Tensor) -> Any:
    """The tensors of ``tree`` on the device of ``like``, in a precision that it has."""

    def fit(tensor: Tensor) -> Tensor:
        wide = tensor.dtype == torch.float64
        return (tensor.to(widest_float(like)) if wide else tensor).to(like.device)

    return tree_map_only(Tensor, fit, tree)


def refuse_graph_capture() -> None:
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "Tracking can't be captured in a CUDA graph: a replay would repeat this step's beta "
            "and statistics. Capture the model alone, with torch.cuda.make_graphed_callables or "
            "torch.compile(model, mode='reduce-overhead')."
        )


def sent_to_host(tensor: Tensor) -> tuple[Tensor, torch.Event | None]:
    """A copy on the host, which holds its values once the event has passed."""
    if tensor.is_meta:  # It has no values.
        return torch.zeros_like(tensor, device="cpu"), None
    copy, event = tensor.to("cpu", non_blocking=True), None
    if not tensor.is_cpu:
        event = torch.Event(tensor.device)
        event.record(torch.accelerator.current_stream(tensor.device))
    return copy, event


def received(copy: Tensor, event: torch.Event | None) -> Tensor:
    if event is not None:
        event.synchronize()
    return copy


class Streak:
    """Counts how many times in a row a flag on a device was set, ``LAG`` flags late."""

    def __init__(self) -> None:
        self.count = 0
        self.under_way: deque[tuple[Tensor, torch.Event | None]] = deque()

    def __reduce__(self) -> tuple[Any, ...]:
        return Streak, ()  # An event can't be copied.

    def extend(self, flag: Tensor) -> int | None:
        """The count, or None until the first flag has arrived."""
        self.under_way.append(sent_to_host(flag))
        if len(self.under_way) <= LAG:
            return None
        self.count = (self.count + 1) * bool(received(*self.under_way.popleft()))
        return self.count
