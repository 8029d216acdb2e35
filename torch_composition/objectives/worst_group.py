"""The loss of the worst group."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.sample import Call, GroupSample, Sample
from ..layers import Max
from .risk import LossFn, Risk, widened


class WorstGroup(Risk):
    """``τ log mean_k exp(E[h | group k] / τ)``, or ``max_k E[h | group k]`` for ``τ = 0``.

    Call it with the arguments of ``loss_fn`` and then the groups: ``risk(x, target, group)``, or
    ``risk(x, target, group=group)``. Groups that have not occurred are left out. It tracks
    ``y = (E[h 1_k], P(k))``. A group's mean moves only when the group is in the batch, and its
    frequency is counted over the whole run, so a rare group keeps its full weight.

    Args:
        loss_fn: As for ``MeanVariance``. It doesn't get the groups.
        num_groups: Groups are integers from 0 to ``num_groups − 1``.
        temperature: ``τ ≥ 0``, in the units of the loss. The value lies within
            ``τ log(num_groups)`` of the maximum. Use 0 with ``SSD`` or ``NSSD``.

    Example:
        >>> batch = torch.tensor([1.0, 3.0, 5.0]), torch.tensor([0, 1, 1])
        >>> tc.WorstGroup(num_groups=3, temperature=0.0).evaluate([batch])
        tensor(4.)
    """

    def __init__(
        self, loss_fn: LossFn | None = None, *, num_groups: int, temperature: float = 0.1
    ) -> None:
        temperature = checks.number("temperature", temperature, at_least=0)
        super().__init__(loss_fn, Max(of=_group_means) if temperature == 0 else None)
        self.num_groups = checks.count("num_groups", num_groups)
        self.temperature = temperature

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        call, group = _without_group(Call(args, kwargs))
        losses = super()._draw_losses(call)
        group = checks.indices(
            "group", group, rows=len(losses), limit=self.num_groups, limit_name="num_groups"
        )
        columns = torch.arange(self.num_groups, device=losses.device)
        member = group.to(losses.device)[:, None] == columns
        values = torch.stack([widened(losses)[:, None] * member, member], 1)
        return GroupSample(values, losses=losses, slopes=self._slopes)

    def outer(self, y: Tensor) -> Tensor:
        means = _group_means(y)
        if self.temperature == 0:
            return means.amax()
        absent = y[1] <= 0
        total = (means / self.temperature).masked_fill(absent, -torch.inf).logsumexp(0)
        return self.temperature * (total - (~absent).sum(dtype=y.dtype).log())

    def _slopes(self, features: Tensor) -> Tensor:
        return torch.stack([features[:, 1], torch.zeros_like(features[:, 1])], 1)

    def _draw_losses(self, call: Call) -> Tensor:
        return super()._draw_losses(_without_group(call)[0])


def _without_group(call: Call) -> tuple[Call, Any]:
    kwargs = dict(call.kwargs)
    if "group" in kwargs:
        group = kwargs.pop("group")
        return Call(call.args, kwargs), group
    if len(call.args) < 2:
        raise TypeError("group is missing. Pass it as the last argument, or as group=.")
    return Call(call.args[:-1], kwargs), call.args[-1]


def _group_means(y: Tensor) -> Tensor:
    """Each group's mean loss. An absent group gets a value below all the others."""
    absent = y[1] <= 0
    means = y[0] / y[1].masked_fill(absent, 1)
    lowest = means.detach().masked_fill(absent, torch.inf).amin()
    return torch.where(absent, lowest - 1, means)
