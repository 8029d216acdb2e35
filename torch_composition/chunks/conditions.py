"""What a pass depends on besides its arguments and weights, so that a second can repeat it."""

import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core.isolation import devices_in_use
from .private import version

Stream = tuple[Callable[[], Any], Callable[[Any], Any]]  # How to get its state, and to set it.


class Conditions:
    """The random streams, autocast, and the modules' modes and buffers, as they are now.

    What has not changed since the ``earlier`` ones is shared with them, and not copied again.
    """

    def __init__(self, earlier: "Conditions | None", devices: Iterable[torch.device]) -> None:
        accelerators = {d for d in (*devices, *devices_in_use()) if d.type not in ("cpu", "meta")}
        self.streams = _streams(accelerators)
        self.states = [get() for get, _ in self.streams]
        if earlier is not None and earlier.states[0] == self.states[0]:
            self.states[0] = earlier.states[0]  # Python's, which takes 24 kB.
        self.autocasts = {
            kind: (torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))
            for kind in {"cpu", *(device.type for device in accelerators)}
            if torch.amp.is_autocast_available(kind)
        }
        self.modes: dict[nn.Module, bool] = {} if earlier is None else earlier.modes
        self.buffers: dict[tuple[nn.Module, str], Tensor] = {}
        self.copies: dict[Tensor, tuple[int, Tensor]] = {}
        for module in self.modes:
            self._copy_buffers(module, {} if earlier is None else earlier.copies)
        if earlier is not None:
            earlier.copies = {}

    def include(self, root: nn.Module, afresh: bool = False) -> None:
        """Add the modules under ``root`` that are new, or all of them ``afresh``."""
        if afresh or root not in self.modes:
            for module in root.modules():
                if afresh or module not in self.modes:
                    self.modes[module] = module.training
                    self._copy_buffers(module, {} if afresh else self.copies)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Inside, all is as it was. What happens to it there is undone on exit."""
        with ExitStack() as stack:
            for (get, put), state in zip(self.streams, self.states, strict=True):
                stack.callback(put, get())
                put(state)
            for kind, (dtype, enabled) in self.autocasts.items():
                stack.enter_context(torch.autocast(kind, dtype, enabled))
            for module, training in self.modes.items():
                if module.training != training:
                    stack.callback(setattr, module, "training", module.training)
                    module.training = training
            scratch: dict[Tensor, Tensor] = {}
            for module in self.modes:
                for name, current in _buffers(module):
                    old = self.buffers.get((module, name), current)
                    # One that has grown since is a cache, whose owner counts on its size.
                    old = old if old.shape == current.shape else current
                    if old not in scratch:
                        scratch[old] = old.clone()
                    stack.callback(setattr, module, name, current)
                    setattr(module, name, scratch[old])
            yield

    def _copy_buffers(self, module: nn.Module, known: dict[Tensor, tuple[int, Tensor]]) -> None:
        # Spectral norm, for one, computes from a buffer that each pass updates.
        for name, buffer in _buffers(module):
            entry = known.get(buffer)
            if entry is None or entry[0] != version(buffer):
                entry = version(buffer), buffer.clone()
            self.copies[buffer] = entry
            self.buffers[module, name] = entry[1]


def _buffers(module: nn.Module) -> list[tuple[str, Tensor]]:
    named = module.named_buffers(recurse=False, remove_duplicate=False)
    return [(name, b) for name, b in named if not (is_lazy(b) or b.requires_grad)]


def _streams(accelerators: Iterable[torch.device]) -> list[Stream]:
    streams: list[Stream] = [
        (random.getstate, random.setstate),
        (torch.get_rng_state, torch.set_rng_state),
    ]
    for device in accelerators:
        module = torch.get_device_module(device)
        streams.append(
            (partial(module.get_rng_state, device), partial(module.set_rng_state, device=device))
        )
    if (numpy := sys.modules.get("numpy")) is not None:  # Speech models draw their masks from it.
        streams.append((partial(numpy.random.get_state, legacy=False), numpy.random.set_state))
    return streams
