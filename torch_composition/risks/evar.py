"""The entropic value at risk."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torch_composition import Expectation, Risk, Sample, checks

LossFn = Callable[..., Tensor | Sample]

# Training tracks a ladder of τ, in octaves from the best one for normal losses. Its top suits one
# outlier in thousands of samples, and its foot is as good as τ = 0.
TOP, FOOT, RUNGS = 8, -4, 49
# Outside training, the search covers this many nats of τ, which is all that float64 resolves.
# Each round narrows it 8-fold, so τ ends within about a millionth, and the risk its square.
NATS, POINTS, ROUNDS = 36.0, 17, 8


class EVaR(Risk):
    """The entropic value at risk: ``min over τ > 0 of τ log(E exp(h / τ) / α)``.

    It lies between the CVaR at the same ``α`` and the worst loss, and has no units of its own.
    Training tracks ``log E exp(h / τ)`` on a ladder of ``τ`` that follows the losses' spread, and
    interpolates at the lowest point, where ``y = (E h, E |h − E h|, τ, risk)``. Eval mode and
    ``evaluate`` find the exact minimum, and keep one number a sample. See Ahmadi-Javid, "Entropic
    Value-at-Risk: A New Coherent Risk Measure".

    It works with ``SCGD``, ``ASCGD``, ``ASCPG`` and ``Tracked``. Its weight rests on very few
    samples, so on a finite data set add a ``RiskSampler``.

    Args:
        loss_fn: As for ``Risk``.
        tail_fraction: ``α`` in (0, 1]. 1 gives the mean loss, and small values the worst.

    Example:
        >>> tc.EVaR(tail_fraction=0.5).evaluate([torch.tensor([0.0, 1.0, 2.0, 4.0])])
        tensor(3.4865)
    """

    statistics_depend_on = ("tail_fraction",)

    def __init__(self, loss_fn: LossFn | None = None, tail_fraction: float = 0.05) -> None:
        super().__init__(loss_fn)
        self.tail_fraction = checks.number("tail_fraction", tail_fraction, above=0, at_most=1)

    def reduce_sample(self, E: Expectation, sample: Sample) -> Tensor:
        losses, weights = sample.values, sample.weights
        plain, fixed = losses.detach(), None if weights is None else weights.detach()
        mean = E.mean(plain, fixed)
        spread = E.mean((plain - mean).abs(), fixed)
        logs = E.logmeanexp((losses - mean)[:, None] / (ladder := self._ladder(spread)), weights)
        if E.mode == "train":
            excesses = ladder * (logs + self._radius)
            return mean + _lowest(excesses.detach()) @ excesses
        if self.tail_fraction == 1:
            return E.mean(losses, weights)

        worst = E.quantile(plain, 1.0, fixed)
        # The risk is at least mean + τ log(1 / α) and at most the worst loss, which bounds τ.
        best = _positive(worst - mean) / self._radius * math.exp(-NATS / 2)
        steps = torch.linspace(-NATS / 2, NATS / 2, POINTS, dtype=plain.dtype, device=plain.device)
        for _ in range(ROUNDS):
            tried = best * steps.exp()
            logs = E.logmeanexp((losses - worst)[:, None] / tried, weights)
            excess, place = (tried * (logs + self._radius)).min(0, keepdim=True)
            best, steps = tried.gather(0, place), steps * 2 / (POINTS - 1)
        return worst + excess[0]

    def summarize_statistics(self, statistics: list[dict[str, Tensor]]) -> Tensor:
        mean, spread, logs = (statistic["y"] for statistic in statistics[:3])
        ladder = self._ladder(spread)
        shares = _lowest(excesses := ladder * (logs + self._radius))
        return torch.stack([mean, spread, shares @ ladder, mean + shares @ excesses])

    @property
    def _radius(self) -> float:
        """``log(1 / α)``. The floor keeps ``τ`` finite at ``α = 1``, where it gives the mean."""
        return max(-math.log(self.tail_fraction), 1e-12)

    def _ladder(self, spread: Tensor) -> Tensor:
        rungs = _tables(spread.device, spread.dtype)[0]
        return rungs * (_positive(spread) / math.sqrt(2 * self._radius))


def _lowest(excesses: Tensor) -> Tensor:
    """Each rung's share of the first minimum on the way down.

    The automatic rule holds each log-mean near the batch's own. At a small ``τ`` that forgets the
    worst losses, and leaves a second, false minimum.
    """
    place = (excesses[1:] < excesses[:-1]).cumprod(0).sum(0, keepdim=True)
    parabola = _tables(excesses.device, excesses.dtype)[1].index_select(0, place)[0]
    _, slope, bend = (parabola @ excesses).unbind()
    # The vertex of the parabola through three rungs. The nearest rung's gradient is 5% off.
    shift = (slope / bend).nan_to_num_(0).clamp_(-1, 1).mul_(-0.5)
    at, linear, square = parabola.unbind()
    return at.addcmul(linear.addcmul(square, shift), shift)


@cache
def _tables(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The rungs, and for each the weights that give a parabola's three terms. An end's is flat."""
    with torch.inference_mode(False):
        at = torch.eye(RUNGS, dtype=dtype, device=device)
        above, below = at.roll(1, 0), at.roll(-1, 0)
        parabolas = torch.stack([at, (below - above) / 2, (above + below) / 2 - at], 1)
        parabolas[:: RUNGS - 1, 1:] = 0
        return torch.logspace(TOP, FOOT, RUNGS, 2, dtype=dtype, device=device), parabolas


def _positive(scale: Tensor) -> Tensor:
    """Equal losses have no scale. This floor leaves room for every ``τ`` that is tried below it."""
    return scale.abs().clamp(min=torch.finfo(scale.dtype).tiny ** 0.5)
