"""Follows which tensors were computed from a statistic that is not known yet.

Autograd can't tell, as it loses sight of a value that is detached or compared.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

READS = {"item", "tolist", "numpy", "equal", "allclose", "is_nonzero"}
READS |= {"__bool__", "__float__", "__int__", "__index__", "__array__"}


class Provisional:
    def __init__(self) -> None:
        # A marked value has gone where it can't be followed, so anything later may depend on it.
        self.escaped = False
        owner = self

        class Marked(Tensor):
            @classmethod
            def __torch_function__(
                cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                name = getattr(func, "__name__", "")
                in_place = name == "__setitem__" or (name.endswith("_") and name[-2:] != "__")
                written = args[0] if in_place and args else (kwargs or {}).get("out")
                if name in READS or not (written is None or isinstance(written, cls)):
                    owner.escaped = True
                return super().__torch_function__(func, types, args, kwargs)

        self.kind = Marked

    def mark(self, tensor: Tensor) -> Tensor:
        return tensor.detach().clone().as_subclass(self.kind)

    def reaches(self, tensors: Iterable[Tensor | None]) -> bool:
        return self.escaped or any(isinstance(tensor, self.kind) for tensor in tensors)

    def plain(self, tensor: Tensor) -> Tensor:
        return tensor.as_subclass(torch.Tensor) if isinstance(tensor, self.kind) else tensor
