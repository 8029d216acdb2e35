"""Euclidean projection onto the simplex."""

import torch
from torch import Tensor


def project_simplex(points: Tensor, total: float = 1.0) -> Tensor:
    """Project along the last dimension onto ``{x ≥ 0, sum(x) = total}``."""
    # A common offset doesn't change the answer, and a large one would swamp `total`.
    points = points - points.amax(-1, keepdim=True)
    sums = points.sort(-1, descending=True).values.cumsum(-1)
    sizes = torch.arange(1, points.shape[-1] + 1, device=points.device)
    threshold = ((sums - total) / sizes).amax(-1, keepdim=True)
    return (points - threshold).clamp(min=0)
