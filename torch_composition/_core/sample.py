"""What ``inner`` returns, and the call that it answers."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(eq=False)
class Sample:
    """One batch of ``g``, with what a bare tensor can't say.

    Args:
        values: ``g`` for each sample. The first dimension is the batch.
        context: Reaches ``outer(y, context)``, or the next stage, as it is, gradients included.
        keys: One integer a sample, below the objective's ``num_keys``. The optimizer keeps one
            conditional mean ``E[g | key]`` a key, and ``outer`` gets one row of ``y`` a sample.
        log: The values are logarithms, and ``y`` is ``log E[exp(values)]``.

    Example:
        >>> x = torch.tensor([1000.0, 1000.0])
        >>> objective = tc.CompositionalObjective(lambda x: tc.Sample(x, log=True), lambda y: y)
        >>> objective.evaluate([x])
        tensor(1000.)
    """

    values: Tensor
    _: KW_ONLY
    context: Any = None
    keys: Tensor | None = None
    log: bool = False


@dataclass(eq=False, kw_only=True)
class LossSample(Sample):
    """Each row of ``values`` depends on one loss, so one gradient a sample gives the Jacobian."""

    losses: Tensor
    slopes: Callable[[Tensor], Tensor]  # From the values, their derivatives in the losses.


@dataclass(eq=False, kw_only=True)
class GroupSample(LossSample):
    """``values[:, 0]`` holds a loss in its group's column, ``values[:, 1]`` marks that column."""


@dataclass(eq=False, kw_only=True)
class MaskedSample(Sample):
    """A keyed sample in which only the rows where ``mask`` is true count."""

    mask: Tensor


class Call(NamedTuple):
    """The arguments of one forward pass."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    sample_index: Any = None
