"""Read a table that has one or more columns for each asset."""

from collections import defaultdict

import numpy as np
import pandas as pd

from .choice import Choice
from .dates import month_number, parse_dates
from .dating import REPEATED_DATES, finest_dates, main_dates, with_dates
from .errors import PriceFileError, Warn, refuse
from .fields import Column, describe_columns, pick_columns
from .grid import each, sample, share
from .header import Header
from .lookalikes import repeats_the_date
from .numbers import is_gap, is_number
from .table import Table
from .words import Field


def read_wide(
    table: Table, header: Header, values: list[int], choice: Choice, warn: Warn
) -> tuple[pd.DataFrame, list[int]]:
    columns = describe_columns(header, values)
    _check_names(table, header, columns)
    # A portfolio of heavily traded stocks may be called High Volume, but no volume is negative.
    columns = [
        Column(column.number, column.heading, column.heading)
        if column.field is Field.VOLUME and _has_negatives(table.body[column.number])
        else column
        for column in columns
    ]
    picked = pick_columns(columns, choice)
    by_date = defaultdict(list)
    for date, column in zip(_own_dates(table, header, picked, choice), picked, strict=True):
        by_date[date].append(column)

    blocks, used = [], []
    for date, block in by_date.items():
        numbers = [column.number for column in block]
        # A shorter history leaves the end of its columns empty.
        empty = np.all([each(is_gap, table.body[c]) for c in (date, *numbers)], axis=0)
        body = table.body[~empty] if empty.any() else table.body
        dates = parse_dates(table.cells(body[[date]], [header.headings[date] or date]), warn)
        days = pd.DatetimeIndex(dates["day"])
        block = [
            column
            for column in block
            if choice.has(column.heading) or not repeats_the_date(body[column.number], days)
        ]
        numbers = [column.number for column in block]
        entries = table.cells(body[numbers], [column.heading for column in block])
        assets = np.array([column.asset for column in block], dtype=object)
        entries["asset"] = pd.Series(np.tile(assets, len(body)), dtype=object)
        blocks.append(with_dates(table, entries, dates))
        used += [date, *numbers]
    if not blocks:
        raise PriceFileError(
            f"no {table.column} holds prices or returns. Name some with --columns."
        )
    return pd.concat(blocks, ignore_index=True), used


def _has_negatives(cells: pd.Series) -> bool:
    return share(lambda cell: cell.startswith("-") and is_number(cell), sample(cells)) > 0.1


def _check_names(table: Table, header: Header, columns: list[Column]) -> None:
    for column in columns:
        if not column.heading:
            cells = table.cells(table.body[[column.number]], [column.number])
            complaint = f"has no asset name in {table.row} {header.line}. Add one, or check it."
            refuse(cells, cells["text"] != "", complaint)
    priced = [column for column in columns if column.field not in (Field.VOLUME, Field.OTHER)]
    numbers = [column.number for column in priced]
    cells = table.cells(table.header.loc[[header.line], numbers], numbers)
    repeated = pd.Index([column.heading for column in priced]).duplicated()
    remedy = "Give each asset its own name, or name the field to read with --columns."
    refuse(cells, repeated, f"names two {table.column}s. {remedy}")
    if len(columns) >= 12 and sum(bool(month_number(c.heading)) for c in columns) == 12:
        raise PriceFileError(
            f"{table.row} {header.line} names months, so this is one asset. A portfolio needs "
            f"two or more, with a {table.row} for each month."
        )


def _own_dates(table: Table, header: Header, columns: list[Column], choice: Choice) -> list[int]:
    """For each column, the nearest column of dates on the side where the table keeps them."""
    named = [column for column in table.dates if choice.has(header.headings[column])]
    main = main_dates(table, header, choice)
    # Dates that repeat, such as the month or the last dividend's day, index nothing.
    dates = [
        column for column in named or table.dates if column == main or _is_index(table.body[column])
    ]
    numbers = [column.number for column in columns]
    runs = defaultdict(list)
    for date in dates:
        runs[int(np.searchsorted(numbers, date))].append(date)
    starts = sorted(runs)
    on_the_right = 0 not in runs and len(numbers) in runs
    finest = {start: finest_dates(table, run) for start, run in runs.items()}
    nearest = np.searchsorted(starts, np.arange(len(numbers)), side="right") - (not on_the_right)
    owners = [finest[starts[max(index, 0)]] for index in nearest]
    return [
        date if date == main or _covers(table.body[date], table.body[number]) else main
        for date, number in zip(owners, numbers, strict=True)
    ]


def _is_index(dates: pd.Series) -> bool:
    return bool(dates[~each(is_gap, dates)].duplicated().mean() <= REPEATED_DATES)


def _covers(dates: pd.Series, cells: pd.Series) -> bool:
    """Whether most of the values have a date beside them, as they lack a dividend's."""
    return bool((dates != "").to_numpy()[~each(is_gap, cells)].mean() > 0.5)
