"""An optimizer that pairs one estimator for each objective with a parameter update."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._core import checks, device
from .._core.ranks import Ranks
from ..estimators.base import Estimator
from ..objectives.base import CompositionalObjective
from . import checkpoint

Objectives = CompositionalObjective | Sequence[CompositionalObjective]
Estimate = Tensor | tuple[Tensor, ...] | None
SEVERAL = (Sequence, torch.nn.ModuleList)

# Chosen by benchmarks/default_beta.py, as the value whose worst result over its problems is best.
DEFAULT_BETA = 0.02


class CompositionalOptimizer(Optimizer):
    """Subclasses call ``_attach``, and give ``_update``."""

    _pickled: tuple[str, ...] = ("_objectives", "_estimators", "_single", "_ranks", "_steps")

    @property
    def estimate(self) -> Estimate | list[Estimate]:
        """The ``y`` that the last step used, or ``None`` before the first.

        A nested objective has a tuple, with one ``y`` a level. Given a sequence of objectives,
        the optimizer has a list. A keyed ``y`` is the live table, with zeros for unseen keys.
        """
        estimates = [estimator.estimate for estimator in self._estimators]
        return estimates[0] if self._single else estimates

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Commit the batches that were recorded since the last step, and move the parameters."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.set_grad_enabled(False):
            self._step()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and discard the batches that were recorded with them."""
        self._discard()
        if not set_to_none:
            return super().zero_grad(set_to_none)
        # Torch's own opens a profiler range, which takes 2% of a small network's step.
        for group in self.param_groups:
            for p in group["params"]:
                p.grad = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and "beta" in self.defaults and isinstance(param_group, dict):
            param_group.setdefault("beta", self._beta())  # A scheduler may have moved it.
        self._add_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
            if "beta" in self.defaults:
                self._beta()
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.save(self, self, super().state_dict)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, or refuse it before anything has changed. ``prox`` stays as it is."""
        checkpoint.load(self, self, super().load_state_dict, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **{name: getattr(self, name) for name in self._pickled}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_estimators" in state:
            self._claim_objectives()

    def _attach(
        self,
        objective: Objectives,
        process_group: Any,
        estimator: Callable[[Any, Any, int], Estimator],
    ) -> None:
        # Not a class default: that would hide this value from Lightning's wrapper, a subclass.
        self._steps = 0
        self._single = not isinstance(objective, SEVERAL)
        self._objectives = _as_list(objective)
        self._ranks = Ranks(process_group)
        self._estimators = [estimator(o, self, slot) for slot, o in enumerate(self._objectives)]
        self._claim_objectives()

    def _add_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)

    def _claim_objectives(self) -> None:
        for objective, estimator in zip(self._objectives, self._estimators, strict=True):
            vars(objective)["_estimator"] = estimator

    @torch.compiler.disable
    def _step(self) -> None:
        estimators = self._estimators
        self._check_step()
        proposals = [estimator.propose() for estimator in estimators]
        self._discard()
        finite: device.Flag = True
        for proposal in proposals:
            finite = finite if proposal is None else device.both(finite, proposal.finite)
        if finite is False:
            warnings.warn(
                "A batch gave a NaN or infinite value, so its step was skipped. If this goes on, "
                "check the data, or lower lr.",
                RuntimeWarning,
                stacklevel=1,
            )
            return
        if finite is not True:
            self._zero_gradients_unless(finite)
        for estimator, proposal in zip(estimators, proposals, strict=True):
            estimator.before_update(proposal is not None)
        sampled = any(proposals)
        self._update(sampled)
        for estimator, proposal in zip(estimators, proposals, strict=True):
            if proposal is not None:
                estimator.commit(proposal, finite)
            estimator.after_update(proposal is not None)
        self._steps += sampled

    def _update(self, sampled: bool) -> None:
        raise NotImplementedError

    def _discard(self) -> None:
        for estimator in self._estimators:
            estimator.records = []

    def _zero_gradients_unless(self, finite: Tensor) -> None:
        """Skipping would mean waiting for the device, so the step runs with no gradient."""
        for p in self._trainable():
            if p.grad is not None:
                values = p.grad._values() if p.grad.is_sparse else p.grad
                values.masked_fill_(~finite.to(values.device), 0)

    def _check_step(self) -> None:
        for objective, estimator in zip(self._objectives, self._estimators, strict=True):
            if objective._estimator is not estimator:
                raise RuntimeError(
                    "objective has since been given to another optimizer, which now tracks it. "
                    "Step that one, and move any other parameters with a plain torch optimizer, "
                    "or give each optimizer an objective of its own."
                )

    def _check_group(self, group: dict[str, Any]) -> None:
        if any(p.is_complex() for p in group["params"]):
            raise TypeError("params must be real. Optimize torch.view_as_real of a complex tensor.")

    def _beta(self) -> float:
        # A plain state that is loaded into a wrapped optimizer replaces its groups.
        beta = self.param_groups[0].setdefault("beta", self.defaults["beta"])
        for group in self.param_groups:
            if group.setdefault("beta", beta) != beta:
                raise ValueError(
                    f"beta differs between parameter groups ({beta} and {group['beta']}), but they "
                    "share one y. Set the same beta in every group."
                )
        return checks.number("beta", beta, above=0, at_most=1)

    def _all_params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _trainable(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"] if p.requires_grad]

    def _point_keys(self) -> set[str]:
        """The per-parameter state that is ours, and keeps its own precision through a load."""
        return {e.point_key for e in self._estimators if e.point_name is not None}

    def _method(self) -> str:
        return checkpoint.library_name(self)

    def _sizes(self) -> dict[str, Any]:
        """Further settings that a checkpoint must share with this optimizer."""
        return {}


def _as_list(objective: Any) -> list[CompositionalObjective]:
    several = isinstance(objective, SEVERAL)
    # torch.compile wraps a module, and keeps the original in _orig_mod.
    found = [getattr(o, "_orig_mod", o) for o in (objective if several else [objective])]
    if not found or not all(isinstance(o, CompositionalObjective) for o in found):
        raise TypeError(
            f"objective must be a CompositionalObjective or a sequence of them, got "
            f"{type(objective).__name__}. Pass, for example, tc.MeanVariance(loss_fn)."
        )
    if len(set(found)) < len(found):
        raise ValueError("objective lists one objective twice. List each of them once.")
    return found
