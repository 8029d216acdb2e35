"""One running mean for each key, at a cost that depends on the batch alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks, device
from .._core.autograd import with_value
from .._core.means import key_means, mix, per_row
from .._core.ranks import Ranks
from .._core.sample import Sample
from .rules import Rates, State, visit


class KeyedMeans:
    """A batch's rows, and the new mean and start-up mass of each row's key."""

    def __init__(
        self, rows: Sequence[Tensor], log: bool, num_keys: int, state: State, rates: Rates
    ) -> None:
        self.rows, self.log, self.num_keys = rows, log, num_keys
        self.rank_weight: Tensor | None = None
        keys, values, weights = rows
        fresh, counts = key_means(keys, values, weights, log)
        if "y" in state:
            checks.same_shape(fresh[0], state["y"][0])
            at = keys.to(state["y"].device)
            old, mass = state["y"][at].to(fresh), state["mass"][at].to(fresh)
        else:
            old, mass = torch.zeros_like(fresh), torch.zeros_like(counts)
        self.mass, weight = visit(mass, counts, rates.beta)
        self.y = mix(old, fresh, per_row(weight, fresh), log)

    @classmethod
    def follow(
        cls, sample: Sample, num_keys: int, state: State, rates: Rates, ranks: Ranks
    ) -> tuple["KeyedMeans", Tensor]:
        """The reading, and one candidate row for each sample, which carries its Jacobian."""
        assert sample.keys is not None
        values = sample.values.to(device.at_least_float32(sample.values.dtype))
        weights = getattr(sample, "weights", None)
        if weights is None:
            weights = values.new_ones(len(values))
        rows, own = ranks.join([sample.keys, values.detach().clone(), weights])
        reading = cls(rows, sample.log, num_keys, state, rates)
        y = reading.y
        if ranks.size > 1:
            reading.rank_weight = y.new_full((), ranks.size * len(values) / len(y))
            y = y[own]
        if sample.log:
            # A row without draws has no say, but an overflow in it would still give NaN.
            values = (values - y).masked_fill(per_row(weights == 0, values), 0).exp()
        return reading, with_value(values, y)

    @classmethod
    def joined(cls, readings: Sequence["KeyedMeans"], state: State, rates: Rates) -> "KeyedMeans":
        first = readings[0]
        for reading in readings:
            checks.same_shape(reading.y[0], first.y[0])
        rows = [torch.cat(parts) for parts in zip(*(r.rows for r in readings), strict=True)]
        return cls(rows, first.log, first.num_keys, state, rates)

    def must_be_finite(self) -> list[Tensor]:
        return [self.y]

    def commit(self, state: State, finite: device.Flag) -> None:
        keys = self.rows[0]
        for name, new in (("y", self.y), ("mass", self.mass)):
            if name not in state:
                state[name] = new.new_zeros(self.num_keys, *new.shape[1:])
            table = state[name] = state[name].to(new)
            # Repeats of a key hold the same row, so the order of the writes doesn't matter.
            table[keys] = new if finite is True else device.keep(finite, new, table[keys])
