"""Keep DDP and FSDP2 in step across ranks that have different numbers of chunks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._core.isolation import is_fsdp, is_sharded, past_ddp, replace_forward, tell_listeners
from .._core.private import find_unused_parameters


class Parallel:
    """The parallel modules of one chunked call.

    DDP's forward broadcasts buffers and readies the reduction, so it runs once, for the first
    chunk. FSDP gathers weights in every pass, so all ranks must run the same number of chunks.
    """

    def __init__(self, chunks: int, stack: ExitStack) -> None:
        self.chunks = chunks  # The most that any rank has, once FSDP has been met.
        self.stack = stack
        self.seen: set[nn.Module] = set()
        self.ran: dict[DistributedDataParallel, bool] = {}
        self.enclosed: set[nn.Module] = set()  # Those that an enclosing pass has in hand.

    def meet(self, root: nn.Module) -> None:
        """``root`` is being called."""
        if root in self.seen:
            return
        if isinstance(root, DistributedDataParallel) and root not in self.ran:
            self._intercept(root, ran=True)  # This call has already looked its forward up.
        new = [module for module in root.modules() if module not in self.seen]
        self.seen.update(new)
        self.expect(root)
        if sharded := [module for module in new if is_fsdp(module)]:
            self.chunks = _most(self.chunks, sharded[0])

    def expect(self, root: nn.Module) -> None:
        """The modules under ``root`` may be called, perhaps by compiled code, which hides that."""
        for module in root.modules():
            if isinstance(module, DistributedDataParallel) and root not in self.seen:
                # An enclosing pass replaces forward too, and must do so first, as it ends last.
                # The list says that the module may be called, and not that it is being called.
                tell_listeners(nn.ModuleList([module]), None)
            if isinstance(module, DistributedDataParallel) and module not in self.ran:
                self._intercept(module, ran=False)

    def finish(self, outputs: list[Tensor]) -> None:
        """Later chunks may have used parameters that the first did not."""
        for ddp, ran in self.ran.items():
            searches = ddp.find_unused_parameters and not ddp.static_graph
            reduces = ddp.require_backward_grad_sync and torch.is_grad_enabled()
            if ran and searches and reduces and ddp not in self.enclosed:
                find_unused_parameters(ddp, outputs)

    @contextmanager
    def bypassed(self) -> Iterator[None]:
        with ExitStack() as stack:
            for ddp in self.ran:
                replace_forward(ddp, partial(past_ddp, ddp), stack)
            yield

    def _intercept(self, ddp: DistributedDataParallel, ran: bool) -> None:
        self.ran[ddp], own = ran, ddp.forward
        if "forward" in vars(ddp):
            self.enclosed.add(ddp)

        @torch.compiler.disable(recursive=False)
        def forward(*args: Any, **kwargs: Any) -> Any:
            ran, self.ran[ddp] = self.ran[ddp], True
            return past_ddp(ddp, *args, **kwargs) if ran else own(*args, **kwargs)

        replace_forward(ddp, forward, self.stack)


def _most(count: int, module: Any) -> int:
    """The largest ``count`` among the ranks that share ``module``."""
    module.reshard()  # A root keeps its gathered weights, which don't know their mesh.
    mesh = next((p.device_mesh for p in module.parameters() if is_sharded(p)), None)
    if mesh is None:
        return count
    most = torch.tensor(count, device=mesh.device_type)
    for group in mesh.get_all_groups():
        dist.all_reduce(most, dist.ReduceOp.MAX, group)
    return int(most)
