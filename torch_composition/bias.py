"""How wrong plain minibatch training would be on an objective."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.checkpoint import checkpoint

from ._core import checks, private
from ._core.autograd import flat_gradient, leaves
from ._core.device import widest_float
from ._core.isolation import isolated
from ._core.sample import Call
from .objectives import exact
from .objectives.base import CompositionalObjective


@dataclass(frozen=True)
class BatchSizeBias:
    """The bias at one batch size.

    Attributes:
        batch_size: The batch size.
        value_bias: The mean minibatch value, minus the exact one.
        value_standard_error: The standard error of that.
        gradient_bias: The norm of the mean minibatch gradient minus the exact one.
        gradient_standard_error: The norm that noise alone would give.
    """

    batch_size: int
    value_bias: float
    value_standard_error: float
    gradient_bias: float
    gradient_standard_error: float


@dataclass(frozen=True)
class BiasReport:
    """What ``minibatch_bias`` found. It prints as a table.

    Attributes:
        value: The exact objective.
        gradient_norm: The norm of its exact gradient.
        rows: One ``BatchSizeBias`` for each batch size.
    """

    value: float
    gradient_norm: float
    rows: tuple[BatchSizeBias, ...]

    def __repr__(self) -> str:
        lines = [
            f"exact value {self.value:.6g}, exact gradient norm {self.gradient_norm:.6g}",
            f"{'batch':>6}  {'value bias':>22}  {'gradient bias':>22}  {'of exact':>9}",
        ]
        for row in self.rows:
            value = f"{row.value_bias:+.4g} ± {row.value_standard_error:.2g}"
            gradient = f"{row.gradient_bias:.4g} ± {row.gradient_standard_error:.2g}"
            share = f"{row.gradient_bias / self.gradient_norm:.1%}" if self.gradient_norm else "-"
            lines.append(f"{row.batch_size:>6}  {value:>22}  {gradient:>22}  {share:>9}")
        return "\n".join(lines)


def minibatch_bias(
    objective: CompositionalObjective,
    batches: Iterable[Any],
    batch_sizes: Sequence[int] = (8, 32, 128),
    *,
    params: Iterable[Tensor] | None = None,
    epochs: int = 8,
    seed: int = 0,
) -> BiasReport:
    """Measure how far the mean minibatch value and gradient lie from the exact ones.

    If the gradient's bias is small at your batch size, plain SGD is enough. Each epoch shuffles the
    data and cuts it into whole batches, as a DataLoader does; the standard errors come from the
    scatter between epochs. No parameter, gradient, buffer or optimizer state changes. Put a model
    with dropout or BatchNorm in eval mode first, or their noise is measured too.

    Args:
        objective: The objective, at the parameters of interest.
        batches: The data, as for ``evaluate``. It is held in memory, so pass a part of a large set.
        batch_sizes: The sizes to measure.
        params: The parameters to differentiate in. By default, all that the objective reaches.
        epochs: Passes over the data for each batch size; at least 2.
        seed: Seeds the shuffles.

    Example:
        >>> x = torch.ones(1, requires_grad=True)
        >>> risk = tc.MeanVariance(lambda batch: batch * x)
        >>> report = tc.minibatch_bias(risk, [torch.tensor([0.0, 2.0])], batch_sizes=[1])
        >>> report.value, report.rows[0].value_bias, report.rows[0].gradient_bias
        (2.0, -1.0, 2.0)
    """
    objective = private.uncompiled(objective)
    if not isinstance(objective, CompositionalObjective):
        raise TypeError(
            "objective must be a CompositionalObjective. Pass tc.MeanVariance(...), say."
        )
    if not isinstance(batch_sizes, Iterable):
        raise TypeError(f"batch_sizes must be a list. Pass [{batch_sizes!r}].")
    sizes = [checks.count("batch_sizes", size) for size in batch_sizes]
    epochs = checks.count("epochs", epochs, at_least=2)
    seed = checks.count("seed", seed, at_least=-(2**63))
    params = None if params is None else _checked(params)
    with torch.enable_grad(), isolated(objective):
        given = [_copied(call[:2]) for call in objective._calls(batches)]
        data, total = _joined(given)
        if any(size > total for size in sizes):
            raise ValueError(f"batch_sizes must not exceed the {total} samples. Pass smaller ones.")

        def draw(call: Call) -> Any:
            # Recomputed in backward, so that only one batch's activations are held at a time.
            return checkpoint(
                lambda: objective._draw(Call(*_copied(call[:2]))), use_reentrant=False
            )

        source = exact.Source(draw, lambda pairs: (Call(*pair) for pair in pairs), given)
        value = exact.value(objective._reduce, source, objective._inspect)
        if params is None:
            # A leaf that the objective makes in order to differentiate in it is new in each call.
            lasting = _reached(objective, data, total, len(given))
            params = [leaf for leaf in leaves([value]) if leaf in lasting]
        inputs = [p for p in params if p.requires_grad]
        if set(inputs).isdisjoint(leaves([value])) and all(p.is_leaf for p in inputs):
            raise ValueError(
                "objective reaches no parameter that needs a gradient. Give it a function that "
                "runs the model, and as params only that model's."
            )
        truth = _measure(value, inputs)
        generator, rows = torch.Generator().manual_seed(seed), []
        for size in sizes:
            first, second = torch.zeros_like(truth), torch.zeros_like(truth)
            for _ in range(epochs):
                order = torch.randperm(total, generator=generator)[: total - total % size]
                error = _epoch_mean(objective, data, order.view(-1, size), inputs) - truth
                first, second = first + error / epochs, second + error.square() / epochs
            variance = (second - first.square()).clamp(min=0) / (epochs - 1)
            rows.append(
                BatchSizeBias(
                    batch_size=size,
                    value_bias=first[0].item(),
                    value_standard_error=math.sqrt(variance[0].item()),
                    gradient_bias=first[1:].norm().item(),
                    gradient_standard_error=math.sqrt(variance[1:].sum().item()),
                )
            )
    return BiasReport(truth[0].item(), truth[1:].norm().item(), tuple(rows))


def _checked(params: Any) -> list[Tensor]:
    if isinstance(params, Iterable) and not isinstance(params, Tensor):
        found = list(params)
        if all(isinstance(p, Tensor) for p in found):
            return found
    raise TypeError("params must be an iterable of tensors. Pass model.parameters(), or [w].")


def _copied(arguments: Any) -> Any:
    """A loader may refill its tensors, and the objective may change them in place."""
    return tree_map_only(Tensor, Tensor.clone, arguments)


def _joined(batches: list[tuple[Any, ...]]) -> tuple[tuple[Any, ...], int]:
    problem = "batches must hold only tensors with one row a sample, to be cut anew. Collate them."
    if not all(isinstance(item, Tensor) and item.ndim for item in tree_leaves(batches)):
        raise TypeError(problem)
    try:
        data = tree_map(lambda *parts: torch.cat(parts), *batches)
    except RuntimeError as error:
        raise ValueError(
            "batches differ in shape, so can't be cut anew. Pad them alike."
        ) from error
    lengths = {len(column) for column in tree_leaves(data)}
    if len(lengths) != 1:
        raise ValueError(problem)
    return data, lengths.pop()


def _reached(objective: CompositionalObjective, data: Any, total: int, parts: int) -> set[Tensor]:
    indices = torch.arange(total).tensor_split(min(parts, total))
    return {leaf for index in indices for leaf in leaves([_batch_value(objective, data, index)])}


def _batch_value(objective: CompositionalObjective, data: Any, index: Tensor) -> Tensor:
    call = Call(*tree_map(lambda column: column[index], data))
    return objective._batch_value(objective._draw(call))


def _epoch_mean(
    objective: CompositionalObjective, data: tuple[Any, ...], order: Tensor, inputs: list[Tensor]
) -> Tensor:
    def measure(index: Tensor) -> Tensor:
        return _measure(_batch_value(objective, data, index), inputs)

    return sum(map(measure, order[1:]), measure(order[0])) / len(order)


def _measure(value: Tensor, inputs: list[Tensor]) -> Tensor:
    """The value, followed by its gradient."""
    wide = widest_float(value)
    return torch.cat([value.detach().to(wide)[None], flat_gradient(value, inputs).to(wide)])
