"""Hugging Face's ``Trainer`` on a risk. It needs the ``transformers`` extra."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ._core import checks
from ._core.sample import Sample
from .objectives.risk import Risk
from .optimizers.base import CompositionalOptimizer
from .optimizers.tracked import Tracked

try:
    import accelerate  # noqa: F401  # Trainer imports without it, and fails later.
    from transformers import Trainer

    if not hasattr(Trainer, "loss_is_scaled_for_ga"):
        raise ImportError("This transformers is too old: its Trainer would scale the loss twice.")
except ImportError as error:
    raise ImportError(
        "torch_composition.transformers needs the 'transformers' extra. Install it with pip "
        "install -U transformers accelerate, or from a checkout with pip install '.[transformers]'."
    ) from error

__all__ = ["RiskTrainer"]


class RiskTrainer(Trainer):
    """A ``Trainer`` that minimises a risk of per-example losses.

    It wraps the optimizer in ``Tracked``, unless you pass one of this library's in ``optimizers``.
    Under accumulation, a micro-batch of ``n`` of the step's ``N`` rows counts ``n / N``.
    ``eval_loss`` is the exact risk of the whole evaluation set.

    Args:
        risk: A ``Risk`` with no ``loss_fn``.
        sample_losses: Takes the model's outputs, and the batch's ``label_names`` as keywords, which
            the model doesn't get. Returns one loss a row, or ``Sample(losses, weights=)``.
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
        self, *args: Any, risk: Risk, sample_losses: Callable[..., Tensor | Sample], **kwargs: Any
    ) -> None:
        if not isinstance(risk, Risk) or risk.runs_model:
            raise TypeError(
                "risk must be a Risk with no loss_fn, as the Trainer runs the model. Pass, for "
                "example, risk=tc.CVaR(tail_fraction=0.1), and your function as sample_losses."
            )
        checks.function("sample_losses", sample_losses, "a function of the outputs and the labels")
        super().__init__(*args, **kwargs)
        self.risk, self.sample_losses = risk, sample_losses
        self._evaluated: list[Sample] | None = None
        if self.compute_loss_func is not None or self.args.label_smoothing_factor:
            raise ValueError(
                "compute_loss_func and label_smoothing_factor would have no effect. Leave them "
                "out, and work out the loss in sample_losses."
            )
        if not self.label_names:
            raise ValueError(
                "The model's forward names no labels. Say which of a batch's entries are for "
                "sample_losses, as in TrainingArguments(label_names=['labels'])."
            )
        if self.is_deepspeed_enabled or self.get_cp_size() * self.get_sp_size() > 1:
            raise ValueError(
                "RiskTrainer can't take DeepSpeed, which steps the optimizer by itself, or "
                "sequences that are split between ranks. Use DDP."
            )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Optimizer:
        optimizer = super().create_optimizer(*args, **kwargs)
        inner: Any = optimizer
        while hasattr(inner, "gradient_state"):  # Each train() adds a wrapper of accelerate's.
            inner = inner.optimizer
        if not isinstance(inner, CompositionalOptimizer):
            self.optimizer = optimizer = Tracked(optimizer, self.risk)
        return optimizer

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], int]:
        # A risk is over rows, where Trainer counts tokens.
        batches, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        return batches, sum(map(self._rows, batches))

    def compute_loss(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Any:
        rows, names = self._rows(inputs), self.label_names
        outputs = model(**{name: value for name, value in inputs.items() if name not in names})
        given = self.sample_losses(outputs, **{name: inputs[name] for name in names})
        losses = given.values if isinstance(given, Sample) else given
        if len(checks.one_per_sample(losses, "sample_losses")) != rows:
            raise ValueError(
                f"sample_losses gave {len(losses)} losses for {rows} rows. Return one for each "
                "row, and leave rows out with tc.Sample(losses, weights=)."
            )
        loss = self.risk(given)
        if not return_outputs:
            return loss * (rows / (num_items_in_batch or rows))
        if self._evaluated is not None:
            self._evaluated.append(self._gathered(self.risk.inner(given)))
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
        # Trainer reports the mean of the batches' risks, which is too low.
        self._evaluated = []
        try:
            output = super().evaluation_loop(
                dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
            )
            if (samples := self._evaluated) and output.metrics is not None:
                losses = torch.cat([sample.values for sample in samples])
                weights = torch.cat([torch.as_tensor(sample.weights) for sample in samples])
                risk = self.risk.evaluate([Sample(losses, weights=weights)])
                output.metrics[f"{metric_key_prefix}_loss"] = risk.item()
        finally:
            self._evaluated = None
        return output

    def _rows(self, batch: dict[str, Any]) -> int:
        if missing := [name for name in self.label_names if name not in batch]:
            raise ValueError(
                f"The batch has no {missing[0]!r}, which sample_losses takes. Add it to the data, "
                "or change label_names in TrainingArguments."
            )
        return len(batch[self.label_names[0]])

    def _gathered(self, sample: Sample) -> Sample:
        """The rows of all ranks, less those that were repeated to fill the last batch."""
        losses = sample.losses
        assert losses is not None
        weights = torch.ones_like(sample.values) if sample.weights is None else sample.weights
        losses, weights = self.gather_function((losses, weights))
        return Sample(losses, weights=weights)
