"""Follows which tensors were computed from a statistic that is not known yet.

Autograd can't tell, as it loses sight of a value that is detached or compared. So every operation
passes marks, the positions of reductions, from the memory that it reads to that which it writes.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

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

Marks = frozenset[int]


class Provisional:
    def __init__(self) -> None:
        self.marked: WeakKeyDictionary[torch.UntypedStorage, Marks] = WeakKeyDictionary()
        # These have gone where they can't be followed, so anything later may depend on them.
        self.escaped: Marks = frozenset()

    @contextmanager
    def following(self) -> Iterator[None]:
        with _Reads(self), _Operations(self):
            yield

    def mark(self, tensor: Tensor, marks: Marks) -> Tensor:
        if (storage := _storage(tensor)) is None:
            self.escaped |= marks
        else:
            self.marked[storage] = marks | self.marked.get(storage, marks)
        return tensor

    def sources(self, tensors: Iterable[Any]) -> Marks:
        """The unknown statistics on which ``tensors`` may depend."""
        storages = (_storage(t) for t in tensors if self.marked and isinstance(t, Tensor))
        return self.escaped.union(*(self.marked.get(s, ()) for s in storages if s is not None))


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
        if owner.marked and (marks := owner.sources(tree_leaves((args, kwargs))) - owner.escaped):
            written = [each for each in tree_leaves(result) if isinstance(each, Tensor)]
            # With no tensor to show for it, it gave a number, or wrote into a list's tensors.
            if not (written or func.__name__.startswith("_assert")):
                owner.escaped |= marks
            for tensor in written:
                owner.mark(tensor, marks)
        return result


class _Reads(TorchFunctionMode):
    def __init__(self, owner: Provisional) -> None:
        super().__init__()
        self.owner = owner

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in READS:
            self.owner.escaped = self.owner.sources(tree_leaves((args, kwargs)))
        return func(*args, **kwargs or {})
