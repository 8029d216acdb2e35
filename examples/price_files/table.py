"""Find the table in a grid: its header rows, its body, and its columns of dates and numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .date_columns import TOP, find_date_columns, has_dates_across, with_joined_dates
from .dates import could_be_date
from .errors import MIN_ROWS, PriceFileError, Warn
from .grid import each, share, unmerged
from .numbers import is_gap, is_number
from .words import is_date_heading, is_ticker_heading


class NoTableError(PriceFileError):
    """The grid has no dated numbers. In a workbook, that is a sheet of notes."""


@dataclass(frozen=True)
class Table:
    """Dates run down the body. If they run across in the file, ``row`` is "column"."""

    header: pd.DataFrame
    body: pd.DataFrame
    dates: list[int]
    numeric: list[int]
    row: str
    column: str
    sheet: str

    def cells(self, body: pd.DataFrame, headings: Sequence[object]) -> pd.DataFrame:
        """One row for each cell of a part of the table, with what a message needs to place it."""
        sheet = self.sheet.replace("{", "{{").replace("}", "}}")
        place = f"{f'sheet {sheet}, ' if sheet else ''}{self.row} {{}}, {self.column} {{}}"
        columns = {
            "text": body.to_numpy(dtype=object).ravel(),
            "heading": np.tile(np.array(headings, dtype=object), len(body)),
            "place": np.array([place], dtype=object).repeat(body.size),
        }
        cells = pd.DataFrame(columns, dtype=object)
        cells["line"] = body.index.to_numpy().repeat(body.shape[1])
        return cells


def find_table(grid: pd.DataFrame, sheet: str, warn: Warn) -> Table:
    """The first table. ``sheet`` is for messages, and empty if the file has only one."""
    row, column = "row", "column"
    dates = find_date_columns(grid)
    if has_dates_across(grid, dates):
        grid, row, column = grid.T[(grid != "").any()], column, row
        dates = find_date_columns(grid)
    joined = with_joined_dates(grid, dates)
    if joined is not grid:
        grid, dates = joined, find_date_columns(joined)
    if not dates:
        raise NoTableError(
            f"no column has dates in most of the {len(grid)} row(s). It needs a column named Date, "
            f"with at least {MIN_ROWS} dates like 2024-01-31, and commas, semicolons or tabs."
        )

    others = grid.drop(columns=dates).to_numpy()
    dated = np.any([each(could_be_date, grid[date]) for date in dates], axis=0)
    first = next((int(i) for i in np.flatnonzero(dated) if any(map(is_number, others[i]))), None)
    if first is None:
        raise NoTableError(
            f"{row} {grid.index[dated.argmax()]} has a date but no numbers. "
            f"Add a {column} an asset."
        )
    start = _start_of_body(grid[dates[0]].to_numpy(), others, dated, first)
    long = any(map(is_ticker_heading, others[max(start - TOP, 0) : start].flat))
    labels = grid[dates[0]].to_numpy()
    if long and (labels[start:] == "").mean() > 0.4:
        grid = grid.copy()
        grid.loc[grid.index[start:], dates[0]] = unmerged(grid[dates[0]].iloc[start:])
        labels = grid[dates[0]].to_numpy()
        dated = each(could_be_date, grid[dates[0]])

    kept, end = _rows_of_body(labels, others, dated, start, first, long)
    later = np.flatnonzero(dated[end:])
    if len(later):
        warn(
            f"read the first table, which ends at {row} {grid.index[kept[-1]]}, and left out the "
            "rest. To read another, save it as its own file."
        )
    stop = kept[-1] if len(later) else len(grid)
    undated = grid.index[np.setdiff1d(np.arange(start, stop), kept)]
    if len(undated):
        warn(
            f"left out {len(undated)} {row}(s) without a date, the first being {row} {undated[0]}."
        )
    body = grid.iloc[kept]
    numeric = [
        c for c, cells in body.drop(columns=dates).items() if any(map(is_number, cells.unique()))
    ]
    return Table(grid.iloc[max(start - TOP, 0) : start], body, dates, numeric, row, column, sheet)


def _start_of_body(labels: np.ndarray, others: np.ndarray, dated: np.ndarray, first: int) -> int:
    """Rows above the first dated number belong to the body if they are gaps, or misdated data."""
    start = first
    while start > 0:
        label, cells = labels[start - 1], others[start - 1]
        if dated[start - 1]:
            belongs = start > 1 and _shape(label) == _shape(labels[first])
        else:
            # Tickers can be numbers, but not ones with decimals.
            decimals = any(is_number(cell) and not cell.isdigit() for cell in cells)
            headed = is_date_heading(label) or is_ticker_heading(label)
            belongs = start > 1 and decimals and not headed
        if not belongs:
            break
        start -= 1
    return start


def _rows_of_body(
    labels: np.ndarray, others: np.ndarray, dated: np.ndarray, start: int, first: int, long: bool
) -> tuple[np.ndarray, int]:
    """The positions of the body's rows, and the position at which the table ends.

    Text between dated rows may be a note, the header again, or the top of another table. Undated
    numbers with no text beside them stay in, so that their date is refused.
    """
    numbered = [i for i, cell in enumerate(others[first]) if is_number(cell)]
    headers = {tuple(cells) for cells in others[max(start - TOP, 0) : start]}
    positions = np.flatnonzero(dated[first:]) + first
    keep = np.zeros(len(labels), dtype=bool)
    keep[start : positions[-1] + 1] = True
    seen: set[str] = set()
    seen_until = start
    for index in np.flatnonzero(np.diff(positions) > 1):
        after, resumes = positions[index] + 1, positions[index + 1]
        between = others[after:resumes]
        if all(any(map(is_number, cells[numbered])) for cells in between) and not any(
            tuple(cells) in headers for cells in between
        ):
            continue
        seen.update(labels[seen_until:after])
        seen_until = after
        renamed = any(
            tuple(cells) not in headers and share(is_gap, cells[numbered]) < 0.5
            for cells in between[-1:]
        )
        restarts = labels[resumes] in seen and not long
        if renamed or restarts or _shape(labels[resumes]) != _shape(labels[after - 1]):
            return np.flatnonzero(keep[:after]), after
        keep[after:resumes] = False
    return np.flatnonzero(keep), len(labels)


def _shape(date: str) -> str:
    """The same for two dates of one spelling, and different for 2024 and 202401."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d\d?", "9", date))
