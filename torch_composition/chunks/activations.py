"""Hold one chunk's activations at a time, and make another's again when backward needs them.

This is the mechanism of ``torch.utils.checkpoint``, which can't take activations back. It could
not keep a last chunk only until another tower runs, and what it recomputes for a result that the
loss leaves unused piles up over the chunks.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import ref

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._core.private import version

# With a model on several devices, autograd runs a thread for each, and they may be at different
# chunks. So each thread has its own latest one, and they take turns to recompute.
_thread = threading.local()
_turns = threading.RLock()


class _Saved:
    """Stands for a tensor that autograd saved, and dies when autograd is done with that."""

    __slots__ = ("__weakref__", "tensor", "version")
    tensor: Tensor | None
    version: int


class _CaughtUp(Exception):
    """A rerun has come as far as the pass that is being recorded."""


class Activations:
    """What one chunk's graph needs for backward. ``rerun`` must repeat the recorded pass.

    With ``keep``, they are held from that pass until another chunk runs.
    """

    def __init__(self, rerun: Callable[[], None], keep: bool) -> None:
        self.rerun, self.keep, self.recording = rerun, keep, True
        self.saved: list[ref[_Saved]] = []
        self.shapes: list[int] = []  # Hashed, as these stay for every chunk.

    def record(self, run: Callable[[], Any]) -> Any:
        _make_latest(None)
        with saved_tensors_hooks(self._pack, self._unpack):
            result = run()
        self.recording = False
        _make_latest(self)
        return result

    def drop(self) -> None:
        for each in self.saved:
            if (saved := each()) is not None:
                saved.tensor = None

    @torch.compiler.disable  # Like all hooks here: a compiled function would trace it.
    def _pack(self, tensor: Tensor) -> _Saved:
        saved = _Saved()
        saved.tensor, saved.version = tensor.detach() if self.keep else None, version(tensor)
        self.saved.append(ref(saved))
        self.shapes.append(hash((tensor.dtype, _shape(tensor))))
        return saved

    @torch.compiler.disable
    def _unpack(self, saved: _Saved) -> Tensor:
        with _turns:
            if saved.tensor is None:
                self._recompute()
            _make_latest(self)
            tensor = saved.tensor
        assert tensor is not None
        if version(tensor) != saved.version:
            raise RuntimeError(
                f"A tensor of shape {_shape(tensor)} that a chunked function's gradient needs was "
                "changed in place. Call backward() before the optimizer's step, and inside "
                "function use operations that make a new tensor."
            )
        return tensor

    def _recompute(self) -> None:
        _make_latest(None)
        self.keep = True  # If it is still recording, the function takes a gradient of its own.
        tensors: list[tuple[Tensor, int | None]] = []

        @torch.compiler.disable
        def collect(tensor: Tensor) -> Tensor:
            # Weights and activations must have their first versions. A buffer is now a copy.
            tensors.append((tensor.detach(), None if tensor.requires_grad else version(tensor)))
            if self.recording and len(tensors) == len(self.saved):
                raise _CaughtUp
            return tensors[-1][0]

        with suppress(_CaughtUp), torch.enable_grad(), saved_tensors_hooks(collect, _as_it_is):
            self.rerun()
        if [hash((tensor.dtype, _shape(tensor))) for tensor, _ in tensors] != self.shapes:
            raise RuntimeError(
                "A chunked function ran other operations in backward than in forward. Until "
                "backward is over, change nothing that it depends on, such as which parameters "
                "need a gradient. Give torch.compile dynamic=False if it compiled again between."
            )
        for each, (tensor, new_version) in zip(self.saved, tensors, strict=True):
            if (saved := each()) is not None:
                saved.tensor = tensor
                saved.version = saved.version if new_version is None else new_version
        tensors.clear()  # A graph that function has kept somewhere would hold them through collect.


@torch.compiler.disable
def _as_it_is(tensor: Tensor) -> Tensor:
    return tensor


def _shape(tensor: Tensor) -> tuple[int, ...]:
    return (tensor.size(0),) if tensor.is_nested else tuple(tensor.shape)


def _make_latest(activations: Activations | None) -> None:
    latest = getattr(_thread, "latest", None)
    if (previous := latest and latest()) is not activations:
        if previous is not None:
            previous.drop()
        _thread.latest = activations and ref(activations)
