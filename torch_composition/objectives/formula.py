"""An objective written as it would be on the whole data."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._core import checks
from .._core.autograd import GradOnDemand
from .._core.sample import Call
from ..reductions.expectation import Expectation
from . import passes, probe
from .base import CompositionalObjective
from .chain import scalar


class Formula(CompositionalObjective):
    """Take your minibatch loss, write ``E.mean(v)`` for ``v.mean()``, and it trains without bias.

    It works with ``SCGD``, ``ASCGD``, ``ASCPG`` and ``Tracked``. ``optimizer.estimate`` has one
    entry for each reduction. Give each layer or data set a ``Formula`` of its own. The first call
    is run a few more times without grad, to warn of any use of the batch other than through ``E``.

    Args:
        formula: Takes an ``Expectation`` and then the arguments of the call, runs the model, and
            returns a scalar. Or subclass, and define ``formula``.

    Example:
        >>> def semideviation(E, h):
        ...     mean = E.mean(h)
        ...     return mean + 0.5 * E.mean((h - mean).relu() ** 2).sqrt()
        >>> tc.Formula(semideviation).evaluate([torch.tensor([0.0, 0.0, 0.0]), torch.tensor([8.0])])
        tensor(3.5000)
    """

    _doubts_repeats = True
    _inspected = False
    _lone: Call | None = None  # A batch of one row, which the probe joins with the next.
    _differentiates = False  # Whether it takes derivatives of its own, and so always needs grad.

    def __init__(self, formula: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        if formula is not None:
            checks.function("formula", formula, "a function of E and the batch")
        elif type(self).formula is Formula.formula:
            raise TypeError("formula is missing. Pass a function, or define it in a subclass.")
        self.formula_fn = formula

    def formula(self, E: Expectation, *args: Any, **kwargs: Any) -> Tensor:
        """The objective, with each reduction taken from ``E``."""
        assert self.formula_fn is not None
        return self.formula_fn(E, *args, **kwargs)

    def inner(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A Formula has no inner apart from the rest. Call it, or use inner_mean.")

    def reduce_sample(self, E: Expectation, sample: Any) -> Tensor:
        return self.formula(E, *sample.args, **sample.kwargs)

    def _draw(self, call: Call) -> Call:
        return call

    def _inspect(self, call: Call) -> None:
        if not self._inspected:
            self._lone = probe.inspect(self._reduce, call, self._lone)
            self._inspected = self._lone is None

    def _batch_value(self, drawn: Call) -> Tensor:
        if torch.is_grad_enabled():
            return self._own_value(drawn)
        value = (attempt := GradOnDemand(self._own_value))(drawn)
        if attempt.needs_grad:
            self._differentiates = True
        return value.detach()

    def _own_value(self, drawn: Call) -> Tensor:
        # It runs the model, so unlike a later stage it stays open to torch.compile.
        with Expectation() as E:
            return self._reduce(E, drawn)

    def _reduce(self, E: Expectation, drawn: Call) -> Tensor:
        with torch.set_grad_enabled(self._differentiates or torch.is_grad_enabled()):
            value = scalar(self.reduce_sample(E, drawn), "formula")
        if E._tell_reused is not None:
            E._tell_reused(set().union(*passes.sources(self._reduce, drawn).values()))
        return value
