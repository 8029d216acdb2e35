"""Decide which sheets of a workbook make up the table, and join them."""

from typing import NamedTuple

import pandas as pd

from .choice import Choice
from .errors import MIN_ROWS, PriceFileError, Warn, listed
from .layouts import read_entries
from .table import NoTableError, find_table
from .words import field_in, field_of


class Sheet(NamedTuple):
    title: str
    entries: pd.DataFrame
    assets: frozenset[str]
    notes: list[str]


def join_sheets(grids: dict[str, pd.DataFrame], choice: Choice, warn: Warn) -> pd.DataFrame:
    """The entries of a sheet for each asset, or of the first table and those that continue it."""
    if len(grids) == 1:
        (grid,) = grids.values()
        return read_entries(find_table(grid, "", warn), choice, warn)

    choice.offer(title for title in grids if not field_of(title) or title.isupper())
    sheets: list[Sheet] = []
    # A sheet called Adj Close or Returns comes before the others, and one called Volume after.
    for title in sorted(grids, key=lambda title: _rank(title, choice)):
        try:
            sheets += _read_sheet(title, grids[title], choice)
        except PriceFileError as error:
            if not any(len(sheet.assets) > 1 for sheet in sheets):
                message = str(error).removeprefix(f"sheet {title}, ")
                raise PriceFileError(f"sheet {title}, {message}") from None
    if not sheets:
        raise PriceFileError(
            f"none of the sheets {listed(grids)} has numbers for {MIN_ROWS} or more dates. "
            "To see what one lacks, name it with --sheet."
        )

    tables = [sheet for sheet in sheets if len(sheet.assets) > 1]
    used = _continued(tables) if tables else _one_asset_each(sheets)
    for sheet in used:
        for note in sheet.notes:
            warn(f"sheet {sheet.title}, {note}")
    titles = [sheet.title for sheet in used]
    if unused := [title for title in grids if title not in titles]:
        warn(f"read sheet {listed(titles)}, and left out {listed(unused)}. See --sheet.")
    return pd.concat([sheet.entries for sheet in used], ignore_index=True)


def _rank(title: str, choice: Choice) -> float:
    field = field_in(title)
    # A title that says nothing beats one that names the wrong kind, which is the last field.
    return len(choice.fields) - 1.5 if field is None else choice.rank(field)


def _read_sheet(title: str, grid: pd.DataFrame, choice: Choice) -> list[Sheet]:
    notes: list[str] = []
    try:
        table = find_table(grid, title, notes.append)
    except NoTableError:
        return []
    if table.body[table.dates[0]].nunique() < MIN_ROWS:
        return []
    entries = read_entries(table, choice, notes.append)
    return [Sheet(title, entries, frozenset(entries["asset"].unique()), notes)]


def _continued(tables: list[Sheet]) -> list[Sheet]:
    first, *later = tables
    used, seen = [first], set(first.entries["date"].unique())
    for sheet in later:
        dates = set(sheet.entries["date"].unique())
        if sheet.assets == first.assets and seen.isdisjoint(dates):
            used.append(sheet)
            seen |= dates
    return used


def _one_asset_each(sheets: list[Sheet]) -> list[Sheet]:
    names = [name for sheet in sheets for name in sheet.assets]
    if all(names) and len(set(names)) == len(sheets):
        return sheets
    return [sheet._replace(entries=sheet.entries.assign(asset=sheet.title)) for sheet in sheets]
