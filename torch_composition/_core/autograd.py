"""Ways to give a tensor one value and another gradient, and Jacobian products."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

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


def unflatten(flat: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([p.numel() for p in params])
    return [part.view(p.shape).to(p.device) for part, p in zip(parts, params, strict=True)]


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
    parts = [
        p.new_zeros(p.numel()) if g is None else (g.to_dense() if g.is_sparse else g).reshape(-1)
        for p, g in zip(params, gradients, strict=True)
    ]
    return parts[0] if len(parts) == 1 else torch.cat([part.to(output.device) for part in parts])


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
    return torch.autograd.grad(outputs, probe, weights, retain_graph=True, materialize_grads=True)[
        0
    ]


def graph(tensors: Iterable[Tensor | None], since: int = -1) -> Iterator[Any]:
    """The nodes that a backward pass from ``tensors`` would reach, back to the number ``since``."""
    pending: list[Any] = [tensor.grad_fn for tensor in tensors if tensor is not None]
    visited = {None}
    while pending:
        node = pending.pop()
        if node not in visited:
            visited.add(node)
            yield node
            if node._sequence_nr() > since:
                for parent, _ in node.next_functions:
                    pending.append(parent)


def reached(tensors: Iterable[Tensor | None], nodes: Collection[Any]) -> set[Any]:
    """Those of ``nodes``, which come oldest first, that a pass from ``tensors`` would reach."""
    # Anything older, the model too, can't lead to them.
    return set(graph(tensors, since=next(iter(nodes))._sequence_nr())).intersection(nodes)


def leaves(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [node.variable for node in graph(tensors) if hasattr(node, "variable")]
