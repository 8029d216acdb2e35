"""A two-point difference along a random direction, in place of the Jacobian."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..._core import checks
from ..._core.autograd import add_gradient, unflatten
from ..._core.device import at_least_float32
from ..._core.sample import Call, Sample
from ...objectives.formula import Formula
from ..base import refuse, require_whole_parameters
from ..protocols import Host
from ..side_pass import SidePass, refuse_criterion

METHOD = "perturbation="


class Differences(NamedTuple):
    ahead: Sample
    behind: Sample
    radius: float
    params: list[Tensor]
    direction: Tensor

    def attach(self, sample: Sample) -> Sample:
        """``sample``, with the difference quotient times the direction as its Jacobian."""
        along = add_gradient(self.direction.new_zeros(()), self.params, self.direction)

        def linearized(here: Any, ahead: Any, behind: Any) -> Any:
            if not (isinstance(here, Tensor) and here.is_floating_point()):
                return here
            return here.detach() + (ahead - behind) / (2 * self.radius) * along.to(here.device)

        fields = [(s.values, s.context) for s in (sample, self.ahead, self.behind)]
        values, context = tree_map(linearized, *fields)
        return replace(sample, values=values, context=context)


class Perturbation:
    def __init__(self, radius: float, side: SidePass, host: Host) -> None:
        if not side.objective.runs_model:
            raise refuse_criterion(METHOD)
        if isinstance(side.objective, Formula):
            raise refuse(
                METHOD,
                "a Formula, as it needs g apart from f",
                "Write it as CompositionalObjective(inner, outer), or use SCGD without it.",
            )
        require_whole_parameters(METHOD, host._trainable())
        self.radius = checks.number("perturbation", radius, above=0)
        self.side, self.host = side, host

    @torch.no_grad()
    def measure(self, call: Call, seed: int, step: int) -> Differences:
        self.side.require_rerun(METHOD, call)
        self.side.watch(call)
        if any(getattr(module, "static_graph", False) for module in self.side.modules):
            raise refuse(
                METHOD,
                "DDP(static_graph=True), which won't average a gradient that bypasses the model",
                "Leave static_graph out.",
            )
        params = self.host._trainable()
        size, first = sum(p.numel() for p in params), params[0]
        # A stream of its own leaves the user's alone, and resumes from the step count.
        generator = torch.Generator(first.device).manual_seed(hash((seed, step)))
        unit = torch.randn(
            size, generator=generator, dtype=at_least_float32(first.dtype), device=first.device
        )
        unit /= unit.norm()
        samples = []
        for offset in (self.radius, -self.radius):
            shifts = unflatten(unit * offset, params)
            with self.side.at({p: p + shift for p, shift in zip(params, shifts, strict=True)}):
                samples.append(self.side.objective._draw(self.side.spares.of(call)))
        # E[d dᵀ] = I / n on the unit sphere, so the factor n makes the estimate unbiased.
        return Differences(samples[0], samples[1], self.radius, params, unit * size)
