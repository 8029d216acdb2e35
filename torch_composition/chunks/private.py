"""The private torch APIs that chunks need."""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel


def version(tensor: Tensor) -> int:
    """How often ``tensor`` was changed in place. Under saved-tensor hooks autograd doesn't look."""
    return 0 if tensor.is_inference() else tensor._version


def no_automatic_dynamic_shapes() -> AbstractContextManager[Any]:
    """Keep torch.compile from answering a new shape with a graph that serves the old one too.

    A shorter last chunk would make it do so, and the others' second passes would then run other
    code than their first.
    """
    return torch._dynamo.config.patch(automatic_dynamic_shapes=False)


def find_unused_parameters(ddp: DistributedDataParallel, outputs: list[Tensor]) -> None:
    """Have DDP search from ``outputs``, in place of those of its last forward pass."""
    ddp.reducer.prepare_for_backward(outputs)
