"""The running average of SCGD, and its two variants that use a second point."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import device
from .._core.autograd import with_value
from .._core.means import batch_mean, carrier, merge, mix
from .._core.sample import Call, GroupSample, LossSample, Sample
from .base import Estimator, Proposal, Record, refuse, store, weighted
from .keyed import KeyedMeans
from .perturbation import Perturbation
from .protocols import Composition, Host
from .rules import GroupMeans, Mean, Rates, State
from .side_pass import SidePass, refuse_criterion


class Average(Estimator):
    """``y ← (1 − b) y + b g_B(x)``, for each level."""

    extrapolated = False

    def __init__(
        self, objective: Composition, host: Host, slot: int, perturbation: float | None = None
    ) -> None:
        super().__init__(objective, host, slot)
        self.state["mass"] = 0.0
        self.side = SidePass(objective, host)
        self.prepares = perturbation is not None or self.point_name is not None
        self.perturbation = None
        if perturbation is not None:
            self.perturbation = Perturbation(perturbation, self.side, host)
            self.state["seed"] = (torch.initial_seed() + slot) % 2**63

    def _rates(self) -> Rates:
        beta = self.host._beta()
        return Rates(beta, beta / ((1 - beta) * self.state["mass"] + beta), self.extrapolated)

    def _prepare(self, call: Call) -> Any:
        other = self._second_sample(call)
        if self.perturbation is None:
            return other, None
        return other, self.perturbation.measure(call, self.state["seed"], self.state["steps"])

    def _second_sample(self, call: Call) -> Sample | None:
        return None

    def _track(self, call: Call, sample: Sample, prepared: Any, record: Record) -> Tensor:
        objective, (other, differences) = self.objective, prepared or (None, None)
        if differences is not None:
            sample = differences.attach(sample)
        elif objective._has_closed_form and isinstance(sample, LossSample):
            return self._track_in_closed_form(sample, other, record)
        rates, states = self._rates(), self.state["levels"]
        if objective._reads_estimate:
            sample = objective._given(sample, states[0].get("y"), self.ranks.join)
            other = other and objective._given(other, states[0].get("y"), self.ranks.join)
        for level, state in enumerate(states):
            reading, y = self._follow(sample, other, state, rates)
            record.levels.append((reading, rates))
            last = level == len(states) - 1
            if sample.keys is None and y.requires_grad and (not last or sample.context is not None):
                averaged = objective._shared_samples and not last
                if averaged or reading.rank_weight is not None:
                    y.register_hook(partial(self._pass_slope, record, level, averaged))
            if not last:
                other = other and self._second_stage(level + 1, y.detach(), other)
                sample = objective._stage(level + 1, y, sample.context)
        if reading.rank_weight is not None:
            record.differs_by_rank = sample.context is not None or sample.keys is not None
        return weighted(objective._value(y, sample.context), reading.rank_weight)

    def _follow(
        self, sample: Sample, other: Sample | None, state: State, rates: Rates
    ) -> tuple[Mean | KeyedMeans, Tensor]:
        if sample.keys is not None and self.objective.num_keys is not None:
            return KeyedMeans.follow(sample, self.objective.num_keys, state, rates, self.ranks)
        rule = GroupMeans if isinstance(sample, GroupSample) else Mean
        values, log = sample.values, sample.log
        here = batch_mean(values.detach() if log else values, log)
        reading = rule.read(here.detach(), values.shape[0], other, log, state, rates, self.ranks)
        y = reading.entries["y"]
        return reading, with_value(carrier(values, y, log) if log else here, y)

    def _track_in_closed_form(
        self, sample: LossSample, other: Sample | None, record: Record
    ) -> Tensor:
        """The same result as ``_track``, with one node in the graph where that has a dozen."""
        features, rates, losses = sample.values.detach(), self._rates(), sample.losses
        here, state = batch_mean(features, sample.log), self.state["levels"][0]
        reading = Mean.read(here, features.shape[0], other, sample.log, state, rates, self.ranks)
        record.levels.append((reading, rates))
        value, weights = self.objective._closed_form(reading.entries["y"], features)
        if reading.rank_weight is not None:
            weights *= reading.rank_weight
        if (dtype := device.at_least_float32(losses.dtype)) != losses.dtype:
            losses = losses.to(dtype)
        result = losses.dot(weights.to(dtype=dtype))
        result.data.fill_(value)
        return result

    def _second_stage(self, level: int, y: Tensor, other: Sample) -> Sample:
        if not self.extrapolated:
            y = device.or_else(self.state["levels"][level - 1].get("y"), y)
        with torch.no_grad(), self.side.at(self.points()):
            return self.objective._stage(level, y, other.context)

    def _pass_slope(self, record: Record, level: int, averaged: bool, cotangent: Tensor) -> Tensor:
        """Average a slope that depends on the batch over the ranks, and perhaps over steps."""
        reading, rates = record.levels[level]
        cotangent = self.ranks.average(cotangent)
        if averaged and record.scale is not None:
            own = torch.where(record.scale == 0, 0, cotangent / record.scale)
            record.slopes[level] = own
            cotangent = self._averaged_slope(level, own, rates) * record.scale
        if reading.rank_weight is None:
            return cotangent
        return cotangent * reading.rank_weight.to(cotangent.dtype)

    def _averaged_slope(self, level: int, own: Tensor, rates: Rates) -> Tensor:
        old = device.or_else(self.state["levels"][level].get("slope"), own)
        return mix(old, own, rates.weight, log=False)

    def _propose(self, records: list[Record]) -> Proposal:
        # The forward pass fixed β, so a scheduler that has stepped since can't change this y.
        rates, states = records[-1].levels[0][1], self.state["levels"]
        readings, slopes, checked = [], {}, []
        for level, state in enumerate(states):
            parts = [record.levels[level][0] for record in records]
            reading = parts[0] if len(parts) == 1 else parts[0].joined(parts, state, rates)
            readings.append(reading)
            checked += reading.must_be_finite()
            if records[0].slopes and all(level in record.slopes for record in records):
                own = merge([r.slopes[level] for r in records], [p.count for p in parts], log=False)
                slopes[level] = self._averaged_slope(level, own, rates)

        def commit(finite: device.Flag) -> None:
            for reading, state in zip(readings, states, strict=True):
                reading.commit(state, finite)
            for level, slope in slopes.items():
                store(states[level], {"slope": slope}, finite)
            self._advance_weights(rates.beta)

        return Proposal(device.all_finite([*checked, *slopes.values()]), commit)

    def _advance_weights(self, beta: float) -> None:
        self.state["mass"] = (1 - beta) * self.state["mass"] + beta


class _TwoPoint(Average):
    method: str

    def __init__(
        self, objective: Composition, host: Host, slot: int, perturbation: float | None = None
    ) -> None:
        if not objective._runs_model:
            raise refuse_criterion(self.method)
        if objective.num_keys is not None:
            raise refuse(
                self.method,
                "a keyed objective: each key was last seen at other parameters, so no one second "
                "point serves them all",
                "Use SCGD, or Tracked with estimator='average'.",
            )
        super().__init__(objective, host, slot, perturbation)

    def _second_sample(self, call: Call) -> Sample | None:
        self.side.require_rerun(self.method, call)
        self.side.watch(call)
        if not self.state["steps"]:
            return None
        with torch.no_grad(), self.side.at(self.points()):
            return self.objective._draw(call, tracked=True)


class Extrapolated(_TwoPoint):
    """``y ← (1 − b) y + b g_B(z)``, and after the step ``z ← x + (x⁺ − x) / b⁺``."""

    method = "ASCGD, ASCPG or estimator='extrapolated'"
    point_name = "z"
    extrapolated = True

    def _rates(self) -> Rates:
        return Rates(self.host._beta(), self.state.get("weight", 1.0), self.extrapolated)

    def _advance_weights(self, beta: float) -> None:
        # z is built for the next sample's weight, so that weight is fixed now.
        mass = (1 - beta) * (self.state["mass"] or beta) + beta
        self.state.update(mass=mass, weight=min(1.0, beta / mass))

    def before_update(self, committing: bool) -> None:
        if committing:
            self.hold_parameters()
        else:
            self._start = {p: p.clone() for p in self.points()}

    def after_update(self, committed: bool) -> None:
        reach = 1 / self.state.get("weight", 1.0)
        if committed:
            if points := self.points():
                ends = [p if p.dtype == z.dtype else p.to(z.dtype) for p, z in points.items()]
                torch._foreach_lerp_(list(points.values()), ends, reach)
            return
        # y has not moved, so z must make up for this move as well as for the last one.
        for p, start in vars(self).pop("_start").items():
            self.host.state[p][self.point_key].add_(p - start, alpha=reach)
        if not self.state["steps"]:
            self.hold_parameters()


class Corrected(_TwoPoint):
    """``y ← (1 − b)(y + g_B(x) − g_B(x_previous)) + b g_B(x)``."""

    method = "estimator='corrected'"
    point_name = "previous"

    def before_update(self, committing: bool) -> None:
        if committing or not self.state["steps"]:
            self.hold_parameters()
