"""The accelerated methods, which sample ``g`` at an extrapolated point."""

from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..estimators.averages.two_point import Extrapolated
from .base import Objectives
from .beta import Beta, checked_memory
from .proximal import Prox, ProximalOptimizer


class ASCGD(ProximalOptimizer):
    """Accelerated SCGD: ``y`` doesn't lag behind ``x``, for one more forward pass.

    With ``b`` as in ``SCGD``, and ``b⁺`` the weight that the next batch will get::

        y  ← (1 − b) y + b g_B(z)
        x⁺ ← prox(x − α J_B(x)ᵀ ∇f(y))
        z  ← x + (x⁺ − x) / b⁺

    ``z`` is ``optimizer.state[p]["z"]``. It lies ``1 / β`` steps ahead and may leave the feasible
    set, so ``inner`` must be defined there. See Wang, Fang and Liu, "Stochastic Compositional
    Gradient Descent: Algorithms for Minimizing Nonlinear Functions of Expected Values",
    Algorithm 2. The arguments are those of ``SCGD``.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> risk = tc.MeanStd(lambda batch: (batch - x).square().sum(1))
        >>> optimizer = tc.ASCGD([x], risk, lr=0.01)
        >>> risk(torch.randn(8, 3)).backward()
        >>> optimizer.step()
        >>> optimizer.state[x]["z"].shape
        torch.Size([3])
    """

    def __init__(
        self,
        params: ParamsT,
        objective: Objectives,
        lr: float | Tensor,
        beta: Beta = "auto",
        *,
        memory: int | None = None,
        prox: Prox | None = None,
        perturbation: float | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, lr, prox, beta=beta)
        estimator = partial(
            Extrapolated, perturbation=perturbation, batches=checked_memory(memory, beta)
        )
        self._attach(objective, process_group, estimator)


class ASCPG(ASCGD):
    """The accelerated stochastic compositional proximal gradient method.

    Its update and arguments are those of ``ASCGD``. The two differ in their schedules, which are
    the ``"ascpg_..."`` and ``"ascgd_..."`` presets of ``tc.schedules.PowerLaw``. See Wang, Liu and
    Fang, "Accelerating Stochastic Composition Optimization", Algorithm 1.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> risk = tc.MeanVariance(lambda batch: (batch - x).square().sum(1))
        >>> optimizer = tc.ASCPG([x], risk, lr=0.01, beta=1.0, prox=tc.prox.L1(0.1))
        >>> scheduler = tc.schedules.PowerLaw.preset(optimizer, "ascpg_smooth")
    """
