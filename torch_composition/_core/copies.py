"""Deep copies of functions that close over a model. Python's own would share the function."""

import copy
import warnings
from collections.abc import Iterator
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import nn


def rebound(state: dict[str, Any], memo: dict[int, Any], owner: nn.Module) -> dict[str, Any]:
    """A deep copy of ``state``, whose functions use the copies of whatever ``memo`` has copied."""
    enclosed = any(isinstance(c, nn.Module) for key, c in memo.items() if key != id(owner))
    state = copy.deepcopy(state, memo)

    def moved(value: Any) -> Any:
        if type(value) is list:
            return [moved(item) for item in value]
        if not isinstance(value, (FunctionType, partial)):
            return value
        twin = _with_copies(value, memo, set())
        if enclosed and _uses_an_original(twin, memo):
            name = getattr(value, "func", value)
            warnings.warn(
                f"The copy of {type(owner).__name__} holds a function, "
                f"{getattr(name, '__qualname__', name)}, that still runs the original model. Give "
                "the objective a method of the model, such as self.sample_losses, or build a new "
                "objective around the copy.",
                stacklevel=2,
            )
        return twin

    return {name: moved(value) for name, value in state.items()}


def _contents(function: FunctionType) -> dict[int, Any]:
    found = {}
    for place, cell in enumerate(function.__closure__ or ()):
        try:
            found[place] = cell.cell_contents
        except ValueError:  # Its variable has not been assigned yet.
            continue
    return found


def _with_copies(value: Any, memo: dict[int, Any], above: set[int]) -> Any:
    if id(value) in memo or id(value) in above:
        return memo.get(id(value), value)
    swap = partial(_with_copies, memo=memo, above=above | {id(value)})
    if isinstance(value, MethodType):
        return MethodType(value.__func__, swap(value.__self__))
    if type(value) is partial:
        keywords = {name: swap(each) for name, each in value.keywords.items()}
        return partial(swap(value.func), *map(swap, value.args), **keywords)
    if not isinstance(value, FunctionType):
        return value
    cells = list(value.__closure__ or ())
    for place, old in _contents(value).items():
        if (new := swap(old)) is not old:  # The other cells stay shared, and follow their variable.
            cells[place] = CellType(new)
    defaults = tuple(map(swap, value.__defaults__ or ()))
    twin = FunctionType(value.__code__, value.__globals__, None, defaults, tuple(cells))
    twin.__kwdefaults__ = {name: swap(each) for name, each in (value.__kwdefaults__ or {}).items()}
    return value if _ids(twin) == _ids(value) else twin


def _held(value: Any) -> list[Any]:
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if not isinstance(value, FunctionType):
        return []
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    named = [value.__globals__.get(name) for name in value.__code__.co_names]
    return [*_contents(value).values(), *defaults, *named]


def _ids(function: FunctionType) -> list[int]:
    return [id(each) for each in _held(function)]


def reached(value: Any, seen: set[int]) -> Iterator[Any]:
    for each in _held(value):
        if id(each) not in seen:
            seen.add(id(each))
            yield each
            yield from reached(each, seen)


def _uses_an_original(function: Any, memo: dict[int, Any]) -> bool:
    """A frozen module, such as a teacher, is not what was being copied."""
    copies = {id(twin) for twin in memo.values()}
    return any(
        p.requires_grad
        for each in reached(function, set())
        if isinstance(each, (nn.Module, nn.Parameter)) and id(each) not in copies
        for p in (each.parameters() if isinstance(each, nn.Module) else [each])
    )
