"""Each sample's last weight in the risk, and the draws that follow it."""

from typing import NamedTuple

import torch
from torch import Tensor

# This share of the draws ignores the scores, so no sample is lost, and none is weighted by over 5.
UNIFORM = 0.2
# A visit lowers a score by this factor at most. Samples at the edge of a tail keep crossing it.
FADE = 0.5


class Draws(NamedTuple):
    """Batches, in tensors of shape ``(batches, ranks, batch size)``."""

    index: Tensor  # type: ignore[assignment]
    importance: Tensor  # 1 / (n p), which makes a mean over the draws one over the data.


def shuffled(size: int, shape: tuple[int, int, int], generator: torch.Generator) -> Draws:
    """Every sample in random order, and then the first ones again to fill the last batch."""
    order, count = (
        torch.randperm(size, generator=generator, device="cpu"),
        torch.Size(shape).numel(),
    )
    index = torch.cat([order] * (count // size) + [order[: count % size]]).view(shape)
    return Draws(index, torch.ones(shape, dtype=torch.float32, device="cpu"))


def by_score(scores: Tensor, shape: tuple[int, int, int], generator: torch.Generator) -> Draws:
    """Each batch has one draw from each equal slice of the probability, in random order.

    So a heavy sample comes about as often in every batch, which adds no bias and lowers the noise.
    """
    size, (batches, width) = len(scores), (shape[0], shape[1] * shape[2])
    edges = scores.cumsum(0, dtype=torch.float64)
    total = edges[-1].item()
    uniform = UNIFORM if total > 0 else 1.0
    noise = torch.rand(2, batches, width, dtype=edges.dtype, generator=generator, device="cpu")
    levels = (noise[0].argsort(1) + noise[1]) / width
    index = (levels * (size / uniform)).long()
    if total > 0:
        found = torch.searchsorted(edges, (levels - uniform) * (total / (1 - uniform)), right=True)
        index = torch.where(levels < uniform, index, found)
    index = index.clamp_(max=size - 1).view(shape)
    chances = uniform + scores[index].double() * ((1 - uniform) * size / (total or 1))
    return Draws(index, chances.reciprocal_().float())


def renew(scores: Tensor, index: Tensor, fresh: Tensor) -> None:
    """Take in what some batches showed. A value that is not finite shows nothing."""
    sound = fresh.isfinite()
    index, fresh = index[sound], fresh[sound]
    scores[index] = FADE * scores[index]
    scores.scatter_reduce_(0, index, fresh, "amax")
