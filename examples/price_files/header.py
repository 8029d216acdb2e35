"""Tell which header row names the assets, and which names their fields."""

import re
from typing import NamedTuple

import pandas as pd

from .choice import Choice
from .errors import PriceFileError, Warn
from .grid import share, unmerged
from .numbers import is_number
from .table import Table
from .words import (
    CURRENCIES,
    FOR_PRICES,
    REPEAT,
    Field,
    field_of,
    is_date_heading,
    is_ticker_heading,
)


class Header(NamedTuple):
    """Cells by column. Without a row of fields, ``names`` may be like ``AAA.Close``."""

    line: int
    names: pd.Series | None
    fields: pd.Series | None

    @property
    def headings(self) -> pd.Series:
        return self.names if self.fields is None else self.fields


def read_header(table: Table, values: list[int], choice: Choice, warn: Warn) -> Header:
    """``values`` are the columns that the header has to name."""
    above = table.header
    choice.offer(above[values].to_numpy().flat)
    field_rows = [row for row in above.index if _names_fields(table, row, values, choice)]
    if field_rows:
        field_row = max(
            reversed(field_rows), key=lambda row: _field_score(table, row, values, choice)
        )
        fields = above.loc[field_row].copy()
        fields[values] = unmerged(fields[values]).str.replace(REPEAT, "", regex=True)
        name_row = _row_of_assets(table, field_row, fields[values])
        if name_row is None:
            header = Header(field_row, None, above.loc[field_row])
        else:
            header = Header(max(field_row, name_row), _spread(above.loc[name_row], values), fields)
    else:
        row = _row_of_names(table, values)
        header = Header(row, above.loc[row], None)
    below = above.loc[header.line + 1 :, values]
    for row in below.index[(below != "").any(axis=1)]:
        warn(f"left out {table.row} {row}, which has no date.")
    return header


def _names_fields(table: Table, row: int, values: list[int], choice: Choice) -> bool:
    cells = [cell for cell in table.header.loc[row, values] if cell]
    if is_ticker_heading(table.header.at[row, table.dates[0]]):
        return False
    fields = [field_of(cell) for cell in cells]
    if Field.CLOSE in fields or Field.ADJUSTED in fields:
        return True
    # PRICE, LAST, OPEN and LOW are tickers too, so a few among many prove nothing.
    known = set(fields) - {None}
    if known & {*FOR_PRICES} and share(field_of, cells) > 0.5:
        return True
    repeats = len(set(cells)) <= len(values) / 2
    return repeats and (bool(known) or len(choice.among(cells)) == 1) and len(table.header) > 1


def _field_score(table: Table, row: int, values: list[int], choice: Choice) -> tuple[float, bool]:
    cells = [cell for cell in table.header.loc[row, values] if cell]
    return sum(bool(field_of(cell)) for cell in cells), bool(choice.among(cells))


def _row_of_assets(table: Table, field_row: int, fields: pd.Series) -> int | None:
    """The row that gives no two columns the same asset and field."""
    fitting = []
    for row in table.header.index.drop(field_row):
        cells = table.header.loc[row]
        names = _spread(cells, list(fields.index))[fields.index]
        labelled = is_date_heading(cells[table.dates[0]]) and not any(cells[fields.index])
        if all(names) and not labelled and len({*zip(names, fields, strict=True)}) == len(names):
            tickers = is_ticker_heading(cells[table.dates[0]])
            fitting.append((not tickers, _are_units(names), abs(row - field_row), row))
    return min(fitting)[-1] if fitting else None


def _row_of_names(table: Table, values: list[int]) -> int:
    """Of the rows above the data, the one that names the assets, and not a title or units."""
    names, labels = table.header[values], table.header[table.dates[0]]
    full = list(names.index[2 * (names != "").sum(axis=1) > len(values)])
    # The names that such a row lacks are then refused one by one, with their place.
    full = full or [row for row in names.index if is_date_heading(labels[row])]
    if not full:
        raise PriceFileError(
            f"no {table.row} before the first date names the assets. Add a header {table.row}."
        )
    distinct = [row for row in full if names.loc[row].is_unique]
    tickers = [row for row in distinct if is_ticker_heading(labels[row])][:1]
    # One word over every column, such as a vendor's code for the field, names no asset.
    headed = [
        row
        for row in full
        if is_date_heading(labels[row]) and (names.loc[row].nunique() > 1 or not distinct)
    ]
    # A first row of data with a mistyped date must not pass for the header.
    worded = [row for row in distinct if not all(map(is_number, names.loc[row]))]
    plain = [row for row in worded if not _are_units(names.loc[row])]
    return (headed or tickers or plain or worded or full)[-1]


def _are_units(names: pd.Series) -> bool:
    return all(re.fullmatch(CURRENCIES, name) for name in names)


def _spread(names: pd.Series, values: list[int]) -> pd.Series:
    """An asset's name stands over the first of its columns, or else over the last."""
    forwards = unmerged(names)
    return forwards if all(forwards[values]) else unmerged(names[::-1])[::-1]
