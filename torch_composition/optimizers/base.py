"""An optimizer that pairs one estimator for each objective with a parameter update."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._core import device, gradients, private
from .._core.ranks import Ranks
from ..estimators.base import Estimator
from ..objectives.base import CompositionalObjective
from . import checkpoint, old_pickles
from .beta import FIRST_SHOWN, Automatic, checked_beta
from .watch import GradientWatch

Objectives = CompositionalObjective | Sequence[CompositionalObjective]
Estimate = Tensor | tuple[Tensor, ...] | None
SEVERAL = (Sequence, torch.nn.ModuleList)


class CompositionalOptimizer(private.SeesGradScaler, Optimizer):
    """Subclasses call ``_attach``, and give ``_update``."""

    _pickled: tuple[str, ...] = (
        *("_objectives", "_estimators", "_single", "_ranks", "_steps"),
        *("_watch", "_placement"),
    )

    @property
    def estimate(self) -> Estimate | list[Estimate]:
        """The ``y`` that the last step left, or ``None`` before the first.

        An objective with several reductions has a tuple, with one ``y`` for each. Given a sequence
        of objectives, the optimizer has a list. A keyed ``y`` is the live table, with zeros for
        unseen keys.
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

    @torch.compiler.disable  # Traced, it would be compiled again for each new beta.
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
            self._beta()
            if param_group.get("beta", "auto") == "auto":  # A scheduler may have moved the default.
                param_group["beta"] = self.param_groups[0]["beta"]
        self._add_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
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
        return {**super().__getstate__(), **self._own_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_estimators" in state:  # A copy of an objective has no link to its optimizer.
            old_pickles.renew(self)
            self._claim_objectives()

    def _own_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._pickled}

    def _step_is_due(self) -> None:
        for estimator in self._estimators:
            estimator.ledger.sealed = bool(estimator.ledger.records)

    def _attach(
        self,
        objective: Objectives,
        process_group: Any,
        estimator: Callable[[Any, Any, int], Estimator],
    ) -> None:
        # Not a class default: that would hide this value from Lightning's wrapper, a subclass.
        self._steps = 0
        self._watch = GradientWatch()
        self._placement = self._current_placement()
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
        finite, accept = device.all_finite([t for each in proposals if each for t in each.checked])
        self._watch.note_skip(finite, accept)
        if not finite:
            return
        if accept is not None:  # Skipping would mean waiting, so the step runs with no gradient.
            gradients.zero_unless(accept, self._trainable())
        sampled = any(proposals)
        if sampled and self._watch.watching:
            self._watch.look(self._trainable())
        finishes = []
        for estimator, proposal in zip(estimators, proposals, strict=True):
            if proposal is not None and proposal.before_update is not None:
                proposal.before_update()
            finishes.append(estimator.before_update(proposal is not None))
        self._update(sampled)
        for estimator, proposal, finish in zip(estimators, proposals, finishes, strict=True):
            if proposal is not None:
                estimator.commit(proposal, accept)
            if finish is not None:
                finish()
        self._steps += sampled
        if sampled and self._is_automatic():
            self._show(estimators[0].beta)

    def _update(self, sampled: bool) -> None:
        raise NotImplementedError

    def _discard(self) -> None:
        for estimator in self._estimators:
            estimator.ledger.clear()

    def _check_step(self) -> None:
        device.refuse_graph_capture()
        self._follow_parameters()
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

    def _beta(self) -> float | None:
        if "beta" not in self.defaults or self._is_automatic():
            return None
        # A plain state that is loaded into a wrapped optimizer replaces its groups.
        beta = self.param_groups[0].setdefault("beta", self.defaults["beta"])
        for group in self.param_groups:
            if group.setdefault("beta", beta) != beta:
                raise ValueError(
                    f"beta differs between parameter groups ({beta} and {group['beta']}), but they "
                    "share one y. Set the same beta in every group."
                )
        if checked_beta(beta) == "auto":
            self._show(FIRST_SHOWN)
        return None if self._is_automatic() else float(beta)

    def _is_automatic(self) -> bool:
        return all(type(group.get("beta")) is Automatic for group in self.param_groups)

    def _show(self, beta: Any) -> None:
        for settings in (self.defaults, *self.param_groups):
            settings["beta"] = Automatic(beta)

    def _follow_parameters(self) -> None:
        if (placement := self._current_placement()) == self._placement:
            return
        self._placement = placement
        for p in self._all_params():
            for key, old in self.state.get(p, {}).items():
                if isinstance(old, Tensor) and old.shape == p.shape and key != "step":
                    own = key in self._point_keys()
                    dtype = device.at_least_float32(p.dtype) if own else p.dtype
                    self.state[p][key] = old.to(
                        p.device, dtype if old.is_floating_point() else None
                    )
        for estimator in self._estimators:
            estimator.move_to(self._all_params()[0])

    def _current_placement(self) -> tuple[torch.dtype, torch.device] | None:
        for group in self.param_groups:
            for p in group["params"]:
                return p.dtype, p.device
        return None

    def _all_params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _trainable(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"] if p.requires_grad]

    def _point_keys(self) -> set[str]:
        """The per-parameter state that is ours, and keeps its own precision through a load."""
        return {e.point_key for e in self._estimators if e.point_name is not None}

    def _method(self) -> str:
        return checkpoint.library_name(self)

    def _identity(self) -> dict[str, Any]:
        objectives = [
            {
                "kind": checkpoint.library_name(each),
                "levels": each._chain().levels,
                "keys": each.num_keys,
                "terms": each.num_terms if hasattr(each, "term_slopes") else None,
            }
            for each in self._objectives
        ]
        return {"method": self._method(), "objectives": objectives, "sizes": self._sizes()}

    def _contents(self) -> dict[str, Any]:
        states = [estimator.state for estimator in self._estimators]
        return {"steps": self._steps, "automatic": self._is_automatic(), "estimators": states}

    def _restore(self, contents: dict[str, Any]) -> None:
        for estimator, state in zip(self._estimators, contents["estimators"], strict=True):
            estimator.restore(state)
        self._steps = contents["steps"]
        self._placement = self._current_placement()
        if contents["automatic"]:
            self._show(self.param_groups[0]["beta"])
        self._discard()

    def _sizes(self) -> dict[str, Any]:
        """Further settings that a checkpoint must share with this optimizer."""
        return {}


def _as_list(objective: Any) -> list[CompositionalObjective]:
    several = isinstance(objective, SEVERAL)
    found = [private.uncompiled(o) for o in (objective if several else [objective])]
    if not found or not all(isinstance(o, CompositionalObjective) for o in found):
        raise TypeError(
            f"objective must be a CompositionalObjective or a sequence of them, got "
            f"{type(objective).__name__}. Pass, for example, tc.MeanVariance(loss_fn)."
        )
    if len(set(found)) < len(found):
        raise ValueError("objective lists one objective twice. List each of them once.")
    return found
