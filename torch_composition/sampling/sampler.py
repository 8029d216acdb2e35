"""Importance sampling for a risk."""

import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import Sampler

from .._core import checks, device, private
from .._core.batches import make_call
from .._core.ranks import Ranks
from .._core.sample import Call, Sample
from ..objectives.risk import Risk
from .epoch import Epoch
from .scoring import scored
from .stream import Match, Report, Stream

STOP = "To train without the sampler, call its detach()."
NOT_DRAWN = (
    "index is not a batch that the RiskSampler has drawn, or is one that the loop is done with. "
    "Give the risk the sampler's batches, and number the data set from 0 as it does. Under "
    f"DataLoader(in_order=False), pass each batch whole. {STOP}"
)
NOT_DUE = (
    "index is not RiskSampler's next batch. To skip or sort batches, or under "
    "DataLoader(in_order=False), keep index on the CPU."
)


class RiskSampler(Sampler[list[int]]):
    """Draws batches of indices, more often where the risk puts its weight.

    A sample's score is the risk's slope in its loss when it was last seen. Four draws in five
    follow the scores, and the rest are uniform. Pass each batch's ``index=`` to the risk, which
    weights the samples back, so the objective and its expected gradient stay the same. The first
    pass is an ordinary shuffled epoch, which scores every sample, unless ``score`` has done so.

    It serves as a DataLoader's ``batch_sampler``. Under ``torch.distributed`` each rank gets
    batches of its own. Its state travels in the ``state_dict()`` of the risk's optimizer.

    Args:
        risk: A ``Risk``: any built-in risk of per-sample losses, or your own. It follows the
            sampler that was built for it last, which takes over the scores of the one before.
        num_samples: The size of the data set. One pass draws this many samples over all ranks,
            rounded up to whole batches.
        batch_size: The size of every batch, on each rank.
        seed: Of the draws. It must be the same on every rank.
        process_group: The ranks that share the data, by default all.

    Example:
        >>> returns, weights = torch.randn(1000, 3), torch.ones(3, requires_grad=True)
        >>> risk = tc.CVaR(lambda batch: -batch @ weights.softmax(0))
        >>> optimizer = tc.SCGD([weights], risk, lr=0.01)
        >>> sampler = tc.RiskSampler(risk, num_samples=1000, batch_size=32)
        >>> sampler.score([returns])
        >>> for index in sampler:
        ...     optimizer.zero_grad()
        ...     risk(returns[index], index=index).backward()
        ...     optimizer.step()
    """

    _last_given: Any = None  # The object that the last training call had as its index.
    _warned = False

    def __init__(
        self,
        risk: Risk,
        num_samples: int,
        batch_size: int,
        *,
        seed: int = 0,
        process_group: Any = None,
    ) -> None:
        self._risk = private.uncompiled(risk)
        if not isinstance(self._risk, Risk):
            raise TypeError(
                f"risk must be a risk of per-sample losses, got {type(risk).__name__}. Pass a "
                "built-in one such as tc.CVaR, or write yours as a subclass of tc.Risk."
            )
        self.num_samples = checks.count("num_samples", num_samples)
        self.batch_size = checks.count("batch_size", batch_size)
        seed = checks.count("seed", seed, at_least=0)
        self._stream = Stream(self.num_samples, self.batch_size, seed)
        self._ranks = Ranks(process_group)
        self.batches_given = 0
        before: Any = self._risk._sampler
        saved = self._risk._sampler_state if before is None else before._save()
        if saved is not None and (before is None or before.num_samples == num_samples):
            self._check_state(saved)
            self._load(saved)
        vars(self._risk).update(_sampler=self, _sampler_state=None)

    def __len__(self) -> int:
        return self._stream.length(self._ranks.size)

    def __iter__(self) -> Iterator[list[int]]:
        """One pass. It starts with any batches that the last one drew and the loop left unused."""
        if not self._warned and _lightning_overfits():
            self._warned = True
            warnings.warn(
                "Trainer(overfit_batches=) needs the same batches in every epoch, but RiskSampler "
                "draws new ones. To overfit, use a plain DataLoader, and build no RiskSampler.",
                stacklevel=2,
            )
        return Epoch(self._stream, len(self), self._hand_out)

    def score(self, batches: Iterable[Any]) -> None:
        """Score every sample at the current parameters, by one pass without gradient.

        ``batches`` are as for ``evaluate``: the whole data set in index order. Batches of an
        ``IndexedDataset`` may come in any order, and may be split over the ranks.
        """
        host = getattr(self._risk._estimator, "host", None)
        place = None if host is None else host._all_params()[0].device
        scores, seen = scored(self._risk, batches, self.num_samples, place)
        if self._ranks.size > 1:
            total, holders = self._ranks.sum(torch.stack([scores, seen]).to(place)).cpu()
            scores, seen = total / holders, holders > 0
        if not seen.all():
            raise ValueError(
                f"batches hold {int(seen.sum())} samples, but num_samples={self.num_samples}. "
                "Pass the whole data set."
            )
        if not scores.isfinite().all():
            raise ValueError("batches gave a NaN or infinite value. Remove that sample.")
        self._stream.start_from(scores)

    def importance(self, index: Any) -> Tensor:
        """The weights of the current batch, for another loss on it: ``(weights * loss).mean()``."""
        call = make_call((), {}, index)
        return self._matched(call.sample_index).importance.clone()

    def detach(self) -> None:
        """Let the risk take ordinary batches again."""
        if self._risk._sampler is self:
            vars(self._risk)["_sampler"] = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy of a risk has no sampler, so a copy of both joins them again.
        attached = state.pop("_attached")
        vars(self).update(state)
        if attached and vars(self._risk).get("_sampler") is None:
            vars(self._risk)["_sampler"] = self

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_attached": self._risk._sampler is self}

    @property
    def _rank(self) -> int:
        return dist.get_rank(self._ranks.group) if self._ranks.size > 1 else 0

    def _hand_out(self, batch: int) -> list[int]:
        if self._risk._sampler is not self:
            raise RuntimeError(
                "This sampler was detached, or its risk has a newer one, so its batches would "
                "not be weighted back. Use the newest RiskSampler, or build another."
            )
        self.batches_given += 1
        return self._stream.hand_out(batch, self._rank, self._ranks.size).tolist()

    @torch.compiler.disable
    def _weigh(self, call: Call, training: bool) -> tuple[Call, Any]:
        """``call`` with its weights, and a receipt for ``_note``. Eval mode takes any batch."""
        given, match = call.sample_index, None
        if training:
            match = self._matched(given)
        elif given is not None:
            match = self._stream.find(_vector(given), self._rank, subsets=False)
        return (
            (call, None) if match is None else (call._replace(importance=match.importance), match)
        )

    def _matched(self, given: Any) -> Match:
        if given is None:
            raise ValueError(
                "index is missing: the risk has a RiskSampler, and must know which samples a batch "
                f"holds. Call it with index=, or wrap the data set in tc.IndexedDataset. {STOP}"
            )
        if isinstance(given, Tensor) and not device.on_host(given):
            return self._matched_on_device(given)
        if (match := self._stream.find(_vector(given), self._rank, subsets=True)) is None:
            raise ValueError(NOT_DRAWN)
        return match

    def _matched_on_device(self, given: Tensor) -> Match:
        """Searching would wait for the device, so this must be the next batch, or the last."""
        stream, index = self._stream, given.reshape(-1).clone()
        due, last = stream.due(len(index), self._rank), stream.last
        # The same tensor again may hold the same batch, or may have been refilled.
        may_repeat = due is None or given is self._last_given
        again = last if may_repeat and last is not None and len(last.index) == len(index) else None
        options = [match for match in (due, again) if match is not None]
        if not options:
            raise ValueError(NOT_DRAWN)
        send = partial(Tensor.to, device=index.device, non_blocking=True)
        same = torch.stack([(send(match.index) == index).all() for match in options])
        private.assert_on_device(same.any(), NOT_DUE)
        weights = torch.where(same[0], send(options[0].importance), send(options[-1].importance))
        advances = device.sent_to_host(same[0]) if len(options) == 2 else None
        return Match(index, weights, stream.used if due is None else due.used, advances)

    @torch.compiler.disable
    def _note(self, call: Call, match: Match | None, value: Tensor, sample: Sample) -> None:
        """Count the batch as used, and have its backward pass report the scores."""
        losses = sample.losses
        if match is None or losses is None or not value.requires_grad:
            return
        batch = self._stream.used // self.batch_size
        self._stream.use(match, self._rank)
        self._last_given = call.sample_index
        scales: list[Tensor] = []

        # It must not hold the call, which may hold the losses: that cycle would never be collected.
        def report(slopes: Tensor) -> None:
            # Some methods take derivatives of their own, in passes that don't start at the value.
            if scales and slopes is not None:
                self._report(batch, match, slopes.detach(), scales.pop().detach())

        if losses.requires_grad:
            value.register_hook(scales.append)
            losses.register_hook(report)

    def _report(self, batch: int, match: Match, slopes: Tensor, scale: Tensor) -> None:
        wide, size = device.widest_float(slopes), len(slopes)
        weights = match.importance.to(slopes.device, wide, non_blocking=True) * (scale / size)
        index = match.index.to(weights, non_blocking=True)
        rows = torch.stack([index, (slopes / weights).abs_()])
        if self._ranks.size > 1:
            *columns, real = self._ranks.gather([*rows, torch.ones_like(index)], self.batch_size)
            rows = torch.stack([columns[0], columns[1].masked_fill(real == 0, math.nan)])
        self._stream.reports.append(Report(batch, *device.sent_to_host(rows)))

    def _save(self) -> dict[str, Any]:
        return self._stream.state_dict()

    def _check_state(self, state: dict[str, Any]) -> None:
        if len(state["scores"]) != self.num_samples:
            raise ValueError(
                f"num_samples is {self.num_samples}, but the checkpoint's RiskSampler had "
                f"{len(state['scores'])}. Resume with the same data set."
            )

    def _load(self, state: dict[str, Any]) -> None:
        self._stream.load_state_dict(state)


def _lightning_overfits() -> bool:
    """Lightning tells a batch sampler nothing, so its Trainer is looked for among the callers."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_qualname != "Trainer.fit":
        frame = frame.f_back
    return frame is not None and bool(getattr(frame.f_locals.get("self"), "overfit_batches", 0))


def _vector(index: Any) -> Tensor:
    """A copy on the host, as the loop may refill its own."""
    limit = torch.iinfo(torch.long).max
    index = checks.indices("index", index, rows=None, limit=limit, limit_name="num_samples")
    return index.to("cpu", copy=True)
