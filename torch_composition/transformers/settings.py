"""The Trainer's settings under which an objective would not train as it should."""

import warnings
from typing import Any

from accelerate.utils import gather_object
from transformers import DataCollatorWithFlattening, Trainer
from transformers.trainer_utils import has_length
from transformers.utils import is_sagemaker_mp_enabled


def check_settings(trainer: Trainer) -> None:
    args, collator = trainer.args, trainer.data_collator
    if trainer.compute_loss_func is not None or args.label_smoothing_factor:
        raise ValueError(
            "compute_loss_func and label_smoothing_factor would have no effect. Leave them "
            "out, and work out the loss in sample_losses."
        )
    if not trainer.label_names:
        raise ValueError(
            "The model's forward names no labels. Say which of a batch's entries are for "
            "sample_losses, as in TrainingArguments(label_names=['labels'])."
        )
    splits_sequences = trainer.get_cp_size() * trainer.get_sp_size() > 1
    if trainer.is_deepspeed_enabled or is_sagemaker_mp_enabled() or splits_sequences:
        raise ValueError(
            "RiskTrainer can't take DeepSpeed or SageMaker's model parallelism, which take the "
            "step by themselves, or a parallelism_config with cp_size or sp_size, which splits "
            "sequences between ranks. Use DDP."
        )
    if (optim := getattr(args.optim, "value", args.optim)).endswith(("lomo", "_layerwise")):
        raise ValueError(
            f"optim={optim!r} steps during the backward pass, so nothing could be tracked. Choose "
            "one that steps afterwards, such as 'adamw_torch' or 'adafactor'."
        )
    if isinstance(collator, DataCollatorWithFlattening) and not (
        collator.return_position_ids or collator.return_seq_idx or collator.return_flash_attn_kwargs
    ):
        warnings.warn(
            "data_collator joins sequences, and doesn't mark where they start, so each batch "
            "counts as one row. Give it return_position_ids=True.",
            stacklevel=3,
        )


def warn_of_order(trainer: Trainer) -> None:
    """Tracking takes each batch for a random sample of the data. No beta makes up for that."""
    args, strategy = trainer.args, trainer.args.train_sampling_strategy
    # batch_rebalance draws a step's rows at random, and the ranks pool theirs before each use.
    is_random = strategy == "random" or (
        strategy == "batch_rebalance" and args.gradient_accumulation_steps == 1
    )
    if not is_random and has_length(trainer.train_dataset):
        order = "the data set's order" if strategy == "sequential" else "their length"
        warnings.warn(
            f"train_sampling_strategy={strategy!r} puts rows into micro-batches by {order}. If "
            "that goes with their loss, the gradient is not the objective's, at any beta. Use "
            "'random'. DataCollatorWithFlattening saves the padding in any order.",
            stacklevel=2,
        )


def require_even_batches(loader: Any) -> None:
    """A rank with one batch more would wait for the others for ever."""
    if has_length(loader) and len(set(lengths := gather_object([len(loader)]))) > 1:
        raise ValueError(
            f"With even_batches=False, the ranks get {lengths} batches, but each batch needs all "
            "of them. Leave even_batches out of accelerator_config, or set dataloader_drop_last."
        )
