"""The update ``x ← prox(x − α direction)``, which all the named methods share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from .._core import checks, device
from .._core.isolation import is_sharded
from . import checkpoint
from .base import CompositionalOptimizer
from .beta import FIRST_SHOWN, Automatic

Prox = Callable[[Tensor, Any], Tensor]


class ProximalOptimizer(CompositionalOptimizer):
    def __init__(
        self, params: ParamsT, lr: float | Tensor, prox: Prox | None, **defaults: Any
    ) -> None:
        _check_lr(lr)
        if defaults.get("beta") == "auto":
            defaults["beta"] = Automatic(FIRST_SHOWN)
        # Tools such as Lightning's LearningRateMonitor expect weight_decay in every group.
        settings = {"lr": lr, "weight_decay": 0.0, **defaults, "prox": prox, checkpoint.KEY: None}
        super().__init__(params, settings)

    def _restore(self, contents: dict[str, Any]) -> None:
        super()._restore(contents)
        for group in self.param_groups:
            group.setdefault("weight_decay", 0.0)

    def _update(self, sampled: bool) -> None:
        for group in self.param_groups:
            self._descend(group, group["lr"])

    def _descend(self, group: dict[str, Any], lr: float | Tensor) -> None:
        params = [p for p in group["params"] if p.grad is not None]
        if not params:
            return
        if isinstance(lr, Tensor) and device.on_host(lr):
            lr = lr.item()
        momentum = group.get("momentum", 0.0)
        if momentum or group.get("weight_decay") or isinstance(lr, Tensor):
            self._descend_like_torch(params, lr, momentum, group.get("weight_decay", 0.0))
        else:
            torch._foreach_add_(params, [p.grad for p in params], alpha=-lr)
        # The distributed checkpoint API steps with lr = 0, and counts on nothing moving.
        if group["prox"] is not None and (isinstance(lr, Tensor) or lr > 0):
            # Momentum scales a steady gradient by 1 / (1 − μ). The penalty must keep pace.
            for p in params:
                p.copy_(_apply(group["prox"], p, lr / (1 - momentum)))

    def _descend_like_torch(
        self, params: list[Any], lr: Any, momentum: float, weight_decay: float
    ) -> None:
        gradients = [p.grad for p in params]
        buffers = [self.state[p].get("momentum_buffer") if momentum else None for p in params]
        sgd(
            params,
            gradients,
            buffers,
            has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
            foreach=True,
            fused=False,
            weight_decay=weight_decay,
            momentum=momentum,
            lr=lr,
            dampening=0.0,
            nesterov=False,
            maximize=False,
        )
        if momentum:
            for p, buffer in zip(params, buffers, strict=True):
                self.state[p]["momentum_buffer"] = buffer

    def _check_step(self) -> None:
        super()._check_step()
        for group in self.param_groups:
            _check_lr(group["lr"])

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        _check_lr(group["lr"])
        if "momentum" in self.defaults:
            checks.number("momentum", group["momentum"], at_least=0, below=1)
        checks.number("weight_decay", group["weight_decay"], at_least=0)
        if group["prox"] is not None:
            _try_prox(group["prox"], group["params"], float(group["lr"]))


def _apply(prox: Prox, p: Tensor, step_size: float | Tensor) -> Tensor:
    if not is_sharded(p):
        return prox(p, step_size)
    from torch.distributed.tensor import DTensor

    assert isinstance(p, DTensor)
    whole = DTensor.from_local(prox(p.full_tensor(), step_size), p.device_mesh)
    return whole.redistribute(placements=p.placements)


def _check_lr(lr: Any) -> None:
    if isinstance(lr, Tensor):
        if lr.numel() != 1:
            raise ValueError(f"lr must have one element, got {lr.numel()}. Use parameter groups.")
        if not device.on_host(lr):
            return
        lr = lr.item()
    checks.number("lr", lr, at_least=0)


@torch.no_grad()
def _try_prox(prox: Any, params: list[Tensor], lr: float) -> None:
    """Fail now, on copies, and not in the middle of a step."""
    if isinstance(prox, type):
        raise TypeError(
            f"prox is the class {prox.__name__}. Pass an instance: {prox.__name__}(...)."
        )
    checks.function("prox", prox, "tc.prox.L1(0.1), say, or a function (tensor, step_size)")
    for p in params:
        result = _apply(prox, p.clone(), lr)
        if not isinstance(result, Tensor) or result.shape != p.shape:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"prox must return a tensor of the parameter's shape {tuple(p.shape)}, got {got}. "
                "Return the new value, and give other parameters a group of their own."
            )
