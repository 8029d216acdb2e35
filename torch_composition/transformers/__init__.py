"""Hugging Face's ``Trainer`` on a risk. It needs the ``transformers`` extra."""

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

from .trainer import RiskTrainer

__all__ = ["RiskTrainer"]
