"""How the sequential dual methods update the variables between one level and the next function."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core import device
from .._core.autograd import directional_derivative
from .rules import State


class SmoothLink:
    """The slope is taken at ``y``, the average of the arguments with weights ``t``."""

    by_chain_rule = True

    def advance(self, state: State, argument: Tensor, step: int) -> dict[str, Tensor]:
        return {"y": torch.lerp(device.or_else(state.get("y"), argument), argument, 2 / (step + 1))}


class LayerLink(SmoothLink):
    """A structured layer's slope is a dual variable, which takes a projected ascent step."""

    def __init__(self, layer: Any, dual_lr: float) -> None:
        self.layer, self.dual_lr = layer, dual_lr

    def advance(self, state: State, argument: Tensor, step: int) -> dict[str, Tensor]:
        entries = super().advance(state, argument, step)
        if self.layer.of is None:
            argument = self.layer._argument(argument)
        else:
            # `of` is a smooth layer, so it is linearised at the average.
            with torch.enable_grad():
                y = entries["y"].detach().requires_grad_()
                mapped = self.layer._argument(y)
                argument = mapped.detach() + directional_derivative(
                    mapped, [y], [argument - y.detach()]
                )
        step_size = self.dual_lr / math.sqrt(step)
        old = device.or_else(state.get("dual"), torch.zeros_like(argument))
        return {**entries, "dual": self.layer.dual_prox(old + step_size * argument, step_size)}


class MultiplierLink:
    """Any other function is taken at a free point ``v``, which a multiplier ties to ``E[g]``."""

    by_chain_rule = False

    def __init__(self, dual_lr: float, estimate_lr: float) -> None:
        self.dual_lr, self.estimate_lr = dual_lr, estimate_lr

    def advance(self, state: State, argument: Tensor, step: int) -> dict[str, Tensor]:
        return {"y": device.or_else(state.get("v"), argument)}

    def settle(self, state: State, argument: Tensor, slope: Tensor, step: int) -> dict[str, Tensor]:
        """The new multiplier and ``v``, given the slope at the old ``v``."""
        v, root = device.or_else(state.get("v"), argument), math.sqrt(step)
        old = device.or_else(state.get("multiplier"), slope)
        multiplier = old + self.dual_lr / root * (argument - v)
        # A negative multiplier makes x climb a convex g, without bound. So where the function has
        # only ever been seen to rise, the multiplier stops at 0, and v follows the argument
        # down instead. If the function does fall further on, v finds that, which lifts the stop.
        lowest = torch.minimum(device.or_else(state.get("lowest_slope"), slope), slope)
        stopped = (lowest >= 0) & (multiplier < 0)
        multiplier = multiplier.masked_fill(stopped, 0)
        v = v + (stopped * (argument - v) - self.estimate_lr * (slope - multiplier)) / root
        return {"multiplier": multiplier, "v": v, "lowest_slope": lowest}
