"""Spectral risks: weighted means of the sorted losses."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_composition import Expectation, Risk, Sample, checks

LossFn = Callable[..., Tensor | Sample]
Spectrum = Callable[[Tensor], Tensor]

NAMED = {"exponential": lambda u, k: (k * (u - 1)).exp(), "power": lambda u, k: u**k}
# A spectrum becomes a staircase, in which no step's width times its rise exceeds this. The risk
# then errs by a quarter of this times the losses' range, and by half of it for each jump.
TOLERANCE = 5e-7
# The first steps are narrow enough to show a dip. After this many halvings, float64 has no more.
FIRST_STEPS, HALVINGS = 256, 44
# A spectrum is read no nearer to 0 or 1 than this, as it may be infinite there.
EDGE = 1e-14
# Training tracks this many quantiles. Their staircase misplaces about 0.2% of the weight.
TRACKED = 16


class Stairs(NamedTuple):
    levels: tuple[float, ...]  # Where one step ends and the next begins.
    starts: Tensor
    heights: Tensor
    areas: Tensor  # To the left of each step.

    def area_to(self, u: Tensor) -> Tensor:
        step = torch.searchsorted(self.starts[1:], u, right=True)
        return self.areas[step].addcmul_(self.heights[step], u - self.starts[step])


class SpectralRisk(Risk):
    """``∫ σ(u) Q(u) du / ∫ σ(u) du``, where ``Q(u)`` is the losses' quantile at the level ``u``.

    This is a mixture of CVaRs. Training tracks 16 of their thresholds, and ``y`` is
    ``(E h, E |h − E h|, risk)``. Eval mode and ``evaluate`` use thousands, keep one number a
    sample, and are within a millionth of the losses' range. It works with ``SCGD``, ``ASCGD``,
    ``ASCPG`` and ``Tracked``. See Acerbi, "Spectral Measures of Risk: A Coherent Representation of
    Subjective Risk Aversion".

    Args:
        loss_fn: As for ``Risk``.
        spectrum: ``"exponential"`` for ``σ(u) = exp(k u)``, ``"power"`` for ``σ(u) = u^k``, or your
            own non-negative, non-decreasing function of a tensor of levels in (0, 1). The worst
            loss is at 1.
        risk_aversion: ``k ≥ 0`` of a named spectrum, by default 10. About ``1 / k`` of the losses
            get most of the weight, and 0 gives the mean.

    Example:
        >>> losses = [torch.tensor([0.0, 1.0, 2.0, 4.0])]
        >>> tc.SpectralRisk(spectrum="power", risk_aversion=1).evaluate(losses)
        tensor(2.5625)
        >>> tc.SpectralRisk(spectrum=lambda u: u > 0.5).evaluate(losses)  # CVaR of the worst half
        tensor(3.)
    """

    statistics_depend_on = ("risk_aversion",)

    def __init__(
        self,
        loss_fn: LossFn | None = None,
        spectrum: Literal["exponential", "power"] | Spectrum = "exponential",
        risk_aversion: float | None = None,
    ) -> None:
        super().__init__(loss_fn)
        if not isinstance(spectrum, str):
            checks.function("spectrum", spectrum, "'exponential', 'power' or a function of levels")
            if risk_aversion is not None:
                raise ValueError("risk_aversion is for a named spectrum. Leave it out.")
        elif spectrum not in NAMED:
            raise ValueError(f"spectrum is {spectrum!r}. Pass {', '.join(NAMED)} or a function.")
        aversion = 10.0 if risk_aversion is None else risk_aversion
        self.risk_aversion = checks.number("risk_aversion", aversion, at_least=0)
        self.spectrum = spectrum
        self._kept: tuple[object, tuple[Stairs, Stairs]] | None = None
        self._stairs_like(torch.empty(0, dtype=torch.float64, device="cpu"))

    def reduce_sample(self, E: Expectation, sample: Sample) -> Tensor:
        losses, weights, plain = sample.values, sample.weights, sample.values.detach()
        fine, coarse = self._stairs_like(plain)
        levels, starts, heights, _ = coarse if E.mode == "train" else fine
        # At a fixed beta the thresholds move one by one, and may cross.
        thresholds = E.quantile(plain, levels, weights)[: len(starts) - 1].sort().values
        # Each rise r at a level u adds a CVaR: r ((1 − u) t + (h − t)₊).
        moments = heights.diff() * thresholds
        passed = torch.cat([moments.new_zeros(1), moments.cumsum(0)])
        low, high = _places(thresholds, plain)
        least = heights[low]
        risks = torch.addcmul(moments @ (1 - starts[1:]) - passed[low], least, plain)
        if E.mode != "exact":
            # On a threshold, any slope between its two steps is right. The batch says which.
            slopes = _own_slopes(fine, plain, weights).clamp_(least, heights[high])
            risks = risks.addcmul(slopes, losses - plain)
        return E.mean(risks, weights)

    def summarize_statistics(self, statistics: list[dict[str, Tensor]]) -> Tensor:
        quantile, risk = statistics
        return torch.stack([quantile["mean"], quantile["spread"], risk["y"]])

    def _stairs_like(self, like: Tensor) -> tuple[Stairs, Stairs]:
        """Kept, as a copy to a device would stall the host. Buffers would follow ``.half()``."""
        key = self.spectrum, self.risk_aversion, like.device, like.dtype
        if self._kept is None or self._kept[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                edges, areas = _tabulated(self._density)
                few = _corners(edges, areas)
                levels = edges[few][1:-1].tolist()
                # The number of levels must not change when risk_aversion is annealed.
                levels += levels[-1:] * (TRACKED - len(levels))
                fine = _stairs(edges[1:-1].tolist(), edges, areas, like)
                self._kept = key, (fine, _stairs(levels, edges[few], areas[few], like))
        return self._kept[1]

    def _density(self, u: Tensor) -> Tensor:
        spectrum, u = self.spectrum, u.clamp(EDGE, 1 - EDGE)
        if isinstance(spectrum, str):
            spectrum = partial(NAMED[spectrum], k=self.risk_aversion)
        try:
            found = torch.as_tensor(spectrum(u)).to(u)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"spectrum must give a number for each level of a tensor, but raised {error!r}. "
                "Write it with torch's functions, such as torch.exp and torch.where."
            ) from error
        if found.shape != u.shape or not (found.isfinite() & (found >= 0)).all() or not found.any():
            raise ValueError(
                "spectrum must give one finite, non-negative number for each level of a tensor, "
                "and not only zeros. Pass, for example, lambda u: u**2."
            )
        # A spectrum that was worked out in float32 may fall by its rounding.
        if (falls := found.diff() < -1e-6 * found[1:]).any():
            raise ValueError(
                f"spectrum must not decrease, but does after u = {u[:-1][falls][0]:.3g}. The worst "
                "loss is at u = 1: for a spectrum of returns, pass lambda u: spectrum(1 - u)."
            )
        return found.cummax(0).values


def _tabulated(density: Spectrum) -> tuple[Tensor, Tensor]:
    """The edges of a fine staircase, and the share of the spectrum's area below each."""
    edges = torch.linspace(0, 1, FIRST_STEPS + 1, dtype=torch.float64, device="cpu")
    for halvings in range(HALVINGS + 1):
        points = torch.cat([edges, edges[1:] - edges.diff() / 2]).sort().values
        found = density(points)
        areas = torch.cat([edges[:1], (found[1::2] * edges.diff()).cumsum(0)])
        rough = found[::2].diff() * edges.diff() > TOLERANCE * areas[-1]
        if halvings == HALVINGS or not rough.any():
            break
        edges = torch.cat([edges, points[1::2][rough]]).sort().values
    return edges, areas / areas[-1]


