"""Stochastic compositional gradient descent."""

from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..estimators.averages.average import RunningAverage
from .base import Objectives
from .beta import Beta, checked_memory
from .proximal import Prox, ProximalOptimizer


class SCGD(ProximalOptimizer):
    """Stochastic compositional gradient descent: one forward pass, and a running average.

    With ``g_B`` the batch mean of ``inner`` and ``J_B`` its Jacobian::

        y ← (1 − b) y + b g_B(x)
        x ← prox(x − α J_B(x)ᵀ ∇f(y))

    ``b`` is ``β`` normalised for the start: ``m ← (1 − β) m + β`` from 0, and ``b = β / m``. So
    the first batch sets ``y``. See Wang, Fang and Liu, "Stochastic Compositional Gradient Descent:
    Algorithms for Minimizing Nonlinear Functions of Expected Values", Algorithm 1.

    Args:
        params: Parameters or parameter groups, as for ``torch.optim``.
        objective: A ``CompositionalObjective``, or a sequence of them.
        lr: ``α``.
        beta: With ``"auto"``, the memory is as long as the parameters' movement allows, and
            ``∇f`` is taken where the batch has its fair weight, about ``β / 2``. A number in (0, 1]
            gives the recursion above, as in the paper.
        momentum: As for ``torch.optim.SGD``. The prox then gets the step size ``α / (1 − μ)``,
            which keeps the minimiser the same.
        weight_decay: As for ``torch.optim.SGD``.
        memory: Fixes the memory, with the fair weight: a step's expected gradient is then the plain
            loss's on this many batches, lag aside. It needs ``beta="auto"``.
        prox: An operator from ``tc.prox``, or a pure function ``(tensor, step_size) -> tensor``.
        perturbation: For an ``inner`` without a gradient: estimate the Jacobian from two more
            passes, this far to either side of ``x`` along a random direction.
        process_group: The ranks that train this model. By default, all of them.

    Example:
        >>> weights = torch.full((3,), 1 / 3, requires_grad=True)
        >>> risk = tc.MeanVariance(lambda returns: -returns @ weights, risk_aversion=0.5)
        >>> optimizer = tc.SCGD([weights], risk, lr=0.01, prox=tc.prox.Simplex())
        >>> for returns in torch.randn(10, 8, 3):
        ...     optimizer.zero_grad()
        ...     risk(returns).backward()
        ...     optimizer.step()
    """

    def __init__(
        self,
        params: ParamsT,
        objective: Objectives,
        lr: float | Tensor,
        beta: Beta = "auto",
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        *,
        memory: int | None = None,
        prox: Prox | None = None,
        perturbation: float | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, lr, prox, beta=beta, momentum=momentum, weight_decay=weight_decay)
        estimator = partial(
            RunningAverage, perturbation=perturbation, batches=checked_memory(memory, beta)
        )
        self._attach(objective, process_group, estimator)
