"""Warn if second passes don't give the first passes' results, whatever the cause."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._core.trees import leaves, tensors_of

# The entries of each result that are kept for the comparison. A prime number of them, evenly
# spaced, doesn't fall on one column.
PROBES = 251
# The second chunk shows state that the first has changed. More would cost memory for each.
CHUNKS = 2


class RepeatCheck:
    """Reading its verdict waits for the device, so a chunked function is checked once."""

    def __init__(self) -> None:
        self.done = False
        self.failures: list[Tensor] = []

    def remember(self, result: Any, position: int) -> list[Tensor]:
        """What ``compare`` needs of the first pass of the chunk at ``position``."""
        return [] if self.done or position >= CHUNKS else _probes(result)

    def compare(self, first: list[Tensor], result: Any, position: int) -> None:
        """Call it under the pass's autocast."""
        if self.done or not first:
            return
        for old, new in zip(first, _probes(result), strict=False):
            # Kernels that add in any order differ by rounding: allow it half of the digits.
            precision = torch.finfo(old.dtype).eps
            if torch.is_autocast_enabled(old.device.type):
                lowered = torch.get_autocast_dtype(old.device.type)
                precision = max(precision, torch.finfo(lowered).eps)
            old, new = old.nan_to_num(0, 0, 0), new.nan_to_num(0, 0, 0)
            self.failures.append((new - old).abs().max() > precision**0.5 * old.abs().max())
        if position == 0 and self.failures:  # Backward comes to it last.
            failures, self.failures, self.done = self.failures, [], True
            if torch.stack([failed.to(failures[0].device) for failed in failures]).any():
                warnings.warn(
                    "A chunked function gave other results in backward than in forward, so its "
                    "gradient is wrong. It may draw from a generator of its own, or read state "
                    "that has changed. Draw or compute that outside, and pass it as an argument.",
                    stacklevel=2,
                )


def _probes(result: Any) -> list[Tensor]:
    found = []
    for tensor in tensors_of(leaves(result, "result")).values():
        readable = tensor.layout == torch.strided and not tensor.is_meta
        if readable and tensor.requires_grad and tensor.numel():
            places = torch.arange(PROBES, device=tensor.device) * tensor.numel() // PROBES
            found.append(tensor.detach().flatten()[places])
    return found
