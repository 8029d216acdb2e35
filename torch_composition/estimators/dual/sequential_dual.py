"""The estimator of SSD and NSSD: update each level's dual variables in turn, innermost first.

Every factor of a product must come from other samples than the rest, and than those that chose
the point where it is taken. So the batch is dealt into folds. The argument of a level that lies
above ``d`` chain-rule links uses ``d + 1`` folds of its own, and so does the gradient.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import checks, device
from ..._core.autograd import directional_derivative, slope, with_value
from ..._core.means import Count, batch_mean, divided, merge, per_row
from ..._core.sample import Call, Sample
from ...objectives.base import CompositionalObjective
from ...reductions.base import Statistic, kept, store
from ..base import Estimator, Proposal, is_chain, refuse, require_whole_parameters, weighted
from ..ledger import Record
from ..plain_means import PlainMeans
from ..protocols import Host
from ..side_pass import SidePass, refuse_criterion
from .links import LayerLink, MultiplierLink, SmoothLink

# One short batch ends an epoch, and does no harm. This many in a row are the rule.
SHORT_BATCHES = 3

Link = SmoothLink | MultiplierLink


class Candidate(NamedTuple):
    argument: Tensor
    total: Count
    rank_weight: Tensor | None
    mean_weight: Tensor | None
    entries: dict[str, Tensor]  # These take in the earlier micro-batches too.


class SequentialDual(Estimator):
    """Reads ``x``, ``last_query`` and ``last_move`` from the optimizer's per-parameter state."""

    def __init__(
        self,
        objective: CompositionalObjective,
        host: Host,
        slot: int,
        method: str,
        smooth: Sequence[int],
        dual_lr: float | None,
        estimate_lr: float | None,
    ) -> None:
        self.means, chain = PlainMeans(objective, method), objective._chain()
        require_whole_parameters(method, host._trainable())
        super().__init__(objective, host, slot)
        self.method, self.side = method, SidePass(objective, host)
        self.links: list[Link] = [
            LayerLink(chain.layers[level], dual_lr)
            if level in chain.layers
            else SmoothLink()
            if level in smooth
            else MultiplierLink(dual_lr, estimate_lr)
            for level in range(chain.levels)
        ]
        self.state["levels"] = [{} for _ in self.links]
        self.short_batches = 0
        self.extrapolates = any(link.by_chain_rule for link in self.links)
        if self.extrapolates and not objective.runs_model:
            raise refuse_criterion(method)
        self.depths = [0, *accumulate(int(link.by_chain_rule) for link in self.links[:-1])]
        self.first_gradient_fold = _folds_below(self.depths[-1] + 1)
        self.folds = self.first_gradient_fold + self.depths[-1] + 1

    @property
    def estimate(self) -> Any:
        found = tuple(level.get("y") for level in self.state["levels"])
        return None if found[0] is None else found[0] if len(found) == 1 else found

    def forget(self) -> None:
        super().forget()
        # The averages weigh a batch by 2 / steps, and would hold on to the next one.
        self.state.update(steps=0, levels=[{} for _ in self.links])

    def _prepare(
        self, call: Call, record: Record
    ) -> tuple[list[Tensor] | None, list[Candidate] | None]:
        if not self.extrapolates:
            return None, None
        self.side.require_rerun(self.method, call)
        self.side.watch(call)
        step = self.state["steps"] + 1
        if not self.state["levels"][0]:
            return None, None
        with self.side.at(self.points("last_query"), eager=True):
            sample = self.means.draw(self.side.spares.of(call))
            if not len(sample.values):
                return None, None
            self.means.require_plain_graph(sample.values, step - 1)
            moves, states = self.points("last_move"), self.state["levels"]
            momenta = [
                (step - 1) / step * self._linearize(sample, states, level, moves, momentum=True)[0]
                for level in range(len(self.links))
            ]
        offsets = {p: x - p.detach() for p, x in self.points("x").items()}
        if not offsets:
            return momenta, None
        with self.side.at({}, eager=True):
            return momenta, self._read(
                self.means.draw(self.side.spares.of(call)), offsets, momenta, record
            )

    def _track(self, call: Call, drawn: Sample, prepared: Any, record: Record) -> Tensor:
        if not len(drawn.values):
            return self.means.skip_empty(drawn, self.ranks.size)
        sample, (momenta, candidates) = self.means.lower(drawn), prepared
        if self.extrapolates:
            self.means.require_plain_graph(sample.values, self.state["steps"])
        self.short_batches = (self.short_batches + 1) * (len(sample.values) < self.folds)
        if self.short_batches >= SHORT_BATCHES:
            self.warn_once(
                f"{self.method} deals each batch into {self.folds} independent folds. These "
                "batches have fewer rows, which biases the result. Use a batch size of "
                f"{self.folds} or more."
            )
        record.may_hide_nan = sample.weights is not None
        candidates = record.levels = candidates or self._read(sample, {}, momenta, record)
        chain, free, dual = self.objective._chain(), [], None
        for level, (link, candidate) in enumerate(zip(self.links, candidates, strict=True)):
            mean, _ = self._fold_mean(sample, self.first_gradient_fold + self.depths[level], level)
            if link.by_chain_rule:
                y = with_value(mean, candidate.entries["y"])
                if candidate.rank_weight is not None and y.requires_grad:
                    y.register_hook(partial(self._share_slope, candidate.rank_weight))
            else:
                y = candidate.entries["y"].detach().requires_grad_()
                free.append((level, y, mean))
            dual = candidate.entries.get("dual")
            if level < len(candidates) - 1:
                sample = chain.stage(level + 1, y, sample, dual)
        value = chain.value(y, sample.context, dual)
        total = weighted(value, candidates[-1].rank_weight)
        if dual is not None:
            value = chain.value(y.detach(), sample.context)
        for level, v, mean in reversed(free):
            candidate = candidates[level]
            record.slopes[level] = self.ranks.average(slope(total, v))
            candidate.entries.update(self._settled(level, [*record.follows, record]))
            total = total + weighted(
                (candidate.entries["multiplier"] * mean).sum(), candidate.rank_weight
            )
        record.differs_by_rank = (
            candidates[-1].rank_weight is not None and sample.context is not None
        )
        return with_value(total, value.detach())

    def _share_slope(self, rank_weight: Tensor, cotangent: Tensor) -> Tensor:
        return self.ranks.average(cotangent) * rank_weight.to(cotangent.dtype)

    def _read(
        self,
        sample: Sample,
        offsets: dict[Tensor, Tensor],
        momenta: list[Tensor] | None,
        record: Record,
    ) -> list[Candidate]:
        """Each level's argument, and the candidate variables of its link."""
        candidates: list[Candidate] = []
        for level, (link, state) in enumerate(zip(self.links, self.state["levels"], strict=True)):
            argument, size = self._linearize(
                sample, [r.entries for r in candidates], level, offsets
            )
            checks.same_shape(argument, state.get("y"))
            if momenta is not None and link.by_chain_rule:
                argument = argument + momenta[level]
            if level == 0:
                # A NaN in the gradient's fold must skip the step too, on every rank.
                argument = argument + 0 * batch_mean(sample.values.detach(), log=False)
            (argument,), total, weight = self.ranks.pool([argument], size, [False])
            mean_weight = None
            if sample.weights is not None and level == 0:
                mean_weight = self._mean_weight(sample.weights)
            own = Candidate(argument, total, weight, mean_weight, {})
            # Earlier micro-batches hold other samples, so the factors stay independent.
            earlier = [each.levels[level] for each in record.follows]
            own.entries.update(self._advanced(level, [*earlier, own]))
            candidates.append(own)
        return candidates

    def _advanced(self, level: int, batches: list[Candidate]) -> dict[str, Tensor]:
        state, step = self.state["levels"][level], self.state["steps"] + 1
        entries = self.links[level].advance(state, _argument(batches), step)
        if weights := [p.mean_weight for p in batches if p.mean_weight is not None]:
            counts = [p.total for p in batches if p.mean_weight is not None]
            entries["mean_weight"] = merge(weights, counts, log=False)
        return entries

    def _settled(self, level: int, records: list[Record]) -> dict[str, Tensor]:
        link, batches = self.links[level], [record.levels[level] for record in records]
        if not isinstance(link, MultiplierLink):
            return {}
        slopes = merge([r.slopes[level] for r in records], [p.total for p in batches], log=False)
        state, step = self.state["levels"][level], self.state["steps"] + 1
        return link.settle(state, _argument(batches), slopes, step)

    def _linearize(
        self,
        sample: Sample,
        below: Sequence[Statistic],
        target: int,
        tangents: dict[Tensor, Tensor],
        momentum: bool = False,
    ) -> tuple[Tensor, int]:
        """A level's mean, with all below it linearised; as ``momentum``, only its derivative."""
        first_fold = _folds_below(self.depths[target])
        for level, link in enumerate(self.links[: target + 1]):
            mean, size = self._fold_mean(sample, first_fold + self.depths[level], level)
            if level == target or link.by_chain_rule:
                change = directional_derivative(mean, list(tangents), list(tangents.values()))
                linear = change if momentum else mean.detach() + change
            if level == target:
                break
            y = kept(below[level], "y", mean.detach())
            if link.by_chain_rule:
                linear = self.ranks.pool([linear], size, [False]).means[0]
                y = y.detach().requires_grad_()
                tangents = {**tangents, y: linear if momentum else linear - y.detach()}
            sample = self.objective._chain().stage(level + 1, y, sample, below[level].get("dual"))
        return linear, size

    def _fold_mean(self, sample: Sample, fold: int, level: int) -> tuple[Tensor, int]:
        values = sample.values
        if sample.log:
            raise refuse(
                self.method,
                "Sample(log=True): a logarithm is concave, and it needs convex layers",
                "Use SCGD or Tracked, or set jointly_convex on an objective like EntropicRisk.",
            )
        if sample.weights is not None:
            values = self._centred(values, sample.weights, self.state["levels"][level])
        # Rotating the folds keeps a fixed order of rows from always favouring the same ones. A
        # batch with too few rows, such as an epoch's last, lends each to several folds.
        folds = min(self.folds, len(values))
        values = values[(fold + self.state["steps"]) % folds :: folds]
        return batch_mean(values, log=False), len(values)

    def _centred(self, values: Tensor, weights: Tensor, state: Statistic) -> Tensor:
        """Rows whose mean is ``y`` just when the weighted mean is, for any mean weight."""
        weights = per_row(weights, values)
        means = [(values * weights).detach().mean(0), weights.detach().mean()]
        (total, own), _, _ = self.ranks.pool(means, len(values), [False, False])
        # The floor matters only early on, when the batches so far may have had little weight.
        typical = self._past_weight(own).maximum(own / (self.state["steps"] + 1))
        centre = kept(state, "y", divided(total, own))
        return centre + divided(weights, typical) * (values - centre)

    def _mean_weight(self, weights: Tensor) -> Tensor:
        (own,), _, _ = self.ranks.pool([weights.detach().mean()], len(weights), [False])
        return torch.lerp(self._past_weight(own), own, 1 / (self.state["steps"] + 1))

    def _past_weight(self, own: Tensor) -> Tensor:
        """Any steps before the first weighted one had weights of 1."""
        state = self.state["levels"][0]
        return kept(state, "mean_weight", torch.ones_like(own) if "y" in state else own)

    def _propose(self, records: list[Record]) -> Proposal:
        states, changes = self.state["levels"], [r.entries for r in records[-1].levels]
        if not is_chain(records):
            changes = [
                self._advanced(level, [record.levels[level] for record in records])
                | self._settled(level, records)
                for level in range(len(states))
            ]

        def commit(accept: device.Accept) -> None:
            for state, entries in zip(states, changes, strict=True):
                store(state, entries, accept)

        return Proposal([t for entries in changes for t in entries.values()], commit)


def _argument(batches: list[Candidate]) -> Tensor:
    for each in batches[1:]:
        checks.same_shape(each.argument, batches[0].argument)
    return merge([each.argument for each in batches], [each.total for each in batches], log=False)


def _folds_below(depth: int) -> int:
    return depth * (depth + 1) // 2
