"""The stochastic sequential dual methods, for convex and non-smooth layers."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import checks, device
from .._core.device import at_least_float32
from ..estimators.averages.average import RunningAverage
from ..estimators.base import Estimator, require_whole_parameters
from ..estimators.dual.sequential_dual import SequentialDual
from .base import Objectives
from .proximal import Prox, ProximalOptimizer

# A few float32 steps. A cast, or another device's arithmetic, moves the query point by no more.
ROUNDING = 2.0**-21


class _SequentialDualOptimizer(ProximalOptimizer):
    _kept: tuple[str, ...] = ("average", "last_query", "last_move")
    _holding_average = False

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Inside, the parameters hold the method's answer: the iterates averaged with weights t."""
        live = {p: p.detach().clone() for p in self._trainable()}
        was_holding, self._holding_average = self._holding_average, True
        try:
            self.load_average()
            yield
        finally:
            self._holding_average = was_holding
            for p, value in live.items():
                p.detach().copy_(value)

    def load_average(self) -> None:
        """Write the method's answer into the parameters, at the end of training."""
        for p in self._trainable():
            if self._steps and "average" in self.state.get(p, ()):
                p.detach().copy_(self.state[p]["average"])

    def _update(self, sampled: bool) -> None:
        params = self._trainable()
        step = self._steps + sampled
        if not params:
            return
        kept = self._kept_lists(params)
        torch._foreach_copy_(kept["last_query"], params)
        if "x" in kept:
            if self._steps:
                self._adopt_changes(params, kept)
            torch._foreach_copy_(params, kept["x"])
        torch._foreach_copy_(kept["last_move"], params)
        for group in self.param_groups:
            self._descend(group, self._step_size(group, max(step, 1)))
        moved = [p.to(at_least_float32(p.dtype)) for p in params]
        torch._foreach_neg_(kept["last_move"])
        torch._foreach_add_(kept["last_move"], moved)
        if sampled or not step:
            torch._foreach_lerp_(kept["average"], moved, min(1.0, 2 / (step + 1)))
        if "x" in kept:
            # The paper's running average of extrapolated points has this closed form.
            torch._foreach_copy_(kept["x"], moved)
            torch._foreach_copy_(params, _query(kept, step))

    def _adopt_changes(self, params: list[Tensor], kept: dict[str, list[Tensor]]) -> None:
        """Where the user has loaded or clamped the parameters, the iterates start from those."""
        queries = _query(kept, self._steps)
        for p, query, x, average in zip(params, queries, kept["x"], kept["average"], strict=True):
            query = query.to(p.dtype)
            if device.on_host(p) and torch.equal(p, query):
                continue
            unchanged = (p - query).abs_() <= x.abs().add_(average.abs()).mul_(ROUNDING)
            for iterate in (x, average):
                torch.where(unchanged, iterate, p, out=iterate)

    def _kept_lists(self, params: list[Tensor]) -> dict[str, list[Tensor]]:
        for p in params:
            # Before the first step the parameters are the truth, even if they have been reloaded.
            if not self._steps or "average" not in self.state[p]:
                wide = at_least_float32(p.dtype)
                self.state[p].update({key: p.to(wide, copy=True) for key in self._kept})
        return {key: [self.state[p][key] for p in params] for key in self._kept}

    def _step_size(self, group: dict[str, Any], step: int) -> float | Tensor:
        lr, modulus = group["lr"], group.get("strong_convexity", 0.0)
        return lr / (1 + lr * modulus * (step - 1) / 2) if modulus else lr / math.sqrt(step)

    def _check_step(self) -> None:
        super()._check_step()
        if self._holding_average:
            raise RuntimeError("step was called inside averaged(). Leave that block first.")

    def _point_keys(self) -> set[str]:
        return set(self._kept)


