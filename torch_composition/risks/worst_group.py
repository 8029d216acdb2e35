"""The loss of the worst group."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_composition import Expectation, Risk, Sample, checks, layers

LossFn = Callable[..., Tensor | Sample]


class WorstGroup(Risk):
    """``τ log mean_k exp(E[h | group k] / τ)``, or ``max_k E[h | group k]`` for ``τ = 0``.

    Call it with the arguments of ``loss_fn`` and then the groups: ``risk(x, target, group)``, or
    ``risk(x, target, group=group)``. Or give the losses as ``Sample(losses, keys=group)``, from
    ``loss_fn`` or directly. Groups that have not occurred are left out. It tracks
    ``y = (E[h 1_k], P(k))`` through ``E.mean_by``, so a rare group keeps its full weight.

    Args:
        loss_fn: As for ``Risk``. It doesn't get a ``group`` that follows its own arguments.
        num_groups: Groups are integers from 0 to ``num_groups − 1``.
        temperature: ``τ ≥ 0``, in the units of the loss. The value lies within
            ``τ log(num_groups)`` of the maximum. Use 0 with ``SSD`` or ``NSSD``.

    Example:
        >>> batch = torch.tensor([1.0, 3.0, 5.0]), torch.tensor([0, 1, 1])
        >>> tc.WorstGroup(num_groups=3, temperature=0.0).evaluate([batch])
        tensor(4.)
    """

    takes_keys = True
    _inspected: tuple[object, tuple[str, ...]] = None, ()  # A loss_fn, and what it requires.

    def __init__(
        self, loss_fn: LossFn | None = None, *, num_groups: int, temperature: float = 0.1
    ) -> None:
        temperature = checks.number("temperature", temperature, at_least=0)
        super().__init__(loss_fn, layers.Max(of=_group_means) if temperature == 0 else None)
        self.num_groups = checks.count("num_groups", num_groups)
        self.temperature = temperature
        self._inspected = loss_fn, _required_arguments(loss_fn)

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        if self._inspected[0] is not self.loss_fn:
            self._inspected = self.loss_fn, _required_arguments(self.loss_fn)
        required = self._inspected[1]
        # An argument that loss_fn can't do without is its own. It then gives the groups as keys.
        own = "group" in required[len(args) :]
        group = None if own else kwargs.pop("group", None)
        needed = max(1, sum(name not in kwargs for name in required))
        if group is None and len(args) > needed:
            args, group = args[:-1], args[-1]
        sample = super().inner(*args, **kwargs)
        if (group is None) == (sample.keys is None):
            raise TypeError(
                f"group is {'missing' if group is None else 'given twice'}. Pass it as the last "
                "argument, or as group=, or give the losses as tc.Sample(losses, keys=group)."
            )
        group = sample.keys if group is None else group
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


def _required_arguments(loss_fn: Any) -> tuple[str, ...]:
    try:
        function = getattr(loss_fn, "forward", loss_fn)
        parameters = inspect.signature(function, follow_wrapped=False).parameters
    except (TypeError, ValueError):  # None, or a built-in with no signature.
        return ()
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return tuple(p.name for p in positional if p.default is p.empty)


def _group_means(y: Tensor) -> Tensor:
    """Each group's mean loss. An absent group gets a value below all the others."""
    absent = y[1] <= 0
    means = y[0] / y[1].masked_fill(absent, 1)
    lowest = means.detach().masked_fill(absent, torch.inf).amin()
    return torch.where(absent, lowest - 1, means)
