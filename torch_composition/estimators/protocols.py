"""All that an estimator knows of its optimizer."""

from typing import Any, Protocol

from torch import Tensor

from .._core.ranks import Ranks


class Host(Protocol):
    state: Any
    _ranks: Ranks

    def _all_params(self) -> list[Tensor]: ...

    def _trainable(self) -> list[Tensor]: ...

    def _beta(self) -> float | None:
        """The fixed rate, or None for the automatic one."""

    def _follow_parameters(self) -> None:
        """Bring the state to the parameters' device and precision, if those have changed."""