def _corners(edges: Tensor, areas: Tensor) -> list[int]:
    """The few edges that keep the areas best: each is where those before it miss the most."""
    chosen = [0, len(edges) - 1]
    while len(chosen) < TRACKED + 2:
        misses = _stairs([], edges[chosen], areas[chosen], edges).area_to(edges) - areas
        if misses.max() <= TOLERANCE:
            break
        chosen = sorted([*chosen, int(misses.argmax())])
    return chosen if len(chosen) > 2 else [0, len(edges) // 2, len(edges) - 1]


def _stairs(levels: list[float], edges: Tensor, areas: Tensor, like: Tensor) -> Stairs:
    columns = edges[:-1], areas.diff() / edges.diff(), areas[:-1]
    return Stairs(tuple(levels), *(column.to(like) for column in columns))


def _places(ordered: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
    """How many of ``ordered`` are below each loss, and how many are not above it."""
    losses = losses.contiguous()
    return torch.searchsorted(ordered, losses), torch.searchsorted(ordered, losses, right=True)


def _own_slopes(stairs: Stairs, losses: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of the spectrum over the levels that each loss, with its ties, has in the batch."""
    ordered, order = losses.sort()
    ends = torch.stack(_places(ordered, losses))
    if weights is None:
        ends = ends.to(losses.dtype).div_(len(losses))
    else:
        below = torch.cat([losses.new_zeros(1), weights.detach()[order].cumsum(0)])
        ends = (below[ends] / below[-1]).nan_to_num_()
    return (stairs.area_to(ends).diff(dim=0) / ends.diff(dim=0)).nan_to_num_()[0]
