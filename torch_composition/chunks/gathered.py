"""``tc.gathered``: every rank's rows, with their gradients."""

import json
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._core.trees import leaves, rebuilt, tensors_of

T = TypeVar("T")


def gathered(values: T, *, process_group: Any = None) -> T:
    """The rows of all ranks, joined in the order of the ranks, however many each has.

    Take the loss of the result on every rank, with no further scaling. With DDP's or FSDP's
    averaging, the parameters then get the gradient that one process would get from the joined
    batch. Every rank must make the call, and the backward pass through it. Without a process
    group it returns its argument.

    Args:
        values: A tensor, or tuples, lists, mappings and dataclasses of them. All else in those
            stays this rank's own.
        process_group: The ranks to join. By default, all.

    Example:
        >>> z, labels = tc.gathered((torch.randn(4, 3), torch.arange(4)))
        >>> labels
        tensor([0, 1, 2, 3])
    """
    if not (dist.is_available() and dist.is_initialized()):
        return values
    return _from_all_ranks(values, process_group)


@torch.compiler.disable
def _from_all_ranks(values: Any, group: Any) -> Any:
    if dist.get_rank(group) < 0:
        raise ValueError("process_group does not hold this rank. Pass the group that it is in.")
    found = leaves(values, "values")
    tensors = tensors_of(found)
    if not tensors:
        raise TypeError(
            f"values must hold a tensor, got {type(values).__name__}. Pass tensors, alone or in "
            "tuples, lists, mappings or dataclasses. For no rows, pass an empty tensor."
        )
    # All ranks see all layouts, so they raise together and none is left waiting.
    own = {path: (t.shape, str(t.dtype), t.requires_grad) for path, t in tensors.items()}
    layouts = _exchange(own, next(iter(tensors.values())).device, group)
    _require_alike(layouts)
    for path in layouts[0]:
        tensor = tensors[path]
        if not tensor.requires_grad and any(layout[path][2] for layout in layouts):
            tensor = tensor.detach().requires_grad_()  # The others will wait for it in backward.
        found[path] = _Gather.apply(tensor, [layout[path][0][0] for layout in layouts], group)
    return rebuilt(values, "values", found)


def _require_alike(layouts: list[dict[str, Any]]) -> None:
    for rank, layout in enumerate(layouts):
        if layout.keys() != layouts[0].keys():
            raise ValueError(
                f"values holds the tensors {list(layouts[0])} on rank 0, and {list(layout)} on "
                f"rank {rank}. Pass the same structure on every rank."
            )
        for path, (shape, dtype, _) in layout.items():
            first_shape, first_dtype, _ = layouts[0][path]
            if not shape:
                raise ValueError(
                    f"{path} is a scalar on rank {rank}, so it has no rows to gather. Gather the "
                    "per-sample values, and reduce them afterwards."
                )
            if (shape[1:], dtype) != (first_shape[1:], first_dtype):
                raise ValueError(
                    f"{path} is {first_dtype} of shape {tuple(first_shape)} on rank 0, and {dtype} "
                    f"of shape {tuple(shape)} on rank {rank}. Only the first dimension may differ: "
                    "pad or cast it alike on every rank."
                )


def _exchange(message: Any, device: torch.device, group: Any) -> list[Any]:
    """Every rank's ``message``. Torch's own ``all_gather_object`` needs numpy."""
    text = torch.tensor(list(json.dumps(message).encode()), dtype=torch.uint8, device=device)
    length = torch.tensor([len(text)], device=device)
    lengths = torch.cat(_all_gather(length, [1] * dist.get_world_size(group), group)).tolist()
    return [json.loads(bytes(each.tolist())) for each in _all_gather(text, lengths, group)]


def _all_gather(tensor: Tensor, counts: list[int], group: Any) -> list[Tensor]:
    padded = tensor.new_zeros(max(counts), *tensor.shape[1:])
    padded[: len(tensor)] = tensor
    everyone = [torch.empty_like(padded) for _ in counts]
    if padded.numel():
        dist.all_gather(everyone, padded, group)
    return [each[:count] for each, count in zip(everyone, counts, strict=True)]


class _Gather(torch.autograd.Function):
    """A row's gradient is the sum of those from all ranks' losses, which DDP then averages."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, counts: list[int], group: Any) -> Tensor:
        ctx.counts, ctx.group = counts, group
        return torch.cat(_all_gather(tensor, counts, group))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _OwnRowsOfSum.apply(gradient, ctx.counts, ctx.group), None, None


class _OwnRowsOfSum(torch.autograd.Function):
    """The transpose of ``_Gather``. Each is the other's backward, for derivatives of any order."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, counts: list[int], group: Any) -> Tensor:
        ctx.counts, ctx.group = counts, group
        total = tensor.clone(memory_format=torch.contiguous_format)
        if total.numel():
            dist.all_reduce(total, group=group)
        return total.split(counts)[dist.get_rank(group)].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Gather.apply(gradient, ctx.counts, ctx.group), None, None
