"""The running averages of SCGD, over any reductions."""

from typing import Any

import torch
from torch import Tensor

from ..._core import device
from ..._core.sample import Call, Sample
from ...objectives.base import CompositionalObjective
from ...reductions.base import Rate, Rows
from ...reductions.expectation import LOG_MEAN, MEAN
from ..base import Estimator, Proposal
from ..ledger import Record
from ..protocols import Host
from ..side_pass import SidePass
from . import memory
from .perturbation import Perturbation
from .tracking import Reading, Tracking, reading_of, slope_of

# A fixed beta has stalled when this many batches, looked at this many steps apart, were starved.
STARVED_LOOKS, LOOK_EVERY = 8, 8


class Average(Estimator):
    """``y ← (1 − b) y + b g_B(x)``, for each reduction."""

    extrapolated = needs_loss_slopes = False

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
        self.looks_ahead = perturbation is not None or self.point_name is not None
        if perturbation is not None:
            self.perturbation = Perturbation(perturbation, self.side, host)
            self.state["seed"] = (torch.initial_seed() + slot) % 2**63

    @property
    def beta(self) -> device.Number:
        return memory.beta(self.state["memory"])

    @torch.compiler.disable
    def open(self, call: Call) -> Tracking:
        """The ``E`` for an objective whose reductions come in the midst of its model."""
        _, (E, _) = self.prepare(call)
        return E

    @torch.compiler.disable
    def close(self, E: Tracking, value: Tensor) -> Tensor:
        return self.recorded(E.finish(value, uses_batch=True), E.record)

    def forget(self) -> None:
        super().forget()
        self.state.update(mass=0.0, memory={})
        self.state.pop("weight", None)

    def _rate(self) -> Rate:
        beta, mass, extrapolated = self.host._beta(), self.state["mass"], self.extrapolated
        if beta is None:  # Its first step has β = 1, so it needs no normalising.
            automatic, step = self.beta, self.state["memory"].get("steps", 0) + 1
            return Rate(automatic, automatic, mass, extrapolated, step)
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
        if differences is not None:
            drawn = differences.attach(drawn)
        elif self.closed_form and drawn.weights is None and drawn.values.shape[0]:
            return self._in_closed_form(E, drawn)
        return E.finish(self.objective._reduce(E, drawn), uses_batch=drawn.context is not None)

    def _in_closed_form(self, E: Tracking, sample: Sample) -> Tensor:
        """The same result as the formula's, with one node in the graph where that has a dozen."""
        losses, rows = sample.losses, Rows(sample.values.detach())
        assert losses is not None
        reduction = LOG_MEAN if sample.log else MEAN
        reading = E.read(0, reduction, [reduction.part(rows), *E.others])
        E.record.levels.append(reading)
        E.record.may_hide_nan = reduction.may_hide_nan(rows, unseen=E.pooling)
        value, slopes = self.objective.closed_form(reading.entries["y"], rows.values)  # type: ignore[operator]
        slopes = reduction.per_unit_weight(slopes, reading.entries)
        if reading.rank_weight is not None:
            slopes = slopes * reading.rank_weight
        if (dtype := device.at_least_float32(losses.dtype)) != losses.dtype:
            losses = losses.to(dtype)
        result = losses.dot(slopes.to(dtype=dtype))
        result.data.copy_(value)
        return result

    def _propose(self, records: list[Record]) -> Proposal:
        # The forward pass fixed β, so a scheduler that has stepped since can't change this y.
        rate, states = records[-1].rate, self.state["levels"]
        states = states + [{} for _ in records[-1].levels[len(states) :]]
        readings = [reading_of(records, k, state) for k, state in enumerate(states)]
        changes = list(zip(states, readings, strict=True))
        pasts = {k: states[k].get("slope", {}) for record in records for k in record.slopes}
        for position, past in pasts.items():
            changes.append((past, slope_of(records, position, past)))
        checked = [t for _, r in changes for t in r.reduction.must_be_finite(r.joint, r.entries)]

        def commit(finite: device.Flag) -> None:
            for state, reading in changes:
                reading.reduction.commit(state, reading.entries, finite)
                state["kind"] = reading.reduction.name
            for position, past in pasts.items():
                states[position]["slope"] = past
            self.state["levels"] = states
            self._advance(rate, readings)

        return Proposal(device.all_finite(checked), commit)

    def _advance(self, rate: Rate, readings: list[Reading]) -> None:
        if rate.step is not None:
            self.state["mass"] = 1.0
            signals = [reading.signal for reading in readings]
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
