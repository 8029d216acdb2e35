"""The loss of the worst group."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_composition import Expectation, Risk, Sample, checks, layers

LossFn = Callable[..., Tensor | Sample]


class WorstGroup(Risk):
    """``τ log mean_k exp(E[h | group k] / τ)``, or ``max_k E[h | group k]`` for ``τ = 0``.

    Call it with the arguments of ``loss_fn`` and then the groups: ``risk(x, target, group)``, or
    ``risk(x, target, group=group)``. Groups that have not occurred are left out. It tracks
    ``y = (E[h 1_k], P(k))`` through ``E.mean_by``, so a rare group keeps its full weight.

    Args:
        loss_fn: As for ``Risk``. It doesn't get the groups.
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
        super().__init__(loss_fn, layers.Max(of=_group_means) if temperature == 0 else None)
        self.num_groups = checks.count("num_groups", num_groups)
        self.temperature = temperature

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        if "group" not in kwargs:
            if len(args) < 2:
                raise TypeError("group is missing. Pass it as the last argument, or as group=.")
            args, kwargs["group"] = args[:-1], args[-1]
        group = kwargs.pop("group")
        sample = super().inner(*args, **kwargs)
        group = torch.as_tensor(group)
        sample.keys = group.long() if group.dtype == torch.bool else group
        return sample

    def reduce_sample(self, E: Expectation, sample: Sample) -> Tensor:
        means, shares = E.mean_by(
            sample.values, sample.keys, self.num_groups, sample.weights, return_shares=True
        )
        if type(self).outer is WorstGroup.outer:
            return self._worst(means, absent=shares == 0)
        return self.outer(torch.stack([means * shares, shares]))  # A subclass's outer gets y.

    def summarize_statistics(self, statistics: list[dict[str, Tensor]]) -> Tensor:
        means, shares = statistics[0]["y"], statistics[0]["shares"]
        return torch.stack([means * shares, shares])

    def as_plain_means(self, sample: Sample) -> Sample:
        losses = sample.values
        groups = checks.indices(
            "group",
            sample.keys,
            rows=len(losses),
            limit=self.num_groups,
            limit_name="num_groups",
        )
        columns = torch.arange(self.num_groups, device=losses.device)
        member = groups.to(losses.device)[:, None] == columns
        values = torch.stack([losses[:, None] * member, member], 1)
        return Sample(values, weights=sample.weights, losses=sample.losses)

    def outer(self, y: Tensor) -> Tensor:
        return self._worst(_group_means(y), absent=y[1] <= 0)

    def _worst(self, means: Tensor, absent: Tensor) -> Tensor:
        means = means.masked_fill(absent, -torch.inf)
        if self.temperature == 0:
            return means.amax()
        present = (~absent).sum(dtype=means.dtype)
        return self.temperature * ((means / self.temperature).logsumexp(0) - present.log())


def _group_means(y: Tensor) -> Tensor:
    """Each group's mean loss. An absent group gets a value below all the others."""
    absent = y[1] <= 0
    means = y[0] / y[1].masked_fill(absent, 1)
    lowest = means.detach().masked_fill(absent, torch.inf).amin()
    return torch.where(absent, lowest - 1, means)
