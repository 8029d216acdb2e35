"""Proximal operators, for the ``prox`` of an optimizer or of one parameter group.

Each is a callable ``(tensor, step_size) -> tensor`` that returns the minimiser of
``step_size × r(u) + ‖u − tensor‖² / 2``. It is applied to each parameter of its group separately.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._core import checks
from ._core.device import at_least_float32
from ._core.simplex import project_simplex

__all__ = ["L1", "Box", "ElasticNet", "GroupLasso", "L2Ball", "NonNegative", "Simplex"]


@dataclass(frozen=True)
class L1:
    """``r(x) = strength × ‖x‖₁``.

    Example:
        >>> tc.prox.L1(1.0)(torch.tensor([3.0, -0.25]), 0.5)
        tensor([2.5000, 0.0000])
    """

    strength: float

    def __post_init__(self) -> None:
        checks.number("strength", self.strength, at_least=0)

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        return _shrink(tensor, step_size * self.strength)


@dataclass(frozen=True)
class ElasticNet:
    """``r(x) = l1 × ‖x‖₁ + l2 × ‖x‖² / 2``."""

    l1: float
    l2: float

    def __post_init__(self) -> None:
        checks.number("l1", self.l1, at_least=0)
        checks.number("l2", self.l2, at_least=0)

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        return _shrink(tensor, step_size * self.l1) / (1 + step_size * self.l2)


@dataclass(frozen=True)
class GroupLasso:
    """``r(x) = strength ×`` the sum of the groups' Euclidean norms.

    Args:
        strength: The weight of the penalty.
        dim: The dimensions that a group spans: 1 makes each row of a matrix a group. By default
            the whole tensor is one group.
    """

    strength: float
    dim: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        checks.number("strength", self.strength, at_least=0)

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        norms, threshold = _norms(tensor, self.dim), step_size * self.strength
        return (tensor * torch.where(norms > threshold, 1 - threshold / norms, 0)).to(tensor.dtype)


@dataclass(frozen=True, eq=False)
class Box:
    """The constraint ``low ≤ x ≤ high``. A bound is a number, or a tensor that broadcasts."""

    low: float | Tensor = -math.inf
    high: float | Tensor = math.inf

    def __post_init__(self) -> None:
        if not (torch.as_tensor(self.low) <= torch.as_tensor(self.high)).all():
            raise ValueError(f"low ({self.low}) must not exceed high ({self.high}). Swap them.")

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        low, high = (b.to(tensor) if isinstance(b, Tensor) else b for b in (self.low, self.high))
        return tensor.clamp(min=low).clamp(max=high)


@dataclass(frozen=True)
class NonNegative:
    """The constraint ``x ≥ 0``."""

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        return tensor.clamp(min=0)


@dataclass(frozen=True)
class L2Ball:
    """The constraint ``‖x‖ ≤ radius``, on the whole tensor or along ``dim``."""

    radius: float = 1.0
    dim: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        checks.number("radius", self.radius, above=0)

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        factor = self.radius / _norms(tensor, self.dim).clamp(min=self.radius)
        return (tensor * factor).to(tensor.dtype)


@dataclass(frozen=True)
class Simplex:
    """The constraint ``x ≥ 0`` with ``sum(x) = total``, on the whole tensor or along ``dim``.

    Example:
        >>> tc.prox.Simplex()(torch.tensor([1.0, 0.5, -1.0]), 0.1)
        tensor([0.7500, 0.2500, 0.0000])
    """

    total: float = 1.0
    dim: int | None = None

    def __post_init__(self) -> None:
        checks.number("total", self.total, above=0)

    def __call__(self, tensor: Tensor, step_size: float) -> Tensor:
        wide = tensor.to(at_least_float32(tensor.dtype))
        if self.dim is None:
            return project_simplex(wide.flatten(), self.total).view(tensor.shape).to(tensor.dtype)
        projected = project_simplex(wide.movedim(self.dim, -1), self.total)
        return projected.movedim(-1, self.dim).to(tensor.dtype)


def _shrink(tensor: Tensor, threshold: float) -> Tensor:
    return tensor - tensor.clamp(-threshold, threshold)


def _norms(tensor: Tensor, dim: int | tuple[int, ...] | None) -> Tensor:
    dtype = at_least_float32(tensor.dtype)
    return torch.linalg.vector_norm(tensor, dim=dim, keepdim=True, dtype=dtype)
