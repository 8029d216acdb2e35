"""Keeps a batch as it was through the passes that come before another."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import device, private
from .sample import Call
from .trees import leaves, rebuilt, tensors_of


class Spares:
    """The user's function may change its arguments in place, as ``logits /= temperature`` does.

    Its first run shows that, and only then does it get copies: a copy costs time, and has neither
    the identity nor the attributes of its original.
    """

    edits: bool | None = None

    def of(self, call: Call) -> Call:
        if not self.edits:
            return call
        found = leaves(call[:2], "")
        with torch.enable_grad():  # A formula may differentiate in its arguments.
            copies = {path: t.clone() for path, t in tensors_of(found).items() if _may_change(t)}
        args, kwargs = rebuilt(call[:2], "", found | copies)
        return call._replace(args=args, kwargs=kwargs)

    def run(self, function: Callable[[Call], Any], call: Call) -> Any:
        """The first time, this undoes what ``function`` changes."""
        if self.edits is not None:
            return function(self.of(call))
        tensors = filter(_may_change, tensors_of(leaves(call[:2], "")).values())
        kept = [(t, t.detach().clone(), private.version(t)) for t in tensors]
        try:
            result = function(call)
        finally:
            changed = [(t, old) for t, old, version in kept if _has_changed(t, old, version)]
            for tensor, old in changed:
                tensor.detach().copy_(old)
                self.edits = True
        if self.edits:
            return function(self.of(call))
        self.edits = False  # Not after an error, which may have come before an edit.
        return result


def _may_change(tensor: Tensor) -> bool:
    return device.has_plain_values(tensor) and not (tensor.requires_grad and tensor.is_leaf)


def _has_changed(tensor: Tensor, old: Tensor, version: int) -> bool:
    """Inference tensors have no version, and an edit through ``.data`` leaves it alone."""
    if private.version(tensor) != version:
        return True
    may_read = device.on_host(tensor) or tensor.is_inference()
    return may_read and bool(((tensor != old) & (old == old)).any())
