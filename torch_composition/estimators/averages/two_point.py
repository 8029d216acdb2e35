"""The two running averages that also read each batch at a second point."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._core.autograd import graph
from ..._core.sample import Call
from ...objectives.base import CompositionalObjective
from ...reductions.base import Rate
from ..base import refuse
from ..ledger import Record
from ..protocols import Host
from ..side_pass import refuse_criterion
from .average import RunningAverage
from .candidates import Candidate
from .tracking import Enough, SecondPoint, Tracking

# The starts of the names of the autograd nodes whose gradient has a pole at a singular matrix.
INVERSES = tuple(
    f"Linalg{name}" for name in ("Solve", "Inv", "Pinv", "Cholesky", "Eigh", "Slogdet")
)
INVERTED = (
    "The formula inverts or factorises a tracked matrix, which estimator='corrected' can't keep "
    "positive definite. One nearly singular estimate can ruin the run. Use the default, "
    "estimator='average'."
)


class _TwoPoint(RunningAverage):
    method: str

    def __init__(
        self,
        objective: CompositionalObjective,
        host: Host,
        slot: int,
        perturbation: float | None = None,
        batches: int | None = None,
    ) -> None:
        if not objective.runs_model:
            raise refuse_criterion(self.method)
        if objective.num_keys is not None:
            raise refuse(
                self.method,
                "a keyed objective: each key was last seen at other parameters, so no one second "
                "point serves them all",
                "Use SCGD, or Tracked with estimator='average'.",
            )
        super().__init__(objective, host, slot, perturbation, batches)

    def _read_second_point(self, call: Call, E: Tracking) -> None:
        self.side.require_rerun(self.method, call)
        self.side.watch(call)
        if self.state["levels"]:
            with (
                torch.no_grad(),
                self.side.at(self.points()),
                suppress(Enough),
                SecondPoint(E) as S,
            ):
                self.objective._reduce(S, self.objective._draw(self.side.spares.of(call)))


class Extrapolated(_TwoPoint):
    """``y ← (1 − b) y + b g_B(z)``, and after the step ``z ← x + (x⁺ − x) / b⁺``."""

    method = "ASCGD, ASCPG or estimator='extrapolated'"
    point_name = "z"
    extrapolated = True

    def _advance(self, rate: Rate, candidates: list[Candidate]) -> None:
        self.state.pop("weight", None)
        super()._advance(rate, candidates)

    def _advance_fixed(self, rate: Rate, candidates: list[Candidate]) -> None:
        # z is built for the next sample's weight, so that weight is fixed now.
        self.state["normalizer"] = self.state["normalizer"] or rate.beta
        super()._advance_fixed(rate, candidates)
        self.state["weight"] = min(1.0, rate.beta / self.state["normalizer"])

    def before_update(self, committing: bool) -> Callable[[], None]:
        if committing:
            self.hold_parameters()
            return self._extrapolate
        starts = {p: p.clone() for p in self.points()}

        def make_up() -> None:
            # y has not moved, so z must make up for this move as well as for the last one.
            for p, start in starts.items():
                self.host.state[p][self.point_key].add_((p - start) / self._rates().state.weight)
            if not self.state["steps"]:
                self.hold_parameters()

        return make_up

    def _extrapolate(self) -> None:
        reach, points = 1 / self._rates().state.weight, self.points()
        starts = list(points.values())
        ends = [p if p.dtype == z.dtype else p.to(z.dtype) for p, z in points.items()]
        if points:
            torch._foreach_lerp_(starts, ends, reach)


class Corrected(_TwoPoint):
    """``y ← (1 − b)(y + g_B(x) − g_B(x_previous)) + b g_B(x)``."""

    method = "estimator='corrected'"
    point_name = "previous"
    corrects = True

    def before_update(self, committing: bool) -> None:
        if committing or not self.state["steps"]:
            self.hold_parameters()

    def _end(self, value: Tensor, drawn: Any, prepared: Any, record: Record) -> Tensor:
        if (E := prepared[0]).reused is None:  # Only on the steps that inspect: the walk is long.
            inverted = set(graph(n for n in graph([value]) if n.name().startswith(INVERSES)))
            if any(node in inverted for node, _ in E.handed.values()):
                self.warn_once(INVERTED)
        return super()._end(value, drawn, prepared, record)
