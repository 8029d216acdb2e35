"""Schedules that drive ``lr`` and ``beta`` together."""

from typing import Any, Self

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ._core import checks

__all__ = ["PRESETS", "PowerLaw"]

# The papers' (lr_power, beta_power), with the guaranteed rate of the error beside each.
PRESETS: dict[str, tuple[float, float]] = {
    "scgd_convex": (3 / 4, 1 / 2),  # k^−1/4, also for non-convex problems
    "scgd_strongly_convex": (1, 2 / 3),  # k^−2/3
    "scgd_markov": (1, 3 / 4),  # almost sure convergence
    "scgd_markov_horizon": (5 / 6, 2 / 3),  # T^−1/6, with constant steps for a known horizon T
    "ascgd_convex": (5 / 7, 4 / 7),  # k^−2/7, also for non-convex problems
    "ascgd_strongly_convex": (1, 4 / 5),  # k^−4/5
    "ascpg_strongly_convex": (1, 4 / 5),  # k^−4/5
    "ascpg_smooth": (5 / 9, 4 / 9),  # k^−4/9
    "ascpg_linear": (1 / 2, 1 / 2),  # k^−1/2, for a linear inner or outer function
    "ascpg_linear_strongly_convex": (1, 1),  # k^−1
}


class PowerLaw(LRScheduler):
    """``lr = lr₁ k^−a`` and ``beta = min(1, beta₁ k^−b)`` at step ``k = 1, 2, ...``.

    ``lr₁`` and ``beta₁`` are the optimizer's. Start it at ``beta=1.0`` for the papers' recursions.
    Call ``step`` after each step of the optimizer: in Lightning, use ``"interval": "step"``.

    Args:
        optimizer: Any optimizer; one with a ``beta``, unless ``beta_power`` is 0.
        lr_power: ``a``.
        beta_power: ``b``.
        beta_scale: Multiplies ``beta₁``, for schedules such as ``2 / k`` that start above 1.
        delay: Stretches the decay: ``k`` becomes ``1 + (k − 1) / delay``.
        horizon: If given, ``k`` is this number of steps throughout, so both rates are constant.
        last_epoch: As for any ``LRScheduler``.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = tc.SCGD([x], tc.MeanVariance(), lr=0.1, beta=1.0)
        >>> scheduler = tc.schedules.PowerLaw(optimizer, lr_power=1, beta_power=2)
        >>> optimizer.step()
        >>> scheduler.step()
        >>> optimizer.param_groups[0]["lr"], optimizer.param_groups[0]["beta"]
        (0.05, 0.25)
    """

    def __init__(
        self,
        optimizer: Optimizer,
        lr_power: float,
        beta_power: float = 0.0,
        *,
        beta_scale: float = 1.0,
        delay: float = 1.0,
        horizon: int | None = None,
        last_epoch: int = -1,
    ) -> None:
        self.lr_power = checks.number("lr_power", lr_power, at_least=0)
        self.beta_power = checks.number("beta_power", beta_power, at_least=0)
        self.beta_scale = checks.number("beta_scale", beta_scale, above=0)
        self.delay = checks.number("delay", delay, above=0)
        self.horizon = None if horizon is None else checks.count("horizon", horizon)
        self.base_betas: list[float] = []
        if self.beta_power or self.beta_scale != 1:
            if not all("beta" in group for group in optimizer.param_groups):
                raise ValueError(
                    f"{type(optimizer).__name__} has no beta to schedule. Leave beta_power at 0."
                )
            self.base_betas = [
                g.setdefault("initial_beta", g["beta"]) for g in optimizer.param_groups
            ]
        super().__init__(optimizer, last_epoch)

    @classmethod
    def preset(cls, optimizer: Optimizer, name: str, **options: Any) -> Self:
        """The schedule ``PRESETS[name]``. ``"scgd_markov_horizon"`` needs ``horizon=``."""
        if name not in PRESETS:
            raise ValueError(f"name is {name!r}. Pass one of {', '.join(PRESETS)}.")
        if name.endswith("horizon") and options.get("horizon") is None:
            raise ValueError(f"{name} needs the number of steps. Pass horizon=.")
        return cls(optimizer, *PRESETS[name], **options)

    def get_lr(self) -> list[float | Tensor]:
        k = 1 + (self.last_epoch if self.horizon is None else self.horizon - 1) / self.delay
        # Set here, as OneCycleLR sets momentum: schedulers that chain others call only this.
        if self.base_betas:
            beta = min(1.0, self.beta_scale * self.base_betas[0] * k**-self.beta_power)
            for group in self.optimizer.param_groups:
                group["beta"] = beta
        return [base * k**-self.lr_power for base in self.base_lrs]
