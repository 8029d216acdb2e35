"""Read a table of prices or returns as people save it: dates down the side, assets across the top.

What is wrong or ambiguous raises ``PriceFileError``. What is left out is reported to ``warn``.
"""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .text import PriceFileError, Warn, read_cells
from .values import DATE, NUMERIC_DATE, is_number, parse_dates, parse_numbers, refuse

__all__ = ["PriceFileError", "read_prices", "read_returns"]

MIN_ROWS = 12
# A price that moves by this factor in one period is more likely a slip than a market move.
SUSPECT_JUMP = 5
# Past this, a price ratio or a return is certainly wrong, and would overflow the risk.
IMPOSSIBLE_JUMP = 1e6
DATE_HEADING = re.compile(r"(.*[ _])?(dat(e|es|um|a|o|etime)|fecha|day|month|time(stamp)?)", re.I)


def read_prices(path: Path, warn: Warn) -> pd.DataFrame:
    """Positive prices, oldest first, with no gaps."""
    return _read(path, warn, _check_prices)


def read_returns(path: Path, warn: Warn) -> pd.DataFrame:
    """Returns in the file's own units, oldest first, with no gaps. ``1.5%`` is read as 1.5."""
    return _read(path, warn, _check_returns)


def _read(
    path: Path, warn: Warn, check: Callable[[pd.DataFrame, pd.DataFrame, Warn], None]
) -> pd.DataFrame:
    def note(message: str) -> None:
        warn(f"{path}: {message}")

    try:
        date_cells, cells = _find_table(read_cells(path, note), note)
        dates = parse_dates(date_cells).sort_values()
        values = parse_numbers(cells).loc[dates.index]
        check(cells.loc[dates.index], values, note)
        values = _without_gaps(values, note)
    except PriceFileError as error:
        raise PriceFileError(f"{path}: {error}") from None
    return values.set_index(pd.DatetimeIndex(dates[values.index]))


def _find_table(grid: pd.DataFrame, warn: Warn) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The column of dates, and the assets' columns, under their names."""
    date_column, dated = _find_dates(grid)
    others = grid.drop(columns=date_column)
    first = next((row for row in dated if any(map(is_number, others.loc[row]))), None)
    if first is None:
        raise PriceFileError(f"row {dated[0]} has a date but no numbers. Add a column an asset.")
    numeric = [c for c in others if any(map(is_number, others.loc[first : dated[-1], c]))]
    header = _find_header(grid.loc[: first - 1], date_column, numeric)
    names = grid.loc[header]

    # Under the header, a row with neither a date nor a number holds units or the like.
    body = grid.loc[header + 1 : dated[-1]]
    start = next(r for r in body.index if r in dated or any(map(is_number, others.loc[r])))
    body = body.loc[start:]
    undated = [row for row in grid.index if header < row < start or row > dated[-1]]
    if undated:
        warn(f"left out {len(undated)} row(s) without a date, the first being row {undated[0]}.")
    for column in others.columns.difference(numeric):
        if names[column]:
            warn(f"left out column {names[column]}, which has no numbers.")

    for column in numeric:
        if not names[column]:
            complaint = f"has no asset name above it in row {header}. Add one, or check this row."
            refuse(body[[column]], body[[column]] != "", complaint)
    assets = names[numeric]
    refuse(grid.loc[[header], numeric], assets.duplicated().to_frame().T, "names two columns.")
    if len(assets) < 2:
        raise PriceFileError(f"row {header} names one asset. A portfolio needs two or more.")
    if {"open", "high", "low"} <= {name.lower() for name in assets}:
        raise PriceFileError(
            f"row {header} names one asset's open, high and low. Give each asset one column."
        )
    dates = body[[date_column]].set_axis([names[date_column] or date_column], axis=1)
    return dates, body[numeric].set_axis(list(assets), axis=1)


def _find_dates(grid: pd.DataFrame) -> tuple[int, pd.Index]:
    """The column of dates, and the rows where it has one."""
    for column, cells in grid.items():
        dated = cells.map(lambda cell: bool(DATE.fullmatch(cell)))
        # Prices can look like 45292 too, so such dates need a date heading, or an empty one.
        headed = any(map(DATE_HEADING.fullmatch, cells.iloc[:50]))
        if headed or (column == 1 and "" in cells.iloc[:50].tolist()):
            dated |= cells.map(lambda cell: bool(NUMERIC_DATE.fullmatch(cell)))
        if 2 * dated.sum() > len(grid):
            return column, grid.index[dated]
    raise PriceFileError(
        f"no column has dates in most of the {len(grid)} row(s). It needs a column named Date, "
        f"with at least {MIN_ROWS} dates like 2024-01-31, and commas, semicolons or tabs."
    )


def _find_header(above: pd.DataFrame, date_column: int, numeric: list[int]) -> int:
    """Of the rows above the data, the one that names the assets, and not a title or units."""
    names = above[numeric]
    full = above.index[2 * (names != "").sum(axis=1) > len(numeric)]
    if full.empty:
        raise PriceFileError("no row above the first date names the assets. Add a header row.")
    headed = [row for row in full if DATE_HEADING.fullmatch(above.at[row, date_column])]
    # A first row of data with a mistyped date must not pass for the header.
    worded = [
        row for row in full if names.loc[row].is_unique and not all(map(is_number, names.loc[row]))
    ]
    return (headed or worded or list(full))[-1]


def _check_prices(cells: pd.DataFrame, prices: pd.DataFrame, warn: Warn) -> None:
    refuse(cells, prices <= 0, "is not a positive price. Correct it, or for returns use --returns.")
    refuse(cells, cells.map(lambda cell: "%" in cell), "is not a price. For returns use --returns.")
    ratios = prices / prices.ffill().shift()
    jumps = ratios.where(ratios > 1, 1 / ratios)
    refuse(cells, jumps > IMPOSSIBLE_JUMP, "is impossibly far from the price before. Correct it.")
    for asset in jumps.columns[jumps.max() > SUSPECT_JUMP]:
        row, jump = jumps[asset].idxmax(), jumps[asset].max()
        warn(f"row {row}, column {asset}: the price moves by a factor of {jump:.0f}. Check it.")


def _check_returns(cells: pd.DataFrame, returns: pd.DataFrame, warn: Warn) -> None:
    impossible = (returns < -100) | (returns > IMPOSSIBLE_JUMP)
    refuse(cells, impossible, "is not a possible return, in percent or as a fraction. Correct it.")
    if returns.min(axis=None) > 0:
        warn("every return is positive. If these are prices, use --prices.")


def _without_gaps(values: pd.DataFrame, warn: Warn) -> pd.DataFrame:
    complete = values.dropna()
    unlisted = values.ffill().isna()
    early = unlisted.any(axis=1)
    gaps = values[~early].isna()
    reasons = []
    if early.any():
        reasons.append(f"{early.sum()} row(s) from before {unlisted.sum().idxmax()} has a value")
    if gaps.any(axis=None):
        row = gaps.any(axis=1).idxmax()
        place = f"row {row}, column {gaps.loc[row].idxmax()}"
        reasons.append(f"{gaps.any(axis=1).sum()} row(s) with gaps, the earliest at {place}")
    dropped = " and ".join(reasons)
    if len(complete) < MIN_ROWS:
        raise PriceFileError(
            f"rows {values.index.min()} to {values.index.max()} hold {len(complete)} complete "
            f"row(s){' after dropping ' if dropped else ''}{dropped}. It needs {MIN_ROWS} or more."
        )
    if dropped:
        warn(f"dropped {dropped}; {len(complete)} remain.")
    return complete
