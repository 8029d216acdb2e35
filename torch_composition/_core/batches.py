"""How a batch becomes the arguments of a forward pass."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, Dataset

from . import private
from .sample import Call


class SampleIndex(NamedTuple):
    """Marks a position in the data set. Collation and device transfers keep a named tuple."""

    position: Any


class IndexedDataset(Dataset[tuple[Any, ...]]):
    """Appends each sample's index to it, for ``CSAGA`` and ``PartialAUC``.

    An objective recognises the index as the last argument, so ``risk(*batch)`` and
    ``risk.evaluate(loader)`` need no change. ``risk(x, target, index=index)`` works too.

    Args:
        dataset: Anything with ``len`` and indexing by position.

    Example:
        >>> dataset = tc.IndexedDataset(torch.randn(5, 3))
        >>> x, index = next(iter(torch.utils.data.DataLoader(dataset, batch_size=2)))
        >>> index.position
        tensor([0, 1])
    """

    def __init__(self, dataset: Any) -> None:
        if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")) or isinstance(
            dataset, torch.utils.data.IterableDataset
        ):
            raise TypeError(
                f"dataset must have a length and be indexable, got {type(dataset).__name__}. "
                "Pass a map-style data set, a tensor or a list."
            )
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, position: Any) -> tuple[Any, ...]:
        item = self.dataset[position]
        if isinstance(position, list):
            position = torch.tensor(position)
        elif isinstance(position, int) and position < 0:
            position += len(self)
        return (*arguments(item), SampleIndex(position))


def arguments(batch: Any) -> tuple[Any, ...]:
    return tuple(batch) if isinstance(batch, (tuple, list)) else (batch,)


def make_call(args: tuple[Any, ...], kwargs: dict[str, Any], index: Any) -> Call:
    if args and isinstance(args[-1], SampleIndex):
        args, index = args[:-1], args[-1] if index is None else index
    if "index" in kwargs:
        kwargs = dict(kwargs)
        index = kwargs.pop("index")
    return Call(args, kwargs, index.position if isinstance(index, SampleIndex) else index)


def calls(
    batches: Iterable[Any],
    device: torch.device | None,
    takes_whole: Callable[[Mapping[str, Any]], bool],
) -> Iterator[Call]:
    """One call for each batch, with its tensors moved to ``device`` if one is given."""
    if isinstance(batches, (Tensor, Mapping)) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be an iterable of batches, got {type(batches).__name__}. "
            "Pass a DataLoader or a list, such as [tensor] or tensor.split(256)."
        )
    empty, whole = True, None
    for batch in own_loader(batches):
        empty = False
        if device is not None:
            batch = tree_map_only(Tensor, lambda tensor: tensor.to(device), batch)
        call = make_call(arguments(batch), {}, None)
        if len(call.args) == 1 and isinstance(call.args[0], Mapping):
            whole = takes_whole(call.args[0]) if whole is None else whole
            call = call if whole else make_call((), dict(call.args[0]), call.sample_index)
        yield call
    if empty:
        raise ValueError("batches is empty. Pass at least one batch, and no used-up iterator.")


def own_loader(batches: Iterable[Any]) -> Iterable[Any]:
    """A loader whose iteration can't disturb a training loop that is part-way through it."""
    if not isinstance(batches, DataLoader):
        return batches
    loader = copy.copy(batches)
    private.forget_iterator(loader)
    for name in ("generator", "sampler", "batch_sampler"):
        vars(loader)[name] = _with_own_generator(getattr(batches, name))
    return loader


def _with_own_generator(holder: Any) -> Any:
    if isinstance(holder, torch.Generator):
        return holder.clone_state()
    for name in ("generator", "sampler"):
        if getattr(holder, "__dict__", {}).get(name) is not None:
            holder = copy.copy(holder)
            setattr(holder, name, _with_own_generator(getattr(holder, name)))
    return holder
