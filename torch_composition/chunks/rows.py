"""Cutting a call into chunks of rows, and joining their results."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.trees import leaves, rebuilt, tensors_of


class Chunk(NamedTuple):
    """Some rows of a call's arguments."""

    whole: tuple[Any, Any]  # The call's args and kwargs, for their containers.
    leaves: dict[str, Any]
    rows: int
    position: int

    def run(self, function: Callable[..., Any]) -> Any:
        """Each run gets containers of its own, as some models write into a dict that they get."""
        args, kwargs = _arguments(self.whole, self.leaves)
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if not self.rows:
                error.add_note(
                    "tc.chunked was given no rows, and ran function on empty tensors. If it can't "
                    "take those, give it any one row, and keep result[:0]."
                )
            raise


def _arguments(whole: tuple[Any, Any], found: dict[str, Any]) -> tuple[Any, Any]:
    return rebuilt(whole[0], "args", found), rebuilt(whole[1], "kwargs", found)


def split(args: tuple[Any, ...], kwargs: dict[str, Any], chunk_size: int) -> list[Chunk]:
    """No rows make one empty chunk."""
    found = leaves(args, "args") | leaves(kwargs, "kwargs")
    batched = {path: tensor for path, tensor in tensors_of(found).items() if tensor.ndim}
    if not batched:
        raise TypeError(
            "The arguments of a chunked function hold no tensor with a first dimension to split. "
            "Pass the batch as tensors, alone or in tuples, lists, mappings or dataclasses."
        )
    sizes = {len(tensor): path for path, tensor in reversed(batched.items())}
    if len(sizes) > 1:
        listed = ", ".join(f"{path} has {size}" for size, path in reversed(sizes.items()))
        raise ValueError(
            f"The tensors passed to a chunked function differ in their first dimension: {listed}. "
            "Give each one row a sample. Bind a tensor that all samples share to the function, "
            "with functools.partial or a closure."
        )
    whole = _arguments((args, kwargs), found)  # The caller may change its own before backward.
    cut = zip(*(tensor.split(chunk_size) for tensor in batched.values()), strict=True)
    return [
        Chunk(whole, found | dict(zip(batched, pieces, strict=True)), len(pieces[0]), position)
        for position, pieces in enumerate(cut)
    ]


class Results:
    """The results of the chunks so far."""

    def __init__(self) -> None:
        self.tree: Any = None
        self.first: dict[str, Any] = {}
        self.pieces: dict[str, list[Tensor]] = {}

    def add(self, result: Any, rows: int, keep_rows: bool = True) -> None:
        found = leaves(result, "result")
        for path, tensor in tensors_of(found).items():
            _require_rows(path, tensor, rows)
            # A view, such as hidden[:, 0], would keep all that it was cut from.
            found[path] = (tensor if keep_rows else tensor[:0]).clone()
        if not self.first:
            if not tensors_of(found):
                raise TypeError(
                    f"function returned no tensor, but {type(result).__name__}. Return tensors "
                    "with one row a sample, alone or in tuples, lists, mappings or dataclasses."
                )
            self.tree, self.first = rebuilt(result, "result", found), found
        _require_alike(found, self.first)
        for path, tensor in tensors_of(found).items():
            self.pieces.setdefault(path, []).append(tensor)

    def joined(self) -> Any:
        tensors = {path: torch.cat(pieces) for path, pieces in self.pieces.items()}
        return rebuilt(self.tree, "result", self.first | tensors)


def _require_rows(path: str, tensor: Tensor, rows: int) -> None:
    if tensor.shape[:1] != (rows,):
        raise ValueError(
            f"function must return one row for each sample, but its {path} has shape "
            f"{tuple(tensor.shape)} for a chunk of {rows}. Return per-sample values, batch first, "
            "and take the loss, or anything else that spans samples, of the joined result."
        )


def _require_alike(found: dict[str, Any], first: dict[str, Any]) -> None:
    if found.keys() != first.keys():
        raise ValueError(
            f"function returned {', '.join(sorted(found.keys() ^ first.keys()))} for some chunks "
            "only. Return the same structure for each."
        )
    for path, new in found.items():
        old = first[path]
        if isinstance(new, Tensor) and isinstance(old, Tensor):
            if new.shape[1:] != old.shape[1:]:
                raise ValueError(
                    f"function's {path} has rows of shape {tuple(old.shape[1:])} in one chunk and "
                    f"{tuple(new.shape[1:])} in another. Pad them alike, and compare samples with "
                    "each other only in the joined result."
                )
        elif new is not old and (new == old) is not True:
            raise ValueError(
                f"function's {path}, a {type(new).__name__}, differs between chunks, and only "
                "tensors can be joined. Return it as a tensor with one row a sample, or leave it "
                "out. For a language model's cache, pass use_cache=False."
            )