class SSD(_SequentialDualOptimizer):
    """The stochastic sequential dual method: optimal rates when every layer is convex.

    ``inner`` must be smooth, and each later function smooth or one of ``tc.layers``. At step
    ``t``, with ``θ = (t − 1) / t``, the parameters hold the query point ``q``, and::

        ỹ = g(q) + J(q)(x − q) + θ J(q_previous)(x − x_previous)
        y ← y + 2 (ỹ − y) / (t + 1)
        π = ∇f(y), or for a layer, π ← dual_prox(π + dual_lr ỹ / √t)
        x ← prox(x − α J(q)ᵀ π / √t)

    The answer is the average of the ``x`` with weights ``t``: see ``averaged`` and
    ``load_average``. It needs no scheduler. Independent samples come from dealing each batch,
    which must be in random order, into ``L (L + 3) / 2`` folds for ``L`` levels. The Jacobian
    products cost two more passes, and need a model that can be differentiated twice. See Zhang
    and Lan, "Optimal Algorithms for Convex Nested Stochastic Composite Optimization",
    Algorithms 1, 3 and 5.

    ``CVaR`` and ``EntropicRisk`` are convex in ``x`` and a threshold together, so they need no dual
    variable. Their threshold follows the running averages of ``SCGD``, in one pass.

    Args:
        params: As for ``SCGD``, like ``objective``, ``prox`` and ``process_group``.
        lr: ``α``. The best is about the distance to the solution over the size of a batch's
            gradient. Far above that, a smooth loss diverges, as it does under SGD.
        dual_lr: The step of a layer's dual variable. By default it follows AdaGrad, and so suits
            losses in any units.
        strong_convexity: A modulus ``μ > 0`` changes the step to ``1 / (1 / α + μ (t − 1) / 2)``,
            for the rate ``1 / t``.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> objective = tc.CompositionalObjective(lambda w: (x - w) ** 2, tc.layers.Max())
        >>> optimizer = tc.SSD([x], objective, lr=0.1)
        >>> for batch in torch.randn(10, 8, 2):
        ...     optimizer.zero_grad()
        ...     objective(batch).backward()
        ...     optimizer.step()
        >>> optimizer.load_average()
    """

    _kept = ("x", *_SequentialDualOptimizer._kept)

    def __init__(
        self,
        params: ParamsT,
        objective: Objectives,
        lr: float | Tensor,
        *,
        dual_lr: float | None = None,
        strong_convexity: float = 0.0,
        prox: Prox | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, lr, prox, strong_convexity=strong_convexity)
        dual_lr = _step_or_none("dual_lr", dual_lr)

        def estimator(objective: Any, host: Any, slot: int) -> Estimator:
            if objective.jointly_convex:
                return _running_averages(objective, host, slot)
            every = range(objective._chain().levels)
            return SequentialDual(objective, host, slot, "SSD", every, dual_lr, estimate_lr=None)

        self._attach(objective, process_group, estimator)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        checks.number("strong_convexity", group["strong_convexity"], at_least=0)


class NSSD(_SequentialDualOptimizer):
    """The non-smooth sequential dual method: any convex layers, with only their subgradients.

    Each later function is evaluated at a free point ``v``, which a multiplier ``π`` ties to
    ``E[g]``. At step ``t``::

        π ← π + dual_lr (g_B(x) − v) / √t
        v ← v − estimate_lr (f'(v) − π) / √t
        x ← prox(x − α J_B'(x)ᵀ π / √t)

    ``B`` and ``B'`` are disjoint folds of the batch. The answer is the average of the ``x`` with
    weights ``t``: see ``averaged`` and ``load_average``. A function from ``tc.layers``, or one
    declared smooth, is treated as in ``SSD``. See Zhang and Lan, "Optimal Algorithms for Convex
    Nested Stochastic Composite Optimization", Algorithms 2 and 4. Here each level has one vector
    multiplier, in place of the paper's product of matrices. It needs no bound: a component is only
    held at 0 or above for as long as ``f'`` has never been negative in it.

    Args:
        params: As for ``SSD``, like ``objective``, ``lr``, ``prox`` and ``process_group``.
        dual_lr: The step of ``π``. By default, the size of ``f'`` over the noise of a batch's
            ``g``, both measured in the run.
        estimate_lr: The step of ``v``. By default, the inverse of that.
        smooth: The levels, from 0, whose ``y`` feeds a smooth function. Built-in risks know theirs.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> objective = tc.CompositionalObjective(lambda w: x - w, torch.linalg.vector_norm)
        >>> optimizer = tc.NSSD([x], objective, lr=0.1)
        >>> objective(torch.randn(8, 2)).backward()
        >>> optimizer.step()
        >>> with optimizer.averaged():
        ...     answer = x.detach().clone()
    """

    def __init__(
        self,
        params: ParamsT,
        objective: Objectives,
        lr: float | Tensor,
        *,
        dual_lr: float | None = None,
        estimate_lr: float | None = None,
        smooth: Sequence[int] | None = None,
        prox: Prox | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, lr, prox)
        dual_lr = _step_or_none("dual_lr", dual_lr)
        estimate_lr = _step_or_none("estimate_lr", estimate_lr)

        def estimator(objective: Any, host: Any, slot: int) -> Estimator:
            if objective.jointly_convex:
                return _running_averages(objective, host, slot)
            levels = objective.smooth_levels if smooth is None else smooth
            count = objective._chain().levels
            if not isinstance(levels, Sequence) or not set(levels) <= set(range(count)):
                raise ValueError(
                    f"smooth must list levels from 0 to {count - 1}, got {smooth!r}. "
                    "Pass, for example, smooth=[0]."
                )
            return SequentialDual(objective, host, slot, "NSSD", levels, dual_lr, estimate_lr)

        self._attach(objective, process_group, estimator)

    def _sizes(self) -> dict[str, Any]:
        links = [getattr(estimator, "links", []) for estimator in self._estimators]
        return {"smooth": [[link.by_chain_rule for link in each] for each in links]}


def _running_averages(objective: Any, host: Any, slot: int) -> Estimator:
    require_whole_parameters(type(host).__name__, host._trainable())
    return RunningAverage(objective, host, slot)


def _query(kept: dict[str, list[Tensor]], step: int) -> list[Tensor]:
    return list(torch._foreach_lerp(kept["average"], kept["x"], 2 / (step + 2)))


def _step_or_none(name: str, step: Any) -> float | None:
    return None if step is None else checks.number(name, step, above=0)
