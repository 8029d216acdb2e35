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

# Up to this length of memory, a gradient is centred on its batch alone. Past it, the rule has seen
# little drift, and the tracked mean takes over.
SETTLED = 16


class Moments(NamedTuple):
    first: Average  # In the widest float, as the spread may be a millionth of it.
    second: Tensor  # About the first.
    kind: "Variance"
    squares: Any  # The sum of the squared weights.

    @property
    def count(self) -> Any:
        return self.first.count

    def detach(self) -> Self:
        return type(self)(self.first.detach(), self.second.detach(), self.kind, self.squares)

    def merge(self, other: Self) -> Self:
        first, share = self.first.merge(other.first), other.first.share_beside(self.first)
        second = self.kind.mixed(self.first.mean, self.second, other, share)
        return type(self)(first, second, self.kind, self.squares + other.squares)

    def pool(self, ranks: Ranks, *others: Self) -> tuple[list[Self], Any]:
        centres, about_all, of_all = [], [], []
        for own, second, kind, squares in (self, *others):
            # A sum over the ranks would round, and a constant column would seem to vary.
            zeros = torch.zeros_like(own.mean[None])
            weight = per_row(own.mean.new_zeros(()) + own.weight, own.mean)
            *means, squares = ranks.gather([own.mean[None], zeros + weight, zeros + squares], 1)
            origin, _, offset = _shifted(*means)
            of_all.append(squares.sum(0))
            centres.append(origin + offset.mean)
            gap = own.mean - centres[-1]
            about_all.append(own._replace(mean=kind.add_product(second.clone(), gap, gap)))
        pooled, rank_weight = about_all[0].pool(ranks, *about_all[1:])
        each = zip(pooled, centres, of_all, strict=True)
        found = [type(self)(p._replace(mean=c), p.mean, self.kind, s) for p, c, s in each]
        return found, rank_weight

    def signal(self) -> Tensor:
        return self.first._replace(mean=self.second).signal()


class Variance(Reduction):
    """Of each column. Beside ``y``, it keeps the ``mean``."""

    name = "var"

    def summarize(self, rows: Rows) -> Moments:
        origin, values, offset = _shifted(rows.values, rows.weights)
        first = offset._replace(mean=origin.to(widest_float(values)) + offset.mean)
        squares: Any = first.count
        if rows.weights is not None:
            squares = per_row(rows.weights.detach().to(first.mean).square().sum(0), first.mean)
        return Moments(first, self._second(values - offset.mean, rows.weights), self, squares)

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
        y = self.mixed(mean, y, latest, share)
        entries.update(y=y, mean=mean + (latest.first.mean - mean) * share)
        if rate.drifts and rate.calls:  # Only the estimate with the fair weight has a gradient.
            entries.update(_own_centring(summaries[0], entries["mean"], rate))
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
        if "total" in entries:
            shares = inverse_weight(entries, centred.shape[0]).to(centred.dtype)
        shares = shares if weights is None else (weights * shares)[:, None]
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


def _own_centring(batch: Moments, tracked: Tensor, rate: Rate) -> Statistic:
    """The centre for a gradient, and the scale of the rows about it.

    A shift of all rows changes no variance, but about a mean from earlier steps it seems to.
    Training exploits that, and lets the features collapse. About the batch's own mean it can't.
    That leaves out 1 / n of the variance of n independent rows, for which the scale makes up.
    """
    mean, weight = batch.first.mean, batch.first.weight
    own: Any = min(1.0, SETTLED * rate.beta) ** 2
    if isinstance(batch.squares, Tensor):
        others: Any = divided(per_row(mean.new_zeros(()) + weight, mean) ** 2, batch.squares) - 1
        own, others = own * others.clamp(0, 1), others.clamp(min=1)
    else:
        own, others = own * (weight > 1), max(weight - 1, 1)
    gain = 1 + own * (1 - rate.weight) / others
    return {"centre": mean + (tracked - mean) * ((1 - own) / gain), "scale": gain**0.5}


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
    # Learnt weights move the mean itself, so their gradient needs the tracked one.
    own = "centre" in entries and not (rows.weights is not None and rows.weights.requires_grad)
    values, mean = rows.values, entries["centre" if own else "mean"]
    rounded = mean.to(values.dtype)
    centred = values - rounded - (mean - rounded).to(values.dtype)
    return (centred * entries["scale"]).to(values.dtype) if own else centred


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
