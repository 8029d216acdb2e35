"""Objectives whose outer function is itself a mean of many terms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.sample import Sample
from .base import CompositionalObjective


class FiniteSumObjective(CompositionalObjective):
    """``mean_j f_j(E[g(x)])``, where a step may use only some of the terms ``f_j``.

    Call it with ``term_index=``, a random batch of terms; without, it uses them all. ``CSAGA``
    keeps a second table of the terms' gradients, and still converges linearly (Zhang and Xiao,
    "A Composite Randomized Incremental Gradient Method", Algorithm 2). The other optimizers treat
    the batch of terms as a random outer function.

    Args:
        inner: ``g`` for each sample, without a context or keys.
        terms: ``terms(y, term_index)`` returns ``f_j(y)`` for each ``j`` in the vector
            ``term_index``. Parameters should reach it through ``y`` alone.
        num_terms: The number of terms.

    Example:
        >>> targets = torch.tensor([0.0, 2.0])
        >>> objective = tc.FiniteSumObjective(lambda g: g, lambda y, j: (y - targets[j]) ** 2, 2)
        >>> objective.eval()(torch.tensor([2.0, 4.0]), term_index=torch.tensor([1]))
        tensor(1.)
    """

    def __init__(
        self,
        inner: Callable[..., Tensor | Sample],
        terms: Callable[[Tensor, Tensor], Tensor],
        num_terms: int,
    ) -> None:
        super().__init__(inner)
        checks.function("terms", terms, "a function of y and term_index")
        self.terms = terms
        self.num_terms = checks.count("num_terms", num_terms)

    def outer(self, y: Tensor, term_index: Any = None) -> Tensor:
        if term_index is None:
            term_index = torch.arange(self.num_terms, device=y.device)
        values = checks.one_per_sample(self.terms(y, term_index), "terms")
        if len(values) != len(term_index):
            raise ValueError(
                f"terms gave {len(values)} values for {len(term_index)} indices. "
                "Return one value for each entry of term_index."
            )
        return values.mean()

    def inner(self, *args: Any, term_index: Any = None, **kwargs: Any) -> Sample:
        result = super().inner(*args, **kwargs)
        sample = result if isinstance(result, Sample) else Sample(result)
        if sample.context is not None:
            raise ValueError(
                "inner gave a context, which terms can't take. Return the values alone."
            )
        if term_index is None:
            return sample
        chosen = checks.indices(
            "term_index", term_index, rows=None, limit=self.num_terms, limit_name="num_terms"
        )
        return replace(sample, context=chosen.to(sample.values.device, copy=True))

    def term_slopes(self, y: Tensor, term_index: Tensor) -> Tensor:
        """Each listed term's gradient in ``y``, for ``CSAGA``'s table of ``num_terms`` rows."""
        return torch.func.jacrev(lambda y: self.terms(y, term_index).reshape(-1))(y)
