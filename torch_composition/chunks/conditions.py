"""What a pass depends on besides its arguments and weights, so that a second can repeat it."""

import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core.device import has_plain_values, on_host
from .._core.isolation import devices_in_use
from .._core.private import version

Stream = tuple[Callable[[], Any], Callable[[Any], Any]]  # How to get its state, and to set it.
PYTHON: Stream = (random.getstate, random.setstate)
NO_STREAM_OF_THEIR_OWN = ("cpu", "meta")

_written_unseen: WeakKeyDictionary[nn.Module, set[str]] = WeakKeyDictionary()


class Conditions:
    """The random streams, autocast, and the modules' modes and buffers, as they are now.

    What has not changed since the ``earlier`` ones is shared with them, and not copied again.
    ``compares``: whether finding that out may wait for a device.
    """

    def __init__(self, earlier: "Conditions | None" = None, compares: bool = False) -> None:
        self.compares: bool = compares if earlier is None else earlier.compares
        self.states = {(get, put): get() for get, put in _host_streams()}
        self.devices: set[torch.device] = set()
        self.autocasts: dict[str, tuple[torch.dtype, bool]] = {}
        self.modes: dict[nn.Module, bool] = {}
        self.buffers: dict[tuple[nn.Module, str], Tensor] = {}
        self.copies: dict[Tensor, tuple[int, Tensor]] = {}
        if earlier is None:
            # One with no index would stand for another device in each of autograd's threads.
            current = [torch.empty(0, device=device).device for device in devices_in_use()]
            self.include_devices([torch.device("cpu"), *current])
            return
        if earlier.states[PYTHON] == self.states[PYTHON]:
            self.states[PYTHON] = earlier.states[PYTHON]  # It takes 24 kB.
        self.include_devices(earlier.devices)
        self.modes = earlier.modes
        for module in self.modes:
            self._copy_buffers(module, earlier.copies)
        earlier.copies = {}

    def include_devices(self, devices: Iterable[torch.device]) -> None:
        for device in set(devices) - self.devices:
            self.devices.add(device)
            kind = device.type
            if kind not in self.autocasts and torch.amp.is_autocast_available(kind):
                self.autocasts[kind] = (
                    torch.get_autocast_dtype(kind),
                    torch.is_autocast_enabled(kind),
                )
            if kind not in NO_STREAM_OF_THEIR_OWN:
                owner = torch.get_device_module(device)
                get = partial(owner.get_rng_state, device)
                self.states[get, partial(owner.set_rng_state, device=device)] = get()

    def include(self, root: nn.Module, afresh: bool = False) -> None:
        """Add the modules under ``root`` that are new, or all of them ``afresh``."""
        if afresh or root not in self.modes:
            self.include_devices(p.device for p in root.parameters())
            for module in root.modules():
                if afresh or module not in self.modes:
                    self.modes[module] = module.training
                    self._copy_buffers(module, {} if afresh else self.copies)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Inside, all is as it was. What happens to it there is undone on exit."""
        with ExitStack() as stack:
            for (get, put), state in self.states.items():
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
            if (
                entry is None
                or entry[0] != version(buffer)
                or self._differs(module, name, entry[1])
            ):
                entry = version(buffer), buffer.clone()
            self.copies[buffer] = entry
            self.buffers[module, name] = entry[1]

    def _differs(self, module: nn.Module, name: str, copy: Tensor) -> bool:
        """An update through ``.data``, or by a fused kernel, leaves the version as it was."""
        if name in _written_unseen.get(module, ()):
            return True
        # BatchNorm is such a kernel, but in training its result doesn't depend on its buffers.
        if getattr(type(module), "forward", None) is nn.BatchNorm2d.forward:
            return False
        if not has_plain_values(copy):
            return False
        if not (self.compares or on_host(copy)) or torch.equal(copy, getattr(module, name)):
            return False
        _written_unseen.setdefault(module, set()).add(name)
        return True


def _buffers(module: nn.Module) -> list[tuple[str, Tensor]]:
    named = module.named_buffers(recurse=False, remove_duplicate=False)
    return [(name, b) for name, b in named if not (is_lazy(b) or b.requires_grad)]


def _host_streams() -> list[Stream]:
    streams: list[Stream] = [PYTHON, (torch.get_rng_state, torch.set_rng_state)]
    if (numpy := sys.modules.get("numpy")) is not None:  # Speech models draw their masks from it.
        streams.append((partial(numpy.random.get_state, legacy=False), numpy.random.set_state))
    return streams
