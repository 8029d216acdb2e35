"""C-SAGA's estimator: a table of each sample's last value and Jacobian."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import checks, device
from ..._core.autograd import directional_derivative, flat_gradient, graph
from ..._core.isolation import isolated
from ..._core.means import Count, batch_mean, merge, surrogate, without_masked
from ..._core.sample import Call, Sample
from ...objectives.base import CompositionalObjective
from ..base import Proposal, refuse, weighted
from ..ledger import Record
from ..protocols import Host
from .per_sample import PerSampleGradients, differentiated
from .reduced import VarianceReduced, relative, weighted_back
from .table import Rows, Table

FEW_COLUMNS = 2  # Up to here, a backward pass for each costs less than a Jacobian-vector product.


class Candidate(NamedTuple):
    y: Tensor
    means: list[Tensor]  # g_B(x), then what the table recalled, if there is a table.
    total: Count
    log: bool
    weighted: bool
    batch: tuple[Tensor, Rows]
    terms: tuple[Tensor, Rows] | None


class Saga(VarianceReduced):
    method = "CSAGA"

    def __init__(
        self,
        objective: CompositionalObjective,
        host: Host,
        slot: int,
        num_samples: int,
        max_bytes: int,
    ) -> None:
        super().__init__(objective, host, slot, exact=False)
        self.terms: Any = objective if hasattr(objective, "term_slopes") else None
        self.num_samples, self.max_bytes = num_samples, max_bytes
        self.gradients = PerSampleGradients(self.side, self._draw)
        self._check_size(components=1, gradients=1)

    def initialize(self, batches: Iterable[Any]) -> None:
        tables: dict[str, Any] = {"layout": self.layout()}
        start = 0
        for call in self.objective._calls(batches, self.host._trainable()[0].device):
            self.side.watch(call)
            with torch.enable_grad(), isolated(self.objective):
                sample = self._draw(self.side.spares.of(call))
                self.means.require_plain_graph(sample.values, start)
                if in_order := call.sample_index is None:
                    call = call._replace(sample_index=torch.arange(len(sample.values)) + start)
                start += len(sample.values)
                self._check_size_of(sample)
                batch = self._batch(
                    call, sample, self.gradients.ahead(call, self.host._trainable())
                )
                self._write(tables, "samples", *batch, sample.log)
        table = Table(tables["samples"], sample.log)
        if not in_order:
            table.share(self.ranks)
        if not device.wait_finite(table.state["sums"]):
            raise ValueError("batches gave a NaN or infinite value. Remove that sample.")
        if (filled := int(table.state["count"])) != self.num_samples:
            raise ValueError(
                f"batches hold {filled} samples, but num_samples={self.num_samples}. "
                "Pass the whole data set."
            )
        if self.terms is not None:
            y = table.mean.log() + table.state["shift"] if sample.log else table.mean
            y = y.view(sample.values.shape[1:]).to(device.at_least_float32(sample.values.dtype))
            every = torch.arange(self.terms.num_terms, device=y.device)
            self._write(tables, "terms", every, self._term_rows(y, every), False)
        self.state["tables"] = tables
        self._note_settings()

    def forget(self) -> None:
        super().forget()
        self.state.pop("tables", None)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if "tables" in state:
            wide = state["tables"]["samples"]["rows"]["gradients"].dtype == torch.float64
            if wide != any(p.dtype == torch.float64 for p in self.host._all_params()):
                self.forget()  # As after a cast in the run.

    def _prepare(self, call: Call, record: Record) -> Any:
        if call.sample_index is None:
            raise ValueError(
                "index is missing: CSAGA must know which samples a batch holds. Call the objective "
                "with index=, or wrap the data set in tc.IndexedDataset."
            )
        if not self.gradients.mappable:
            return None
        self.side.watch(call)
        if self._table("samples", log=False) is None:
            with torch.no_grad(), self.side.at({}):
                self._check_size_of(self._draw(self.side.spares.of(call)))
        # The main pass comes last, so that it is the one whose outputs the user's function keeps.
        return self.gradients.ahead(call, self.host._trainable())

    def _track(self, call: Call, drawn: Sample, prepared: Any, record: Record) -> Tensor:
        sample = self._lower(drawn)
        values, log, has_weights = (
            weighted_back(sample, call),
            sample.log,
            sample.weights is not None,
        )
        self.means.require_plain_graph(values, self.state["steps"])
        here = batch_mean(values.detach(), log)
        self._check_shape(here, record)
        batch = self._batch(call, sample, prepared)
        table, means = self._table("samples", log), [here]
        if table is not None:
            checks.same_shape(here.flatten(), table.state["sums"][0])
            recalled = table.recall(batch[0], call.importance)
            means += [recalled.values, recalled.known]
        pooled = self.ranks.pool(means, len(values), [log, False, False][: len(means)])
        earlier = [each.levels[0] for each in record.follows]
        y = self._joined(
            [*(r.means for r in earlier), list(pooled.means)],
            [*(r.total for r in earlier), pooled.total],
            log,
        )
        value, outer_slope = self._outer(y, sample)
        terms = None
        if sample.context is not None and self.terms is not None:
            terms = sample.context, self._term_rows(y, sample.context)
            outer_slope = outer_slope + self._term_offset(sample.context, outer_slope)
        outer_slope = self._shared(outer_slope, sample, pooled, record)
        correction = None
        if table is not None and recalled.jacobian_offset is not None:
            factor = outer_slope.flatten().to(recalled.values.dtype)
            if log:
                factor = relative(factor, table.state["shift"], y.flatten())
            correction = factor @ recalled.jacobian_offset
        record.may_hide_nan = has_weights or log
        record.levels.append(
            Candidate(y, list(pooled.means), pooled.total, log, has_weights, batch, terms)
        )
        value = self._direct(value, outer_slope, surrogate(values, y, log), correction)
        return weighted(value, pooled.weight)

    def _joined(self, means: list[list[Tensor]], counts: list[Count], log: bool) -> Tensor:
        columns = enumerate(zip(*means, strict=False))
        return self._estimate([merge(c, counts, log and i == 0) for i, c in columns], log)

    def _estimate(self, means: list[Tensor], log: bool) -> Tensor:
        table = self._table("samples", log)
        if table is None or len(means) == 1:
            return means[0]
        here, stored, known = means
        reference = table.mean * known
        if log:
            reference, stored = (
                t.clamp(min=0).log() + table.state["shift"] for t in (reference, stored)
            )
        return self._controlled(reference.view_as(here), here, stored.view_as(here), log)

    def _propose(self, records: list[Record]) -> Proposal:
        candidates: list[Candidate] = [record.levels[0] for record in records]
        y, log = candidates[0].y, candidates[0].log
        if len(candidates) > 1 or records[0].follows:
            y = self._joined([r.means for r in candidates], [r.total for r in candidates], log)
        writes = {"samples": (*self._join([candidate.batch for candidate in candidates]), log)}
        if terms := [candidate.terms for candidate in candidates if candidate.terms is not None]:
            writes["terms"] = (*self._join(terms), False)
        checked = [t for _, rows, is_log in writes.values() for t in _checked(rows, is_log)]

        def commit(accept: device.Accept) -> None:
            if self._table("samples", log) is None:
                self.state["tables"] = {"layout": self.layout()}
            for name, write in writes.items():
                self._write(self.state["tables"], name, *write, accept)
            self._store(y, candidates[0].weighted, log, accept)

        return Proposal([y, *checked], commit)

    def _table(self, name: str, log: bool) -> Table | None:
        """A table starts afresh when the trainable parameters change."""
        tables = self.state.get("tables", {})
        return (
            Table(tables[name], log)
            if name in tables and tables["layout"] == self.layout()
            else None
        )

    def _write(
        self,
        tables: dict[str, Any],
        name: str,
        index: Tensor,
        rows: Rows,
        log: bool,
        accept: device.Accept = None,
    ) -> None:
        table = Table(tables.setdefault(name, {}), log)
        if not table.state:
            table.allocate(rows, self.num_samples if name == "samples" else self.terms.num_terms)
        table.replace(index, rows, accept)

    def _batch(self, call: Call, sample: Sample, mapped: Any) -> tuple[Tensor, Rows]:
        values, size = sample.values.detach(), len(sample.values)
        index = checks.indices(
            "index", call.sample_index, rows=size, limit=self.num_samples, limit_name="num_samples"
        )
        if self._table("samples", sample.log) is None:
            self._check_size_of(sample)
        wide = device.widest_float(values)
        gradients = self.gradients(mapped, sample, self.host._trainable())
        if sample.weights is not None and not sample.weights.requires_grad:
            gradients = without_masked(gradients, sample.weights)
        rows = {
            "values": values.reshape(size, -1).to(wide, copy=True),
            "gradients": gradients.to(device.at_least_float32(gradients.dtype)),
        }
        if (losses := sample.losses) is not None:
            _require_descent(sample.values, losses)
            rows["slopes"] = _slopes(sample.values.reshape(size, -1), losses).to(wide)
        return index.to(values.device, copy=True), rows

    def _term_rows(self, y: Tensor, term_index: Tensor) -> Rows:
        slopes = self.terms.term_slopes(y, term_index).detach()
        return {"values": slopes.reshape(len(term_index), -1).to(device.widest_float(y))}

    def _term_offset(self, term_index: Tensor, like: Tensor) -> Tensor | float:
        """``W −`` the batch mean of the stored slopes."""
        table = self._table("terms", log=False)
        if table is None:
            return 0.0
        recalled = table.recall(term_index)
        return (table.mean * recalled.known - recalled.values).view_as(like).to(like.dtype)

    def _join(self, batches: list[tuple[Tensor, Rows]]) -> tuple[Tensor, Rows]:
        """The rows of all micro-batches and all ranks: every rank keeps the whole table."""
        columns = zip(*([index, *rows.values()] for index, rows in batches), strict=True)
        own = [each[0] if len(each) == 1 else torch.cat(each) for each in columns]
        (index, *rows), _ = self.ranks.join(own)
        return index, dict(zip(batches[0][1], rows, strict=True))

    def _check_size_of(self, sample: Sample) -> None:
        self._check_size(sample.values.shape[1:].numel(), differentiated(sample).shape[1:].numel())

    def _check_size(self, components: int, gradients: int) -> None:
        params = self.host._trainable()
        size = sum(p.numel() for p in params)
        itemsize = max((device.at_least_float32(p.dtype).itemsize for p in params), default=0)
        # Beside its gradients, a row has a float64 value and slope a component, and a flag.
        needed = self.num_samples * (gradients * size * itemsize + 16 * components + 8)
        if needed > self.max_bytes:
            raise ValueError(
                f"CSAGA's table needs {needed:,} bytes or more ({self.num_samples:,} samples × "
                f"{gradients} × {size:,} parameters), above max_table_bytes={self.max_bytes:,}. "
                "Raise max_table_bytes, or use VRSCPG (the same linear convergence, with no "
                "table), ASCPG or SCGD."
            )


def _slopes(values: Tensor, losses: Tensor) -> Tensor:
    """Each row's derivative in its own loss."""
    if values.shape[1] > FEW_COLUMNS:
        with suppress(RuntimeError):  # Compiled code has no second derivative.
            return directional_derivative(values, [losses], [torch.ones_like(losses)])
    basis = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    return torch.stack(
        [flat_gradient(values, [losses], e.expand_as(values), True) for e in basis], 1
    )


def _require_descent(values: Tensor, losses: Tensor) -> None:
    node = losses.grad_fn
    if values is not losses and node and (node is values.grad_fn or node not in graph([values])):
        raise refuse(
            "CSAGA",
            "a Sample whose values are not computed from its losses, in autograd's eyes",
            "Compile the model and not the objective, or leave losses= out.",
        )


def _checked(rows: Rows, log: bool) -> list[Tensor]:
    # The logarithm of zero is a sound value.
    return [row.clamp(min=0) if log and name == "values" else row for name, row in rows.items()]
