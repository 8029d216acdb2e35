"""Every sample's weight in a risk, from one pass of the model without gradient."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.isolation import isolated
from .._core.sample import Call, Sample
from ..objectives.risk import Risk

# The risk is taken over this many samples at a time. That is enough to tell its tail, and bounds
# the memory of a graph that has hundreds of numbers a sample, as EVaR's does.
AT_ONCE = 2**16


def scored(risk: Risk, batches: Iterable[Any], size: int, device: Any) -> tuple[Tensor, Tensor]:
    """The scores, and which samples the batches held."""
    scores = torch.zeros(size, dtype=torch.float32, device="cpu")
    seen = torch.zeros_like(scores, dtype=torch.bool)
    with torch.inference_mode(False), torch.enable_grad(), isolated(risk):
        for samples in _in_groups(_samples(risk, risk._calls(batches, device), size)):
            index = torch.cat([sample.index.cpu() for sample in samples])
            losses: Any = [sample.losses for sample in samples]
            slopes = torch.autograd.grad(risk._batch_value(_joined(samples)), losses)
            scores[index], seen[index] = (torch.cat(slopes).abs() * len(index)).to(scores), True
    return scores, seen


def _samples(risk: Risk, calls: Iterable[Call], size: int) -> Iterator[Sample]:
    start, twin = 0, copy.copy(risk)
    loss_fn = risk.loss_fn or (lambda losses: losses)
    wrapper = vars(twin)["loss_fn"] = partial(_as_leaves, loss_fn)
    with suppress(TypeError, ValueError):  # A risk may read it, to find the arguments of its own.
        signature = inspect.signature(getattr(loss_fn, "forward", loss_fn), follow_wrapped=False)
        vars(wrapper)["__signature__"] = signature
    for call in calls:
        sample = twin._draw(call)
        rows = len(sample.values)
        index = torch.arange(start, start + rows) if sample.index is None else sample.index
        sample.index = checks.indices(
            "index", index, rows=rows, limit=size, limit_name="num_samples"
        )
        start += rows
        yield sample


def _as_leaves(loss_fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The losses, with a graph that starts at them."""
    with torch.no_grad():
        result = loss_fn(*args, **kwargs)
    losses = checks.rows(result.values if isinstance(result, Sample) else result, "loss_fn")
    losses = losses.detach().clone().requires_grad_()
    return replace(result, values=losses) if isinstance(result, Sample) else losses


def _in_groups(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    """A short last group joins the one before it, as it would show little of the tail."""
    groups: list[list[Sample]] = [[]]
    rows = 0
    for sample in samples:
        groups[-1].append(sample)
        rows += len(sample.values)
        if rows >= AT_ONCE:
            yield from groups[:-1]
            groups, rows = [groups[-1], []], 0
    yield [sample for group in groups for sample in group]


def _joined(samples: list[Sample]) -> Sample:
    fields = {
        name: torch.cat([getattr(sample, name) for sample in samples])
        for name in ("values", "context", "keys", "losses")
        if isinstance(first := getattr(samples[0], name), Tensor) and first.ndim
    }
    if any(sample.weights is not None for sample in samples):
        weights = [torch.ones_like(s.losses) if s.weights is None else s.weights for s in samples]  # type: ignore[arg-type]
        fields["weights"] = torch.cat(weights)
    return replace(samples[0], index=None, **fields)  # type: ignore[arg-type]
