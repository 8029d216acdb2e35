"""The base class of the risk measures."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._core import checks
from .._core.device import widest_float
from .._core.isolation import isolated
from .._core.means import without_masked
from .._core.private import TorchDispatchMode
from .._core.sample import Call, Sample
from .base import CompositionalObjective


class Risk(CompositionalObjective):
    """A risk of per-sample losses. Subclass it, and define ``reduce_sample``, or ``outer``.

    Its ``inner`` calls ``loss_fn``, checks the result, and returns a ``Sample`` whose ``values``
    are the losses in float64. In float32, ``E h² − (E h)²`` would be all rounding once the mean is
    3,000 times the spread.

    Args:
        loss_fn: Takes the arguments of the call and returns one loss a sample; larger is worse.
            It may return ``Sample(losses, weights=)``. With ``None``, the risk is called on the
            losses themselves, or on such a ``Sample``.
        outer: As for ``CompositionalObjective``.

    Attributes:
        takes_keys: Whether that ``Sample`` may also have ``keys``, for ``reduce_sample`` to use.

    Example:
        >>> class MeanDeviation(tc.Risk):
        ...     def reduce_sample(self, E, sample):
        ...         mean = E.mean(sample.values, sample.weights)
        ...         return mean + E.mean((sample.values - mean).abs(), sample.weights)
        >>> MeanDeviation().evaluate([torch.tensor([0.0, 1.0]), torch.tensor([5.0])])
        tensor(4.)
    """

    smooth_levels: tuple[int, ...] = (0,)
    takes_keys = False

    def __init__(
        self,
        loss_fn: Callable[..., Tensor | Sample] | None = None,
        outer: Callable[..., Tensor] | None = None,
    ) -> None:
        if loss_fn is not None:
            checks.function(
                "loss_fn", loss_fn, "a function that returns one loss a sample, or None"
            )
        super().__init__(outer=outer)
        self.loss_fn = loss_fn
        self.runs_model = loss_fn is not None

    def inner(self, *args: Any, **kwargs: Any) -> Sample:
        if self.loss_fn is not None:
            result, name = self.loss_fn(*args, **kwargs), "loss_fn"
        elif len(args) == 1 and not kwargs:
            result, name = args[0], "the loss"
        else:
            raise TypeError(
                f"{type(self).__name__} has loss_fn=None, so it takes the per-sample losses as one "
                "positional argument. Pass those, or give it a loss_fn that takes the batch."
            )
        weights = keys = None
        if isinstance(result, Sample):
            keys = result.keys
            if result.context is not None or result.log or not (keys is None or self.takes_keys):
                raise ValueError(
                    f"{name} is a Sample with a context, keys or log=True, which this risk has no "
                    "use for. Give it the losses and weights= alone, or write a Formula."
                )
            weights, result = result.weights, result.values
        if self.loss_fn is not None and isinstance(result, Tensor) and result.numel() == 1:
            result = self._one_loss(result, args, kwargs)
        apart = self._sampler is not None or getattr(self._estimator, "needs_loss_slopes", True)
        widened = _widened_apart if apart else _widened
        return widened(checks.one_per_sample(result, name), weights, keys)

    def _calls(self, batches: Iterable[Any], device: torch.device | None = None) -> Iterator[Call]:
        sampler = self._sampler
        given = None if sampler is None else sampler.batches_given
        for call in super()._calls(batches, device):
            if sampler is not None and sampler.batches_given != given:
                raise ValueError(
                    "batches come from the RiskSampler, which favours the tail. Pass a plain "
                    "loader or a list, in which each sample occurs once."
                )
            yield call

    @torch.compiler.disable
    def _one_loss(self, loss: Tensor, args: Any, kwargs: Any) -> Tensor:
        """Tell a batch of one, or what a mask left of a batch, from a batch's average."""
        given = tree_leaves((args, kwargs))
        sizes = {each.shape[0] for each in given if isinstance(each, Tensor) and each.ndim}
        if sizes == {1}:
            return loss.reshape(1)
        if loss.ndim and len(sizes) == 1:
            with torch.no_grad(), isolated(self), _Selections() as selections:
                self.loss_fn(*args, **kwargs)  # type: ignore[misc]
            if not selections.found:
                raise ValueError(
                    f"loss_fn gave one loss for a batch of {sizes.pop()}, so it has already been "
                    "averaged. Return one loss for each sample, or if this is one sample, give it "
                    "a batch dimension."
                )
        return loss


def _widened(losses: Tensor, weights: Tensor | None, keys: Tensor | None) -> Sample:
    values = losses.to(dtype=widest_float(losses))
    if weights is not None:
        weights = checks.weights(weights, values)
        values = without_masked(values, weights)
    return Sample(values, keys=keys, weights=weights, losses=losses)


# Compiled with the model, the values would not descend from the losses. Keeping them apart breaks
# the graph in every frame around, so it is left to those that take slopes in the losses.
_widened_apart = torch.compiler.disable(_widened)


class _Selections(TorchDispatchMode):
    """Notes whether a mask picks rows out."""

    found = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        indices = tree_leaves(args[1:2]) if name == "index" else []
        masked = any(getattr(index, "dtype", None) == torch.bool for index in indices)
        self.found |= masked or name in ("nonzero", "masked_select")
        return func(*args, **kwargs or {})
