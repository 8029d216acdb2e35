"""The tensors inside arguments and results.

Torch's pytree would take any unregistered class for a leaf, and so pass a tokenizer's output or a
dataclass to every chunk whole.
"""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor


def leaves(tree: Any, path: str) -> dict[str, Any]:
    """Each tensor, and each largest part with none, under a path such as ``result[0].logits``."""
    found: dict[str, Any] = {}
    for _, child_path, child in _children(tree, path):
        found |= leaves(child, child_path)
    return found if tensors_of(found) else {path: tree}


def tensors_of(found: dict[str, Any]) -> dict[str, Tensor]:
    return {path: leaf for path, leaf in found.items() if isinstance(leaf, Tensor)}


def rebuilt(tree: Any, path: str, found: Mapping[str, Any]) -> Any:
    """New containers of the classes of those in ``tree``, around the leaves ``found``."""
    if path in found:
        return found[path]
    new = {key: rebuilt(child, at, found) for key, at, child in _children(tree, path)}
    if isinstance(tree, dict):
        # Subclasses differ in their constructors.
        twin = copy.copy(tree)
        for key, child in new.items():
            twin[key] = child
        return twin
    kind: Any = type(tree)
    if isinstance(tree, Mapping):
        return kind(new)
    if isinstance(tree, (tuple, list)):
        return kind(*new.values()) if hasattr(tree, "_fields") else kind(new.values())
    twin = copy.copy(tree)
    for name, child in new.items():
        object.__setattr__(twin, name, child)  # It may be frozen.
    return twin


def _children(tree: Any, path: str) -> Iterator[tuple[Any, str, Any]]:
    if isinstance(tree, (Mapping, tuple, list)):
        for key, child in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield key, f"{path}[{key!r}]", child
    elif dataclasses.is_dataclass(tree) and not callable(tree):  # Not a class, nor a model.
        for field in dataclasses.fields(tree):
            yield field.name, f"{path}.{field.name}", getattr(tree, field.name)
