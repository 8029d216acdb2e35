"""``beta`` as it stands in ``param_groups``."""

from typing import Any, Literal

import torch

from .._core import checks

Beta = float | Literal["auto"]

# What param_groups shows before the automatic rule's first step. A scheduler starts from it.
FIRST_SHOWN = 0.02


class Automatic(float):
    """A rate that the automatic rule chose. Any other number in its place is the user's own."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Automatic, (float(self),)


# Our own checkpoints hold plain floats, but that of an optimizer inside Tracked may hold this.
torch.serialization.add_safe_globals([Automatic])


def checked_beta(beta: Any) -> Beta:
    if isinstance(beta, str):
        if beta != "auto":
            raise ValueError(f"beta is {beta!r}. Pass 'auto', or a number in (0, 1].")
        return "auto"
    return checks.number("beta", beta, above=0, at_most=1)


def checked_memory(memory: Any, beta: Any) -> int | None:
    if memory is not None and beta != "auto":
        raise ValueError(f"memory and beta={beta!r} both set how much y remembers. Pass one.")
    return None if memory is None else checks.count("memory", memory)
