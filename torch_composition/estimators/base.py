"""The life cycle that all estimators share: track, record, propose, commit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import device
from .._core.autograd import with_value
from .._core.isolation import is_sharded, local
from .._core.sample import Call, Sample
from .protocols import Composition, Host


@dataclass(eq=False)
class Record:
    """What one forward pass saw. Its backward pass hands it to the estimator."""

    levels: list[Any] = field(default_factory=list)
    slopes: dict[int, Tensor] = field(default_factory=dict)
    value: Tensor | None = None
    scale: Tensor | None = None  # What backward was seeded with: a loss scale, a term's weight.
    differs_by_rank: bool = False


class Proposal(NamedTuple):
    """The state change that a step would make. Nothing has changed until ``commit`` is called."""

    finite: device.Flag
    commit: Callable[[device.Flag], None]


class Estimator:
    """Subclasses give ``_track`` and ``_propose``. ``state`` is what a checkpoint keeps."""

    # What this estimator keeps in `optimizer.state[p]`.
    point_name: str | None = None
    prepares = True

    def __init__(self, objective: Composition, host: Host, slot: int) -> None:
        self.objective = objective
        self.host = host
        self.ranks = host._ranks
        self.records: list[Record] = []
        self.state: dict[str, Any] = {"steps": 0, "levels": [{} for _ in range(objective._levels)]}
        self.point_key = f"{self.point_name}_{slot}" if slot else f"{self.point_name}"

    @torch.compiler.disable
    def prepare(self, call: Call) -> Any:
        return self._prepare(call)

    @torch.compiler.disable
    def track(self, call: Call, sample: Sample, prepared: Any) -> Tensor:
        record = Record()
        value = self._track(call, sample, prepared, record)
        if value._is_view():  # `loss += ...` on a view would bypass its node, and so the hook.
            value = value.clone()
        record.value = value.detach()

        node, output = value.grad_fn, value.output_nr

        def on_backward(scales: tuple[Tensor, ...]) -> None:
            record.scale = scales[output]
            self.records.append(record)

        if node is not None:
            node.register_prehook(on_backward)
        return value

    def propose(self) -> Proposal | None:
        """Work out, from the recorded batches, what this step would commit."""
        records = self.records
        if not records:
            return None
        values = [record.value for record in records if record.value is not None]
        if records[0].differs_by_rank:
            # All ranks must agree on whether to skip the step.
            values = [self.ranks.average(torch.stack(values))]
        proposal = self._propose(records)
        return Proposal(device.both(proposal.finite, device.all_finite(values)), proposal.commit)

    def commit(self, proposal: Proposal, finite: device.Flag) -> None:
        proposal.commit(finite)
        self.state["steps"] += 1

    def before_update(self, committing: bool) -> None:
        """Called with the parameters where the gradient was taken."""

    def after_update(self, committed: bool) -> None:
        """Called with the new parameters."""

    @property
    def estimate(self) -> Tensor | tuple[Tensor, ...] | None:
        if not self.state["steps"]:
            return None
        levels = [level["y"] for level in self.state["levels"]]
        return levels[0] if len(levels) == 1 else tuple(levels)

    def points(self, key: str | None = None) -> dict[Tensor, Tensor]:
        """This estimator's second point, or another, for the parameters that have one."""
        state, key = self.host.state, key or self.point_key
        return {p: state[p][key] for p in self.host._trainable() if key in state.get(p, ())}

    def hold_parameters(self) -> None:
        """Make the second point a copy of the parameters."""
        state, key = self.host.state, self.point_key
        targets, sources = [], []
        for p in self.host._all_params():
            if not p.requires_grad:
                state.get(p, {}).pop(key, None)
            elif key in (entry := state[p]):
                targets.append(local(entry[key]))
                sources.append(local(p))
            else:
                entry[key] = p.to(device.at_least_float32(p.dtype), copy=True)
        if targets:
            torch._foreach_copy_(targets, sources)

    def layout(self) -> list[int]:
        """Which parameters a flat gradient covers."""
        return [i for i, p in enumerate(self.host._all_params()) if p.requires_grad]

    def _prepare(self, call: Call) -> Any:
        return None

    def _track(self, call: Call, sample: Sample, prepared: Any, record: Record) -> Tensor:
        raise NotImplementedError

    def _propose(self, records: list[Record]) -> Proposal:
        raise NotImplementedError


def weighted(value: Tensor, weight: Tensor | None) -> Tensor:
    """``value``, with its gradient scaled by this rank's share of the samples."""
    return value if weight is None else with_value(value * weight.to(value.dtype), value.detach())


def store(state: dict[str, Any], entries: dict[str, Tensor], finite: device.Flag) -> None:
    for name, new in entries.items():
        state[name] = device.keep(finite, new, state.get(name))


def refuse(method: str, problem: str, remedy: str = "Use SCGD or Tracked.") -> ValueError:
    return ValueError(f"{method} can't take {problem}. {remedy}")


def require_plain_means(method: str, objective: Composition) -> None:
    """Refuse the objectives whose ``y`` is more than the mean of a fixed function."""
    if objective.num_keys is not None:
        raise refuse(method, "a keyed objective: it keeps one mean, not one for each key")
    if objective._reads_estimate:
        raise refuse(
            method, f"{type(objective).__name__}, whose threshold moves what is being averaged"
        )


def require_whole_parameters(method: str, params: list[Tensor]) -> None:
    if any(is_sharded(p) for p in params):
        raise refuse(
            method,
            "sharded (FSDP) params, as it needs derivatives beyond the one backward pass",
            "Use DDP, or SCGD, ASCPG or Tracked.",
        )
