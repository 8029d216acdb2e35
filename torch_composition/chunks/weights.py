"""Refuses a second pass at other weights. Autograd checks only those that it has saved."""

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core import private


class Weights:
    def __init__(self) -> None:
        self.modules: set[nn.Module] = set()
        self.met: dict[Tensor, int] = {}  # Each weight's version when the first passes met it.
        self.tensors: list[Tensor] = []
        self.versions: list[int] = []

    def include(self, held: object) -> None:
        if isinstance(held, nn.Module) and held not in self.modules:
            self.modules.update(held.modules())
            for p in held.parameters():
                if not is_lazy(p):
                    self.met.setdefault(p, private.version(p))
        elif isinstance(held, Tensor) and held.requires_grad and not is_lazy(held):
            self.met.setdefault(held, private.version(held))

    def settle(self) -> None:
        """End the first passes. They may change some themselves, as ``max_norm=`` does."""
        self.tensors = [p for p, version in self.met.items() if private.version(p) == version]
        self.versions = private.versions(self.tensors)

    def require_unchanged(self) -> None:
        if private.versions(self.tensors) != self.versions:
            raise RuntimeError(
                "A weight of a chunked function was changed in place, and backward needs it as it "
                "was. Call backward() before the optimizer's step, or any other update."
            )
