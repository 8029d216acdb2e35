"""Shows that a ``.grad`` has been set, dropped or changed in place, without reading its values."""

from collections.abc import Iterable
from operator import is_
from weakref import ref

from torch import Tensor

from .._core import private


class Marks:
    """Each gradient's identity and version. It keeps no gradient alive.

    A step reads these three times, so they are two flat lists, with no tuple for each parameter.
    """

    def __init__(self, params: Iterable[Tensor] = ()) -> None:
        found = [gradient for p in params if (gradient := p.grad) is not None]
        # While a tensor has a weak reference, asking for one gives that same object.
        self.refs, self.versions = list(map(ref, found)), private.versions(found)

    def __len__(self) -> int:
        return len(self.refs)

    def differs_from(self, other: "Marks") -> bool:
        return self.versions != other.versions or not all(map(is_, self.refs, other.refs))

    def shared_with(self, other: "Marks") -> int:
        """How many of its gradients are tensors that ``other`` had too."""
        known = set(map(id, other.refs))
        return sum(id(each) in known for each in self.refs)

    def last_changed(self, params: list[Tensor]) -> Tensor | None:
        """The last trainable parameter whose gradient is new or has changed since."""
        versions = dict(zip(map(id, self.refs), self.versions, strict=True))
        for p in reversed(params):
            if not p.requires_grad or (gradient := p.grad) is None:
                continue
            if versions.get(id(ref(gradient))) != private.version(gradient):
                return p
        return None
