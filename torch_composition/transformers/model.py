"""What a model does by itself when it has the labels, which ``sample_losses`` gets in its place."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .rows import tensors_in

# The ending of an output's name, and the attributes in which models keep its coefficient.
COEFFICIENTS = {
    "aux_loss": ("router_aux_loss_coef", "aux_loss_coef"),
    "z_loss": ("router_z_loss_coef",),
}
# A model that has one of these adds a term to its loss which its output doesn't show.
HIDDEN_TERMS = ("z_loss_coefficient", "auxiliary_head")


def run(model: nn.Module, bare: Any, batch: Mapping[str, Any], label_names: Sequence[str]) -> Any:
    """The outputs of ``model``, which is ``bare`` in any wrappers."""
    # Liger's skip_logits is for a model that works out the loss.
    inputs = {k: v for k, v in batch.items() if k not in (*label_names, "skip_logits")}
    if not _needs_labels(bare, batch):
        return model(**inputs)
    outputs = model(**{**inputs, "labels": batch["labels"]})
    # Without the model's loss, outputs[0] is the logits, as for any other model.
    if isinstance(outputs, tuple):
        return outputs[1:]
    return type(outputs)(**{name: value for name, value in outputs.items() if name != "loss"})


def auxiliary_coefficients(bare: Any, outputs: Any, arguments: Any) -> dict[str, float]:
    """For each loss among ``outputs`` that ``arguments`` don't already take in, its weight."""
    config = getattr(bare, "config", None)
    owners = (bare, getattr(config, "text_config", config))
    found, lost = {}, [name for name in HIDDEN_TERMS if getattr(bare, name, None)]
    if not isinstance(outputs, Mapping):
        lost += ["output_router_logits"] * getattr(config, "output_router_logits", False)
        outputs = {}
    for name, term in outputs.items():
        if not (name.endswith("_loss") and _is_unused(term, arguments)):
            continue
        names = [n for ending, each in COEFFICIENTS.items() if name.endswith(ending) for n in each]
        if known := [getattr(o, n) for o in owners for n in names if hasattr(o, n)]:
            found[name] = known[0]
        else:
            lost.append(name)
    if lost:
        warnings.warn(
            f"The model has an auxiliary loss ({', '.join(lost)}) that RiskTrainer can't add to "
            "the objective, so it is left out. Add it to each row's loss in sample_losses, or "
            "switch it off in the model.",
            stacklevel=2,
        )
    return found


def _needs_labels(bare: Any, batch: Mapping[str, Any]) -> bool:
    """An encoder-decoder makes its decoder's inputs from them, and may its router loss too."""
    config = getattr(bare, "config", None)
    if not (getattr(config, "is_encoder_decoder", False) and hasattr(bare, "generate")):
        return False
    if batch.keys().isdisjoint(["decoder_input_ids", "decoder_inputs_embeds"]):
        if "labels" not in batch:
            raise ValueError(
                "The batch has neither decoder_input_ids nor the labels from which an "
                "encoder-decoder makes them. Add one of the two to the data."
            )
        return True
    return "labels" in batch and getattr(config, "output_router_logits", False)


def _is_unused(term: Any, arguments: Any) -> bool:
    if not (isinstance(term, Tensor) and term.requires_grad):
        return False
    sums = [tensor.sum() for tensor in tensors_in(arguments) if tensor.requires_grad]
    slopes = (
        torch.autograd.grad(sums, term, retain_graph=True, allow_unused=True) if sums else [None]
    )
    return slopes[0] is None
