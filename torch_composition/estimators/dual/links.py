"""How the sequential dual methods update the variables between one level and the next function."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core.autograd import directional_derivative
from ..._core.means import divided
from ...reductions.base import Statistic, kept


class SmoothLink:
    """The slope is taken at ``y``, the average of the arguments with weights ``t``."""

    by_chain_rule = True

    def advance(self, state: Statistic, argument: Tensor, step: int) -> dict[str, Tensor]:
        return {"y": torch.lerp(kept(state, "y", argument), argument, 2 / (step + 1))}


class LayerLink(SmoothLink):
    """A structured layer's slope is a dual variable, which takes a projected ascent step."""

    def __init__(self, layer: Any, dual_lr: float | None) -> None:
        self.layer, self.dual_lr = layer, dual_lr

    def advance(self, state: Statistic, argument: Tensor, step: int) -> dict[str, Tensor]:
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
        old = kept(state, "dual", torch.zeros_like(argument))
        if (dual_lr := self.dual_lr or state.get("default_step")) is not None:
            step_size = dual_lr / math.sqrt(step)
            return {**entries, "dual": self.layer.dual_prox(old + step_size * argument, step_size)}
        # AdaGrad, on the moves that the dual really makes. Those have no units, and ignore what
        # the projection takes away, such as an offset that all the arguments of a maximum share.
        squares = kept(state, "squares", argument.new_zeros(()))
        size = torch.where(squares > 0, squares, argument.square().mean()).sqrt()
        adaptive = divided(argument.new_full((), self.layer.dual_size), size)
        new = self.layer.dual_prox(old + adaptive * argument, adaptive)
        move = divided(new - self.layer.dual_prox(old, 0.0), adaptive)
        return {**entries, "dual": new, "squares": squares + move.square().mean()}


class MultiplierLink:
    """Any other function is taken at a free point ``v``, which a multiplier ties to ``E[g]``."""

    by_chain_rule = False

    def __init__(self, dual_lr: float | None, estimate_lr: float | None) -> None:
        self.dual_lr, self.estimate_lr = dual_lr, estimate_lr

    def advance(self, state: Statistic, argument: Tensor, step: int) -> dict[str, Tensor]:
        return {"y": kept(state, "v", argument)}

    def settle(
        self, state: Statistic, argument: Tensor, slope: Tensor, step: int
    ) -> dict[str, Tensor]:
        """The new multiplier and ``v``, given the slope at the old ``v``."""
        v, root = kept(state, "v", argument), math.sqrt(step)
        old = kept(state, "multiplier", slope)
        dual_lr, estimate_lr, entries = self._steps(state, argument, slope, step)
        multiplier = old + dual_lr / root * (argument - v)
        # A negative multiplier makes x climb a convex g, without bound. So where the function has
        # only ever been seen to rise, the multiplier stops at 0, and v follows the argument
        # down instead. If the function does fall further on, v finds that, which lifts the stop.
        lowest = torch.minimum(kept(state, "lowest_slope", slope), slope)
        stopped = (lowest >= 0) & (multiplier < 0)
        multiplier = multiplier.masked_fill(stopped, 0)
        v = v + (stopped * (argument - v) - estimate_lr * (slope - multiplier)) / root
        return {**entries, "multiplier": multiplier, "v": v, "lowest_slope": lowest}

    def _steps(
        self, state: Statistic, argument: Tensor, slope: Tensor, step: int
    ) -> tuple[Any, Any, dict[str, Tensor]]:
        """By default, the size of the slope over the noise of the argument, and its inverse."""
        given = (
            self.dual_lr or state.get("default_step"),
            self.estimate_lr or state.get("default_step"),
        )
        if None not in given:
            return *given, {}
        change = argument - kept(state, "argument", argument)
        fresh = torch.stack([slope.square().mean(), change.square().mean() / 2])
        squares = torch.lerp(kept(state, "squares", fresh), fresh, 2 / (step + 1))
        # Until the function has shown a slope, one of 1 lets v move to where it has one.
        size, noise = squares[0].masked_fill(squares[0] == 0, 1).sqrt(), squares[1].sqrt()
        entries = {"squares": squares, "argument": argument}
        return given[0] or divided(size, noise), given[1] or noise / size, entries
