"""Run a user's model so that it leaves no trace: buffers and random streams stay as they were."""

import gc
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_map_only

from . import private
from .copies import reached


class same_randomness:
    """On exit, rewind the random streams of the CPU and of the accelerators in ``devices``."""

    def __init__(self, devices: Sequence[torch.device]) -> None:
        self.devices = devices

    def __enter__(self) -> None:
        self.host_state, *self.states = random_states(self.devices)

    def __exit__(self, *_: object) -> None:
        torch.set_rng_state(self.host_state)
        for device, state in zip(self.devices, self.states, strict=True):
            torch.get_device_module(device).set_rng_state(state, device)


def random_states(devices: Sequence[torch.device]) -> list[Tensor]:
    return [torch.get_rng_state(), *(torch.get_device_module(d).get_rng_state(d) for d in devices)]


def devices_in_use() -> list[torch.device]:
    """The current accelerator, if this process has started one."""
    accelerator = private.accelerator()
    if accelerator.type == "cpu":
        return []
    module = torch.get_device_module(accelerator)
    started = getattr(module, "is_initialized", module.is_available)()
    return [accelerator] if started else []


def holds_state(module: nn.Module) -> bool:
    return (
        bool(private.buffers(module))
        or isinstance(module, DistributedDataParallel)
        or is_fsdp(module)
    )


def is_fsdp(module: nn.Module) -> bool:
    return hasattr(type(module), "reshard") and hasattr(type(module), "unshard")


def buffer_holders(start: object) -> list[nn.Module]:
    """The modules with buffers that an objective or a function holds, or that their functions do.

    No hook sees a module that is used through another of its methods than ``__call__``.
    """
    found: dict[nn.Module, None] = {}
    pending: list[Any] = [start]
    seen = {id(start)}
    while pending:
        if issubclass(type(held := pending.pop()), nn.Module) and held not in found:  # No proxy.
            found.update(dict.fromkeys(held.modules()))
            pending += [each for each in vars(held).values() if callable(each)]
        pending += reached(held, seen)
    return [module for module in found if private.buffers(module) and not is_fsdp(module)]


def shield(module: nn.Module, stack: ExitStack) -> None:
    """Until ``stack`` closes, keep forward passes from changing ``module`` itself."""
    table = private.buffers(module)
    if table and not isinstance(module, LazyModuleMixin):
        # They may describe the buffers, as a flag does that says one is set up.
        attributes = {name: each for name, each in vars(module).items() if name != "training"}
        stack.callback(vars(module).update, attributes)
    for name, buffer in list(table.items()):
        if buffer is None or not (is_lazy(buffer) or (buffer.requires_grad and buffer.is_leaf)):
            stack.callback(table.__setitem__, name, buffer)  # A scripted module's has no update.
            table[name] = None if buffer is None else buffer.clone()
    if isinstance(module, DistributedDataParallel):
        # DDP's own forward talks to the other ranks, and counts its calls.
        replace_forward(module, partial(past_ddp, module), stack)
        # A call that is under way has already looked its forward up. It must not broadcast.
        syncs, module.require_forward_param_sync = module.require_forward_param_sync, False
        stack.callback(setattr, module, "require_forward_param_sync", syncs)
    if is_fsdp(module):
        # The root keeps its gathered weights after a forward pass, and would serve them again.
        sharded: Any = module
        sharded.reshard()
        stack.callback(sharded.reshard)


@torch.compiler.disable(recursive=False)
def past_ddp(ddp: DistributedDataParallel, /, *args: Any, **kwargs: Any) -> Any:
    if ddp.device_ids:
        args, kwargs = tree_map_only(Tensor, lambda x: x.to(ddp.device), (args, kwargs))
    return ddp.module(*args, **kwargs)


def replace_forward(module: nn.Module, forward: Callable[..., Any], stack: ExitStack) -> None:
    attributes = vars(module)
    if "forward" in attributes:
        stack.callback(attributes.update, forward=attributes["forward"])
    else:
        stack.callback(attributes.pop, "forward")
    attributes["forward"] = forward


# Torch warns that such a hook fires for a compiled module and for its original too.
HARMLESS = "Using `torch.compile.module.` when there are global hooks on modules"
_listeners: list[Callable[[nn.Module], None]] = []


def tell_listeners(module: nn.Module, _: Any) -> None:
    if not torch.compiler.is_compiling():
        for listener in _listeners:
            listener(module)


@contextmanager
def on_module_calls(listener: Callable[[nn.Module], None]) -> Iterator[None]:
    """A model is often reached only through a closure, so a global hook finds the modules."""
    if not any(
        entry[1] is not None and entry[1].pattern == HARMLESS for entry in warnings.filters[:1]
    ):
        warnings.filterwarnings("ignore", HARMLESS)
    _listeners.append(listener)
    private.set_module_hook(tell_listeners)
    try:
        yield
    finally:
        _listeners.pop()
        if not _listeners:
            private.set_module_hook(None)


@contextmanager
def isolated(
    objective: object, devices: Sequence[torch.device] | None = None
) -> Iterator[list[nn.Module]]:
    """Shield the ``objective``'s buffers, and every module that is called inside.

    It yields the growing list of the latter. Compiled code would hide them, so it runs eagerly.
    """
    found: list[nn.Module] = []
    known: set[nn.Module] = set()
    held = dict.fromkeys(buffer_holders(objective))
    with ExitStack() as stack:

        def on_call(root: nn.Module) -> None:
            if root not in known:
                for module in root.modules():
                    if module not in known:
                        known.add(module)
                        found.append(module)
                        if module not in held:
                            shield(module, stack)

        for module in held:
            shield(module, stack)
        stack.enter_context(private.own_parametrization_cache())
        stack.enter_context(same_randomness(devices_in_use() if devices is None else devices))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(on_module_calls(on_call))
        # Weights that autocast casts without grad must not be served to a training pass.
        stack.callback(torch.clear_autocast_cache)
        yield found


def uncalled_modules(params: list[Tensor], called: list[nn.Module]) -> list[nn.Module]:
    """The modules with buffers that go with those of ``params`` which no called module holds.

    A compiled function may call them later, and no hook sees into that. A parameter doesn't know
    its module, so the garbage collector is asked.
    """
    unseen = {p for p in params if isinstance(p, nn.Parameter)}
    unseen.difference_update(p for module in called for p in module.parameters(recurse=False))
    if not unseen:
        return []
    found: dict[nn.Module, None] = {}
    for each in gc.get_objects():
        if issubclass(type(each), nn.Module) and private.is_built(each):
            own = {p for p in nn.Module.parameters(each) if p.requires_grad}
            if own and own <= unseen:
                found.update(dict.fromkeys(m for m in each.modules() if private.buffers(m)))
    return [module for module in found if module not in called and not is_fsdp(module)]


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, without importing that package."""
    return hasattr(tensor, "to_local")


def local(tensor: Any) -> Tensor:
    """This rank's shard of a DTensor, sharing its storage; any other tensor as it is."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor
