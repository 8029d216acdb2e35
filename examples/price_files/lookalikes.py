"""Recognise volumes, counters, highs and lows by their numbers, where headings leave a doubt."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from .errors import MIN_ROWS
from .words import Field, Label, field_of, split

# Volumes change by about a fifth from day to day, and then fall back. Prices don't fall back.
VOLUME_MOVE = 0.1
VOLUME_REVERSAL = -0.15
VOLUME_SIZE = 1000
TIMES_THE_CALMEST = 4
# A period's range is a few times its move. Separate assets drift much further apart than that.
RANGE_IN_MOVES = 5
# Columns with the names of fields may also differ by this share, however little they move.
NAMED_RANGE = 0.1
# Vendors' highs and lows have the odd error.
ORDERED_ROWS = 0.98


def volume_columns(prices: pd.DataFrame) -> list[str]:
    moves = np.log(prices.where(prices > 0)).diff()
    sizes = moves.abs().median()
    calmest = sizes[sizes > 0].min()
    restless = prices.columns[(sizes > VOLUME_MOVE) & (sizes > TIMES_THE_CALMEST * calmest)]
    return [
        asset
        for asset in restless
        if (prices[asset].dropna() % 1 == 0).all()
        and prices[asset].median() >= VOLUME_SIZE
        and moves[asset].count() >= MIN_ROWS - 1
        and moves[asset].autocorr() < VOLUME_REVERSAL
    ]


def counting_columns(values: pd.DataFrame) -> list[str]:
    """Whole numbers that go one way only."""
    steps = values.diff()
    one_way = (steps > 0).any() != (steps < 0).any()
    return list(values.columns[one_way & (values.fillna(0) % 1 == 0).all()])


def fields_of_one_asset(prices: pd.DataFrame) -> Iterator[list[str]]:
    """Columns that move as such, if their names bear it out, or if there are four of them."""
    by_asset: dict[str, dict[str, Field]] = defaultdict(dict)
    for name in prices.columns:
        by_asset[name][name] = Field.PRICE
        bare = Label("", name, field) if (field := field_of(name)) else None
        for label in filter(None, (bare, split(name, False), split(name, True))):
            if label.field not in (Field.VOLUME, Field.RETURN):
                by_asset[label.asset][name] = label.field
    for fields in by_asset.values():
        for pair in permutations(fields, 2):
            ordered = Field.LOW is fields[pair[0]] or Field.HIGH is fields[pair[1]]
            unordered = {Field.LOW, Field.HIGH}.isdisjoint(map(fields.get, pair))
            bars = prices[list(pair)].to_numpy()
            if (ordered and _is_bar(bars, NAMED_RANGE)) or (unordered and _is_narrow(bars)):
                yield list(fields)
    by_level = prices[prices.mean().sort_values(kind="stable").index]
    values = by_level.to_numpy()
    for start in range(values.shape[1] - 3):
        bars = values[:, start : start + 4]
        if (bars[:, 0] < bars[:, 3]).mean() >= ORDERED_ROWS and _is_bar(bars):
            yield [name for name in prices if name in by_level.columns[start : start + 4]]


def possible_high_and_low(prices: pd.DataFrame) -> list[str]:
    """Two funds on one index look the same, so this is a hint, and only in a small table."""
    pairs = map(list, permutations(prices.columns, 2) if prices.shape[1] < 4 else ())
    return next((pair[::-1] for pair in pairs if _is_bar(prices[pair].to_numpy())), [])


def _is_bar(bars: np.ndarray, allowed: float = 0.0) -> bool:
    """The first column is the lowest, the last is the highest, and they stay close."""
    ordered = (bars[:, 0] == bars.min(axis=1)) & (bars[:, -1] == bars.max(axis=1))
    return bool(ordered.mean() >= ORDERED_ROWS) and _is_narrow(bars, allowed)


def _is_narrow(bars: np.ndarray, allowed: float = 0.0) -> bool:
    logs = np.log(bars)
    move = np.median(np.abs(np.diff(logs[:, 1])))
    return bool(np.median(np.ptp(logs, axis=1)) < max(RANGE_IN_MOVES * move, allowed))
