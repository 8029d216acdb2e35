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
        keys, values, *mask = rows
        fresh, counts = key_means(keys, values, mask[0] if mask else None, log)
        if "y" in state:
            checks.same_shape(fresh, state["y"], leading=1)
            if state["y"].device != fresh.device or state["y"].dtype != fresh.dtype:
                state.update(y=state["y"].to(fresh), mass=state["mass"].to(fresh))
            old, mass = state["y"].index_select(0, keys), state["mass"].index_select(0, keys)
        else:
            old, mass = torch.zeros_like(fresh), fresh.new_zeros(len(keys))
        self.mass, weight = visit(mass, counts, rates.beta)
        self.y = mix(old, fresh, per_row(weight, fresh), log)

    @classmethod
    def follow(
        cls, sample: Sample, num_keys: int, state: State, rates: Rates, ranks: Ranks
    ) -> tuple["KeyedMeans", Tensor]:
        """The reading, and one candidate row for each sample, which carries its Jacobian."""
        assert sample.keys is not None
        values = sample.values.to(device.at_least_float32(sample.values.dtype))
        mask = getattr(sample, "mask", None)
        rows = [sample.keys, values.detach().clone()]
        # Ranks must send the same tensors, and only some of them may have a mask.
        if mask is not None or ranks.size > 1:
            rows.append(values.new_ones(len(values)) if mask is None else mask.to(values.dtype))
        rows, own = ranks.join(rows)
        reading = cls(rows, sample.log, num_keys, state, rates)
        y = reading.y
        if ranks.size > 1:
            reading.rank_weight = y.new_full((), ranks.size * len(values) / len(y))
            y = y[own]
        if sample.log:
            values = values - y
            if mask is not None:  # Such a row has no say, but an overflow in it would give NaN.
                values = values.masked_fill(per_row(~mask, values), 0)
            values = values.exp()
        return reading, with_value(values, y)

    @classmethod
    def joined(cls, readings: Sequence["KeyedMeans"], state: State, rates: Rates) -> "KeyedMeans":
        first = readings[0]
        for reading in readings:
            checks.same_shape(reading.y, first.y, leading=1)
        masked = [(*r.rows, r.y.new_ones(len(r.y)))[:3] for r in readings]
        rows = [torch.cat(parts) for parts in zip(*masked, strict=True)]
        return cls(rows, first.log, first.num_keys, state, rates)

    def must_be_finite(self) -> list[Tensor]:
        return [self.y]

    def commit(self, state: State, finite: device.Flag) -> None:
        keys = self.rows[0]
        for name, new in (("y", self.y), ("mass", self.mass)):
            if name not in state:
                state[name] = new.new_zeros(self.num_keys, *new.shape[1:])
            table = state[name]
            # Repeats of a key hold the same row, so the order of the writes doesn't matter.
            table.index_copy_(
                0, keys, new if finite is True else device.keep(finite, new, table[keys])
            )
