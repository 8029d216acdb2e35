"""The objective ``f(E[g])``, and its link to an optimizer."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.autograd import GradOnDemand
from .._core.batches import calls, make_call
from .._core.copies import rebound
from .._core.device import at_least_float32
from .._core.isolation import isolated
from .._core.sample import Call, Sample, importance_of
from .._core.spares import Spares
from ..layers import Layer
from ..reductions.expectation import Expectation
from . import exact
from .chain import Chain, checked, scalar


class Estimator(Protocol):
    """All that an objective knows of its optimizer."""

    def run(self, call: Call) -> tuple[Tensor, Any]:
        """``f(y)`` and what was drawn. Backward leaves the method's direction and a record."""

    def note_untracked(self, value: Tensor) -> None:
        """``value`` was computed in eval mode, and has a graph."""


class Sampler(Protocol):
    """All that an objective knows of its ``RiskSampler``."""

    batches_given: int

    def _weigh(self, call: Call, training: bool) -> tuple[Call, Any]: ...

    def _note(self, call: Call, receipt: Any, value: Tensor, sample: Sample) -> None: ...

    def _save(self) -> dict[str, Any]: ...

    def _check_state(self, state: dict[str, Any]) -> None: ...

    def _load(self, state: dict[str, Any]) -> None: ...


