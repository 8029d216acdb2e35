"""The checks that the built-in objectives make, for your own. Each error names a remedy."""

from torch import Tensor

from ._core import device
from ._core.checks import count, function, indices, number, one_per_sample

__all__ = ["count", "function", "indices", "number", "on_host", "one_per_sample"]


def on_host(tensor: Tensor) -> bool:
    """Whether reading a value of ``tensor`` is free. On an accelerator it stalls the host."""
    return device.on_host(tensor)
