"""Ways to give a tensor one value and another gradient, and Jacobian products."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

# Each row of a batched backward pass holds its own activation gradients: this bounds them.
ROWS_AT_ONCE = 64


def with_value(tensor: Tensor, value: Tensor) -> Tensor:
    """A tensor equal to ``value``, whose gradient flows into ``tensor``."""
    result = tensor.clone()
    result.data.copy_(value)
    return result


class _AddGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *params: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return scale, None, *(gradient * scale for gradient in ctx.gradients)


def add_gradient(value: Tensor, params: Sequence[Tensor], flat: Tensor) -> Tensor:
    """The scalar ``value``, with ``flat`` added to its gradient in ``params``."""
    return _AddGradients.apply(value, unflatten(flat, params), *params)


class GradOnDemand:
    """Calls ``function`` without grad, unless it turns out to differentiate in its own inputs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.needs_grad = function, False

    def __call__(self, *args: Any) -> Any:
        if not self.needs_grad:
            try:
                return self.function(*args)
            except RuntimeError as error:
                if torch.is_grad_enabled() or "require grad" not in str(error):
                    raise
        self.needs_grad = True
        with torch.inference_mode(False), torch.enable_grad():
            return self.function(*tree_map_only(Tensor, _ordinary, args))


def _ordinary(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor


def unflatten(flat: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    pieces = flat.split([p.numel() for p in params])
    return [piece.view(p.shape).to(p.device) for piece, p in zip(pieces, params, strict=True)]


def slope(value: Tensor, y: Tensor) -> Tensor:
    """The gradient of the scalar ``value`` in ``y``. The graph stays usable."""
    if not value.requires_grad:
        return torch.zeros_like(y)
    return torch.autograd.grad(value, y, retain_graph=True, materialize_grads=True)[0]


def flat_gradient(
    output: Tensor, params: Sequence[Tensor], cotangent: Tensor | None = None, retain: bool = False
) -> Tensor:
    """One vector-Jacobian product, as a dense vector over all of ``params``."""
    gradients: Sequence[Tensor | None] = [None] * len(params)
    if output.requires_grad:
        gradients = torch.autograd.grad(
            output, params, cotangent, retain_graph=retain, allow_unused=True
        )
    pieces = [
        p.new_zeros(p.numel()) if g is None else (g.to_dense() if g.is_sparse else g).reshape(-1)
        for p, g in zip(params, gradients, strict=True)
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat([each.to(output.device) for each in pieces])


def row_gradients(output: Tensor, params: Sequence[Tensor], cotangents: Tensor) -> Tensor:
    """``flat_gradient`` for each row of ``cotangents``. The graph stays usable."""

    def product(cotangent: Tensor) -> Tensor:
        return flat_gradient(output, params, cotangent, retain=True)

    try:
        return torch.func.vmap(product, chunk_size=ROWS_AT_ONCE)(cotangents)
    except RuntimeError:
        # A few backward formulas have no batching rule: sparse embeddings, some custom Functions.
        return torch.stack([product(cotangent) for cotangent in cotangents])


def directional_derivative(
    output: Tensor, inputs: Sequence[Tensor], tangents: Sequence[Tensor]
) -> Tensor:
    """A Jacobian-vector product by two backward passes, which works on any existing graph."""
    probe = torch.zeros_like(output, requires_grad=True)
    if not (output.requires_grad and inputs):
        return probe.detach()
    gradients = torch.autograd.grad(output, inputs, probe, create_graph=True, allow_unused=True)
    used = [
        (gradient, tangent.to(gradient.dtype))
        for gradient, tangent in zip(gradients, tangents, strict=True)
        if gradient is not None and gradient.requires_grad
    ]
    if not used:
        return probe.detach()
    outputs, weights = zip(*used, strict=True)
    found = torch.autograd.grad(outputs, probe, weights, retain_graph=True, materialize_grads=True)
    return found[0]


def graph(roots: Iterable[Any]) -> Iterator[Any]:
    """The nodes that a backward pass would reach from ``roots``, which are tensors or nodes."""
    pending: list[Any] = [root.grad_fn if isinstance(root, Tensor) else root for root in roots]
    visited = {None}
    while pending:
        node = pending.pop()
        if node not in visited:
            visited.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)


def leaves(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [node.variable for node in graph(tensors) if hasattr(node, "variable")]
