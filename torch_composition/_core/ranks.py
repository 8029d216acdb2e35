"""Pooling over the processes of ``torch.distributed``. With one process it does nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from . import device
from .means import Count

AVAILABLE = dist.is_available()


class Pooled(NamedTuple):
    means: Sequence[Tensor]
    total: Count
    # DDP averages gradients evenly. This factor reweights a rank by its share of the samples.
    weight: Tensor | None


class Ranks:
    def __init__(self, group: Any = None) -> None:
        self.group = group

    @property
    def size(self) -> int:
        return dist.get_world_size(self.group) if AVAILABLE and dist.is_initialized() else 1

    def pool(self, means: Sequence[Tensor], count: Any, log: Sequence[bool]) -> Pooled:
        """The means of all ranks' batches joined, by one all-reduce."""
        size = self.size
        if size == 1:
            return Pooled(means, count, None)
        dtype = device.widest_float(means[0])
        own_count = torch.zeros(1, dtype=dtype, device=means[0].device) + count
        flat = torch.cat([mean.reshape(-1).to(dtype) for mean in means])
        sizes = [mean.numel() for mean in means]
        if any(log):
            # Logarithms can't be summed without a shared shift, so each rank fills its own row.
            rows = flat.new_zeros(size, len(flat) + 1)
            rows[dist.get_rank(self.group)] = torch.cat([flat, own_count])
            total = self.sum(rows)[:, -1].sum()
            shares = rows[:, -1:] / total
            pooled = [
                (each + shares.log()).logsumexp(0) if is_log else (each * shares).sum(0)
                for each, is_log in zip(rows[:, :-1].split(sizes, 1), log, strict=True)
            ]
        else:
            sums = self.sum(torch.cat([flat * count, own_count]))
            total = sums[-1]
            pooled = list((sums[:-1] / total).split(sizes))
        shaped = [new.view(old.shape).to(old.dtype) for new, old in zip(pooled, means, strict=True)]
        return Pooled(shaped, total, size * count / total)

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum ``tensor`` over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def average(self, tensor: Tensor, weight: Tensor | None = None) -> Tensor:
        """The mean over the ranks, each with its ``Pooled.weight`` if that is given."""
        size = self.size
        if size == 1:
            return tensor
        if weight is not None:
            tensor = tensor * weight.to(tensor.dtype)
        return self.sum(tensor.clone(memory_format=torch.contiguous_format)) / size

    def gather(self, tensors: Sequence[Tensor], rows: int) -> list[Tensor]:
        """Each rank's last ``rows`` rows of tensors of one dtype, padded with zeros."""
        own = torch.cat([t[-rows:].reshape(-1, t.shape[1:].numel()) for t in tensors], 1)
        everyone = own.new_zeros(self.size, rows, own.shape[1])
        everyone[dist.get_rank(self.group), : len(own)] = own
        columns = self.sum(everyone).flatten(0, 1).split([t.shape[1:].numel() for t in tensors], 1)
        return [c.reshape(-1, *t.shape[1:]) for c, t in zip(columns, tensors, strict=True)]

    def join(self, tensors: Sequence[Tensor]) -> tuple[list[Tensor], slice]:
        """All ranks' rows of each tensor, and where this rank's rows lie among them.

        Row counts may differ, so this reads them on the host.
        """
        size, rows = self.size, len(tensors[0])
        if size == 1:
            return list(tensors), slice(0, rows)
        rank = dist.get_rank(self.group)
        counts = torch.zeros(size, dtype=torch.long, device=tensors[0].device)
        counts[rank] = rows
        sizes = self.sum(counts).tolist()
        own = slice(sum(sizes[:rank]), sum(sizes[:rank]) + rows)
        joined = [tensor.new_zeros(sum(sizes), *tensor.shape[1:]) for tensor in tensors]
        for everyone, tensor in zip(joined, tensors, strict=True):
            everyone[own] = tensor
            self.sum(everyone)
        return joined, own
