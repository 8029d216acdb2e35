"""Choose a table's column of dates, and give each entry its date."""

import numpy as np
import pandas as pd

from .choice import Choice
from .errors import refuse
from .grid import each
from .header import Header
from .numbers import is_gap
from .table import Table

# A few repeated dates are slips. With two or more assets in a long table, half of them repeat.
REPEATED_DATES = 0.25


def main_dates(table: Table, header: Header, choice: Choice) -> int:
    named = [column for column in table.dates if choice.has(header.headings[column])]
    return finest_dates(table, named or table.dates)


def finest_dates(table: Table, date_columns: list[int]) -> int:
    return max(date_columns, key=lambda column: table.body[column].nunique())


def with_dates(table: Table, entries: pd.DataFrame, dates: pd.DataFrame) -> pd.DataFrame:
    """``entries`` run row by row, and ``dates`` has the parsed date cell of each of those rows."""
    rows = np.arange(len(dates)).repeat(len(entries) // len(dates))
    entries["date"] = dates["day"].to_numpy()[rows]
    if not entries.duplicated(["asset", "date"]).any():
        return entries
    # Markets close at different hours, so the time counts only if an asset has two prices a day.
    filled = ~each(is_gap, entries["text"])
    entries, rows = entries[filled].reset_index(drop=True), rows[filled]
    if entries.duplicated(["asset", "date"]).any():
        entries["date"] = dates["moment"].to_numpy()[rows]
    for position in np.flatnonzero(entries.duplicated(["asset", "date"]))[:1]:
        entry = entries.iloc[position]
        same = (entries["asset"] == entry["asset"]) & (entries["date"] == entry["date"])
        first = entries.loc[same, "line"].iloc[0]
        complaint = f"repeats the date of {table.row} {first}. Keep one, or name each one's asset."
        refuse(dates, np.arange(len(dates)) == rows[position], complaint)
    return entries
