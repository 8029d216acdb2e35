"""The callback that logs how far ``y`` is from ``E[g]``."""

import importlib
import importlib.util
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core import checks
from .._core.batches import own_loader
from .._core.means import per_row
from ..objectives.base import CompositionalObjective
from ..optimizers.base import CompositionalOptimizer
from .reference import Subset, undisturbed, whole


def _callback_bases() -> tuple[type, ...]:
    """Each Lightning package accepts only its own Callback class, so derive from all present."""
    names = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
    found = [module for package, module in names.items() if importlib.util.find_spec(package)]
    if not found:
        raise ImportError(
            "torch_composition.lightning needs the 'lightning' extra. Install it with "
            "pip install lightning, or from a checkout with pip install '.[lightning]'."
        )
    return tuple(importlib.import_module(module).Callback for module in found)


if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = type("Callback", _callback_bases(), {})

# The standard error comes from the scatter of this many parts, so it is itself good to about 20%.
PARTS = 16


class TrackingErrorCallback(Callback):
    """Logs the distance between the ``y`` that a step left and ``E[g]`` where that step began.

    It finds the optimizers and their objectives by itself, and training with and without it is
    bit-identical. The metrics are:

    - ``tracking_error``, the Euclidean norm of the difference;
    - ``tracking_error_relative``, that over the norm of ``E[g]``;
    - ``tracking_error_standard_error``, the noise in ``E[g]``, when that comes from a subset;
    - ``tracking_error_level_0`` and so on, for an objective with several reductions;
    - ``beta``, the rate that the step used;
    - ``memory``, unless ``beta`` is a number: how many batches its estimate was worth. An
      objective's reductions share it.

    With several objectives, the names end in ``/0``, ``/1`` and so on. ``history`` keeps each
    measurement as a dict, with its ``step``.

    Args:
        dataloader: ``E[g]`` is exact over these batches. With ``None``, it comes from a fixed
            random subset of the training set.
        every_n_steps: Optimizer steps between measurements.
        max_samples: The size of that subset.
        to_arguments: Turns a batch into the objective's arguments, if ``training_step`` does more
            than unpack it. It is called as ``to_arguments(module, batch)``.
    """

    def __init__(
        self,
        dataloader: Iterable[Any] | None = None,
        every_n_steps: int = 50,
        *,
        max_samples: int = 2048,
        to_arguments: Any = None,
    ) -> None:
        if isinstance(dataloader, (Iterator, Tensor)):
            raise TypeError(
                "dataloader is read many times. Pass a DataLoader or a list of batches."
            )
        if to_arguments is not None:
            checks.function("to_arguments", to_arguments, "a function (module, batch)")
        self.dataloader = dataloader
        self.every_n_steps = checks.count("every_n_steps", every_n_steps)
        self.max_samples = checks.count("max_samples", max_samples, at_least=2)
        self.to_arguments = to_arguments
        self.history: list[dict[str, float]] = []
        self._pending: list[tuple[CompositionalOptimizer, int, int, Any, list[Any]]] = []

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._optimizers = [o for o in trainer.optimizers if isinstance(o, CompositionalOptimizer)]
        self._objectives = [each for o in self._optimizers for each in o._objectives]
        if not self._optimizers:
            raise ValueError(
                "TrackingErrorCallback found no optimizer that tracks. Return tc.SCGD, tc.Tracked "
                "or another from configure_optimizers."
            )
        if self.to_arguments is None and not all(o.runs_model for o in self._objectives):
            raise ValueError(
                "TrackingErrorCallback can't run the model, as the objective is called on its "
                "output. Give the objective a loss_fn, or the callback to_arguments=."
            )
        if self.dataloader is None:
            self._subset = Subset(trainer.train_dataloader, self.max_samples, PARTS)
            if self._subset.unseen_share and any(o.num_keys for o in self._objectives):
                raise ValueError(
                    "A subset has too few samples for each key of a keyed objective. "
                    "Pass dataloader=, or raise max_samples to the size of the training set."
                )

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, index: int) -> None:
        if self.dataloader is None:
            self._subset.offer(batch)

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Any) -> None:
        if optimizer in self._optimizers and (optimizer._steps + 1) % self.every_n_steps == 0:
            exact: list[Any] = [
                self._exact(trainer, pl_module, each) for each in optimizer._objectives
            ]
            beta = optimizer.param_groups[0].get("beta")
            exact = [(*f, e.remembered) for f, e in zip(exact, optimizer._estimators, strict=True)]
            self._pending.append(
                (optimizer, optimizer._steps + 1, trainer.global_step, beta, exact)
            )

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        pending, self._pending = self._pending, []
        for optimizer, steps, global_step, beta, exact in pending:
            if optimizer._steps != steps:  # The step was skipped, so it used no y.
                continue
            metrics: dict[str, float] = {}
            for objective, estimator, found in zip(
                optimizer._objectives, optimizer._estimators, exact, strict=True
            ):
                suffix = (
                    f"/{self._objectives.index(objective)}" if len(self._objectives) > 1 else ""
                )
                if estimator.estimate is not None:
                    errors = _errors(estimator, *found)
                    metrics.update({name + suffix: value for name, value in errors.items()})
            if beta is not None:
                metrics["beta"] = float(beta)
            self.history.append({"step": global_step, **metrics})
            # Straight to the loggers: `log` would drop what falls between log_every_n_steps.
            pl_module.log_dict(metrics, logger=False, on_step=True, on_epoch=False)
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=global_step)

    def _exact(
        self, trainer: Any, module: Any, objective: CompositionalObjective
    ) -> tuple[list[Tensor], float | None]:
        def mean_over(batches: Iterable[Any], placed: bool) -> list[Tensor]:
            with undisturbed(), trainer.precision_plugin.forward_context():
                prepared = (
                    self._arguments(trainer, module, batch, placed) for batch in own_loader(batches)
                )
                mean = objective.inner_mean(prepared)
            return list(mean) if isinstance(mean, tuple) else [mean]

        if self.dataloader is not None:
            return mean_over(whole(self.dataloader), placed=False), None
        subset = self._subset
        mean, parts = mean_over(subset.batches, subset.placed), min(PARTS, len(subset.batches))
        if not subset.unseen_share or parts == 1:
            return mean, math.nan if subset.unseen_share else 0.0
        means = [_flat(mean_over(subset.batches[i::parts], subset.placed)) for i in range(parts)]
        variance = torch.stack(means).var(0).sum() / parts * subset.unseen_share
        return mean, variance.sqrt().item()

    def _arguments(self, trainer: Any, module: Any, batch: Any, placed: bool) -> Any:
        if not placed:  # What the training loop does to a batch.
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.strategy.batch_to_device(module._on_before_batch_transfer(batch))
        return batch if self.to_arguments is None else self.to_arguments(module, batch)


def _errors(
    estimator: Any, exact: list[Tensor], standard_error: float | None, memory: float | None
) -> dict[str, float]:
    estimate = estimator.estimate
    used = list(estimate) if isinstance(estimate, tuple) else [estimate]
    for place, y in enumerate(used):
        for level in estimator.statistics:
            if level["y"] is y and level.get("kind", "").startswith("mean_given"):
                # Only keys that both have seen can be compared.
                known = per_row(level["total"] > 0, y) & ~exact[place].isnan()
                used[place], exact[place] = y[known], exact[place][known]
    norms = [(y - mean).norm().item() for y, mean in zip(used, exact, strict=True)]
    error = math.hypot(*norms)
    size = _flat(exact).norm().item()
    metrics = {
        "tracking_error": error,
        "tracking_error_relative": error / size if size else math.inf if error else 0.0,
    }
    if standard_error is not None:
        metrics["tracking_error_standard_error"] = standard_error
    if memory is not None:
        metrics["memory"] = memory
    if len(norms) > 1:
        metrics.update({f"tracking_error_level_{i}": norm for i, norm in enumerate(norms)})
    return metrics


def _flat(levels: list[Tensor]) -> Tensor:
    return torch.cat([level.flatten() for level in levels])
