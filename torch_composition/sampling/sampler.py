"""Importance sampling for a risk."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import Sampler

from .._core import checks, device
from .._core.batches import make_call
from .._core.ranks import Ranks
from .._core.sample import Call, Sample
from ..objectives.risk import Risk
from .scoring import scored
from .stream import Report, Stream

STOP = "To train without the sampler, call its detach()."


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

    def __init__(
        self,
        risk: Risk,
        num_samples: int,
        batch_size: int,
        *,
        seed: int = 0,
        process_group: Any = None,
    ) -> None:
        self._risk = getattr(risk, "_orig_mod", risk)  # torch.compile wraps a module.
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
        self._last: tuple[Any, Tensor] | None = None  # The last call's index, and its weights.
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
        start = self._stream.next_batch
        self._stream.used = start * self.batch_size
        for batch in range(start, start + len(self)):
            if self._risk._sampler is not self:
                raise RuntimeError(
                    "This sampler was detached, or its risk has a newer one, so its batches would "
                    "not be weighted back. Use the newest RiskSampler, or build another."
                )
            self.batches_given += 1
            yield self._stream.hand_out(batch, self._rank, self._ranks.size).tolist()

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
        return self._found(call.sample_index, required=True)[0].clone()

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

    @torch.compiler.disable
    def _weigh(self, call: Call, training: bool) -> tuple[Call, Any]:
        """``call`` with its weights, and a receipt for ``_note``. Eval mode takes any batch."""
        if call.sample_index is None and not training:
            return call, None
        importance, used = self._found(call.sample_index, required=training)
        return call._replace(importance=importance), used

    def _found(self, given: Any, required: bool) -> tuple[Any, int]:
        if given is None:
            raise ValueError(
                "index is missing: the risk has a RiskSampler, and must know which samples a batch "
                f"holds. Call it with index=, or wrap the data set in tc.IndexedDataset. {STOP}"
            )
        stream = self._stream
        if self._last is not None and self._last[0] is given and not _on_host(given):
            return self._last[1], stream.used
        if required and not _on_host(given):
            if (due := stream.due(len(given), self._rank)) is not None:
                # Searching would wait for the device, so the batch must be the one that is due.
                same = (given.reshape(-1) == due.index.to(given.device, non_blocking=True)).all()
                torch._assert_async(
                    same,
                    "index is not RiskSampler's next batch. To skip one, keep index on the CPU.",
                )
                return due.importance, stream.used + len(given)
        elif (
            found := stream.find(_vector(given), self._rank, required)
        ) is not None or not required:
            return found or (None, stream.used)
        raise ValueError(
            "index is not a batch that the RiskSampler has drawn, or is one that the loop has "
            "passed. Give the risk the sampler's batches in their order, and number the data set "
            f"from 0 as it does. {STOP}"
        )

    @torch.compiler.disable
    def _note(self, call: Call, used: int, value: Tensor, sample: Sample) -> None:
        """Count the batch as used, and have its backward pass report the scores."""
        importance, losses = call.importance, sample.losses
        if importance is None or losses is None or not value.requires_grad:
            return
        self._stream.used, self._last = used, (call.sample_index, importance)
        batch = (used - 1) // self.batch_size
        scales: list[Tensor] = []

        def report(slopes: Tensor) -> None:
            # Some methods take derivatives of their own, in passes that don't start at the value.
            if scales and slopes is not None:
                self._report(batch, call, slopes.detach(), scales.pop().detach())

        if losses.requires_grad:
            value.register_hook(scales.append)
            losses.register_hook(report)

    def _report(self, batch: int, call: Call, slopes: Tensor, scale: Tensor) -> None:
        assert call.importance is not None
        wide, size = device.widest_float(slopes), len(slopes)
        weights = call.importance.to(slopes.device, wide, non_blocking=True) * (scale / size)
        index = torch.as_tensor(call.sample_index).reshape(-1).to(weights, non_blocking=True)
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
        self._last = None


def _on_host(index: Any) -> bool:
    return not isinstance(index, Tensor) or device.on_host(index)


def _vector(index: Any) -> Tensor:
    limit = torch.iinfo(torch.long).max
    return checks.indices("index", index, rows=None, limit=limit, limit_name="num_samples").cpu()
