"""Tracking for any torch optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch.optim import Optimizer

from .._core import private
from ..estimators.averages.average import RunningAverage
from ..estimators.averages.two_point import Corrected, Extrapolated
from . import checkpoint, old_pickles
from .base import CompositionalOptimizer, Objectives
from .beta import Beta, checked_beta, checked_memory

ESTIMATORS = {"average": RunningAverage, "extrapolated": Extrapolated, "corrected": Corrected}


def _shared(name: str) -> Any:
    """The wrapped optimizer's attribute, which a load replaces."""
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class Tracked(CompositionalOptimizer):
    """Tracks ``y``, and lets any torch optimizer take the step along ``J_B(x)ᵀ ∇f(y)``.

    Use it in place of the optimizer that it wraps. The two share their ``param_groups`` and
    ``state``. With ``b`` as in ``SCGD``, the estimators are::

        "average"        y ← (1 − b) y + b g_B(x)
        "extrapolated"   y ← (1 − b) y + b g_B(z), with z as in ASCGD
        "corrected"      y ← (1 − b)(y + g_B(x) − g_B(x_previous)) + b g_B(x)

    The last two cost one more forward pass and one copy of the parameters. The corrected one is
    that of Chen, Sun and Yin's SCSC, and suits deep networks, as it never leaves the path.

    Args:
        optimizer: A torch optimizer that takes one gradient a step, so not L-BFGS.
        objective: As for ``SCGD``, like ``beta``, ``memory`` and ``process_group``.
        estimator: One of the three above.

    Example:
        >>> model = torch.nn.Linear(3, 1)
        >>> risk = tc.EntropicRisk(lambda x, target: (model(x)[:, 0] - target).square())
        >>> optimizer = tc.Tracked(torch.optim.AdamW(model.parameters()), risk)
        >>> risk(torch.randn(8, 3), torch.randn(8)).backward()
        >>> optimizer.step()
    """

    state = _shared("state")
    param_groups = _shared("param_groups")
    defaults = _shared("defaults")
    _pickled = (*CompositionalOptimizer._pickled, "optimizer", "_estimator_name")

    def __init__(
        self,
        optimizer: Optimizer,
        objective: Objectives,
        beta: Beta = "auto",
        estimator: Literal["average", "extrapolated", "corrected"] = "average",
        *,
        memory: int | None = None,
        process_group: Any = None,
    ) -> None:
        _check_wrapped(optimizer)
        beta, memory = checked_beta(beta), checked_memory(memory, beta)
        if estimator not in ESTIMATORS:
            raise ValueError(f"estimator is {estimator!r}. Pass one of {', '.join(ESTIMATORS)}.")
        if estimator == "extrapolated" and hasattr(optimizer, "train"):
            raise ValueError(
                "estimator='extrapolated' can't take a schedule-free optimizer, which has a z of "
                "its own. Use 'average' or 'corrected'."
            )
        self.__setstate__({"optimizer": optimizer, "_estimator_name": estimator})
        for group in self.param_groups:
            self._check_group(group)
        self._attach(objective, process_group, partial(ESTIMATORS[estimator], batches=memory))
        for settings in (self.defaults, *self.param_groups):
            settings.update({"beta": beta, checkpoint.KEY: None})
        self._beta()

    def __getattr__(self, name: str) -> Any:
        """The wrapped optimizer's further methods, such as a schedule-free one's ``train``."""
        if name.startswith("_") or name == "optimizer":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.optimizer, name)

    @private.with_own_hooks_only
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Commit the recorded batches, and step the wrapped optimizer."""
        return super().step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        if type(self.optimizer).zero_grad is not Optimizer.zero_grad:
            self.optimizer.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.save(self, self.optimizer, self.optimizer.state_dict)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.load(self, self.optimizer, self.optimizer.load_state_dict, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return self._own_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.optimizer: Optimizer = state["optimizer"]
        self._estimator_name: str = state["_estimator_name"]
        vars(self).update(state)
        private.add_hook_tables(self, private.STEP_HOOKS)
        private.add_hook_tables(self.optimizer, private.STATE_HOOKS)  # Lookahead has none.
        vars(self).update({name: getattr(self.optimizer, name) for name in private.STATE_HOOKS})
        if "_estimators" in state:
            old_pickles.renew(self)
            self._claim_objectives()

    def _add_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def _update(self, sampled: bool) -> None:
        state, keys = self.state, self._point_keys()
        # Torch's optimizers set up a parameter's state only when they find it empty.
        bare = (
            [p for p in self._all_params() if p in state and state[p].keys() <= keys]
            if keys
            else []
        )
        hidden = {p: state.pop(p) for p in bare}
        try:
            self.optimizer.step()
        finally:
            for p, entry in hidden.items():
                state[p].update(entry)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group.get("prox") is not None:
            raise ValueError(
                "Tracked can't take a prox: after a rescaled step such as Adam's, it would lead "
                "to the wrong minimiser. Use SCGD or ASCPG, or add the penalty to the loss."
            )

    def _method(self) -> str:
        return f"Tracked({type(self.optimizer).__name__}, {self._estimator_name})"


def _check_wrapped(optimizer: Any) -> None:
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torch optimizer, got {type(optimizer).__name__}. "
            "Pass, for example, torch.optim.AdamW(model.parameters())."
        )
    if isinstance(optimizer, CompositionalOptimizer):
        raise ValueError(
            "optimizer already tracks an objective. Wrap a plain torch optimizer, and pass all "
            "the objectives as one list."
        )
    if hasattr(optimizer, "gradient_state"):
        raise ValueError(
            "optimizer has been prepared by accelerate, and would hide from Tracked which steps "
            "accumulate or are skipped. Wrap it first: accelerator.prepare(tc.Tracked(...))."
        )
    strategy = getattr(optimizer, "_strategy", None)
    if getattr(getattr(strategy, "precision", None), "scaler", None) is not None:
        raise ValueError(
            "optimizer has been set up by Fabric with a GradScaler, and would hide from Tracked "
            "which steps are skipped. Wrap it first: fabric.setup(model, tc.Tracked(...))."
        )
    if isinstance(optimizer, torch.optim.LBFGS):
        raise ValueError(
            "optimizer is L-BFGS, which compares values at several points in one step, where y "
            "is an estimate for one. Wrap another optimizer, or run L-BFGS on the whole data set "
            "with the objective in eval mode."
        )
    if "beta" in optimizer.defaults and checkpoint.KEY not in optimizer.defaults:
        raise ValueError(
            "optimizer has a setting named beta, which Tracked needs for its own. "
            "Wrap another optimizer, or rename the setting in a subclass."
        )
