"""``E``, from which a formula takes its reductions."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import torch
from torch import Tensor

from .._core import checks, device, private
from .._core.means import per_row, without_masked
from .base import Reduction, Rows
from .batch_mean import BatchMean
from .logmeanexp import LogMeanExp
from .mean import Mean
from .mean_by import MeanBy
from .mean_given import MeanGiven
from .moments import Covariance, Variance, inverse_root, root
from .quantile import Quantile
from .rows import Dims, checked_dims, flattened, keyed, real_values

MEAN, LOG_MEAN, VARIANCE = Mean(), LogMeanExp(), Variance()


class Expectation:
    """The ``E`` of a formula: statistics of the whole data, taken from a batch.

    Each reduction runs over the first dimension of ``values``, the batch, in float32 or wider.
    Where there is a ``dim``, it may name further ones, as ``(0, 2, 3)`` does for the pixels of
    images, or be ``None`` for all. ``weights`` are non-negative numbers or a bool mask: one a row,
    or where there is a ``dim``, in the shape of any leading dimensions of ``values``. A value of
    weight 0 may be NaN. A batch counts by its total weight, however far it was padded.

    Reductions are known by their order, so every call must make the same ones. ``E`` is valid only
    during the call that it was passed to, and only the library makes one.

    Attributes:
        mode: ``"train"`` when the values are tracked, ``"batch"`` when they are the batch's own,
            as in eval mode, and ``"exact"`` under ``evaluate``.
    """

    mode: Literal["train", "batch", "exact"] = "batch"
    _open = True
    # Set if E can't see for itself which reductions a later one uses, and must be told.
    _tell_reused: Callable[[set[int]], None] | None = None

    @torch.compiler.disable
    def mean(self, values: Tensor, weights: Tensor | None = None, *, dim: Dims = 0) -> Tensor:
        """``E[w v] / E[w]``. While no sample has had any weight, it is 0."""
        return self._reduce(MEAN, self._rows("mean", values, weights, dim, linear=True))

    @torch.compiler.disable
    def logmeanexp(self, values: Tensor, weights: Tensor | None = None, *, dim: Dims = 0) -> Tensor:
        """``log E[exp v]``, kept in the log domain, so that nothing overflows."""
        return self._reduce(LOG_MEAN, self._rows("logmeanexp", values, weights, dim))

    @torch.compiler.disable
    def var(self, values: Tensor, weights: Tensor | None = None, *, dim: Dims = 0) -> Tensor:
        """The variance, with ``correction=0``. It keeps its digits however large the mean is."""
        return self._reduce(VARIANCE, self._rows("var", values, weights, dim))

    @torch.compiler.disable
    def std(self, values: Tensor, weights: Tensor | None = None, *, dim: Dims = 0) -> Tensor:
        """The root of ``var``. For constant values it is 0, and so is its gradient."""
        return root(self._reduce(VARIANCE, self._rows("std", values, weights, dim)))

    @torch.compiler.disable
    def cov(self, a: Tensor, b: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """The covariances of the columns of ``a`` with those of ``b``, with ``correction=0``.

        Shapes ``(n, D)`` and ``(n, K)`` give ``(D, K)``, and a vector adds no dimension. ``b``
        defaults to ``a``. The rows are the samples, so this is ``torch.cov`` of the transpose.
        """
        return self._cov("cov", a, b, weights)

    @torch.compiler.disable
    def corr(self, a: Tensor, b: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """``cov`` over the two standard deviations. A constant column gives 0.

        With ``b`` it makes three reductions: the covariances, and each side's variances.
        """
        cov = self._cov("corr", a, b, weights)
        if b is None:
            left = right = inverse_root(cov.diagonal() if cov.ndim else cov)
        else:
            left, right = (inverse_root(self.var(each, weights)) for each in (a, b))
        return cov * per_row(left, cov) * right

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
        rows = keyed(rows, groups, "groups", checks.count("num_groups", num_groups), "num_groups")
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
        rows = keyed(rows, keys, "keys", checks.count("num_keys", num_keys), "num_keys")
        graded = weights is not None and weights.dtype != torch.bool
        return self._reduce(MeanGiven(num_keys, bool(log), graded), rows)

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
        levels = q if type(q) is float else _hashable(q)
        where, wide = rows.values.device, device.widest_float(rows.values)
        return self._reduce(_quantile(levels, where, wide, return_ties), rows)

    @torch.compiler.disable
    def batch_mean(
        self,
        values: Tensor,
        weights: Tensor | None = None,
        *,
        batch_size: int | None = None,
        dim: Dims = 0,
    ) -> Tensor:
        """An outer mean: the batch's own in training, and the exact one under ``evaluate``.

        Use it for a term that is only added to the result, such as a cross-entropy. It has no lag,
        and no bias if the objective is linear in it, ``weights`` is a mask of whole samples, and
        each row of ``values`` is a function of its own sample and its row of ``mean_given``. If in
        doubt, use ``mean``. Give ``batch_size`` if ``values`` holds only some of the samples.
        """
        rows = self._rows("batch_mean", values, weights, dim, linear=True)
        if rows.weights is not None and rows.weights.ndim > 1:
            raise ValueError("E.batch_mean takes weights that vary only along dim. Use E.mean.")
        size = values.shape[0] if batch_size is None else checks.count("batch_size", batch_size)
        return self._reduce(BatchMean(size), rows)

    def _reduce(self, reduction: Reduction, rows: Rows) -> Any:
        return reduction.answer(rows, reduction.exact(reduction.summarize(rows)))

    def _cov(self, name: str, a: Any, b: Any, weights: Any) -> Tensor:
        sides = [real_values(name, side) for side in ((a,) if b is None else (a, b))]
        if any(side.ndim > 2 or side.shape[0] != a.shape[0] for side in sides):
            raise ValueError(
                f"E.{name} takes a and b with one row for each sample, and one dimension of "
                f"features at most, got {' and '.join(str(tuple(s.shape)) for s in sides)}. "
                "For tokens, pass a.flatten(0, 1) and weights.flatten()."
            )
        columns = [side if side.ndim == 2 else side[:, None] for side in sides]
        split = None if b is None else columns[0].shape[1]
        rows = self._rows(name, columns[0] if b is None else torch.cat(columns, 1), weights)
        found = self._reduce(Covariance(split), rows)
        shape = sides[0].shape[1:] + sides[-1].shape[1:]
        return found if len(shape) == 2 else found.reshape(shape)

    def _rows(
        self, name: str, values: Any, weights: Any, dim: Any = ..., linear: bool = False
    ) -> Rows:
        """``dim`` is left out if the reduction has none. ``linear``: it is a mean of row means."""
        if not self._open and private.backward_pass() == private.NO_PASS:
            raise RuntimeError(
                f"E.{name} was called after its formula had returned. Use E only inside the call "
                "that it is passed to."
            )
        values = real_values(name, values)
        dims = checked_dims(name, 0 if dim is ... else dim, weights, values)
        if weights is not None:
            weights = self._weights(weights, values, 1 if dim is ... else values.ndim)
            values = without_masked(values, weights)
        return Rows(values, weights) if len(dims) == 1 else flattened(values, weights, dims, linear)

    def _weights(self, weights: Any, values: Tensor, leading: int) -> Tensor:
        return checks.weights(weights, values, leading)

    if not TYPE_CHECKING:  # Or a type checker would accept any name.

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"E has no {name}. It has mean, var, std, cov, corr, logmeanexp, quantile, "
                "mean_by, mean_given and batch_mean. In a ratio of sums, write E.mean for each."
            )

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


def _hashable(q: Any) -> Any:
    if hasattr(q, "dtype"):
        q = torch.as_tensor(q).cpu()
        if q.dtype == torch.float32:  # Its 0.1 is a little more, which would take the next sample.
            q = torch.where(q < 1, q.double() * (1 - torch.finfo(q.dtype).eps), q)
        q = q.tolist()
    return tuple(q) if isinstance(q, Sequence) else q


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
