"""The running averages of SCGD, over any reductions."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import device
from ..._core.sample import Call, Sample
from ...objectives import passes
from ...objectives.base import CompositionalObjective
from ...reductions.base import Rate
from ..base import Estimator, Proposal
from ..ledger import Record
from ..protocols import Host
from ..side_pass import SidePass
from . import memory, slopes
from .candidates import Candidate, Rates, candidates_of
from .perturbation import Perturbation
from .stall import StallWatch
from .tracking import Tracking

# A fixed beta has stalled when this many batches, looked at this many steps apart, were starved:
# so many nats below a log-mean that they got a thousandth of their plain gradient.
STARVED_LOOKS, LOOK_EVERY, STARVED = 8, 8, math.log(1000)
# Finding which reductions use earlier ones takes a walk over the model's whole graph.
INSPECT_EVERY = 64

CALLED_TWICE = (
    "A Formula was called more than once before one backward pass, so the calls were pooled as "
    "pieces of one batch. If they are different statistics, such as two layers', give each a "
    "Formula of its own. If they are one batch, join the pieces first, or call backward on each."
)
SCALED_TWICE = (
    "The micro-batches of a step were scaled differently, but a mean with weights or dim= already "
    "counts each by its total weight, so their shares count twice. Divide every micro-batch's loss "
    "by their number, and by nothing else."
)


class RunningAverage(Estimator):
    """``y ← (1 − b) y + b g_B(x)``, for each reduction."""

    extrapolated = corrects = needs_loss_slopes = False
    # The wandering reductions that others follow, and those of the others that use one.
    wandering: tuple[int, ...] = ()
    dependents: list[int] | None = None

    def __init__(
        self,
        objective: CompositionalObjective,
        host: Host,
        slot: int,
        perturbation: float | None = None,
        batches: int | None = None,
    ) -> None:
        """``batches`` fixes the memory, in place of the automatic rule or a checkpoint's."""
        super().__init__(objective, host, slot)
        self.batches = batches
        self.restore({**self.state, "normalizer": 0.0, "memory": {}})
        self.side = SidePass(objective, host)
        self.starved, self.courier = device.Streak(), memory.Courier()
        self.stall, self.uneven = StallWatch(), device.Streak()
        self.reused: dict[int, bool] | None = None
        self.perturbation = None
        self.looks_ahead = perturbation is not None or self.point_name is not None
        if perturbation is not None:
            self.perturbation = Perturbation(perturbation, self.side, host)
            self.state["seed"] = (torch.initial_seed() + slot) % 2**63

    @property
    def beta(self) -> float:
        return 1 / max(1.0, self.state["memory"].get("length", 1.0))

    @property
    def remembered(self) -> float | None:
        return 1 / memory.fair_weight(self.state["memory"]) if self.host._beta() is None else None

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state if self.batches is None else {**state, "batches": self.batches})

    def forget(self) -> None:
        super().forget()
        self.state.update(normalizer=0.0, memory={})
        self.state.pop("weight", None)

    def _rates(self) -> Rates:
        beta, before = self.host._beta(), self.state["normalizer"]
        if beta is not None:
            weight = self.state.get("weight") or beta / ((1 - beta) * before + beta)
            return Rates(rate := Rate(beta, weight, before, self.extrapolated), rate)
        # Its first step has β = 1, so it needs no normalising.
        beta, past = self.beta, self.state["memory"]
        step, fair = past.get("steps", 0) + 1, memory.fair_weight(past)
        calls, drifts = past.get("calls", 1), fair < 1 and "batches" not in self.state
        rate = used = Rate(beta, beta, before, self.extrapolated, step, None, drifts)
        if fair < 1:
            used = Rate(beta, fair, before, self.extrapolated, step, calls, drifts)
        return Rates(rate, used)

    def _prepare(self, call: Call, record: Record) -> Any:
        record.rate = self._rates()
        self.stall.look(self.objective, call, self.state["memory"])
        if self.wandering and self.dependents is None:
            self._find_dependents(call)
        reused = self.reused if self.state["steps"] % INSPECT_EVERY else None
        if reused is None:
            self.objective._inspect(call)
        E = Tracking(self.state["levels"], record, self.ranks, reused)
        self._read_second_point(call, E)
        if self.perturbation is None:
            return E, None
        return E, self.perturbation.measure(call, self.state["seed"], self.state["steps"])

    def _read_second_point(self, call: Call, E: Tracking) -> None:
        pass

    def _track(self, call: Call, drawn: Any, prepared: Any, record: Record) -> Tensor:
        E, differences = prepared
        drawn = drawn if differences is None else differences.attach(drawn)
        return self.objective._reduce(E, drawn)

    def _find_dependents(self, drawn: Any) -> None:
        found = passes.sources(self.objective._reduce, drawn) if self.wandering else {}
        self.dependents = [k for k, used in found.items() if not used.isdisjoint(self.wandering)]

    def _end(self, value: Tensor, drawn: Any, prepared: Any, record: Record) -> Tensor:
        E, uses_batch = prepared[0], not isinstance(drawn, Sample) or drawn.context is not None
        value = E.finish(value, uses_batch, self.objective.shared_samples)
        self.reused = E.reused
        if self.dependents is None and record.rate.state.step and "batches" not in self.state:
            # Under a rare mask, any mean holds a few samples' value for many steps.
            self.wandering = tuple(
                k
                for k, c in enumerate(record.levels[:-1])
                if c.reduction.wanders or record.is_weighted
            )
            # A formula runs the model, which must not run again between forward and backward.
            if not (self.wandering and isinstance(drawn, Call)):
                self._find_dependents(drawn)
        for message in E.doubts:
            self.warn_once(message)
        return super()._end(value, drawn, prepared, record)

    def _propose(self, records: list[Record]) -> Proposal:
        if len(records) > 1:
            self._check_micro_batches(records)
        # The forward pass fixed β, so a scheduler that has stepped since can't change this y.
        rate, states = records[-1].rate.state, self.state["levels"]
        states = states + [{} for _ in records[-1].levels[len(states) :]]
        candidates = candidates_of(records, states)
        checked, commit_slopes = slopes.proposed(records, states)
        for each in candidates:
            found = [each.entries[name] for name in each.reduction.checked]
            checked += [t.clamp(min=0) for t in found] if each.reduction.log else found

        def commit(accept: device.Accept) -> None:
            for state, each in zip(states, candidates, strict=True):
                each.reduction.commit(state, each.entries, accept)
                state["kind"] = each.reduction.name
            commit_slopes(accept)
            self.state["levels"] = states
            if rate.step is not None:
                self.state["memory"]["calls"] = len(records)
            (self._advance_fixed if rate.step is None else self._advance)(rate, candidates)

        return Proposal(checked, commit)

    def _check_micro_batches(self, records: list[Record]) -> None:
        if self.objective._doubts_repeats and any(record.shares_a_pass for record in records):
            self.warn_once(CALLED_TWICE)
        # Calls that share a pass may be terms of a sum, each with a coefficient of its own.
        apart = [record for record in records if record.is_weighted and not record.shares_a_pass]
        scales = [record.coefficient for record in apart if record.coefficient is not None]
        if len(scales) > 1 and self.uneven.extend(torch.stack(scales).diff().any()):
            self.warn_once(SCALED_TWICE)

    def _advance(self, rate: Rate, candidates: list[Candidate]) -> None:
        self.state["normalizer"] = 1.0
        memory.count_step(self.state["memory"], rate.beta)
        if "batches" in self.state:
            return memory.lengthen(self.state["memory"], self.state["batches"] / 2)
        signals = [each.reduction.watched(each.joint[0]) for each in candidates]
        of_tail = [each.reduction.of_tail for each in candidates]
        if self.dependents is not None:
            self.state["memory"]["dependents"] = self.dependents
        if self.corrects:
            signals += [each.reduction.watched(each.joint[-1]) for each in candidates]
        self.courier.observe(self.state["memory"], signals, of_tail)

    def _advance_fixed(self, rate: Rate, candidates: list[Candidate]) -> None:
        self.state["normalizer"] = (1 - rate.beta) * self.state["normalizer"] + rate.beta
        logs = [c for c in candidates if c.reduction.log and not c.reduction.num_keys]
        if logs and self.state["steps"] % LOOK_EVERY == 0:
            gaps = [(c.entries["y"] - c.joint[0].signal()).amin() > STARVED for c in logs]
            if (self.starved.extend(torch.stack(gaps).any()) or 0) >= STARVED_LOOKS:
                self.warn_once(
                    f"{type(self.objective).__name__} has had almost no gradient for many steps: "
                    "at this fixed beta, y stays far above losses that have fallen. Use "
                    "beta='auto', or a larger beta."
                )
