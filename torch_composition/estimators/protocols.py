"""All that an estimator knows of its objective and of its optimizer."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from torch import Tensor

from .._core.ranks import Ranks
from .._core.sample import Call, Sample


class Composition(Protocol):
    num_keys: int | None
    _levels: int  # The number of expectations.
    _shared_samples: bool  # Later stages reuse the first one's samples.
    _runs_model: bool  # False for a criterion, which is given the model's output.
    _reads_estimate: bool  # What is averaged depends on the previous y, through `_given`.
    _has_closed_form: bool  # `_closed_form` may stand in for autograd.
    _smooth_levels: tuple[int, ...]  # The levels that are known to feed a smooth function.
    _num_terms: int | None  # The length of the outer sum. The context then holds term indices.

    @property
    def _layers(self) -> Mapping[int, Any]:
        """The structured layer that follows a level, for the levels that have one."""

    def _draw(self, call: Call, tracked: bool = False) -> Sample:
        """Run the model: the first level's sample."""

    def _draw_losses(self, call: Call) -> Tensor:
        """Only the ``losses`` of the ``LossSample`` that ``_draw`` would give."""

    def _stage(self, level: int, y: Tensor, context: Any, dual: Tensor | None = None) -> Sample:
        """A later level's sample. A ``dual`` replaces the layer below by its linear bound."""

    def _value(self, y: Tensor, context: Any, dual: Tensor | None = None) -> Tensor:
        """The outer function."""

    def _given(self, sample: Sample, previous: Tensor | None, join: Callable[..., Any]) -> Sample:
        """What to average, given the previous ``y``. ``join`` gathers rows over the ranks."""

    def _closed_form(self, y: Tensor, features: Tensor) -> tuple[Tensor | float, Tensor]:
        """``f(y)``, and the gradient that the estimate has in each loss of a ``LossSample``."""

    def _term_slopes(self, y: Tensor, term_index: Tensor) -> Tensor:
        """The gradient in ``y`` of each listed term of the outer sum."""


class Host(Protocol):
    state: Any
    _ranks: Ranks

    def _all_params(self) -> list[Tensor]: ...

    def _trainable(self) -> list[Tensor]: ...

    def _beta(self) -> float: ...
