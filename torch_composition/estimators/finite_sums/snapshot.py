"""VRSC-PG's estimator: exact means at one snapshot point, and the batch at both points."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import checks, device
from ..._core.autograd import flat_gradient
from ..._core.isolation import isolated
from ..._core.means import Count, batch_mean, merge, surrogate
from ..._core.sample import Call, Sample
from ...objectives import exact
from ...objectives.base import CompositionalObjective
from ...reductions.base import Statistic
from ..base import Proposal, weighted
from ..ledger import Record
from ..protocols import Host
from ..side_pass import refuse_criterion
from .reduced import VarianceReduced, relative, weighted_back
from .running_jacobian import RunningJacobian


class Candidate(NamedTuple):
    y: Tensor
    means: list[Tensor]  # g_B at the parameters, then at the snapshot if there is one.
    total: Count
    log: bool
    weighted: bool


class Snapshot(VarianceReduced):
    method = "VRSCPG"
    point_name = "snapshot"

    def __init__(
        self,
        objective: CompositionalObjective,
        host: Host,
        slot: int,
        batches: Iterable[Any],
        every: int | None,
        early: Sequence[int] = (),
    ) -> None:
        if not objective.runs_model:
            raise refuse_criterion(self.method)
        super().__init__(objective, host, slot, exact=True)
        self.batches, self.every = batches, every
        if early:
            self.state["early"] = list(early)  # Those still to come.

    @torch.no_grad()
    def initialize(self) -> None:
        snapshot = self._measure()
        if snapshot is None:
            raise ValueError("batches gave a NaN or infinite value. Remove that sample.")
        self._adopt(snapshot)
        self._note_settings()

    def before_update(self, committing: bool) -> None:
        if "snapshot" not in self.state:
            self.hold_parameters()

    def forget(self) -> None:
        super().forget()
        self.state.pop("snapshot", None)

    def _adopt(self, snapshot: dict[str, Any]) -> None:
        self.state["snapshot"] = snapshot
        if early := self.state.pop("early", [])[1:]:
            self.state["early"] = early
        self.hold_parameters()

    def _current(self) -> dict[str, Any] | None:
        """A snapshot lapses when the trainable parameters change."""
        snapshot = self.state.get("snapshot")
        return snapshot if snapshot is not None and snapshot["layout"] == self.layout() else None

    def _prepare(self, call: Call, record: Record) -> Sample | None:
        self.side.require_rerun(self.method, call)
        self.side.watch(call)
        if (snapshot := self._current()) is None:
            return None
        with self.side.at(self.points()):
            return self._draw(self.side.spares.of(call), snapshot.get("statistics"))

    def _track(self, call: Call, drawn: Sample, prepared: Any, record: Record) -> Tensor:
        if not len(drawn.values):
            return self.means.skip_empty(drawn, self.ranks.size)
        snapshot = self._current()
        statistics = self._statistics([drawn]) if snapshot is None else snapshot.get("statistics")
        sample = self._lower(drawn, statistics)
        log, has_weights = sample.log, sample.weights is not None
        self.means.require_plain_graph(sample.values, self.state["steps"])
        values = [weighted_back(s, call) for s in (sample, prepared) if s is not None]
        means = [batch_mean(each.detach(), log) for each in values]
        self._check_shape(means[0], record)
        pooled = self.ranks.pool(means, len(sample.values), [log] * len(means))
        candidate = Candidate(means[0], list(pooled.means), pooled.total, log, has_weights)
        y = self._joined([*(earlier.levels[0] for earlier in record.follows), candidate])
        value, outer_slope = self._outer(y, sample)
        outer_slope = self._shared(outer_slope, sample, pooled, record)
        correction = None
        if snapshot is not None:
            # The graph refers to the parameters themselves, so they must hold the snapshot again.
            with self.side.at(self.points()):
                moved = surrogate(values[1], y, log)
                stored = flat_gradient(moved, self.host._trainable(), outer_slope)
            factor = relative(outer_slope, snapshot["mean"], y) if log else outer_slope
            change = (factor - snapshot["slope"]).flatten().to(snapshot["jacobian"].dtype)
            correction = snapshot["gradient"] - stored + (change @ snapshot["jacobian"])
        record.may_hide_nan = has_weights or log
        record.levels.append(candidate._replace(y=y))
        value = self._direct(value, outer_slope, surrogate(values[0], y, log), correction)
        return weighted(value, pooled.weight)

    def _joined(self, candidates: list[Candidate]) -> Tensor:
        counts, log = [candidate.total for candidate in candidates], candidates[0].log
        columns = zip(*(candidate.means for candidate in candidates), strict=False)
        means = [merge(column, counts, log) for column in columns]
        if len(means) == 1:
            return means[0]
        checks.same_shape(means[0], self.state["snapshot"]["mean"])
        return self._controlled(self.state["snapshot"]["mean"], means[0], means[1], log)

    def _propose(self, records: list[Record]) -> Proposal:
        candidates: list[Candidate] = [record.levels[0] for record in records]
        y, counts = self._joined(candidates), [candidate.total for candidate in candidates]
        snapshot = self._current()
        period = renewed = None
        if snapshot is not None:
            period = (
                self.every or snapshot.get("period") or math.ceil(snapshot["size"] / sum(counts))
            )
        # Measured now, before anything has changed, in case the user's batches raise.
        if (snapshot is None or snapshot["age"] + 1 >= (period or 0)) and device.wait_finite([y]):
            renewed = self._measure()
            if renewed is None:
                warnings.warn(
                    "VRSCPG could not renew its snapshot: batches gave a NaN or infinite value. "
                    "Remove that sample.",
                    stacklevel=2,
                )

        def commit(accept: device.Accept) -> None:
            self._store(y, candidates[0].weighted, candidates[0].log, accept)
            if snapshot is not None:
                snapshot.update(age=snapshot["age"] + 1, period=period)

        return Proposal([y], commit, None if renewed is None else partial(self._adopt, renewed))

    def _measure(self) -> dict[str, Any] | None:
        """The next snapshot, at the parameters. None if it is not finite."""
        early = self.state.get("early")
        # An early one may hold masked samples alone, whose log-mean is not finite.
        return (self._measure_on(early[0]) if early else None) or self._measure_on(None)

    def _measure_on(self, limit: int | None) -> dict[str, Any] | None:
        """Y and Z over the first ``limit`` of ``batches``, or over all."""
        with isolated(self.objective):
            statistics = self._statistics(self._samples(limit))
        jacobian = RunningJacobian(self.host._trainable(), self._slope)
        with torch.enable_grad(), isolated(self.objective):
            for number, drawn in enumerate(self._samples(limit)):
                sample = self._lower(drawn, statistics)
                self.means.require_plain_graph(sample.values, number)
                jacobian.add(sample)
        pooled = self.ranks.pool([jacobian.running.mean], jacobian.running.count, [sample.log])
        dtype, size = device.at_least_float32(sample.values.dtype), int(pooled.total)
        mean = pooled.means[0].to(dtype)
        rows = self.ranks.sum(jacobian.share(mean, size))
        outer_slope = self.ranks.average(self._slope(mean, sample))
        # Z's rows may nearly cancel here. So this is kept, and Z only carries changes of slope.
        gradient = outer_slope.flatten().to(rows.dtype) @ rows
        if not device.wait_finite([mean, gradient, rows]):
            return None
        return {
            "mean": mean,
            "slope": outer_slope,
            "gradient": gradient.to(dtype),
            "jacobian": rows.to(dtype),
            "size": size,
            "age": 0,
            "layout": self.layout(),
            "statistics": statistics,
        }

    def _slope(self, mean: Tensor, sample: Sample) -> Tensor:
        with torch.enable_grad(), isolated(self.objective):
            return self._outer(mean.to(device.at_least_float32(sample.values.dtype)), sample)[1]

    def _samples(self, limit: int | None) -> Iterator[Sample]:
        """What the first ``limit`` batches give, of those that a mask has not emptied."""
        calls = self.objective._calls(self.batches, self.host._trainable()[0].device)
        found = 0
        for drawn in map(partial(self.side.spares.run, self.objective._draw), calls):
            if len(drawn.values):
                found += 1
                yield drawn
            if found == limit:
                return
        if not found:
            raise ValueError("batches gave no losses. Pass data that the mask leaves something of.")

    def _statistics(self, samples: Iterable[Sample]) -> list[Statistic] | None:
        """The exact ones over all ranks, if ``g`` depends on them."""
        if not self.means.needs_statistics:
            return None
        rows = [
            (
                s.values.detach(),
                s.values.new_ones(len(s.values)) if s.weights is None else s.weights.detach(),
            )
            for s in samples
        ]
        (values, weights), _ = self.ranks.join([torch.cat(c) for c in zip(*rows, strict=True)])
        with torch.no_grad():
            return exact.statistics_of(self.objective._reduce, Sample(values, weights=weights))
