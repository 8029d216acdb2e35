"""VRSC-PG's estimator: exact means at one snapshot point, and the batch at both points."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks, device
from .._core.autograd import flat_gradient, row_gradients
from .._core.batches import calls
from .._core.isolation import isolated
from .._core.means import Count, RunningMean, batch_mean, carrier, merge
from .._core.sample import Call, Sample
from .base import Proposal, Record, store, weighted
from .protocols import Composition, Host
from .reduced import VarianceReduced, relative
from .side_pass import refuse_criterion


class Reading(NamedTuple):
    y: Tensor
    means: list[Tensor]  # g_B at the parameters, then at the snapshot if there is one.
    total: Count
    log: bool


class Snapshot(VarianceReduced):
    method = "VRSCPG"
    point_name = "snapshot"

    def __init__(
        self,
        objective: Composition,
        host: Host,
        slot: int,
        batches: Iterable[Any],
        every: int | None,
    ) -> None:
        if not objective._runs_model:
            raise refuse_criterion(self.method)
        super().__init__(objective, host, slot)
        self.batches, self.every = batches, every

    @torch.no_grad()
    def initialize(self) -> None:
        snapshot = self._measure()
        if snapshot is None:
            raise ValueError("batches gave a NaN or infinite value. Remove that sample.")
        self._adopt(snapshot)

    def before_update(self, committing: bool) -> None:
        if (snapshot := vars(self).pop("_renewed", None)) is not None and committing:
            self._adopt(snapshot)
        elif "snapshot" not in self.state:
            self.hold_parameters()

    def _adopt(self, snapshot: dict[str, Any]) -> None:
        self.state["snapshot"] = snapshot
        self.hold_parameters()

    def _current(self) -> dict[str, Any] | None:
        """A snapshot lapses when the trainable parameters change."""
        snapshot = self.state.get("snapshot")
        return snapshot if snapshot is not None and snapshot["layout"] == self.layout() else None

    def _prepare(self, call: Call) -> Sample | None:
        self.side.require_rerun(self.method, call)
        self.side.watch(call)
        if self._current() is None:
            return None
        with self.side.at(self.points()):
            return self.objective._draw(call, tracked=True)

    def _track(self, call: Call, sample: Sample, prepared: Any, record: Record) -> Tensor:
        log, snapshot = sample.log, self._current()
        means = [batch_mean(s.values.detach(), log) for s in (sample, prepared) if s is not None]
        self._check_shape(means[0])
        pooled = self.ranks.pool(means, len(sample.values), [log] * len(means))
        y = self._estimate(list(pooled.means), log)
        value, outer_slope = self._outer(y, sample)
        outer_slope = self._shared(outer_slope, sample, pooled, record)
        correction = None
        if snapshot is not None:
            # The graph refers to the parameters themselves, so they must hold the snapshot again.
            with self.side.at(self.points()):
                carried = carrier(prepared.values, y, log)
                stored = flat_gradient(carried, self.host._trainable(), outer_slope)
            factor = relative(outer_slope, snapshot["mean"], y) if log else outer_slope
            change = (factor - snapshot["slope"]).flatten().to(snapshot["jacobian"].dtype)
            correction = snapshot["gradient"] - stored + (change @ snapshot["jacobian"])
        record.levels.append(Reading(y, list(pooled.means), pooled.total, log))
        value = self._direct(value, outer_slope, carrier(sample.values, y, log), correction)
        return weighted(value, pooled.weight)

    def _estimate(self, means: list[Tensor], log: bool) -> Tensor:
        if len(means) == 1:
            return means[0]
        checks.same_shape(means[0], self.state["snapshot"]["mean"])
        return self._controlled(self.state["snapshot"]["mean"], means[0], means[1], log)

    def _propose(self, records: list[Record]) -> Proposal:
        readings: list[Reading] = [record.levels[0] for record in records]
        counts, log = [reading.total for reading in readings], readings[0].log
        columns = zip(*(reading.means for reading in readings), strict=False)
        y = self._estimate([merge(column, counts, log) for column in columns], log)
        finite, snapshot = device.all_finite([y]), self._current()
        period = None
        if snapshot is not None:
            period = (
                self.every or snapshot.get("period") or math.ceil(snapshot["size"] / sum(counts))
            )
        # Measured now, before anything has changed, in case the user's batches raise.
        if finite is not False and (snapshot is None or snapshot["age"] + 1 >= (period or 0)):
            self._renewed = self._measure()
            if self._renewed is None:
                warnings.warn(
                    "VRSCPG could not renew its snapshot: batches gave a NaN or infinite value. "
                    "Remove that sample.",
                    stacklevel=2,
                )

        def commit(finite: device.Flag) -> None:
            store(self.state["levels"][0], {"y": y}, finite)
            if snapshot is not None:
                snapshot.update(age=snapshot["age"] + 1, period=period)

        return Proposal(finite, commit)

    def _measure(self) -> dict[str, Any] | None:
        """Y and Z at the parameters, over all of ``batches``. None if they are not finite."""
        params = self.host._trainable()
        with isolated():
            mean, size, last = self._mean(params[0].device)
        pooled = self.ranks.pool([mean], size, [last.log])
        mean, size = (
            pooled.means[0].to(device.at_least_float32(last.values.dtype)),
            int(pooled.total),
        )
        with torch.enable_grad(), isolated():
            # Z's rows can be huge and nearly cancel, as for a variance about a large mean. So the
            # gradient at the snapshot gets a row of its own, and Z only carries changes of slope.
            outer_slope = self.ranks.average(self._outer(mean, last)[1])
            basis = torch.eye(mean.numel(), dtype=mean.dtype, device=mean.device)
            cotangents = torch.cat([outer_slope.view(1, -1), basis])
            rows = cotangents.new_zeros(len(cotangents), sum(p.numel() for p in params))
            for call in calls(self.batches, params[0].device):
                sample = self.objective._draw(call, tracked=True)
                carried = carrier(sample.values, mean, sample.log).flatten()
                rows.add_(
                    row_gradients(carried, params, cotangents), alpha=len(sample.values) / size
                )
        rows = self.ranks.sum(rows)
        if not device.all_finite([mean, rows]):
            return None
        return {
            "mean": mean,
            "slope": outer_slope,
            "gradient": rows[0],
            "jacobian": rows[1:],
            "size": size,
            "age": 0,
            "layout": self.layout(),
        }

    def _mean(self, where: torch.device) -> tuple[Tensor, int, Sample]:
        running = RunningMean()
        for call in calls(self.batches, where):
            sample = self.objective._draw(call, tracked=True)
            running.add(sample.values, sample.log)
        return running.mean, running.count, sample
