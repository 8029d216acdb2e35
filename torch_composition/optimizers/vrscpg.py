"""The variance-reduced stochastic compositional proximal gradient method."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import checks
from ..estimators.finite_sums.snapshot import Snapshot
from .base import Objectives
from .proximal import Prox, ProximalOptimizer


class VRSCPG(ProximalOptimizer):
    """``CSAGA``'s linear convergence, in memory that doesn't grow with the data set.

    ``Y`` and ``Z`` are the exact mean and Jacobian at a snapshot ``s``::

        y = Y + g_B(x) − g_B(s)
        J = Z + J_B(x) − J_B(s)
        x ← prox(x − α Jᵀ ∇f(y))

    A step costs two forward and two backward passes. From time to time, ``step`` goes over
    ``batches`` to renew the snapshot: once, or twice for ``CVaR``. The first step takes the first
    snapshot, and is itself a plain minibatch step, unless you call ``initialize``. It keeps two
    copies of the parameters, and one more for each component of ``g``. This is the VRSC-PG baseline
    of Zhang and Xiao, "A Composite Randomized Incremental Gradient Method".

    Args:
        params: As for ``SCGD``, like ``objective``, ``prox`` and ``process_group``.
        lr: ``α``.
        batches: The whole training set, or this rank's share, as a DataLoader or a list. Each
            batch must hold the objective's arguments, and is moved to the parameters' device.
        snapshot_every: Steps between snapshots. By default, enough to draw as many samples as the
            last one covered.
        early_snapshots: How many of ``batches`` each of the first snapshots covers, such as
            ``(4, 16, 64)``; later ones cover all. Far from the optimum, a part of a large data set
            serves as well. They take the first batches, on each rank, so shuffle the data. A
            checkpoint holds those that are still to come.

    Example:
        >>> data, x = torch.randn(100, 3), torch.zeros(3, requires_grad=True)
        >>> risk = tc.MeanVariance(lambda batch: (batch - x).square().sum(1))
        >>> optimizer = tc.VRSCPG([x], risk, lr=0.01, batches=data.split(50))
        >>> risk(data[:8]).backward()
        >>> optimizer.step()
    """

    def __init__(
        self,
        params: ParamsT,
        objective: Objectives,
        lr: float | Tensor,
        batches: Iterable[Any],
        snapshot_every: int | None = None,
        *,
        early_snapshots: Sequence[int] = (),
        prox: Prox | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, lr, prox)
        if isinstance(batches, (Iterator, Tensor)) or not isinstance(batches, Iterable):
            raise TypeError(
                f"batches must give the data anew for each snapshot, got {type(batches).__name__}. "
                "Pass a DataLoader or a list of batches."
            )
        if snapshot_every is not None:
            snapshot_every = checks.count("snapshot_every", snapshot_every)
        if isinstance(early_snapshots, (str, bytes)) or not isinstance(early_snapshots, Sequence):
            raise TypeError(
                f"early_snapshots must be a list or a tuple, got {early_snapshots!r}. Pass a "
                "number of batches for each early snapshot, such as (4, 16, 64)."
            )
        early = [checks.count("each of early_snapshots", count) for count in early_snapshots]
        estimator = partial(Snapshot, batches=batches, every=snapshot_every, early=early)
        self._attach(objective, process_group, estimator)

    def initialize(self) -> None:
        """Take a snapshot at the current parameters."""
        self._follow_parameters()
        for estimator in self._estimators:
            assert isinstance(estimator, Snapshot)
            estimator.initialize()
        self._discard()
