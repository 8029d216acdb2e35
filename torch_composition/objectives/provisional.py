"""Follows which tensors were computed from a statistic that is not known yet.

Autograd can't tell, as it loses sight of a value that is detached or compared. So every operation
passes a mark from the memory that it reads to the memory that it writes.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from .._core.private import TorchDispatchMode

# These read a tensor's memory without an operation.
READS = {
    "tolist",
    "numpy",
    "__array__",
    "__dlpack__",
    "tensor",
    "as_tensor",
    "asarray",
    "new_tensor",
}


class Provisional:
    def __init__(self) -> None:
        self.marked: WeakSet[torch.UntypedStorage] = WeakSet()
        # A marked value has gone where it can't be followed, so anything later may depend on it.
        self.escaped = False

    @contextmanager
    def following(self) -> Iterator[None]:
        with _Reads(self), _Operations(self):
            yield

    def mark(self, tensor: Tensor) -> Tensor:
        if (storage := _storage(tensor)) is None:
            self.escaped = True
        else:
            self.marked.add(storage)
        return tensor

    def reaches(self, tensors: Iterable[Any]) -> bool:
        if self.escaped or not self.marked:
            return self.escaped
        return any(isinstance(t, Tensor) and _storage(t) in self.marked for t in tensors)


def _storage(tensor: Tensor) -> torch.UntypedStorage | None:
    try:
        return tensor.untyped_storage()
    except (RuntimeError, NotImplementedError):  # It is sparse, or wraps another.
        return None


class _Operations(TorchDispatchMode):
    supports_higher_order_operators = True

    def __init__(self, owner: Provisional) -> None:
        super().__init__()
        self.owner = owner

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        owner, result = self.owner, func(*args, **kwargs or {})
        if owner.marked and not owner.escaped and owner.reaches(tree_leaves((args, kwargs))):
            written = [each for each in tree_leaves(result) if isinstance(each, Tensor)]
            # With no tensor to show for it, it gave a number, or wrote into a list's tensors.
            owner.escaped = not written and not func.__name__.startswith("_assert")
            for tensor in written:
                owner.mark(tensor)
        return result


class _Reads(TorchFunctionMode):
    def __init__(self, owner: Provisional) -> None:
        super().__init__()
        self.owner = owner

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in READS:
            self.owner.escaped = self.owner.reaches(tree_leaves((args, kwargs)))
        return func(*args, **kwargs or {})
