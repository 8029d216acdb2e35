"""The objective ``f(E[g])``, and its link to an optimizer."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.batches import make_call
from .._core.device import at_least_float32
from .._core.isolation import isolated
from .._core.sample import Call, LossSample, Sample
from ..layers import Layer
from . import exact, validation


class Estimator(Protocol):
    """All that an objective knows of its optimizer."""

    prepares: bool

    def prepare(self, call: Call) -> Any:
        """Make any pass that must come before the main one."""

    def track(self, call: Call, sample: Sample, prepared: Any) -> Tensor:
        """Return ``f(y)``, whose backward leaves the method's direction and records the batch."""


class CompositionalObjective(nn.Module):
    """The objective ``f(E[g(x; sample)])``. Subclass it, or pass the two functions.

    Args:
        inner: ``g`` for each sample. Takes the arguments of the call, and returns a tensor whose
            first dimension is the batch, or a ``Sample``.
        outer: ``f``. Takes ``y``, and the sample's context if it has one, and returns a scalar.
        num_keys: The number of keys, if ``inner`` returns ``Sample(keys=)``.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> objective = tc.CompositionalObjective(lambda w: x - w, lambda y: y**2)
        >>> optimizer = tc.SCGD([x], objective, lr=0.25)
        >>> objective(torch.tensor([1.0, 3.0])).backward()
        >>> optimizer.step()
        >>> optimizer.estimate, x.detach()
        (tensor(-2.), tensor([1.]))
    """

    _estimator: Estimator | None = None
    _warned_of_bias = False

    # What estimators read; estimators/protocols.py explains each.
    _levels = 1
    _shared_samples = False
    _runs_model = True
    _reads_estimate = False
    _has_closed_form = False
    _smooth_levels: tuple[int, ...] = ()
    _num_terms: int | None = None

    def __init__(
        self,
        inner: Callable[..., Tensor | Sample] | None = None,
        outer: Callable[..., Tensor] | None = None,
        *,
        num_keys: int | None = None,
    ) -> None:
        super().__init__()
        for name, function in (("inner", inner), ("outer", outer)):
            if function is not None:
                checks.function(name, function, "a function or a module")
            elif getattr(type(self), name) is getattr(CompositionalObjective, name):
                raise TypeError(f"{name} is missing. Pass {name}=, or define it in a subclass.")
        self.inner_fn = inner
        self.outer_fn = outer
        self.num_keys = None if num_keys is None else checks.count("num_keys", num_keys)
        self._layers: dict[int, Layer] = {}
        if isinstance(outer, Layer):
            self._layers[self._levels - 1] = outer

    def inner(self, *args: Any, **kwargs: Any) -> Tensor | Sample:
        """``g`` for each sample of a batch."""
        assert self.inner_fn is not None
        return self.inner_fn(*args, **kwargs)

    def outer(self, y: Tensor, *context: Any) -> Tensor:
        """``f``: a scalar. Called as ``outer(y, context)`` when the sample carries a context."""
        assert self.outer_fn is not None
        return self.outer_fn(y, *context)

    def forward(self, *args: Any, index: Any = None, **kwargs: Any) -> Tensor:
        """In training, ``f(y)``, whose backward leaves the optimizer's direction in ``.grad``.

        In eval mode or without grad it is ``f(batch mean)``, and no state is touched. ``index``
        gives each sample's position in the data set, for the methods that need it.
        """
        call = make_call(args, kwargs, index)
        estimator = self._estimator
        learning = self.training and torch.is_grad_enabled()
        if learning and estimator is not None:
            prepared = estimator.prepare(call) if estimator.prepares else None
            sample = self._draw(call, tracked=True)
            value = estimator.track(call, sample, prepared)
        else:
            sample = self._draw(call)
            value = self._batch_value(sample)
            if learning and not self._warned_of_bias:
                self._warn_of_bias()
        return _as_losses(value, sample)

    @torch.compiler.disable
    def evaluate(self, batches: Iterable[Any]) -> Tensor:
        """The exact objective over an iterable of batches.

        A tuple or list is unpacked into arguments; any other batch is the one argument. The
        model stays in its mode, and its buffers and torch's random state are left as they were.
        With a context or keys, ``outer`` is averaged over the batches, weighted by their sizes.
        """
        with torch.no_grad(), isolated():
            samples = exact.Samples(self._draw, batches, self._levels)
            return _as_losses(self._exact_value(samples), samples.last)

    @torch.compiler.disable
    def inner_mean(self, batches: Iterable[Any]) -> Tensor | tuple[Tensor, ...]:
        """The exact ``E[g]`` over an iterable of batches, in the form of ``optimizer.estimate``.

        That is one tensor, or one for each level of a nested objective. A key that never occurs
        has a row of NaN.
        """
        with torch.no_grad(), isolated():
            means = self._exact_means(exact.Samples(self._draw, batches, self._levels))
        return means[0] if len(means) == 1 else tuple(means)

    def __getstate__(self) -> dict[str, Any]:
        # A copied model must not drag its optimizer along. A copied optimizer attaches itself.
        state = super().__getstate__()
        state.pop("_estimator", None)
        return state

    def _draw(self, call: Call, tracked: bool = False) -> Sample:
        return validation.sample(self.inner(*call.args, **call.kwargs), "inner", self.num_keys)

    def _draw_losses(self, call: Call) -> Tensor:
        raise NotImplementedError

    def _stage(self, level: int, y: Tensor, context: Any, dual: Tensor | None = None) -> Sample:
        raise NotImplementedError

    def _given(self, sample: Sample, previous: Tensor | None, join: Callable[..., Any]) -> Sample:
        raise NotImplementedError

    def _closed_form(self, y: Tensor, features: Tensor) -> tuple[Tensor | float, Tensor]:
        raise NotImplementedError

    def _term_slopes(self, y: Tensor, term_index: Tensor) -> Tensor:
        raise NotImplementedError

    def _value(self, y: Tensor, context: Any, dual: Tensor | None = None) -> Tensor:
        y = self._through_layer(self._levels - 1, y, dual)
        if isinstance(self.outer_fn, Layer):
            value = y if context is None else y + context
        else:
            value = self.outer(y) if context is None else self.outer(y, context)
        return validation.scalar(value)

    def _through_layer(self, level: int, y: Tensor, dual: Tensor | None) -> Tensor:
        layer = self._layers.get(level)
        if layer is None:
            return y
        return layer(y) if dual is None else layer._linearized(y, dual)

    def _batch_value(self, sample: Sample) -> Tensor:
        return exact.batch_value(self, sample)

    def _exact_means(self, samples: exact.Samples) -> list[Tensor]:
        return exact.means(self, samples)

    def _exact_value(self, samples: exact.Samples) -> Tensor:
        return exact.value(self, samples)

    @torch.compiler.disable
    def _warn_of_bias(self) -> None:
        self._warned_of_bias = True
        warnings.warn(
            f"{type(self).__name__} has no optimizer attached, so it returns the minibatch value, "
            "whose gradient is biased. Pass it to tc.SCGD or tc.Tracked, or call .eval() on it "
            "if the minibatch value is what you want.",
            stacklevel=2,
        )


def _as_losses(value: Tensor, sample: Sample) -> Tensor:
    """A risk works in float64, but answers in the precision of its losses."""
    if isinstance(sample, LossSample) and value.dtype != sample.losses.dtype:
        return value.to(at_least_float32(sample.losses.dtype))
    return value
