"""The batches that the callback measures on, read without disturbing the training run."""

import math
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from .._core.batches import own_loader
from .._core.isolation import devices_in_use, same_randomness
from ..sampling.sampler import RiskSampler


@contextmanager
def undisturbed() -> Iterator[None]:
    """Rewind the global random streams, all of which a data set's transforms may use."""
    with ExitStack() as stack:
        stack.enter_context(same_randomness(devices_in_use()))
        stack.callback(random.setstate, random.getstate())
        if numpy := sys.modules.get("numpy"):
            stack.callback(numpy.random.set_state, numpy.random.get_state())
        yield


def whole(batches: Iterable[Any]) -> Iterable[Any]:
    """``batches``, or all of its data set where it would give only a rank's share or the tail."""
    if isinstance(batches, DataLoader) and isinstance(batches.batch_sampler, RiskSampler):
        size, count = batches.batch_sampler.batch_size, batches.batch_sampler.num_samples
        return DataLoader(
            batches.dataset, size, sampler=range(count), collate_fn=batches.collate_fn
        )
    if isinstance(batches, DataLoader) and type(batches.sampler) is DistributedSampler:
        return DataLoader(batches.dataset, batches.batch_size, collate_fn=batches.collate_fn)
    return batches


class Subset:
    """A fixed random subset of the training set; of a stream, its first batches."""

    def __init__(self, loader: Any, max_samples: int, min_batches: int) -> None:
        self.batches: list[Any] = []
        self.unseen_share = 1.0
        self.placed = not (
            isinstance(loader, DataLoader)
            and loader.batch_sampler is not None
            and not isinstance(loader.dataset, IterableDataset)
        )
        self.room = max_samples if self.placed else 0
        if not self.placed:
            with undisturbed():
                self._draw(loader, max_samples, min_batches)

    def offer(self, batch: Any) -> None:
        if self.room > 0:
            self.batches.append(tree_map_only(Tensor, Tensor.clone, batch))
            sizes = [len(x) for x in tree_leaves(batch) if isinstance(x, Tensor) and x.ndim]
            self.room -= sizes[0] if sizes else 1

    def _draw(self, loader: DataLoader[Any], max_samples: int, min_batches: int) -> None:
        # Positions come from the sampler, which may weight the data set or use only a part of it.
        source: Any = own_loader(whole(loader))
        drawn = [list(batch) for batch in source.batch_sampler]
        positions = [position for batch in drawn for position in batch]
        order = torch.randperm(len(positions), generator=torch.Generator().manual_seed(0))
        chosen = [positions[i] for i in order[:max_samples].tolist()]
        self.unseen_share = 1 - len(chosen) / len(positions)
        # Batches of the training size give BatchNorm the same statistics.
        count = math.ceil(len(chosen) / len(drawn[0]))
        if self.unseen_share:
            count = max(count, min(min_batches, len(chosen) // 2))
        parts = [chosen[start::count] for start in range(count)]
        self.batches = list(
            DataLoader(loader.dataset, batch_sampler=parts, collate_fn=loader.collate_fn)
        )
