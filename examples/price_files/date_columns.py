"""Find where a grid keeps its dates: in one column, in several, in parts, or across the top."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from . import words
from .dates import CALENDAR_NUMBER, DAY_COUNT, NUMERIC, YEAR, in_order, is_date, month_number
from .errors import MIN_ROWS
from .grid import each, sample, share
from .numbers import is_gap, whole

# Titles and headers lie within this many rows of the top.
TOP = 60


def find_date_columns(grid: pd.DataFrame) -> list[int]:
    filled, spelled, numeric = [], [], []
    for column, cells in grid.items():
        texts = [text for text in sample(cells) if not is_gap(text)]
        if len(texts) > 2:
            filled.append(column)
        if _mostly(is_date, texts):
            spelled.append(column)
        elif _mostly(NUMERIC.fullmatch, texts):
            numeric.append(column)
    headed = [c for c in numeric if any(map(words.is_date_heading, grid[c].iloc[:TOP]))]
    # Prices can look like 45292 or 2019 too, so without a heading only an outer column will do.
    outer = [*filled[:2], *filled[-1:]]
    by_detail = sorted(headed, key=lambda column: _holds_years(grid[column]))
    found = spelled or by_detail[:1]
    found = found or [c for c in numeric if c in outer and _runs_like_dates(grid[c])][:1]
    if not found:
        return []
    # Beside other dates, years are a detail, and numbers out of order are prices: YM is a future
    # on the Dow as well as a heading for months.
    further = [c for c in headed if not _holds_years(grid[c]) and _runs_in_order(grid[c])]
    known = set(grid[found[0]])
    alike = [c for c in numeric if _mostly(known.__contains__, sample(grid[c]))]
    return sorted({*found, *further, *alike})


def has_dates_across(grid: pd.DataFrame, date_columns: list[int]) -> bool:
    down = max((each(is_date, grid[column]).sum() for column in date_columns[:1]), default=0)
    for _, cells in grid.head(TOP).iterrows():
        texts = sample(cells)
        # Under assets that each have their own dates, half of a row is dates.
        if len(texts) > 3 and share(is_date, texts) > 0.6 and down < max(len(texts), MIN_ROWS):
            return len(date_columns) < len(texts) / 2
        if not date_columns and share(NUMERIC.fullmatch, texts) > 0.6 and _runs_like_dates(cells):
            return True
    return False


def with_joined_dates(grid: pd.DataFrame, date_columns: list[int]) -> pd.DataFrame:
    """The grid with year, month and day columns, or date and time columns, made into one."""
    if not date_columns:
        date_columns = [column for column in grid.columns[:3] if _holds_years(grid[column])][:1]
    full = [column for column in date_columns if not _holds_years(grid[column])]
    if full:
        clock = _headed(grid, words.TIME_WORDS)
        if clock is None or len(full) > 1 or clock == full[0]:
            return grid
        times = each(_time_of_day, grid[clock], object)
        return _joined(grid, full[0], " ", times, [clock]) if any(times) else grid
    return _with_months(grid, date_columns[0]) if date_columns else grid


def _with_months(grid: pd.DataFrame, year: int) -> pd.DataFrame:
    dated = grid[each(lambda cell: re.fullmatch(YEAR, cell.removesuffix(".0")), grid[year])]
    if dated[year].is_unique:
        return grid
    quarter = _headed(grid, words.QUARTER_WORDS)
    nearby = [_headed(grid, words.MONTH_WORDS), quarter, year + 1, year - 1]
    month = next((c for c in nearby if c and c in grid and _counts_to(dated[c], 12)), None)
    if month is None:
        return grid
    months = each(_ordinal, grid[month], float)
    if month == quarter or set(each(_ordinal, dated[month], float)) == {1, 2, 3, 4}:
        months = 3 * months - 2
    days, used = np.ones(len(grid)), [month]
    if dated.duplicated([year, month]).any():
        nearby = [_headed(grid, words.DAY_WORDS), max(year, month) + 1, min(year, month) - 1]
        for day in [c for c in nearby if c and c in grid and _is_day(dated[c], grid[c])][:1]:
            days, used = each(_ordinal, grid[day], float), [month, day]
    endings = [
        f"{m:02.0f}-{d:02.0f}" if m > 0 and d > 0 else "" for m, d in zip(months, days, strict=True)
    ]
    return _joined(grid, year, "-", np.array(endings, dtype=object), used)


def _joined(
    grid: pd.DataFrame, column: int, mark: str, endings: np.ndarray, used: list[int]
) -> pd.DataFrame:
    joined = grid.drop(columns=used)
    starts = each(lambda cell: cell.removesuffix(".0"), grid[column], object)
    texts = np.where((endings != "") & (starts != ""), starts + mark + endings, starts)
    joined[column] = pd.Series(texts, grid.index, dtype=object)
    return joined


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    return len(texts) > 2 and share(test, texts) > 0.5


def _headed(grid: pd.DataFrame, keys: Collection[str]) -> int | None:
    top = grid.head(TOP)
    return next((c for c in top if any(words.key(x) in keys for x in top[c] if x[-1:] > "9")), None)


def _holds_years(cells: pd.Series) -> bool:
    return _mostly(re.compile(rf"{YEAR}(\.0)?").fullmatch, sample(cells))


def _runs_like_dates(cells: pd.Series) -> bool:
    texts = [text for text in cells if NUMERIC.fullmatch(text)][:TOP]
    if len(texts) < 3:
        return False
    # Prices fill the range of day counts, so one with decimals needs an empty heading.
    if "." in texts[0] and re.fullmatch(DAY_COUNT, texts[0]) and all(cells.iloc[:TOP]):
        return False
    numbers = pd.Series(texts[:MIN_ROWS]).astype(float)
    if not re.fullmatch(rf"{YEAR}(\.0)?", texts[0]) and re.fullmatch(CALENDAR_NUMBER, texts[0]):
        return len(texts[0]) > 7 or in_order(numbers)
    return in_order(numbers) and (numbers[0] > 9999 or numbers.diff().abs().max() == 1)


def _runs_in_order(cells: pd.Series) -> bool:
    return in_order(pd.Series([float(x) for x in sample(cells) if NUMERIC.fullmatch(x)]))


def _ordinal(cell: str) -> float:
    """A month, quarter or day: ``3``, ``Mar``, ``M03`` or ``Q3``."""
    return month_number(cell) or whole(cell.lstrip("MQ"))


def _counts_to(cells: pd.Series, most: int) -> bool:
    return share(lambda cell: 1 <= _ordinal(cell) <= most, sample(cells)) > 0.9


def _is_day(dated: pd.Series, column: pd.Series) -> bool:
    return _counts_to(dated, 31) and not any(map(words.is_ticker_heading, column.iloc[:TOP]))


def _time_of_day(cell: str) -> str:
    if re.fullmatch(r"\d{6}", cell):
        return f"{cell[:2]}:{cell[2:4]}:{cell[4:]}"
    return cell if re.fullmatch(r"\d\d?:\d\d.*", cell) else ""
