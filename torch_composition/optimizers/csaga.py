"""Composite SAGA."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import checks
from ..estimators.finite_sums.saga import Saga
from .base import Objectives
from .proximal import Prox, ProximalOptimizer


class CSAGA(ProximalOptimizer):
    """Composite SAGA: linear convergence on a finite data set, at a constant ``lr``.

    Tables hold each sample's last ``g_i`` and Jacobian, with means ``Y`` and ``Z``::

        y = Y + mean_B(g_i(x) − stored)
        J = Z + mean_B(g_i'(x) − stored)
        x ← prox(x − α Jᵀ ∇f(y))

    Call the objective with ``index=``, or use ``tc.IndexedDataset``. Until a sample is first seen,
    the tables' means stand in for its row. The tables start afresh if the set of trainable
    parameters changes. See Zhang and Xiao, "A Composite Randomized Incremental Gradient Method".

    Args:
        params: As for ``SCGD``, like ``objective``, ``prox`` and ``process_group``.
        lr: ``α``.
        num_samples: The size of the data set.
        max_table_bytes: A larger table is refused before it is allocated. A built-in risk needs
            one gradient a sample; any other objective, one for each component of ``g``.

    Example:
        >>> data, x = torch.randn(100, 3), torch.zeros(3, requires_grad=True)
        >>> risk = tc.MeanVariance(lambda batch: (batch - x).square().sum(1))
        >>> optimizer = tc.CSAGA([x], risk, lr=0.01, num_samples=100)
        >>> optimizer.initialize(data.split(50))
        >>> index = torch.randint(100, (8,))
        >>> risk(data[index], index=index).backward()
        >>> optimizer.step()
    """

    _pickled = (*ProximalOptimizer._pickled, "_num_samples")

    def __init__(
        self,
        params: ParamsT,
        objective: Objectives,
        lr: float | Tensor,
        num_samples: int,
        *,
        prox: Prox | None = None,
        max_table_bytes: int = 2**31,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, lr, prox)
        self._num_samples = checks.count("num_samples", num_samples)
        max_bytes = int(checks.number("max_table_bytes", max_table_bytes, above=0))
        estimator = partial(Saga, num_samples=self._num_samples, max_bytes=max_bytes)
        self._attach(objective, process_group, estimator)

    def initialize(self, batches: Iterable[Any]) -> None:
        """Fill the tables at the current parameters, from the whole data set in index order.

        Batches of an ``IndexedDataset`` may come in any order, and may be split over the ranks.
        """
        if len(self._estimators) > 1 and isinstance(batches, Iterator):
            batches = list(batches)
        self._follow_parameters()
        for estimator in self._estimators:
            assert isinstance(estimator, Saga)
            estimator.initialize(batches)
        self._discard()

    def _sizes(self) -> dict[str, Any]:
        return {"num_samples": self._num_samples}
