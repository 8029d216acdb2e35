"""The mean of ``g`` and its Jacobian over any number of batches, in one pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.autograd import flat_gradient, row_gradients
from ..._core.means import RunningMean, surrogate
from ..._core.sample import Sample

# Batching the backward passes turns a matrix-vector product into a thin matrix product, which on a
# CPU takes over ten times as long. Up to this many rows, that outweighs the calls that it saves.
FEW_ROWS = 4


class RunningJacobian:
    """``Z`` takes one backward pass a batch for each component of ``g`` that has a gradient.

    Its rows can be huge and nearly cancel in ``Zᵀ ∇f``, as for a variance about a large mean. So
    one pass goes along ``∇f`` at the mean so far, and the row that it replaces is worked out from
    it in the widest float. The model's rounding errors then cancel in ``Zᵀ ∇f`` as the rows do.
    """

    sums: Tensor  # Z times the count. For logarithms, relative to exp(shift).
    shift: Tensor
    log: bool

    def __init__(self, params: Sequence[Tensor], slope: Callable[[Tensor, Sample], Tensor]) -> None:
        self.params, self.slope = params, slope
        self.running, self.batches = RunningMean(), 0
        self.flat: set[int] = set()  # The components that have had no gradient so far.

    def add(self, sample: Sample) -> None:
        self.log = sample.log
        self.running.add(sample.values.detach(), sample.log)
        mean = self.running.mean
        # A mask may leave the logarithm of zero.
        shift = mean.clamp(min=torch.finfo(mean.dtype).min) if sample.log else mean
        if not self.batches:
            self.sums = mean.new_zeros(mean.numel(), sum(p.numel() for p in self.params))
            self.flat = set(range(mean.numel())) if 1 < mean.numel() <= FEW_ROWS else set()
        elif sample.log:
            self.sums *= (self.shift - shift).exp().reshape(-1, 1)
        self.shift, self.batches = shift, self.batches + 1
        if self.batches.bit_count() == 1:  # The mean settles, so ever fewer batches need this.
            self._aim(sample)
        rows = self._rows(surrogate(sample.values, shift, sample.log).flatten(), sample.losses)
        if len(rows) > 1:
            rows[self.pivot] -= self.others @ rows
        self.sums.add_(rows, alpha=len(sample.values))

    def share(self, mean: Tensor, count: int) -> Tensor:
        """These batches' share of ``Z``, among ``count`` samples whose mean is ``mean``."""
        if self.log:
            return self.sums * ((self.shift - mean).exp().reshape(-1, 1) / count)
        return self.sums / count

    def _aim(self, sample: Sample) -> None:
        """Replace the unit vector in which the slope is largest by the slope's direction."""
        size = len(self.sums)
        self.basis = torch.eye(size, dtype=self.sums.dtype, device=self.sums.device)
        self.pivot, self.others = 0, self.sums.new_zeros(size)
        if size == 1:
            return
        try:
            slope = self.slope(self.running.mean, sample).flatten().to(self.sums.dtype)
        except (RuntimeError, ValueError):
            return  # f may be undefined on a few samples, as the inverse of a covariance is.
        self.pivot = int(slope.abs().argmax())
        self.others = (slope / slope[self.pivot]).nan_to_num(0.0, 0.0, 0.0)
        self.others[self.pivot] = 0
        self.basis[self.pivot] += self.others

    def _rows(self, moved: Tensor, losses: Tensor | None) -> Tensor:
        basis = self.basis.to(moved.dtype)
        if len(basis) > FEW_ROWS:
            return row_gradients(moved, self.params, basis).to(self.sums.dtype)
        if self.flat and losses is not None and _depends_only_through(moved, losses):
            # This stops short of the model, so it is cheap.
            self.flat = {
                row
                for row in self.flat
                if not flat_gradient(moved, [losses], basis[row], retain=True).any()
            }
        else:
            self.flat = set()
        rows = torch.zeros_like(self.sums)
        for row, cotangent in enumerate(basis):
            if row not in self.flat:
                rows[row] = flat_gradient(moved, self.params, cotangent, retain=True)
        return rows


def _depends_only_through(output: Tensor, gate: Tensor) -> bool:
    """A subclass may have changed a sample's values, and left its ``losses`` as they were."""
    pending: list[Any] = [(output.grad_fn, output.output_nr)]
    visited = {(None, 0), (gate.grad_fn, gate.output_nr)}
    while pending:
        edge = pending.pop()
        if edge not in visited:
            if hasattr(edge[0], "variable"):
                return False
            visited.add(edge)
            pending.extend(edge[0].next_functions)
    return gate.requires_grad
