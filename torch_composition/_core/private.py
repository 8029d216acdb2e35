"""Every use of a private torch API, but for ``_foreach_*`` and pytree.

Each says why nothing public will do, and tests/core/test_private.py fails if torch changes one.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import _global_forward_pre_hooks
from torch.nn.utils import parametrize
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = ["TorchDispatchMode"]  # Nothing else sees the operations inside vmap and scripted code.

NO_PASS = -1
STEP_HOOKS = ["_optimizer_step_pre_hooks", "_optimizer_step_post_hooks"]
STATE_HOOKS = [
    f"_optimizer_{action}state_dict_{when}_hooks"
    for action in ("", "load_")
    for when in ("pre", "post")
]


def backward_pass() -> int:
    """The number of the pass under way, or ``NO_PASS``. Checkpointing gives no other sign."""
    return torch._C._current_graph_task_id()


def backward_stores_all() -> bool:
    """False inside ``autograd.grad`` and ``backward(inputs=)``. FSDP may hold ``.grad`` back."""
    return torch.autograd._is_checkpoint_valid()


def after_backward(callback: Callable[[], None]) -> None:
    """Run it once DDP and FSDP have written their gradients, in callbacks that are queued later."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(partial(queue, callback))


def version(tensor: Tensor) -> int:
    """Counts changes in place, such as ``zero_grad(set_to_none=False)``, without a read."""
    return 0 if tensor.is_inference() else tensor._version


def versions(tensors: list[Tensor]) -> list[int]:
    """The ``version`` of each, without a call for each."""
    try:
        return [tensor._version for tensor in tensors]
    except RuntimeError:  # An inference tensor has none.
        return [version(tensor) for tensor in tensors]


def is_mapped(tensor: Tensor) -> bool:
    """Under ``vmap`` or ``is_grads_batched``, a tensor can neither be read nor kept."""
    if torch.compiler.is_compiling():
        return False
    functorch = torch._C._functorch
    return functorch.is_batchedtensor(tensor) or functorch.is_legacy_batchedtensor(tensor)


def assert_on_device(condition: Tensor, message: str) -> None:
    """A check that doesn't wait for the device."""
    torch._assert_async(condition, message)


def sparse_values(tensor: Tensor) -> Tensor:
    """``values()`` wants a coalesced tensor, and coalescing waits for the device."""
    return tensor._values()


def accelerator() -> torch.device:
    """Or the CPU. The public one raises on torch 2.6, and asking first may start the driver."""
    return torch._C._get_accelerator()


def buffers(module: nn.Module) -> dict[str, Any]:
    """The live table. ``setattr`` would run the user's hooks and overrides."""
    return module._buffers


def is_built(module: nn.Module) -> bool:
    """Whether ``Module.__init__`` has run. The garbage collector also lists half-made modules."""
    return "_modules" in vars(module)


def uncompiled(module: Any) -> Any:
    """The module that ``torch.compile`` wrapped."""
    return getattr(module, "_orig_mod", module)


def set_module_hook(hook: Callable[..., None] | None) -> None:
    """One global forward pre-hook. A new key each time would make torch.compile compile again."""
    if hook is None:
        del _global_forward_pre_hooks[-1]
    else:
        _global_forward_pre_hooks[-1] = hook


def no_automatic_dynamic_shapes() -> AbstractContextManager[Any]:
    """Keep torch.compile from answering a new shape with a graph that serves the old one too.

    A shorter last chunk would make it do so, and the others' second passes would then run other
    code than their first.
    """
    return torch._dynamo.config.patch(automatic_dynamic_shapes=False)


@contextmanager
def own_parametrization_cache() -> Iterator[None]:
    """``parametrize.cached()`` would serve one pass's weights to the next, and has no reset."""
    outer, parametrize._cache = parametrize._cache, {}
    try:
        yield
    finally:
        parametrize._cache = outer


def find_unused_parameters(ddp: Any, outputs: list[Tensor]) -> None:
    """Have DDP search from ``outputs``, in place of those of its last forward pass."""
    ddp.reducer.prepare_for_backward(outputs)


def forget_iterator(loader: Any) -> None:
    """A copied DataLoader would reset the persistent workers of the loop that is using them."""
    vars(loader).update(persistent_workers=False, _iterator=None)


def add_hook_tables(optimizer: Any, names: list[str]) -> None:
    """For a wrapper, which can't run ``Optimizer.__init__``, as that makes new groups."""
    for name in names:
        vars(optimizer).setdefault(name, OrderedDict())


def with_own_hooks_only(step: Callable[..., Any]) -> Callable[..., Any]:
    """A wrapper's ``step``. The wrapped one fires the global hooks, which must not fire twice."""

    @wraps(step)
    def hooked(optimizer: Any, *given: Any, **kwargs: Any) -> Any:
        args = (optimizer, *given)
        for hook in optimizer._optimizer_step_pre_hooks.values():
            args, kwargs = hook(optimizer, args, kwargs) or (args, kwargs)
        loss = step(*args, **kwargs)
        for hook in optimizer._optimizer_step_post_hooks.values():
            hook(optimizer, args, kwargs)
        return loss

    hooked.hooked = True  # type: ignore[attr-defined]
    return hooked


class SeesGradScaler:
    """GradScaler reads this property before each step, and gives no other sign of one it skips."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        self._step_is_due()
        return False

    def _step_is_due(self) -> None:
        raise NotImplementedError
