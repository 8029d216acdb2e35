"""Arithmetic on means that may be kept as logarithms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from . import checks, device
from .device import at_least_float32, widest_float

Count = float | Tensor  # A tensor when it was counted on the device, or over ranks.


def batch_mean(values: Tensor, log: bool) -> Tensor:
    dtype = at_least_float32(values.dtype)
    if dtype != values.dtype:
        values = values.to(dtype)
    if not values.shape[0]:
        return values.sum(0)
    return values.logsumexp(0) - math.log(values.shape[0]) if log else values.mean(0)


def mix(old: Tensor, new: Tensor, weight: float | Tensor, log: bool) -> Tensor:
    """``(1 − weight) old + weight new``."""
    if isinstance(weight, Tensor):
        weight = weight.to(new.dtype)
        if log:
            return torch.logaddexp(old + torch.log1p(-weight), new + weight.log())
    elif weight == 1:
        return new
    elif weight == 0:
        return old
    elif log:
        return torch.logaddexp(old + math.log1p(-weight), new + math.log(weight))
    return torch.lerp(old, new, weight)


def merge(means: Sequence[Tensor], counts: Sequence[Count], log: bool) -> Tensor:
    """The mean of the joined batch."""
    mean, total = means[0], counts[0]
    for other, count in zip(means[1:], counts[1:], strict=True):
        total = total + count
        mean = mix(mean, other, count / total, log)
    return mean


class RunningMean:
    """The mean of any number of batches, in the widest float."""

    mean: Tensor
    count = 0

    def add(self, values: Tensor, log: bool) -> None:
        new = batch_mean(values.to(widest_float(values)), log)
        if self.count:
            checks.same_shape(new, self.mean)
            new = mix(self.mean, new, len(values) / (self.count + len(values)), log)
        self.mean, self.count = new, self.count + len(values)


def corrected(base: Tensor, plus: Tensor, minus: Tensor, log: bool, floor: float = 0.0) -> Tensor:
    """``base + plus − minus``; for logarithms, no less than ``floor`` times ``base``."""
    if not log:
        return base + (plus - minus)
    total = torch.logaddexp(base, plus)
    total = total + torch.log1p(-(minus - finite_floor(total)).clamp(max=0).exp())
    return torch.maximum(total, base + math.log(floor)) if floor else total


def finite_floor(log_mean: Tensor) -> Tensor:
    """A column that has had no sample is at −inf, as its values are, and their gap would be NaN."""
    return log_mean.clamp(min=torch.finfo(log_mean.dtype).min)


def surrogate(values: Tensor, y: Tensor, log: bool) -> Tensor:
    """A tensor whose Jacobian is the batch's estimate of the Jacobian of ``y``."""
    return (values.to(y.dtype) - y).exp().mean(0) if log else batch_mean(values, log=False)


def first_occurrence(keys: Tensor) -> Tensor:
    """For each row, the first row with the same key. ``unique`` would wait for the device."""
    ordered, order = keys.sort(stable=True)
    return order[torch.searchsorted(ordered, keys.contiguous())]


def per_row(weights: Tensor, like: Tensor) -> Tensor:
    """``weights``, which go with the first dimensions of ``like``, shaped to multiply it."""
    missing = like.ndim - weights.ndim
    return weights[(..., *[None] * missing)] if weights.ndim and missing > 0 else weights


def without_masked(values: Tensor, weights: Tensor) -> Tensor:
    """``values``, with 0 where the weight is 0, so that a NaN there does no harm.

    A learnt weight needs its finite values for its gradient, even at 0.
    """
    masked = per_row(weights == 0, values)
    return values.masked_fill(masked & ~values.isfinite() if weights.requires_grad else masked, 0)


def divided(top: Tensor, bottom: Tensor) -> Tensor:
    """The ratio of two sums of weights, where 0 / 0 is 0."""
    return top / bottom.masked_fill(bottom == 0, 1)


def key_means(
    keys: Tensor, values: Tensor, weights: Tensor | None, log: bool
) -> tuple[Tensor, Tensor]:
    """For each row, the weighted mean and the total weight of the rows that share its key."""
    values = values.to(at_least_float32(values.dtype))
    weights = values.new_ones(keys.shape[0]) if weights is None else weights.to(values.dtype)
    if device.on_host(keys) and len(set(keys.tolist())) == keys.shape[0]:
        return values, weights  # No key repeats, so there is nothing to add up.
    slot = first_occurrence(keys)
    counts = torch.zeros_like(weights).index_add(0, slot, weights)[slot]
    shares = per_row(divided(weights, counts).masked_fill(counts == 0, 1), values)
    if not log:
        return torch.zeros_like(values).index_add(0, slot, values * shares)[slot], counts
    values = values + shares.log()
    plain = values.detach()
    top = plain.scatter_reduce(0, per_row(slot, plain).expand_as(plain), plain, "amax")[slot]
    top = top.nan_to_num(nan=0.0, neginf=0.0)
    total = torch.zeros_like(values).index_add(0, slot, (values - top).exp())[slot]
    return top + total.log(), counts
