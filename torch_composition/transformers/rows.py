"""The rows of a batch, and of what ``sample_losses`` makes of it.

A row is one example. Where a batch packs several sequences together, each of them is a row, unless
``sample_losses`` gives one value for each pack.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._core import checks
from .._core.sample import Sample

PACKS = (
    "The batch packs several sequences together, and sample_losses gives one value for each pack, "
    "so the objective is over packs, which hides the worst sequences. For the objective over "
    "sequences, return one value for each: it starts where position_ids start again."
)


def entries(batch: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    if missing := [name for name in names if name not in batch]:
        raise ValueError(
            f"The batch has no {missing[0]!r}, which sample_losses takes. Add it to the data, and "
            "if the model doesn't take it, to label_names in TrainingArguments."
        )
    return {name: batch[name] for name in names}


def count_rows(batch: Mapping[str, Any], label_names: Sequence[str]) -> tuple[int, int]:
    """The numbers of sequences and of packs. They differ only in a packed batch."""
    packs = len(entries(batch, label_names)[label_names[0]])
    return _packed_sequences(batch) or packs, packs


def has_rows(arguments: tuple[Any, ...], rows: int) -> bool:
    return all(tensor.shape[:1] == (rows,) for tensor in tensors_in(arguments))


def check_rows(arguments: tuple[Any, ...], rows: int) -> None:
    for tensor in tensors_in(arguments):
        if not tensor.ndim:
            checks.rows(tensor, "sample_losses")
        if len(tensor) != rows:
            raise ValueError(
                f"sample_losses gave {len(tensor)} values for {rows} rows. Return one for each "
                "row, and leave rows out with tc.Sample(losses, weights=). In a padding-free or "
                "packed batch each sequence is a row: it starts where position_ids start again."
            )


def tensors_in(tree: Any) -> Iterator[Tensor]:
    for leaf in tree_leaves(tree):
        if isinstance(leaf, Sample):
            yield from tensors_in(vars(leaf))
        elif isinstance(leaf, Tensor):
            yield leaf


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    def mapped(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return function(leaf)
        return Sample(**map_tensors(function, vars(leaf)))

    return tree_map_only((Tensor, Sample), mapped, tree)


def _packed_sequences(batch: Mapping[str, Any]) -> int:
    """Their number, by the marks that transformers' models read, or 0 if none are packed."""
    if (ends := batch.get("cu_seq_lens_q")) is not None:
        return ends.shape[-1] - 1
    numbers, positions = batch.get("seq_idx"), batch.get("position_ids")
    if isinstance(numbers, Tensor):
        starts = numbers.diff() != 0
    elif isinstance(positions, Tensor) and positions.ndim == 2:
        starts = positions.diff() <= 0
    else:
        return 0
    mask = batch.get("attention_mask")
    if isinstance(mask, Tensor) and mask.ndim == 2:  # Padding may be given any position.
        starts = starts & mask[:, 1:].bool() & mask[:, :-1].bool()
    # This reads the batch, before the step has computed anything.
    return later + len(starts) if (later := int(starts.sum())) else 0
