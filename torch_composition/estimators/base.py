"""The life cycle that all estimators share: track, record, propose, commit."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import device, gradients
from .._core.autograd import with_value
from .._core.isolation import is_sharded, local
from .._core.sample import Call
from ..objectives.base import CompositionalObjective, answer_dtype
from ..reductions.base import Statistic
from .bypass import LOOK_EVERY, Bypass
from .ledger import Ledger, Record
from .protocols import Host

# Statistics start afresh once a setting has moved by this share. A log-mean of 50 is then one nat
# off, and annealing a temperature tenfold restarts about a hundred times.
SETTING_TOLERANCE = 0.02


class Proposal(NamedTuple):
    """The state change that a step would make. Nothing has changed until ``commit`` is called."""

    checked: list[Tensor]  # The step counts only if these are finite.
    commit: Callable[[device.Accept], None]
    before_update: Callable[[], None] | None = None
    settings: list[float] | None = None


class Estimator:
    """Subclasses give ``_track`` and ``_propose``. ``state`` is what a checkpoint keeps."""

    # What this estimator keeps in `optimizer.state[p]`.
    point_name: str | None = None
    # Whether `_prepare` must come before the model. If not, torch.compile needs no break there.
    looks_ahead = True
    # Whether it may differentiate a sample's values in its losses.
    needs_loss_slopes = True

    def __init__(self, objective: CompositionalObjective, host: Host, slot: int) -> None:
        self.objective = objective
        self.host = host
        self.ranks = host._ranks
        self.ledger, self.bypass = Ledger(host._all_params, self.ranks), Bypass()
        self.state: dict[str, Any] = {"steps": 0, "levels": []}
        self.point_key = f"{self.point_name}_{slot}" if slot else f"{self.point_name}"
        self.said: set[str] = set()

    def run(self, call: Call) -> tuple[Tensor, Any]:
        """The one way through a training call."""
        begun = self._begin_uncompiled(call) if self.looks_ahead else None
        drawn = self._draw_main(call)
        if not isinstance(drawn, Call):
            return self._follow(call, drawn, begun), drawn
        # A formula has yet to run its model, which torch.compile should see.
        record, prepared = begun or self._begin_uncompiled(call)
        value = self._track(call, drawn, prepared, record)
        return self._end_uncompiled(value, drawn, prepared, record), drawn

    @torch.compiler.disable
    def _follow(self, call: Call, drawn: Any, begun: Any) -> Tensor:
        record, prepared = begun or self._begin(call)
        return self._end(self._track(call, drawn, prepared, record), drawn, prepared, record)

    def _begin(self, call: Call) -> tuple[Record, Any]:
        """Make any pass that must come before the main one, which repeats its random draws."""
        device.refuse_graph_capture()
        self.host._follow_parameters()
        record = self.ledger.new_record()
        self._voice_doubts()
        has_moved = self.objective.statistics_depend_on and self._has_moved(record)
        if self._is_bypassed() or has_moved:
            self.forget()
            record.follows = ()
        return record, self._prepare(call, record)

    def _end(self, value: Tensor, drawn: Any, prepared: Any, record: Record) -> Tensor:
        # A node of its own: `loss += ...` on a view would bypass the hook.
        record.value, value = value.detach(), value.to(answer_dtype(value, drawn), copy=True)
        if record.levels:
            self.ledger.watch(value, record)
        return value

    _begin_uncompiled = torch.compiler.disable(_begin)

    @torch.compiler.disable
    def _end_uncompiled(self, *args: Any) -> Tensor:
        return self._end(*args)  # Looked up at the call, as subclasses extend it.

    @torch.compiler.disable
    def note_untracked(self, value: Tensor) -> None:
        self.ledger.watch(value, self.ledger.untracked)

    def propose(self) -> Proposal | None:
        """Work out, from the recorded batches, what this step would commit."""
        records, standing = self.ledger.due()
        self._voice_doubts()
        if not records:
            if self.ledger.has_untracked:
                self.warn_once(
                    f"{type(self.objective).__name__} is in eval mode, so this step used its "
                    "biased minibatch gradient. model.eval() reaches an objective that is a "
                    "submodule: call .train() on the objective afterwards."
                )
            return None
        values = [record.value for record in records if record.value is not None]
        if any(record.may_hide_nan for record in records):
            values.append(gradients.norm(self.host._trainable()).to(values[0].device))
        if self.ranks.size > 1 and (records[0].differs_by_rank or self._is_sharded()):
            # All ranks must agree on whether to skip the step.
            values = [self.ranks.average(torch.stack([v.to(values[0]) for v in values]))]
        checked, commit, before_update, _ = self._propose(records)
        return Proposal(checked + standing + values, commit, before_update, records[0].settings)

    def commit(self, proposal: Proposal, accept: device.Accept) -> None:
        proposal.commit(accept)
        self.state["steps"] += 1
        self.ledger.interrupted = 0
        self.bypass.reset()
        if proposal.settings is not None:
            self.state.setdefault("settings", proposal.settings)

    def forget(self) -> None:
        """Drop all that was learnt of the statistics."""
        self.state["levels"] = []
        self.state.pop("settings", None)
        self.ledger.clear()

    def restore(self, state: dict[str, Any]) -> None:
        self.state = state

    def move_to(self, like: Tensor) -> None:
        """The parameters have gone to another device or precision."""
        self.state = device.fitted(self.state, like)

    def before_update(self, committing: bool) -> Callable[[], None] | None:
        """Called with the parameters where the gradient was taken. Its result is called after."""

    @property
    def statistics(self) -> list[Statistic]:
        return self.state["levels"]

    @property
    def estimate(self) -> Any:
        if not self.statistics or not all("y" in level for level in self.statistics):
            return None
        return self.objective.summarize_statistics(self.statistics)

    @property
    def beta(self) -> float | None:
        """The automatic rate of the next step, if this estimator has one."""
        return None

    @property
    def remembered(self) -> float | None:
        """Under the automatic rule or ``memory=``, how many batches the next estimate is worth."""
        return None

    def warn_once(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            warnings.warn(message, stacklevel=2)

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

    def _prepare(self, call: Call, record: Record) -> Any:
        return None

    def _draw_main(self, call: Call) -> Any:
        return self.objective._draw(call)

    def _track(self, call: Call, drawn: Any, prepared: Any, record: Record) -> Tensor:
        raise NotImplementedError

    def _propose(self, records: list[Record]) -> Proposal:
        raise NotImplementedError

    def _voice_doubts(self) -> None:
        while self.ledger.doubts:
            self.warn_once(self.ledger.doubts.pop())

    def _is_bypassed(self) -> bool:
        if self.ledger.interrupted < LOOK_EVERY:
            return False
        self.ledger.interrupted = 0
        if bypassed := self.bypass.look(self.host._all_params()):
            self.warn_once(
                f"{type(self.objective).__name__}'s batches no longer reach a step of its "
                "optimizer, so nothing is tracked, and it returns the biased minibatch value. Wrap "
                "the optimizer that now takes the steps in tc.Tracked, with no zero_grad between "
                "backward and step, or call .eval() on the objective."
            )
        return bypassed

    def _has_moved(self, record: Record) -> bool:
        """Note the objective's settings, and whether the statistics were taken at others."""
        now = record.settings = self._settings()
        before = self.state.get("settings", record.follows[0].settings if record.follows else None)
        if before is None or before == now:
            return False
        pairs = zip(before, now, strict=False)
        return any(abs(new - old) > SETTING_TOLERANCE * abs(old) for old, new in pairs)

    def _settings(self) -> list[float]:
        return [
            float(getattr(self.objective, name)) for name in self.objective.statistics_depend_on
        ]

    def _note_settings(self) -> None:
        """The statistics have just been measured in full."""
        if self.objective.statistics_depend_on:
            self.state["settings"] = self._settings()

    def _is_sharded(self) -> bool:
        return any(is_sharded(p) for p in self.host._trainable())


def is_chain(records: list[Record] | tuple[Record, ...]) -> bool:
    """Whether the last record took in all the others, as it does in plain accumulation."""
    return records[-1].follows == tuple(records[:-1])


def weighted(value: Tensor, weight: Any) -> Tensor:
    """``value``, with its gradient scaled by this rank's share of the samples."""
    return value if weight is None else with_value((value * weight).to(value.dtype), value.detach())


def refuse(method: str, problem: str, remedy: str = "Use SCGD or Tracked.") -> ValueError:
    return ValueError(f"{method} can't take {problem}. {remedy}")


def require_whole_parameters(method: str, params: list[Tensor]) -> None:
    if any(is_sharded(p) for p in params):
        raise refuse(
            method,
            "sharded (FSDP) params, as it needs derivatives beyond the one backward pass",
            "Use DDP, or SCGD, ASCPG or Tracked.",
        )
