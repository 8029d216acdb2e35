"""``E.var`` and ``E.cov``: centred second moments, merged as Chan, Golub and LeVeque do."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.device import widest_float
from .._core.means import divided, per_row
from .._core.ranks import Ranks
from .base import MOST_SIGNALS, Rate, Reduction, Rows, Statistic, kept, sampled
from .mean import corrected, inverse_weight, weighed, weighted_mean
from .summaries import Average

# Past this length of memory the rule has found little drift, and the allowance for a lagging mean
# fades: it would also take away the variance between neighbouring batches of ordered data.
FADE = 8


class Moments(NamedTuple):
    first: Average  # In the widest float, as the spread may be a millionth of it.
    second: Tensor  # About the first.
    kind: "Variance"

    @property
    def count(self) -> Any:
        return self.first.count

    def detach(self) -> Self:
        return type(self)(self.first.detach(), self.second.detach(), self.kind)

    def merge(self, other: Self) -> Self:
        first, share = self.first.merge(other.first), other.first.share_beside(self.first)
        second = self.kind.mixed(self.first.mean, self.second, other, share)
        return type(self)(first, second, self.kind)

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], Any]:
        centres, about_all = [], []
        for own, second, kind in (self, *others):
            # A sum over the ranks would round, and a constant column would seem to vary.
            weight = per_row(own.mean.new_zeros(()) + own.weight, own.mean).expand_as(own.mean)
            origin, _, offset = _shifted(*ranks.gather([own.mean[None], weight[None]], 1))
            centres.append(origin + offset.mean)
            gap = own.mean - centres[-1]
            about_all.append(own._replace(mean=kind.add_product(second.clone(), gap, gap)))
        pooled, rank_weight = about_all[0].pool(ranks, *about_all[1:])
        pairs = zip(pooled, centres, strict=True)
        return [type(self)(p._replace(mean=c), p.mean, self.kind) for p, c in pairs], rank_weight

    def signal(self) -> Tensor:
        return self.first._replace(mean=self.second).signal()


class Variance(Reduction):
    """Of each column. Beside ``y``, it keeps the ``mean``, and its last ``miss`` of a batch."""

    name = "var"

    def summarize(self, rows: Rows) -> Moments:
        origin, values, offset = _shifted(rows.values, rows.weights)
        first = offset._replace(mean=origin.to(widest_float(values)) + offset.mean)
        return Moments(first, self._second(values - offset.mean, rows.weights), self)

    def exact(self, summary: Moments) -> Statistic:
        return {"y": summary.second, "mean": summary.first.mean}

    def update(self, state: Statistic, summaries: Sequence[Moments], rate: Rate) -> Statistic:
        latest = summaries[-1 if rate.extrapolated else 0]
        checks.same_shape(latest.second, state.get("y"))
        mean, y = kept(state, "mean", latest.first.mean), kept(state, "y", latest.second)
        entries, share = weighed(state, latest.first, rate)
        if len(summaries) > 1 and not rate.extrapolated:
            # As the means of the values and of their products would be corrected, and then centred.
            there = summaries[1]
            move, gap = latest.first.mean - there.first.mean, there.first.mean - mean
            here = self.add_product(self.add_product(latest.second.clone(), move, gap), gap, move)
            mean, y = mean + move, self._corrected(y, here, there.second, rate)
        miss = latest.first.mean - mean
        entries.update(y=self.mixed(mean, y, latest, share), mean=mean + miss * share)
        if rate.drifts and rate.calls is None:
            entries["miss"] = _weighted_miss(miss, state, entries, latest.first)
        elif rate.drifts and "miss" in state:
            entries["lag"] = kept(state, "miss", miss) * ((1 - share) * min(1, FADE * rate.beta))
        return entries

    def surrogate(self, rows: Rows, summary: Moments, entries: Statistic) -> Tensor:
        centred = _centred(rows, entries)
        return weighted_mean(centred.square() - entries["y"], rows.weights, entries)

    def watched(self, summary: Moments) -> Tensor:
        both = summary.signal(), summary.first.signal()
        return torch.cat([sampled(each, MOST_SIGNALS // 2) for each in both])

    def mixed(self, mean: Tensor, second: Tensor, other: Moments, share: Any) -> Tensor:
        """The second moment of a mixture, about the mixture's mean."""
        gap = other.first.mean - mean
        share = share.to(second.dtype) if isinstance(share, Tensor) else share
        mixed = torch.lerp(second, other.second, share)
        return self.add_product(mixed, gap * (share * (1 - share)), gap)

    def add_product(self, second: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return second.add_(left * right)

    def _second(self, centred: Tensor, weights: Tensor | None) -> Tensor:
        return Average.of(centred.square(), weights).mean

    def _corrected(self, y: Tensor, here: Tensor, there: Tensor, rate: Rate) -> Tensor:
        return corrected(y, here, there, rate).clamp_(min=0)


class Covariance(Variance):
    """Of the columns before ``split`` with those after it; with no split, of all with all."""

    def __init__(self, split: int | None) -> None:
        self.name, self.left, self.right = "cov", slice(split), slice(split, None)

    def surrogate(self, rows: Rows, summary: Moments, entries: Statistic) -> Tensor:
        centred, weights = _centred(rows, entries), rows.weights
        shares = centred.new_full((), 1 / max(centred.shape[0], 1))
        shares = inverse_weight(entries).to(centred.dtype) if "total" in entries else shares
        shares = shares if weights is None else (weights * shares)[:, None]
        if self.left == self.right:
            product = _Gram.apply(centred, shares)
        else:
            product = _Product.apply(centred[:, self.left] * shares, centred[:, self.right])
        if weights is not None and weights.requires_grad:
            return product - entries["y"] * shares.sum()
        return product

    def add_product(self, second: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return second.addr_(left[self.left].to(second.dtype), right[self.right].to(second.dtype))

    def _second(self, centred: Tensor, weights: Tensor | None) -> Tensor:
        size = max(centred.shape[0], 1)
        shares = 1 / size if weights is None else divided(weights, weights.sum())[:, None]
        return _matmul((centred[:, self.left] * shares).T, centred[:, self.right])

    def _corrected(self, y: Tensor, here: Tensor, there: Tensor, rate: Rate) -> Tensor:
        moved = here.sub_(there).add_(y)
        if self.left == self.right:
            moved.diagonal().clamp_(min=0)
        return moved


class _Product(torch.autograd.Function):
    """``leftᵀ right`` in the backward pass alone: its value is about to be replaced."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return left.new_empty(left.shape[1], right.shape[1])

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, Tensor]:
        left, right = ctx.saved_tensors
        return _matmul(right, slope.T), _matmul(left, slope)


class _Gram(torch.autograd.Function):
    """``_Product`` of ``shares * rows`` with ``rows``. It is symmetric, which saves a product."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, shares: Tensor) -> Tensor:
        ctx.save_for_backward(rows, shares)
        return rows.new_empty(rows.shape[1], rows.shape[1])

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, Tensor | None]:
        rows, shares = ctx.saved_tensors
        # On a CPU, a copy transposes in blocks, three times as fast as the sum would.
        pulled = _matmul(rows, slope.T.clone(memory_format=torch.contiguous_format).add_(slope))
        in_shares = (pulled * rows).sum(1, keepdim=True) / 2 if ctx.needs_input_grad[1] else None
        return pulled * shares, in_shares


def _weighted_miss(miss: Tensor, state: Statistic, entries: Statistic, batch: Average) -> Tensor:
    """Scaled by the batch's weight, so that it averages to 0. With none, the last one stands."""
    if "total" not in entries:
        return miss
    size = per_row(divided(batch.weight / entries["unit"], entries["total"]), miss)
    return torch.where(size > 0, miss * size, kept(state, "miss", miss * 0))


def _shifted(values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Average]:
    """One of each column's own values, the column as measured from it, and the mean of that.

    So a column keeps its digits, and a constant one is exactly 0.
    """
    origin = values.detach()[:1].sum(0)
    if weights is not None and values.shape[0]:
        most, heaviest = (per_row(t, values) for t in weights.max(0, keepdim=True))
        origin = (values.detach().gather(0, heaviest.expand_as(values[:1])) * (most > 0))[0]
    return origin, (values := values - origin), Average.of(values, weights)


def _centred(rows: Rows, entries: Statistic) -> Tensor:
    """About a mean that lags, all rows lie to one side, and their gradient would gain variance by
    shifting them on and on. The last batch's miss is that lag, plus noise that averages to 0.
    """
    values, mean = rows.values, entries["mean"]
    # The gradient of learnt weights would hold the square of that noise.
    if "lag" in entries and not (rows.weights is not None and rows.weights.requires_grad):
        mean = mean + entries["lag"]
    rounded = mean.to(values.dtype)
    return values - rounded - (mean - rounded).to(values.dtype)


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    """In full precision, whatever autocast would do."""
    if not torch.amp.is_autocast_available(left.device.type):
        return left @ right
    with torch.autocast(left.device.type, enabled=False):
        return left @ right


def root(variance: Tensor) -> Tensor:
    """A square root whose gradient at 0 is 0."""
    constant = variance <= 0
    return variance.masked_fill(constant, 1).sqrt().masked_fill(constant, 0)


def inverse_root(variance: Tensor) -> Tensor:
    """0 for a constant column."""
    # The variance of a unit that has died decays until the gradient, about 1 / variance, would
    # overflow. This floor leaves a factor of 10⁹ for a loss scale.
    constant = variance <= torch.finfo(variance.dtype).tiny ** 0.75
    return ~constant / variance.masked_fill(constant, 1).sqrt()
