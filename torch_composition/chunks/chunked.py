"""``tc.chunked``: a function that runs a few rows at a time, forward and backward."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial, update_wrapper
from typing import Any, ParamSpec, TypeVar, overload

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.copies import reached
from .._core.isolation import on_module_calls
from .._core.private import no_automatic_dynamic_shapes, version
from .._core.trees import leaves, tensors_of
from .activations import Activations
from .conditions import Conditions
from .parallel import Parallel
from .repeat_check import RepeatCheck
from .rows import Chunk, Results, split
from .weights import Weights

P = ParamSpec("P")
R = TypeVar("R")


@overload
def chunked(function: nn.Module, chunk_size: int) -> nn.Module: ...
@overload
def chunked(function: Callable[P, R], chunk_size: int) -> Callable[P, R]: ...
def chunked(function: Callable[..., Any], chunk_size: int) -> Callable[..., Any]:
    """``function``, run on a large batch in the memory of ``chunk_size`` rows.

    It splits the tensors in its arguments along the first dimension, also inside tuples, lists,
    mappings and dataclasses, and joins the results. Other arguments pass whole. Values and
    gradients equal those of the chunks run in turn and joined, so any loss of the result has its
    exact gradient. BatchNorm still sees one chunk at a time.

    Backward runs each chunk but the last again, with the same random draws and autocast, and
    without updating buffers again.

    Args:
        function: A model, or any function that returns one row for each sample. A module gives a
            module, which holds it as ``.module``.
        chunk_size: The most rows that ``function`` gets at once.

    Example:
        >>> encoder, x = torch.nn.Linear(5, 3), torch.randn(100, 5)
        >>> z = tc.chunked(encoder, chunk_size=8)(x)
        >>> torch.corrcoef(z.T).square().sum().backward()
        >>> z.shape, encoder.weight.grad.shape
        (torch.Size([100, 3]), torch.Size([3, 5]))
    """
    checks.function("function", function, "a model, or a function that returns one row a sample")
    chunk_size = checks.count("chunk_size", chunk_size)
    if isinstance(function, nn.Module):
        return ChunkedModule(function, chunk_size)
    wrapper = partial(_in_chunks, function, chunk_size, RepeatCheck())
    return update_wrapper(wrapper, function, updated=())


class ChunkedModule(nn.Module):
    """As a plain function, it would hide the parameters from a model that holds it."""

    def __init__(self, module: nn.Module, chunk_size: int) -> None:
        super().__init__()
        self.module, self.chunk_size, self.training = module, chunk_size, module.training
        self.check = RepeatCheck()

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.module.forward)

    def forward(self, /, *args: Any, **kwargs: Any) -> Any:
        return _in_chunks(self.module, self.chunk_size, self.check, *args, **kwargs)

    def extra_repr(self) -> str:
        return f"chunk_size={self.chunk_size}"


@torch.compiler.disable  # Tracing would unroll the chunks into one graph.
def _in_chunks(
    function: Callable[..., Any], chunk_size: int, check: RepeatCheck, /, *args: Any, **kwargs: Any
) -> Any:
    chunks, results = split(args, kwargs, chunk_size), Results()
    with ExitStack() as stack:
        passes = _Passes(function, chunks, check, stack)
        for chunk in chunks:
            results.add(passes.first(chunk), chunk.rows)
        for _ in range(passes.parallel.chunks - len(chunks)):
            # Keep step with the ranks that have more, by passes that count for nothing.
            with passes.advance().restored():
                results.add(passes.first(chunks[-1]), chunks[-1].rows, keep_rows=False)
    passes.weights.settle()
    joined = results.joined()
    passes.parallel.finish(list(tensors_of(leaves(joined, "result")).values()))
    return joined


class _Passes:
    """The first and second passes of one call. The first ones run before ``stack`` closes."""

    def __init__(
        self,
        function: Callable[..., Any],
        chunks: list[Chunk],
        check: RepeatCheck,
        stack: ExitStack,
    ) -> None:
        self.function, self.check, self.last = function, check, len(chunks) - 1
        self.conditions, self.weights = Conditions(compares=not check.done), Weights()
        self.conditions.include_devices(t.device for t in tensors_of(chunks[0].leaves).values())
        self.parallel = Parallel(len(chunks), stack)
        self.synced: set[nn.Module] = set()
        # No hook sees into compiled code, so look for modules in the function's closure too.
        for held in (function, *reached(function, set())):
            if isinstance(held, nn.Module):
                self.conditions.include(held)
                self.parallel.expect(held)
        stack.enter_context(on_module_calls(self._meet))
        stack.enter_context(no_automatic_dynamic_shapes())

    def advance(self) -> Conditions:
        self.conditions = Conditions(self.conditions)
        return self.conditions

    def first(self, chunk: Chunk) -> Any:
        if not torch.is_grad_enabled():
            return chunk.run(self.function)
        probes: list[Tensor] = []
        rerun = partial(self._second, chunk, self.advance(), _versions(chunk), probes)
        # With one cast of a weight for all chunks, their gradients would add up in low precision.
        torch.clear_autocast_cache()
        activations = Activations(rerun, keep=chunk.position == self.last)
        result = activations.record(partial(chunk.run, self.function))
        probes += self.check.remember(result, chunk.position)
        return result

    def _second(
        self, chunk: Chunk, conditions: Conditions, versions: dict[str, int], probes: list[Tensor]
    ) -> None:
        self.weights.require_unchanged()
        for path, now in _versions(chunk).items():
            if now != versions[path]:
                raise RuntimeError(
                    f"{path} of a chunked function was changed in place, and backward needs it as "
                    "it was. Change a clone of it, whether inside function or after the call."
                )
        with (
            conditions.restored(),
            self.parallel.bypassed(),
            on_module_calls(lambda _: None),  # Without the hook, compiled code would compile again.
            no_automatic_dynamic_shapes(),
        ):
            self.check.compare(probes, chunk.run(self.function), chunk.position)

    def _meet(self, module: nn.Module) -> None:
        self.parallel.meet(module)
        self.weights.include(module)
        # DDP has just broadcast the buffers of the module that it wraps.
        afresh = module not in self.synced and any(module is d.module for d in self.parallel.ran)
        if afresh:
            self.synced.add(module)
        self.conditions.include(module, afresh)


def _versions(chunk: Chunk) -> dict[str, int]:
    return {path: version(tensor) for path, tensor in tensors_of(chunk.leaves).items()}
