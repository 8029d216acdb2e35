"""Loads an optimizer that a release up to 0.2 pickled whole, along with its private classes.

Those load as empty shells. The estimators are then built anew, and given the migrated state.
"""

import sys
from functools import partial
from types import ModuleType
from typing import Any

from .._core import device, private
from ..estimators.averages.average import RunningAverage
from ..estimators.averages.two_point import Corrected, Extrapolated
from ..estimators.base import Estimator
from ..estimators.dual.sequential_dual import SequentialDual
from ..estimators.finite_sums.saga import Saga
from ..estimators.finite_sums.snapshot import Snapshot
from .migrations import migrated

GONE = {
    "average": ("Average", "Extrapolated", "Corrected"),
    "two_point": ("Extrapolated", "Corrected"),
    "perturbation": ("Perturbation",),
    "saga": ("Saga",),
    "per_sample": ("PerSampleGradients",),
    "snapshot": ("Snapshot",),
    "sequential_dual": ("SequentialDual",),
    "dual_links": ("SmoothLink", "LayerLink", "MultiplierLink"),
}
AVERAGES = {"Average": RunningAverage, "Extrapolated": Extrapolated, "Corrected": Corrected}


class Shell:
    _draw = None  # A pickle names this as a bound method.


vars(device)["Mailbox"] = Shell
for _name, _classes in GONE.items():
    _module = ModuleType(f"torch_composition.estimators.{_name}")
    vars(_module).update({each: type(each, (Shell,), {}) for each in _classes})
    sys.modules[_module.__name__] = _module


def renew(optimizer: Any) -> None:
    """Call it once ``optimizer`` has taken its pickled attributes."""
    old, steps = optimizer._estimators, optimizer._steps
    if not isinstance(old[0], Shell):
        return
    for objective in optimizer._objectives:
        if not private.is_built(objective):  # The pickle began there, and reached this on its way.
            vars(objective)["once_loaded"] = partial(renew, optimizer)
            return
    version = 2 if vars(optimizer).pop("_mailbox", None) else 1
    automatic = vars(optimizer).pop("_shown", None) is not None
    optimizer._attach(
        optimizer._objectives[0] if optimizer._single else optimizer._objectives,
        optimizer._ranks.group,
        lambda objective, host, slot: _rebuilt(old[slot], objective, host, slot),
    )
    contents = {"steps": steps, "automatic": automatic, "estimators": [e.state for e in old]}
    optimizer._restore(migrated(optimizer._identity() | contents, version))


def _rebuilt(old: Any, objective: Any, host: Any, slot: int) -> Estimator:
    if (kind := type(old).__name__) in AVERAGES:
        return AVERAGES[kind](objective, host, slot, old.perturbation and old.perturbation.radius)
    if kind == "Saga":
        return Saga(objective, host, slot, old.num_samples, old.max_bytes)
    if kind == "Snapshot":
        return Snapshot(objective, host, slot, old.batches, old.every)
    smooth = [level for level, link in enumerate(old.links) if not hasattr(link, "estimate_lr")]
    steps = {name: step for link in old.links for name, step in vars(link).items()}
    return SequentialDual(
        objective, host, slot, old.method, smooth, steps.get("dual_lr"), steps.get("estimate_lr")
    )
