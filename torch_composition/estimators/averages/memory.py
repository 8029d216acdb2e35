"""The memory's length and weights, and the signals from which the automatic rule sets them."""

from typing import Any

import torch
from torch import Tensor

from ..._core import device
from . import rule
from .rule import Memory


def fair_weight(memory: Memory) -> float:
    """The batch's share of the estimate that it is given.

    An average whose squared weights sum to ``v`` is worth ``1 / v`` batches, and this is one more.
    The batch also supplies the Jacobian, so at any other share the gradient would be no loss's.
    """
    squares = memory.get("squares", 1.0)
    return 1.0 if memory.get("length", 0.0) < 1 else squares / (1 + squares)


def count_step(memory: Memory, beta: float) -> None:
    memory["steps"] = memory.get("steps", 0) + 1
    memory["squares"] = beta**2 + (1 - beta) ** 2 * memory.get("squares", 1.0)


def lengthen(memory: Memory, allowed: float) -> None:
    """The length is ``1 / β``, or below 1 for no memory. It can't reach back beyond the last."""
    memory["length"] = min(max(1.0, memory.get("length", 1.0)) + 1, allowed)


class Courier:
    """Carries a block of signals to the host. ``memory`` keeps it meanwhile, for a checkpoint."""

    def __init__(self) -> None:
        self.sent: Any = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return Courier, ()  # An event can't be copied.

    def observe(self, memory: Memory, signals: list[Tensor], of_tail: list[bool]) -> None:
        """Take in one step's signals, and set the memory's length for the next step."""
        (block := memory.setdefault("block", [])).extend(signals)
        rows = len(block) // len(signals)
        if rule.block_is_full(rows, memory["steps"]):
            width = sum(map(len, signals))
            memory.update(sent=torch.cat(block).view(rows, width), block=[])
            self.sent = memory["sent"], device.sent_to_host(memory["sent"])
        elif rows == device.LAG and "sent" in memory:
            sent = memory.pop("sent")
            copy = self.sent[1] if sent is self.sent[0] else device.sent_to_host(sent)
            layout = list(zip(map(len, signals), of_tail, strict=False))
            rule.review(memory, device.received(*copy), layout)
        lengthen(memory, rule.allowed(memory, any(of_tail)))
