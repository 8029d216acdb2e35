"""The averaged iterates that the papers' guarantees are about."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from ._core import checks
from ._core.device import at_least_float32

Tensors = tuple[Tensor, ...] | list[Tensor]


class AveragedIterates(AveragedModel):
    """A copy of a model that holds the average of its iterates, in ``.module``.

    This is torch's ``AveragedModel``: call ``update_parameters(model)`` after each step.

    Args:
        model: The model to average.
        weights: ``"uniform"`` for all iterates alike (Markov samples), ``"last_half"`` (SCGD,
            ASCGD), or ``"linear"`` for weights ``t``, which needs no horizon.
        total_steps: The length of the run, for ``"last_half"``. Until half of it has passed, the
            average is the latest iterate.

    Example:
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> average = tc.AveragedIterates(model, "last_half", total_steps=4)
        >>> for step in (1.0, 2.0, 3.0, 4.0):
        ...     _ = model.weight.data.fill_(step)
        ...     average.update_parameters(model)
        >>> average.module.weight.item()
        3.5
    """

    def __init__(
        self,
        model: nn.Module,
        weights: Literal["uniform", "last_half", "linear"] = "uniform",
        total_steps: int | None = None,
    ) -> None:
        if weights not in ("uniform", "last_half", "linear"):
            raise ValueError(f"weights is {weights!r}. Pass uniform, last_half or linear.")
        if (weights == "last_half") != (total_steps is not None):
            raise ValueError("total_steps goes with weights='last_half'. Pass both or neither.")
        skipped = 0 if total_steps is None else checks.count("total_steps", total_steps) // 2
        super().__init__(model, multi_avg_fn=_Average(weights == "linear", skipped))


class _Average:
    def __init__(self, linear: bool, skipped: int) -> None:
        self.linear, self.skipped = linear, skipped

    @torch.no_grad()
    def __call__(self, averages: Tensors, iterates: Tensors, done: Tensor | int) -> None:
        step = torch.as_tensor(done, dtype=at_least_float32(averages[0].dtype)) + 1
        weight = 2 / (step + 1) if self.linear else 1 / (step - self.skipped).clamp(min=1)
        moves = torch._foreach_sub(iterates, averages)
        torch._foreach_mul_(moves, weight)
        torch._foreach_add_(averages, moves)
