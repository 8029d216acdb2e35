"""Recognise volumes, labels, counters, highs and lows by their numbers, whatever their names."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from .errors import MIN_ROWS
from .grid import each, sample, share
from .numbers import WHOLE, whole
from .table import Table
from .words import Field, Label, field_of, is_counter_heading, split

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
# Flags, regimes and deciles.
FEW_VALUES, LARGEST_LABEL = 5, 10
# A return's step is 1.4 times its spread. Below this, its autocorrelation would be over 0.75.
SMOOTH_STEP = 0.7
# A counter steps by one, except where rows were taken out, as weekends are.
UNIT_STEPS = 0.7
DAYS_A_YEAR = 366


def is_counter(table: Table, column: int) -> bool:
    cells = table.body[column]
    headings = [cell for cell in table.header[column] if cell]
    if share(WHOLE.fullmatch, sample(cells)) < 0.9:
        return False
    numbers = each(whole, cells, float)
    steps = np.diff(numbers)
    headed = any(map(is_counter_heading, headings[-1:]))
    if column < table.dates[0] and (headed or not headings):
        return True
    # A level such as a stock index's can be whole and be headed Index, but it goes up and down.
    if headed and ((steps >= 0).all() or (steps <= 0).all() or np.nanmax(numbers) <= DAYS_A_YEAR):
        return True
    return len(steps) > 1 and any(
        (differences == 1).mean() > UNIT_STEPS for differences in (steps, np.diff(np.sort(numbers)))
    )


def repeats_the_date(cells: pd.Series, days: pd.DatetimeIndex) -> bool:
    """Whatever its heading, the column is the year, the month or another part of the date."""
    if share(WHOLE.fullmatch, sample(cells)) < 1:
        return False
    numbers = each(whole, cells, float)
    months = 100 * days.year + days.month
    parts = [days.year, days.quarter, days.day, days.day_of_week, months, 100 * months + days.day]
    parts += [days.month, days.day_of_week + 1, days.isocalendar().week]
    # A cash column of ones would pass for the month in January, or the day in monthly data.
    varies = numbers[0] != 1 or (numbers != 1).any()
    return bool(varies) and any(np.array_equal(numbers, np.asarray(part, float)) for part in parts)


def volume_columns(prices: pd.DataFrame) -> list[str]:
    moves = np.log(prices.where(prices > 0)).diff()
    sizes = moves.abs().median()
    calmest = sizes[sizes > 0].min()
    restless = (sizes > VOLUME_MOVE) & (sizes > TIMES_THE_CALMEST * calmest)
    large = _is_whole(prices) & (prices.median() >= VOLUME_SIZE)
    suspects = prices.columns[restless & large & (moves.count() >= MIN_ROWS - 1)]
    return [asset for asset in suspects if moves[asset].autocorr() < VOLUME_REVERSAL]


def label_columns(values: pd.DataFrame) -> list[str]:
    """Small whole numbers that are few, or stand beside decimals. A constant may be cash."""
    integral = _is_whole(values)
    odd = (values.nunique() <= FEW_VALUES) | (not integral.all())
    small = values.abs().max() <= LARGEST_LABEL
    return _singled_out(integral & odd & small & (values.nunique(dropna=False) > 1))


def doubtful_columns(values: pd.DataFrame, returns: bool) -> dict[str, list[str]]:
    """By what is doubtful about them."""
    integral, steps = _is_whole(values), values.diff()
    one_way = (steps > 0).any() != (steps < 0).any()
    coarse = (values.nunique() <= FEW_VALUES) | (integral & returns)
    smooth = (steps.std() < SMOOTH_STEP * values.std()) | (values.min() * values.max() >= 0)
    return {
        "whole numbers that go one way, like a counter": list(values.columns[integral & one_way]),
        "few or whole numbers, like a label": _singled_out(coarse),
        "smooth or of one sign, like a rate or an indicator": _singled_out(smooth & returns),
    }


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


def _is_whole(values: pd.DataFrame) -> pd.Series:
    return (values.fillna(0) % 1 == 0).all()


def _singled_out(marked: pd.Series) -> list[str]:
    """What holds for every column sets none apart."""
    return [] if marked.all() else list(marked.index[marked])


def _is_bar(bars: np.ndarray, allowed: float = 0.0) -> bool:
    """The first column is the lowest, the last is the highest, and they stay close."""
    ordered = (bars[:, 0] == bars.min(axis=1)) & (bars[:, -1] == bars.max(axis=1))
    return bool(ordered.mean() >= ORDERED_ROWS) and _is_narrow(bars, allowed)


def _is_narrow(bars: np.ndarray, allowed: float = 0.0) -> bool:
    logs = np.log(bars)
    move = np.median(np.abs(np.diff(logs[:, 1])))
    return bool(np.median(np.ptp(logs, axis=1)) < max(RANGE_IN_MOVES * move, allowed))
