"""A second pass through the model, at other parameters, that leaves no trace."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._pytree import tree_leaves

from .._core import isolation
from .._core.autograd import leaves
from .._core.sample import Call
from .base import refuse
from .protocols import Composition, Host


class SidePass:
    def __init__(self, objective: Composition, host: Host) -> None:
        self.objective = objective
        self.host = host
        self.modules: list[nn.Module] | None = None
        self.devices: list[torch.device] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "modules": None}

    def watch(self, call: Call) -> None:
        """Find the modules to shield, by one throwaway pass the first time."""
        if self.modules is not None:
            return
        params = self.host._all_params()
        self.devices = list({p.device for p in params if not (p.is_cpu or p.is_meta)})
        with torch.no_grad(), isolation.isolated(self.devices) as found:
            self.objective._draw(call, tracked=True)
        if any(isolation.is_sharded(p) for p in params):
            _require_resharded(found, set(params))
        self.modules = [module for module in found if isolation.holds_state(module)]

    def require_rerun(self, method: str, call: Call) -> None:
        """Refuse arguments that the parameters have already shaped: they would not be rerun."""
        arguments = (*call.args, *call.kwargs.values())
        if not all(isinstance(argument, Tensor) for argument in arguments):
            arguments = tuple(tree_leaves(arguments))
        derived = [a for a in arguments if isinstance(a, Tensor) and a.grad_fn is not None]
        if derived and not set(self.host._trainable()).isdisjoint(leaves(derived)):
            raise refuse_criterion(method)

    @contextmanager
    def at(self, points: Mapping[Tensor, Tensor], eager: bool = False) -> Iterator[None]:
        """Inside, the parameters have the values ``points``, and the model leaves no trace.

        ``eager`` avoids compiled code and fused attention, which support neither ``vmap`` nor a
        second derivative.
        """
        with ExitStack() as stack:
            stack.enter_context(isolation.same_randomness(self.devices))
            for module in self.modules or ():
                isolation.shield(module, stack)
            if eager:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
                stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            # Autocast caches a cast of each weight by its identity, whatever it holds by now.
            torch.clear_autocast_cache()
            stack.callback(torch.clear_autocast_cache)
            _move(points, stack)
            yield


def refuse_criterion(method: str) -> ValueError:
    return refuse(
        method,
        "losses or outputs that are already computed, as it must run the model at a second point",
        "Give the objective a function that runs the model (loss_fn= for a risk) and call it on "
        "the batch, or use SCGD.",
    )


def _move(points: Mapping[Tensor, Tensor], stack: ExitStack) -> None:
    """Going through ``.data`` copies nothing, and spares graphs that still await a backward."""
    originals: list[tuple[Tensor, Tensor]] = []

    def restore() -> None:
        for p, original in originals:
            p.data = original

    stack.callback(restore)
    for p, point in points.items():
        if isolation.is_sharded(p):
            # FSDP gathers from the shard's own storage, so that has to be overwritten.
            shard = isolation.local(p).data
            stack.callback(shard.copy_, shard.clone())
            shard.copy_(isolation.local(point))
        else:
            originals.append((p, p.data))
            p.data = point if point.dtype == p.dtype else point.to(p.dtype)


def _require_resharded(modules: list[nn.Module], params: set[Tensor]) -> None:
    for module in modules:
        for p in module.parameters(recurse=False):
            if p.requires_grad and not isolation.is_sharded(p) and p not in params:
                raise refuse(
                    "A second pass",
                    "weights that an enclosing FSDP module has already gathered",
                    "Apply fully_shard to the model that the objective calls, or use SCGD.",
                )
