"""``E``, from which a formula takes its reductions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

import torch
from torch import Tensor

from .._core import checks, device
from .base import Reduction, Rows
from .batch_mean import BatchMean
from .logmeanexp import LogMeanExp
from .mean import Mean
from .mean_by import MeanBy
from .mean_given import MeanGiven
from .quantile import Quantile

MEAN, LOG_MEAN = Mean(), LogMeanExp()


class Expectation:
    """The ``E`` of a formula: statistics of the whole data, taken from a batch.

    Each reduction runs over the first dimension of ``values``, in float32 or wider. ``weights``
    has one non-negative number a row, or is a bool mask. A row of weight 0 may hold NaN.

    Reductions are known by their order, so every call must make the same ones. ``E`` is valid only
    during the call that it was passed to, and only the library makes one.

    Attributes:
        mode: ``"train"`` when the values are tracked, ``"batch"`` when they are the batch's own,
            as in eval mode, and ``"exact"`` under ``evaluate``.
    """

    mode: Literal["train", "batch", "exact"] = "batch"
    _open = True

    @torch.compiler.disable
    def mean(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        """``E[w v] / E[w]``. While no sample has had any weight, it is 0."""
        return self._reduce(MEAN, self._rows("mean", values, weights))

    @torch.compiler.disable
    def logmeanexp(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        """``log E[exp v]``, kept in the log domain, so that nothing overflows."""
        return self._reduce(LOG_MEAN, self._rows("logmeanexp", values, weights))

    @torch.compiler.disable
    def mean_by(
        self,
        values: Tensor,
        groups: Tensor,
        num_groups: int,
        weights: Tensor | None = None,
        *,
        return_shares: bool = False,
    ) -> Any:
        """The table of ``E[v | group]``, with one row for each of ``num_groups``.

        A group that the batch lacks keeps its row, and a rare one its true share of the gradient.
        One that has never occurred gets the mean of all samples, with no gradient: it is never
        the largest, and lies at no distance from the mean. With ``return_shares``, the result is
        the table and each group's share of the weight, which is 0 for those.
        """
        rows = self._rows("mean_by", values, weights)
        rows = _keyed(rows, groups, "groups", checks.count("num_groups", num_groups), "num_groups")
        return self._reduce(MeanBy(num_groups, return_shares), rows)

    @torch.compiler.disable
    def mean_given(
        self,
        values: Tensor,
        keys: Tensor,
        num_keys: int,
        log: bool = False,
        weights: Tensor | None = None,
    ) -> Tensor:
        """``E[v | key]`` for each sample's own key, at a cost that depends on the batch alone.

        With ``log`` it is ``log E[exp v | key]``. Reduce the rows with ``E.mean`` or
        ``E.batch_mean``, under the same weights.
        """
        rows = self._rows("mean_given", values, weights)
        rows = _keyed(rows, keys, "keys", checks.count("num_keys", num_keys), "num_keys")
        return self._reduce(MeanGiven(num_keys, bool(log)), rows)

    @torch.compiler.disable
    def quantile(
        self,
        values: Tensor,
        q: float | Sequence[float] | Tensor,
        weights: Tensor | None = None,
        *,
        return_ties: bool = False,
    ) -> Any:
        """The least value at or below which a share ``q`` of the weight lies. It has no gradient.

        Several levels give one row each. This is numpy's method ``"inverted_cdf"``. With
        ``return_ties``, the result is also the share of the samples equal to it that count as above
        ``q``: a tail's gradient needs that where losses tie, or the batch is small.
        """
        rows = self._rows("quantile", values, weights)
        levels: Any = q.tolist() if isinstance(q, Tensor) else q
        if type(levels) is not float and isinstance(levels, Sequence):
            levels = tuple(levels)
        where = rows.values.device
        wide = device.widest_float(rows.values)
        return self._reduce(_quantile(levels, where, wide, return_ties), rows)

    @torch.compiler.disable
    def batch_mean(
        self, values: Tensor, weights: Tensor | None = None, *, batch_size: int | None = None
    ) -> Tensor:
        """An outer mean: the batch's own in training, and the exact one under ``evaluate``.

        It has no lag, and no bias if the objective is linear in it, ``weights`` is a mask, and a
        row of ``values`` is a function of that row of ``mean_given`` alone. If in doubt, use
        ``mean``. Give ``batch_size`` if ``values`` holds only some of the batch's samples.
        """
        rows = self._rows("batch_mean", values, weights)
        size = values.shape[0] if batch_size is None else checks.count("batch_size", batch_size)
        return self._reduce(BatchMean(size), rows)

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        return reduction.of_batch(rows)

    def _rows(self, name: str, values: Any, weights: Any) -> Rows:
        if not self._open:
            raise RuntimeError(
                f"E.{name} was called after its formula had returned. Use E only inside the call "
                "that it is passed to."
            )
        if not isinstance(values, Tensor) or values.is_complex():
            raise TypeError(
                f"E.{name} takes a real tensor as values, got {type(values).__name__}. Join "
                "several quantities with torch.stack(..., dim=1)."
            )
        if not values.ndim:
            raise ValueError(
                f"E.{name} got a scalar as values, so it has already been averaged. Pass one row "
                "for each sample: use reduction='none', and leave out .mean() and .sum()."
            )
        if (dtype := device.at_least_float32(values.dtype)) != values.dtype:
            values = values.to(dtype)
        if weights is None:
            return Rows(values)
        weights = self._weights(weights, values)
        return Rows(checks.without_masked(values, weights), weights)

    def _weights(self, weights: Any, values: Tensor) -> Tensor:
        return checks.weights(weights, values)

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *_: object) -> None:
        self._open = False


def changed_sequence(position: int, found: str, expected: str) -> ValueError:
    return ValueError(
        f"The formula's reduction {position} is {found}, where it was {expected}. Reductions are "
        "known by their order, so make the same ones in every call, and leave samples out with "
        "weights=. For another objective, build another optimizer."
    )


def _keyed(rows: Rows, keys: Any, name: str, limit: int, limit_name: str) -> Rows:
    if isinstance(keys, Tensor) and keys.dtype == torch.bool:
        keys = keys.long()
    values, weights, _ = rows
    keys = checks.indices(name, keys, rows=values.shape[0], limit=limit, limit_name=limit_name)
    return Rows(values, weights, keys.to(values.device))


@lru_cache(maxsize=64)
def _quantile(q: Any, where: torch.device, dtype: torch.dtype, return_ties: bool) -> Quantile:
    """Cached, as a copy of the levels to a device would stall the host."""
    levels = [checks.number("q", each, at_least=0, at_most=1) for each in _listed(q)]
    if not levels:
        raise ValueError("q is empty. Pass at least one level.")
    with torch.inference_mode(False):
        tensor = torch.tensor(levels if isinstance(q, tuple) else levels[0], dtype=dtype)
        return Quantile(tensor.to(where), levels, return_ties)


def _listed(q: Any) -> tuple[Any, ...]:
    return q if isinstance(q, tuple) else (q,)
