"""The running averages of SCGD, over any reductions."""

from typing import Any

import torch
from torch import Tensor

from .._core import device
from .._core.sample import Call, Sample
from ..objectives.base import CompositionalObjective
from ..objectives.formula import Formula
from ..reductions.base import Rate, Rows
from ..reductions.expectation import LOG_MEAN, MEAN
from . import memory
from .base import Estimator, Proposal, weighted
from .ledger import Record
from .perturbation import Perturbation
from .protocols import Host
from .side_pass import SidePass
from .tracking import Reading, Tracking, is_chain, joint_of, slope_of

# A fixed beta has stalled when this many batches, looked at this many steps apart, were starved.
STARVED_LOOKS, LOOK_EVERY = 8, 8


class Average(Estimator):
    """``y ← (1 − b) y + b g_B(x)``, for each reduction."""

    extrapolated = False

    def __init__(
        self,
        objective: CompositionalObjective,
        host: Host,
        slot: int,
        perturbation: float | None = None,
    ) -> None:
        super().__init__(objective, host, slot)
        self.state.update(mass=0.0, memory={})
        self.side = SidePass(objective, host)
        # A subclass may have changed the formula, so a closed form is never inherited.
        self.closed_form = "closed_form" in vars(type(objective))
        self.starved = device.Streak()
        self.perturbation = None
        if perturbation is not None:
            self.perturbation = Perturbation(perturbation, self.side, host)
            self.state["seed"] = (torch.initial_seed() + slot) % 2**63

    @property
    def beta(self) -> device.Number:
        return memory.beta(self.state["memory"])

    def run(self, call: Call) -> tuple[Tensor, Any]:
        if not isinstance(self.objective, Formula):
            return super().run(call)
        # Its reductions come in the midst of the model, which torch.compile should still see.
        _, (E, _) = self.prepare(call)
        return self._close(E, self.objective._reduce(E, call)), call

    def forget(self) -> None:
        super().forget()
        self.state.update(mass=0.0, memory={})
        self.state.pop("weight", None)

    def _rate(self) -> Rate:
        beta, mass, extrapolated = self.host._beta(), self.state["mass"], self.extrapolated
        if beta is None:  # Its first step has β = 1, so it needs no normalising.
            step = self.state["memory"].get("steps", 0) + 1
            return Rate(self.beta, self.beta, mass, extrapolated, step)
        return Rate(beta, beta / ((1 - beta) * mass + beta), mass, extrapolated)

    def _prepare(self, call: Call, record: Record) -> Any:
        record.rate = self._rate()
        E = Tracking(self.state["levels"], record, self.ranks, self.objective.shared_samples)
        self._read_second_point(call, E)
        if self.perturbation is None:
            return E, None
        return E, self.perturbation.measure(call, self.state["seed"], self.state["steps"])

    def _read_second_point(self, call: Call, E: Tracking) -> None:
        pass

    def _track(self, call: Call, drawn: Sample, prepared: Any, record: Record) -> Tensor:
        E, differences = prepared
        if self.closed_form and differences is None and not self._weighs(drawn, record):
            return self._in_closed_form(E, drawn)
        sample = drawn if differences is None else differences.attach(drawn)
        return self._finish(E, self.objective._reduce(E, sample), sample.context is not None)

    def _weighs(self, sample: Sample, record: Record) -> bool:
        """Whether this batch, or an earlier one, had weights or was empty."""
        states = [*self.state["levels"], *(r.levels[0].entries for r in record.follows)]
        empty = not sample.values.shape[0]
        return empty or sample.weights is not None or any("mass" in state for state in states)

    def _in_closed_form(self, E: Tracking, sample: Sample) -> Tensor:
        """The same result as the formula's, with one node in the graph where that has a dozen."""
        losses, values, reduction = (
            sample.losses,
            sample.values.detach(),
            LOG_MEAN if sample.log else MEAN,
        )
        assert losses is not None
        reading = E.read(0, reduction, [reduction.part(Rows(values)), *E.others])
        E.record.levels.append(reading)
        E.record.may_hide_nan = reduction.may_hide_nan(Rows(values), unseen=E.pooling)
        value, weights = self.objective.closed_form(reading.entries["y"], values)  # type: ignore[operator]
        if reading.rank_weight is not None:
            weights = weights * reading.rank_weight
        if (dtype := device.at_least_float32(losses.dtype)) != losses.dtype:
            losses = losses.to(dtype)
        result = losses.dot(weights.to(dtype=dtype))
        result.data = torch.as_tensor(value, dtype=values.dtype, device=result.device).to(dtype)
        return result

    @torch.compiler.disable
    def _close(self, E: Tracking, value: Tensor) -> Tensor:
        return self.recorded(self._finish(E, value, uses_batch=True), E.record)

    def _finish(self, E: Tracking, value: Tensor, uses_batch: bool) -> Tensor:
        E.finish(uses_batch)
        if value.grad_fn in E.handed:  # The record's hook must run before this node's own.
            value = value.clone()
        if not (E.record.differs_by_rank and E.record.levels):
            return value
        return weighted(value, E.record.levels[-1].rank_weight)

    def _propose(self, records: list[Record]) -> Proposal:
        # The forward pass fixed β, so a scheduler that has stepped since can't change this y.
        rate, readings = records[-1].rate, records[-1].levels
        states = self.state["levels"] + [{} for _ in readings[len(self.state["levels"]) :]]
        if not is_chain(records):
            readings = [self._joined(records, k, state) for k, state in enumerate(states)]
        changes = list(zip(states, readings, strict=True))
        pasts = {k: states[k].get("slope", {}) for record in records for k in record.slopes}
        changes += [(past, slope_of(records, k, past)) for k, past in pasts.items()]
        checked = [t for _, r in changes for t in r.reduction.must_be_finite(r.joint, r.entries)]

        def commit(finite: device.Flag) -> None:
            for state, (reduction, _, _, entries, _) in changes:
                reduction.commit(state, entries, finite)
                state["kind"] = reduction.name
            for position, past in pasts.items():
                states[position]["slope"] = past
            self.state["levels"] = states
            self._advance(rate, readings)

        return Proposal(device.all_finite(checked), commit)

    def _joined(self, records: list[Record], position: int, state: dict[str, Any]) -> Reading:
        reduction, joint = records[-1].levels[position].reduction, joint_of(records, position)
        return Reading(reduction, joint, joint, reduction.follow(state, joint, records[-1].rate))

    def _advance(self, rate: Rate, readings: list[Reading]) -> None:
        if rate.step is not None:
            self.state["mass"] = 1.0
            signals = [reading.reduction.signal(reading.joint[0]) for reading in readings]
            of_tails = [reading.reduction.of_tail for reading in readings]
            return memory.observe(self.state["memory"], signals, of_tails)
        self._advance_weights(float(rate.beta))
        if self.state["steps"] % LOOK_EVERY == 0:
            flags = [r.reduction.is_starved(r.joint[0], r.entries) for r in readings]
            if self.starved.extend(sum(flags) > 0) >= STARVED_LOOKS:
                self.warn_once(
                    f"{type(self.objective).__name__} has had almost no gradient for many steps: "
                    "at this fixed beta, y stays far above losses that have fallen. Use "
                    "beta='auto', or a larger beta."
                )

    def _advance_weights(self, beta: float) -> None:
        self.state["mass"] = (1 - beta) * self.state["mass"] + beta
