"""Copies of a batch for the passes that come before another, which must find it unchanged."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from . import private
from .sample import Call, Sample


class Spares:
    """The user's function may change its arguments in place, as ``logits /= temperature`` does.

    Few do, and a batch may be large. So once a pass has left its copies alone, no more are made.
    """

    def __init__(self) -> None:
        self.needed = True
        self.given: list[Tensor] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Spares, ()

    def of(self, batch: Any) -> Any:
        """``batch`` is a ``Call`` or a ``Sample``."""
        if self.given:
            self.needed = any(t.is_inference() or private.version(t) for t in self.given)
            self.given = []
        if not self.needed:
            return batch
        with torch.enable_grad():  # A formula may differentiate in its arguments.
            if isinstance(batch, Sample):
                return replace(batch, **tree_map_only(Tensor, self._copy, vars(batch)))
            return Call(*tree_map_only(Tensor, self._copy, batch[:2]), *batch[2:])

    def _copy(self, tensor: Tensor) -> Tensor:
        if tensor.requires_grad and tensor.is_leaf:  # Such as a parameter, whose identity counts.
            return tensor
        self.given.append(copy := tensor.clone())
        return copy
