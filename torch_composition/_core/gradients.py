"""Looks at all the gradients, and changes to them, in a few kernels for any number of tensors."""

from collections.abc import Iterable

import torch
from torch import Tensor

from . import device, private
from .isolation import local

INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def entries(gradient: Tensor) -> Tensor:
    """The numbers that this rank holds of it, as a dense tensor that shares them."""
    return private.sparse_values(gradient) if gradient.is_sparse else local(gradient)


def _grouped(params: Iterable[Tensor]) -> list[list[Tensor]]:
    """A foreach call is one kernel only for one device and one precision."""
    groups: dict[object, list[Tensor]] = {}
    for gradient in (entries(p.grad) for p in params if p.grad is not None):
        groups.setdefault((gradient.device, gradient.dtype), []).append(gradient)
    return list(groups.values())


def norm(params: Iterable[Tensor]) -> Tensor:
    """At least the Euclidean norm: 0 if all are zero, and finite if all are."""
    norms = [
        torch.stack(torch._foreach_norm(group, dtype=device.at_least_float32(group[0].dtype))).sum()
        for group in _grouped(params)
    ]
    return sum((each.to(norms[0]) for each in norms[1:]), norms[0]) if norms else torch.zeros(())


def any_nonzero(params: list[Tensor]) -> Tensor:
    if params and device.on_host(params[-1]):  # The first look mostly settles it.
        found = any(p.grad is not None and entries(p.grad).any() for p in reversed(params))
        return torch.tensor(found, device="cpu")
    return norm(params) != 0


def zero_unless(accept: Tensor, params: Iterable[Tensor]) -> None:
    """It multiplies their bits, as NaN times 0 is NaN, and there is no foreach ``where``."""
    for group in _grouped(params):
        bits = INTEGERS[group[0].itemsize]
        torch._foreach_mul_([g.view(bits) for g in group], accept.to(group[0].device, bits))
