"""Deep copies of functions that close over a model. Python's own would share the function."""

import copy
import warnings
from types import CellType, FunctionType
from typing import Any

from torch import nn


def rebound(state: dict[str, Any], memo: dict[int, Any], owner: nn.Module) -> dict[str, Any]:
    """A deep copy of ``state``, whose functions use the copies of whatever ``memo`` has copied."""
    enclosed = any(isinstance(c, nn.Module) for key, c in memo.items() if key != id(owner))
    state = copy.deepcopy(state, memo)

    def moved(value: Any) -> Any:
        if type(value) is list:
            return [moved(item) for item in value]
        if not isinstance(value, FunctionType):
            return value
        twin = _with_copies(value, memo, set())
        if enclosed and _uses_an_original(twin, memo):
            warnings.warn(
                f"The copy of {type(owner).__name__} holds a function, {value.__qualname__}, that "
                "still runs the original model. Give the objective a method of the model, such as "
                "self.sample_losses, or build a new objective around the copy.",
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
    if not isinstance(value, FunctionType):
        return memo.get(id(value), value)
    if id(value) in above:
        return value
    cells, contents = list(value.__closure__ or ()), _contents(value)
    copies = {place: _with_copies(x, memo, above | {id(value)}) for place, x in contents.items()}
    changed = [place for place in contents if copies[place] is not contents[place]]
    if not changed:
        return value
    for place in changed:
        cells[place] = CellType(copies[place])
    twin = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, tuple(cells))
    twin.__kwdefaults__ = value.__kwdefaults__
    return twin


def _uses_an_original(function: FunctionType, memo: dict[int, Any]) -> bool:
    used = [*_contents(function).values(), *(function.__defaults__ or ())]
    used += [function.__globals__.get(name) for name in function.__code__.co_names]
    copies = {id(each) for each in memo.values()}
    return any(
        id(each) not in copies and next(each.parameters(), None) is not None
        for each in used
        if isinstance(each, nn.Module)
    )
