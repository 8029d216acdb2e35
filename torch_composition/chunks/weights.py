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

    def include(self, module: nn.Module) -> None:
        """Of a module that runs. Its parts may not, but no hook sees into a compiled one."""
        if module not in self.modules:
            self.modules.add(module)
            for p in module.parameters(recurse=private.uncompiled(module) is not module):
                if not is_lazy(p):
                    self.met.setdefault(p, private.version(p))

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
