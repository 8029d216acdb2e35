"""The Trainer."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import Trainer
from transformers.trainer_utils import unwrap_peft_model

from .._core import checks
from .._core.batches import make_call
from .._core.ranks import Ranks
from ..objectives.base import CompositionalObjective
from ..objectives.risk import Risk
from ..optimizers.base import CompositionalOptimizer
from ..optimizers.tracked import Tracked
from .model import auxiliary_coefficients, run
from .rows import PACKS, check_rows, count_rows, entries, has_rows, map_tensors
from .settings import check_settings, require_even_batches, warn_of_order
from .weights import counts_by_weight


class RiskTrainer(Trainer):
    """A ``Trainer`` that minimises a risk, or any other objective, of per-example values.

    It wraps the optimizer in ``Tracked``, unless you pass one of this library's in ``optimizers``.
    Every row of a step counts alike, or by its weight, however the rows are dealt to micro-batches
    and ranks. Beside a mean with weights or ``dim=``, one without and ``E.batch_mean`` count each
    micro-batch alike. A mixture of experts' router loss is added in training. ``eval_loss`` is the
    exact objective of the whole evaluation set.

    Args:
        risk: An objective that doesn't run the model: a ``Risk`` with no ``loss_fn``, or a
            ``Formula``, say. It is called on the result of ``sample_losses``, and a tuple is
            unpacked. It also gets ``index=``, if that is among the ``label_names``.
        sample_losses: Takes the model's outputs, and as keywords the batch's ``label_names``,
            which the model doesn't get, and any other entries that it requires by name. Returns a
            tensor, a ``Sample`` or a tuple of them, with one row for each example, or for each
            sequence of a packed batch. For ``WorstGroup``, return ``Sample(losses, keys=group)``.
        args: As for ``Trainer``, like ``kwargs``.

    Example:
        >>> import tempfile
        >>> from transformers import TrainingArguments
        >>> from torch_composition.transformers import RiskTrainer
        >>> folder = tempfile.TemporaryDirectory()
        >>> trainer = RiskTrainer(
        ...     torch.nn.Linear(3, 1),
        ...     TrainingArguments(folder.name, label_names=["labels"], use_cpu=True),
        ...     train_dataset=[{"input": x, "labels": x.sum()} for x in torch.randn(16, 3)],
        ...     risk=tc.CVaR(tail_fraction=0.25),
        ...     sample_losses=lambda outputs, labels: (outputs[:, 0] - labels).square(),
        ... )
        >>> type(trainer.create_optimizer()).__name__
        'Tracked'
        >>> folder.cleanup()
    """

    loss_is_scaled_for_ga = True

    def __init__(
        self,
        *args: Any,
        risk: CompositionalObjective,
        sample_losses: Callable[..., Any],
        **kwargs: Any,
    ) -> None:
        if not isinstance(risk, CompositionalObjective) or (
            isinstance(risk, Risk) and risk.runs_model
        ):
            raise TypeError(
                "risk must be a Formula or another objective with no loss_fn, as the Trainer runs "
                "the model. Pass, for example, risk=tc.CVaR(tail_fraction=0.1), and your function "
                "as sample_losses."
            )
        checks.function("sample_losses", sample_losses, "a function of the outputs and the labels")
        super().__init__(*args, **kwargs)
        check_settings(self)
        self.risk, self.sample_losses = risk, sample_losses
        self._evaluated: list[tuple[Any, ...]] | None = None
        self._auxiliary: dict[str, float] | None = None
        self._by_weight: bool | None = None
        self._by_pack = False
        self._step_size: tuple[int, Tensor | int] = 1, 1  # Its micro-batches, and its packs.

    def get_train_dataloader(self) -> Any:
        loader = super().get_train_dataloader()
        require_even_batches(loader)
        warn_of_order(self)
        self._auxiliary = self._by_weight = None  # Each run looks at the model anew.
        return loader

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Optimizer:
        optimizer = super().create_optimizer(*args, **kwargs)
        inner: Any = optimizer
        while hasattr(inner, "gradient_state"):  # Each train() adds a wrapper of accelerate's.
            inner = inner.optimizer
        if not isinstance(inner, CompositionalOptimizer):
            self.optimizer = optimizer = Tracked(optimizer, self.risk)
        stepped = {p for group in optimizer.param_groups for p in group["params"]}
        if any(p.requires_grad and p not in stepped for p in self.risk.parameters()):
            warnings.warn(
                "risk has parameters that the optimizer doesn't hold, so they won't be trained. "
                "Make them the model's, or call risk.requires_grad_(False).",
                stacklevel=2,
            )
        return optimizer

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Tensor | int]:
        # An objective is over rows, where Trainer counts tokens.
        batches, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        counts = [count_rows(batch, self.label_names) for batch in batches]
        sequences, packs = self._over_ranks(*(sum(each[k] for each in counts) for k in (0, 1)))
        self._step_size = len(batches), packs
        return batches, sequences

    def compute_loss(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Any:
        labels = entries(inputs, self.label_names)
        rows, packs = count_rows(inputs, self.label_names)
        bare = unwrap_peft_model(self.accelerator.unwrap_model(model, keep_torch_compile=False))
        outputs = run(model, bare, inputs, self.label_names)
        keywords = labels | entries(inputs, _required_keywords(self.sample_losses))
        given = self.sample_losses(outputs, **keywords)
        arguments = given if isinstance(given, tuple) else (given,)
        if rows != packs and not self._by_pack and has_rows(arguments, packs):
            self._by_pack = True
            warnings.warn(PACKS, stacklevel=2)
        rows = packs if self._by_pack else rows
        check_rows(arguments, rows)
        index = labels.get("index")
        if self._evaluated is not None:
            self._keep_for_evaluation(arguments, rows)
            loss = self._own_value(map_tensors(Tensor.clone, arguments), index)
        elif not torch.is_grad_enabled():
            loss = self.risk(*arguments, index=index)
        else:
            # The objective has weighed the ranks within a micro-batch. The model's terms have not.
            (pooled,), (calls, step_packs) = self._over_ranks(rows), self._step_size
            if num_items_in_batch is None:
                calls, total = 1, pooled
            else:
                total = step_packs if self._by_pack else num_items_in_batch
            if calls > 1 and self._by_weight is None:
                # The methods without a beta take weights as features, whose means go by rows.
                averages = "beta" in getattr(self.optimizer, "defaults", ())
                call = make_call(map_tensors(Tensor.clone, arguments), {}, index)
                self._by_weight = averages and counts_by_weight(self.risk, call, rows != packs)
            loss = self.risk(*arguments, index=index)
            loss = loss / calls if self._by_weight else loss * pooled / total
            if self._auxiliary is None:
                self._auxiliary = auxiliary_coefficients(bare, outputs, arguments)
            for name, coefficient in self._auxiliary.items():
                term = outputs[name].mean().to(loss.device)  # DataParallel gives one a device.
                loss = loss + coefficient * term * (Ranks().size * rows) / total
        if not return_outputs:
            return loss
        if isinstance(outputs, dict):
            return loss, outputs
        # Trainer drops the first of a sequence, where a model with labels puts its loss.
        return loss, (loss, *outputs) if isinstance(outputs, tuple | list) else (loss, outputs)

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        require_even_batches(dataloader)
        # Trainer reports the mean of the batches' risks, which is too low.
        self._evaluated = []
        try:
            output = super().evaluation_loop(
                dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
            )
            own = map_tensors(Tensor.cpu, self._evaluated)
            batches = map_tensors(lambda t: t.to(self.args.device), gather_object(own))
            if batches and output.metrics is not None:
                output.metrics[f"{metric_key_prefix}_loss"] = self.risk.evaluate(batches).item()
        finally:
            self._evaluated = None
        return output

    def _own_value(self, arguments: tuple[Any, ...], index: Any) -> Tensor:
        """A short batch may have none, where the whole set has. A real error comes again later."""
        try:
            return self.risk(*arguments, index=index)
        except (RuntimeError, ValueError):
            return torch.full((), torch.nan, device=self.args.device)

    def _over_ranks(self, *counts: int) -> tuple[Tensor | int, ...]:
        if (ranks := Ranks()).size == 1:
            return counts
        own = [torch.full((), count, device=self.args.device) for count in counts]
        return ranks.sum(torch.stack(own)).unbind()

    def _keep_for_evaluation(self, arguments: tuple[Any, ...], rows: int) -> None:
        """Keep this rank's rows, less those that were repeated to fill the last batch."""
        assert self._evaluated is not None
        kept, rank = rows, self.accelerator.process_index
        if self.accelerator.num_processes > 1:
            # The ranks of one tensor-parallel model share a batch.
            own = [] if rank % self.get_tp_size() else [rank] * rows
            kept = self.accelerator.gather_for_metrics(own, use_gather_object=True).count(rank)
            if kept < len(own) and rows > self.args.eval_batch_size:
                raise ValueError(
                    "The last batch was filled with repeats, which can't be told from the rest "
                    "where an example holds several rows. Give eval_dataset a length that the "
                    "ranks' batches divide, or set dataloader_drop_last."
                )
        if kept:
            self._evaluated.append(map_tensors(lambda t: t[:kept].clone(), arguments))


def _required_keywords(function: Callable[..., Any]) -> list[str]:
    """The names of its arguments that have no default, after the outputs."""
    signature = inspect.signature(getattr(function, "forward", function), follow_wrapped=False)
    named = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD][1:]
    return [p.name for p in named if p.default is p.empty and p.kind != p.VAR_POSITIONAL]
