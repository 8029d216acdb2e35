"""A second pass through the model, at other parameters, that leaves no trace."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._pytree import tree_leaves

from .._core import isolation, private
from .._core.autograd import leaves
from .._core.sample import Call
from .._core.spares import Spares
from ..objectives.base import CompositionalObjective
from .base import refuse
from .protocols import Host


class SidePass:
    def __init__(self, objective: CompositionalObjective, host: Host) -> None:
        self.objective = objective
        self.host = host
        # A parameter, and where it was when the modules and devices were found.
        self.anchor: tuple[Tensor, torch.device] | None = None
        self.known: set[nn.Module] = set()
        self.modules: list[nn.Module] = []  # Those of the known ones that need shielding.
        self.devices: list[torch.device] = []
        self.spares = Spares()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "anchor": None, "known": set(), "modules": []}

    def watch(self, call: Call) -> None:
        """The first time, find the modules by a throwaway pass, which sees into compiled code."""
        if self.anchor is not None and self.anchor[0].device == self.anchor[1]:
            return
        params = self.host._all_params()
        self.devices = list({p.device for p in params if not (p.is_cpu or p.is_meta)})
        with torch.no_grad(), isolation.isolated(self.objective, self.devices) as found:
            self.spares.run(self._run_model, call)
        if any(isolation.is_sharded(p) for p in params):
            _require_resharded(found, set(params))
        if found:
            found += isolation.uncalled_modules(params, found)
        found += [each for each in isolation.buffer_holders(self.objective) if each not in found]
        self.anchor, self.known = (params[0], params[0].device), set(found)
        self.modules = [module for module in found if isolation.holds_state(module)]

    def _run_model(self, call: Call) -> None:
        if isinstance(drawn := self.objective._draw(call), Call):
            self.objective._batch_value(drawn)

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
            for module in self.modules:
                isolation.shield(module, stack)
            stack.enter_context(isolation.on_module_calls(partial(self._meet, stack, set())))
            if eager:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
                stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            stack.enter_context(private.own_parametrization_cache())
            # Autocast caches a cast of each weight by its identity, whatever it holds by now.
            torch.clear_autocast_cache()
            stack.callback(torch.clear_autocast_cache)
            _move(points, stack)
            yield

    def _meet(self, stack: ExitStack, met: set[nn.Module], root: nn.Module) -> None:
        """Shield a module that is new. It is not kept, as it may be built anew in each call."""
        if root in self.known or root in met:
            return
        for module in root.modules():
            if module not in self.known and module not in met:
                met.add(module)
                isolation.shield(module, stack)


def refuse_criterion(method: str) -> ValueError:
    return refuse(
        method,
        "losses or outputs that are already computed, as it must run the model at a second point",
        "Give the objective a function that runs the model (loss_fn= for a risk) and call it on "
        "the batch, or use SCGD, or Tracked with estimator='average'.",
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