class CompositionalObjective(nn.Module):
    """The objective ``f(E[g(x; sample)])``. Subclass it, or pass the two functions.

    Args:
        inner: ``g`` for each sample. Takes the arguments of the call, and returns a tensor whose
            first dimension is the batch, or a ``Sample``.
        outer: ``f``. Takes ``y``, and the sample's context if it has one, and returns a scalar.
        num_keys: The number of keys, if ``inner`` returns ``Sample(keys=)``.

    Attributes:
        later_stages: What follows ``inner`` in a ``NestedObjective``: functions and layers.
        shared_samples: Whether a reduction that uses an earlier one gets the same samples. The
            slope in the earlier one is then averaged over steps, which removes a bias.
        runs_model: False for a criterion, which is given the model's output.
        smooth_levels: For ``NSSD``: the levels, from 0, whose ``y`` feeds a smooth function.
        jointly_convex: True if the objective is the least, over a threshold that its statistics
            find, of a mean that is convex in both. ``SSD`` and ``NSSD`` then take it.
        statistics_depend_on: The names of the number attributes that change what is averaged.
            Once one has moved by 2%, in a run or across a checkpoint, tracking starts afresh.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> objective = tc.CompositionalObjective(lambda w: x - w, lambda y: y**2)
        >>> optimizer = tc.SCGD([x], objective, lr=0.25)
        >>> objective(torch.tensor([1.0, 3.0])).backward()
        >>> optimizer.step()
        >>> optimizer.estimate, x.detach()
        (tensor(-2.), tensor([1.]))
    """

    later_stages: Sequence[Callable[..., Any]] = ()
    shared_samples = True
    runs_model = True
    smooth_levels: Sequence[int] = ()
    jointly_convex = False
    statistics_depend_on: Sequence[str] = ()

    _estimator: Estimator | None = None
    _sampler: Sampler | None = None
    _sampler_state: dict[str, Any] | None = None  # From a checkpoint, until a sampler is built.
    _warned_of_bias = False
    _doubts_repeats = False  # Whether two calls in one backward pass may be meant to stay apart.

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
            elif not self._defines(name) and (
                name == "inner" or not self._defines("reduce_sample")
            ):
                raise TypeError(f"{name} is missing. Pass {name}=, or define it in a subclass.")
        self.inner_fn = inner
        self.outer_fn = outer
        self.num_keys = None if num_keys is None else checks.count("num_keys", num_keys)

    def inner(self, *args: Any, **kwargs: Any) -> Tensor | Sample:
        """``g`` for each sample of a batch."""
        assert self.inner_fn is not None
        return self.inner_fn(*args, **kwargs)

    def outer(self, y: Tensor, *context: Any) -> Tensor:
        """``f``: a scalar. Called as ``outer(y, context)`` when the sample carries a context."""
        assert self.outer_fn is not None
        return self.outer_fn(y, *context)

    def reduce_sample(self, E: Expectation, sample: Sample) -> Tensor:
        """The objective, as a formula of what ``inner`` gave: by default ``outer(E.mean(...))``.

        Override it to take other reductions. ``CSAGA``, ``VRSCPG``, ``SSD`` and ``NSSD`` then need
        ``as_plain_means``.
        """
        return self._chain().reduce(E, sample)

    def summarize_statistics(self, statistics: list[dict[str, Tensor]]) -> Any:
        """``optimizer.estimate`` and ``inner_mean``: by default each reduction's ``"y"``.

        There is one dict a reduction. That of ``mean_by`` also has ``"shares"``, and that of
        ``quantile`` has ``"mean"``, ``"ties"``, and ``"spread"``, the mean absolute deviation.
        """
        found = tuple(statistic["y"] for statistic in statistics)
        return found[0] if len(found) == 1 else found

    def as_plain_means(self, sample: Sample) -> Sample:
        """For the methods that keep one plain mean: the ``g`` whose mean ``outer`` takes.

        If ``g`` depends on statistics, define ``as_plain_means_given(sample, statistics)`` in its
        place. ``VRSCPG`` passes it the exact ones of its snapshot.
        """
        return sample

    def forward(self, *args: Any, index: Any = None, **kwargs: Any) -> Tensor:
        """In training, ``f(y)``, whose backward leaves the optimizer's direction in ``.grad``.

        In eval mode or without grad it is ``f(batch mean)``, and no state is touched. ``index``
        gives each sample's position in the data set, for the methods that need it.
        """
        call = make_call(args, kwargs, index)
        estimator, sampler, learning = self._estimator, self._sampler, torch.is_grad_enabled()
        if sampler is not None:
            call, receipt = sampler._weigh(call, learning and self.training)
        if learning and self.training and estimator is not None:
            value, drawn = estimator.run(call)
        else:
            drawn = self._draw(call)
            value = _as_losses(self._batch_value(drawn), drawn)
            if learning and estimator is not None:
                estimator.note_untracked(value)
            elif learning and self.training and not self._warned_of_bias:
                self._warn_of_bias()
        if sampler is not None:
            sampler._note(call, receipt, value, drawn)
        return value

    @torch.compiler.disable
    def evaluate(self, batches: Iterable[Any]) -> Tensor:
        """The exact objective over an iterable of batches, however they are cut.

        A tuple or list is unpacked into arguments. So is a dict, unless the objective takes it
        whole. The model stays in its mode, and its buffers and torch's random state are left as
        they were. If the result would depend on the cut, there is a warning.
        """
        with torch.no_grad(), isolated(self):
            source = exact.Source(self._draw, self._calls, batches)
            return _as_losses(exact.value(self._reduce, source, self._inspect), source.last)

    @torch.compiler.disable
    def inner_mean(self, batches: Iterable[Any]) -> Tensor | tuple[Tensor, ...]:
        """The exact ``E[g]`` over an iterable of batches, in the form of ``optimizer.estimate``.

        That is one tensor, or one for each reduction. A key that never occurs has a row of NaN.
        """
        with torch.no_grad(), isolated(self):
            source = exact.Source(self._draw, self._calls, batches)
            return self.summarize_statistics(exact.statistics(self._reduce, source))

    def __getstate__(self) -> dict[str, Any]:
        # A copied model must not drag its optimizer along. A copied optimizer attaches itself.
        state = super().__getstate__()
        for name in ("_estimator", "_sampler", "_sampler_state"):
            state.pop(name, None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 pickled these under private names, and kept the layers apart from the stages.
        for name in ("runs_model", "shared_samples", "smooth_levels", "num_terms"):
            if f"_{name}" in state:
                state[name] = state.pop(f"_{name}")
        layers, later = state.pop("_layers", {}), []
        for level, stage in enumerate(state.pop("_stages", ())):
            later += [stage, layers.get(level)]
        if later := [each for each in later[1:] if each is not None]:
            state["later_stages"] = later[:-1] if later[-1] is state.get("outer_fn") else later
        super().__setstate__(state)
        if (waiting := vars(self).pop("once_loaded", None)) is not None:
            waiting()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(rebound(self.__getstate__(), memo, owner=self))
        return twin

    def _defines(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(CompositionalObjective, name)

    def _chain(self) -> Chain:
        last = self.outer_fn if isinstance(self.outer_fn, Layer) else self.outer
        return Chain(self.later_stages, last, self.num_keys)

    def _draw(self, call: Call) -> Any:
        """Run the model."""
        sample = checked(self.inner(*call.args, **call.kwargs), "inner", call.sample_index)
        if call.importance is not None:
            importance = importance_of(sample, call)
            sample.weights = importance if sample.weights is None else sample.weights * importance
        return sample

    def _reduce(self, E: Expectation, drawn: Any) -> Tensor:
        return scalar(self.reduce_sample(E, drawn), "outer")

    def _inspect(self, call: Call) -> None:
        """Warn of any use of the batch that tracking can't make right."""

    @torch.compiler.disable
    def _batch_value(self, drawn: Any) -> Tensor:
        with Expectation() as E:
            return self._reduce(E, drawn)

    def _calls(self, batches: Iterable[Any], device: torch.device | None = None) -> Iterator[Call]:
        return calls(batches, device, self._takes_whole)

    def _takes_whole(self, batch: Mapping[str, Any]) -> bool:
        """Whether a dict batch is one argument. No signature shows that, so it is tried."""
        spared = partial(Spares().run, lambda call: self._batch_value(self._draw(call)))
        tried = GradOnDemand(spared)
        with torch.no_grad(), isolated(self):
            try:
                tried(Call((batch,), {}))
            except Exception as whole:
                try:
                    tried(make_call((), dict(batch), None))
                except Exception as unpacked:
                    raise TypeError(
                        f"batches hold dicts, which the objective takes neither whole ({whole!r}) "
                        f"nor as keywords ({unpacked!r}). Give its function the dict's keys as "
                        "arguments, or pass tuples."
                    ) from unpacked
                return False
        return True

    @torch.compiler.disable
    def _warn_of_bias(self) -> None:
        self._warned_of_bias = True
        warnings.warn(
            f"{type(self).__name__} has no optimizer attached, so it returns the minibatch value, "
            "whose gradient is biased. Pass it to tc.SCGD or tc.Tracked, or call .eval() on it "
            "if the minibatch value is what you want.",
            stacklevel=2,
        )


def answer_dtype(value: Tensor, drawn: Any) -> torch.dtype:
    """A risk works in float64, but answers in the precision of its losses."""
    losses = drawn.losses if isinstance(drawn, Sample) else None
    if losses is None or losses.dtype == value.dtype:
        return value.dtype
    return at_least_float32(losses.dtype)


def _as_losses(value: Tensor, drawn: Any) -> Tensor:
    return value.to(answer_dtype(value, drawn))
