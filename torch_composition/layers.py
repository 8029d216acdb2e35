"""Non-smooth functions with a cheap dual step, which ``SSD`` and ``NSSD`` treat exactly.

Pass one as ``outer=``, or between two stages of a ``NestedObjective``. Each is
``max ⟨π, u⟩ − conjugate(π)`` over a simple set of ``π``, taken along the last dimension of ``u``.
Other optimizers call it as an ordinary function.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ._core import checks
from ._core.simplex import project_simplex

__all__ = ["Hinge", "L1Norm", "Layer", "Max"]


class Layer:
    """Base class: give ``value`` and ``dual_prox``, and ``conjugate`` unless it is zero.

    As ``outer``, a layer adds the sample's context, which must be a scalar. That gives
    ``F(E[A x]) + smooth(x)``.

    Args:
        of: A smooth function applied to ``y`` first, so that ``u = of(y)``.

    Attributes:
        dual_size: About how large an entry of ``π`` can be, for the default ``dual_lr``.
    """

    dual_size = 1.0

    def __init__(self, *, of: Callable[[Tensor], Tensor] | None = None) -> None:
        if of is not None:
            checks.function("of", of, "a smooth function of y")
        self.of = of

    def __call__(self, y: Tensor, context: Tensor | None = None) -> Tensor:
        value = self.value(self._argument(y))
        return value if context is None else value + context

    def value(self, u: Tensor) -> Tensor:
        """The function itself."""
        raise NotImplementedError(f"{type(self).__name__} must define value(u).")

    def dual_prox(self, point: Tensor, step_size: float | Tensor) -> Tensor:
        """The ``π`` in the set that minimises ``step_size conjugate(π) + ‖π − point‖² / 2``."""
        raise NotImplementedError(f"{type(self).__name__} must define dual_prox(point, step_size).")

    def conjugate(self, dual: Tensor) -> Tensor | float:
        """The convex conjugate, on the set."""
        return 0.0

    def _argument(self, y: Tensor) -> Tensor:
        return torch.atleast_1d(y if self.of is None else self.of(y))

    def _linearized(self, y: Tensor, dual: Tensor) -> Tensor:
        return (dual * self._argument(y)).sum(-1) - self.conjugate(dual)


class Max(Layer):
    """``max(u)``. Its duals lie on the simplex.

    Example:
        >>> tc.layers.Max()(torch.tensor([1.0, 3.0]))
        tensor(3.)
    """

    def value(self, u: Tensor) -> Tensor:
        return u.amax(-1)

    def dual_prox(self, point: Tensor, step_size: float | Tensor) -> Tensor:
        return project_simplex(point)


class _Scaled(Layer):
    def __init__(
        self, strength: float = 1.0, *, of: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__(of=of)
        self.strength = checks.number("strength", strength, at_least=0)
        self.dual_size = self.strength


class L1Norm(_Scaled):
    """``strength × sum(|u|)``. Its duals lie in ``[−strength, strength]``.

    Example:
        >>> tc.layers.L1Norm(0.5)(torch.tensor([1.0, -3.0]))
        tensor(2.)
    """

    def value(self, u: Tensor) -> Tensor:
        return self.strength * u.abs().sum(-1)

    def dual_prox(self, point: Tensor, step_size: float | Tensor) -> Tensor:
        return point.clamp(-self.strength, self.strength)


class Hinge(_Scaled):
    """``strength × sum(max(u, 0))``. Its duals lie in ``[0, strength]``.

    Example:
        >>> tc.layers.Hinge(of=lambda y: y - 2)(torch.tensor([1.0, 3.0]))
        tensor(1.)
    """

    def value(self, u: Tensor) -> Tensor:
        return self.strength * u.relu().sum(-1)

    def dual_prox(self, point: Tensor, step_size: float | Tensor) -> Tensor:
        return point.clamp(0, self.strength)
