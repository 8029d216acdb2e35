"""What ``inner`` returns, and the call that it answers."""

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
        weights: One non-negative number a sample, or a bool mask: ``y`` is ``E[w g] / E[w]``.
            A risk's ``loss_fn`` may return a ``Sample`` with these.
        losses: One number a sample, through which alone its row of ``values`` depends on the
            parameters. ``CSAGA`` then keeps one gradient a sample. The objective answers in this
            tensor's precision.
        index: The call's ``index=``, which the objective fills in.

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
    weights: Tensor | None = None
    losses: Tensor | None = None
    index: Any = None


class Call(NamedTuple):
    """The arguments of one forward pass."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    sample_index: Any = None
    importance: Tensor | None = None  # Undoes a RiskSampler's preference for some samples.


def importance_of(sample: Sample, call: Call) -> Tensor:
    """The call's ``importance``, to go with the rows of ``sample``."""
    importance, values = call.importance, sample.values
    assert importance is not None
    if values.shape[0] != importance.shape[0]:
        raise ValueError(
            f"index has {len(importance)} samples, but there are {len(values)} losses. Give one "
            "loss for each, and leave samples out with Sample(losses, weights=mask)."
        )
    return importance.to(values.device, values.dtype, non_blocking=True)
