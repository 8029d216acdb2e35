"""Turn a table, wide or long, into entries: one cell a row, with its asset and its date."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from .choice import Choice
from .counters import is_counter, repeats_the_date
from .dates import month_number, parse_dates
from .errors import PriceFileError, Warn, listed, refuse
from .fields import Column, describe_columns, pick_columns
from .grid import each, sample, share
from .header import Header, read_header
from .numbers import WHOLE, is_gap, is_number
from .table import Table
from .words import TICKER_WORDS, Field, field_in, field_of, is_ticker_heading, key

# A few repeated dates are slips. With two or more assets in a long table, half of them repeat.
REPEATED_DATES = 0.25


def read_entries(table: Table, choice: Choice, warn: Warn) -> pd.DataFrame:
    """``Table.cells`` of the prices, with their ``asset`` and ``date``."""
    counters = [
        column
        for column in table.numeric
        if is_counter(table, column) and not choice.among(table.header[column])
    ]
    values = [column for column in table.numeric if column not in counters]
    if not values:
        raise PriceFileError(
            f"its only numbers count the {table.row}s. Add a {table.column} an asset."
        )
    header = read_header(table, values, choice, warn)
    table = _with_one_field(table, values, choice, warn)
    ticker = _ticker_column(table, header, values, choice)
    if ticker is None:
        entries, used = _wide(table, header, values, choice, warn)
    else:
        entries, used = _long(table, header, ticker, values, choice, warn)
    _report_unused(table, header, used, set(entries["asset"].unique()), warn)
    return entries


def _report_unused(
    table: Table, header: Header, used: list[int], assets: set[str], warn: Warn
) -> None:
    headings = {column: heading or str(column) for column, heading in header.headings.items()}
    unused = table.body.columns.difference(used)
    read = [headings[column] for column in table.numeric if column not in unused]
    numbers = [headings[column] for column in unused.intersection(table.numeric)]
    if numbers:
        fields = [heading for heading in read if heading not in assets and field_in(heading)]
        warn(
            (f"read {listed(fields, 4)}, and " if fields else "")
            + f"left out {table.column} {listed(numbers)}. To choose others, use --columns."
        )
    names = header.headings
    if header.names is not None and header.fields is not None:
        names = (header.names + " " + header.fields).str.strip()
    if texts := [names[c] for c in unused.difference(table.numeric) if header.headings[c]]:
        warn(f"left out {table.column} {listed(texts)}, with no numbers.")


def _with_one_field(table: Table, values: list[int], choice: Choice, warn: Warn) -> Table:
    """Where a column says which field each row holds, only the rows of the best field."""
    for column in table.body.columns.difference([*values, *table.dates]):
        cells = table.body[column]
        if share(field_of, sample(cells)) <= 0.5:
            continue
        words = list(cells.unique())
        if len(words) > 1 and any(field_of(word) in choice.fields for word in words):
            best = min(choice.among(words) or words, key=lambda word: choice.rank(field_of(word)))
            words.remove(best)
            warn(f"read the {table.row}s of {best}, and left out those of {listed(words)}.")
            return replace(table, body=table.body[cells == best].drop(columns=column))
    return table


def _ticker_column(table: Table, header: Header, values: list[int], choice: Choice) -> int | None:
    """In a long table, the column that says which asset each row is of."""
    body, headings = table.body, header.headings
    dates = body[_main_dates(table, header, choice)]
    repeats = dates[dates != ""].duplicated().mean() > REPEATED_DATES
    candidates = [
        column
        for column in body.columns.difference(table.dates)
        if (texts := sample(body[column]))
        and (share(is_number, texts) < 0.9 or _could_be_ids(headings[column], texts))
        and share(is_gap, texts) < 0.9
    ]
    headed = [column for column in candidates if is_ticker_heading(headings[column])]
    headed.sort(key=lambda column: TICKER_WORDS.index(key(headings[column])))
    if not repeats:
        # One asset's history, or several that don't overlap.
        single = header.fields is not None and header.names is None
        return headed[0] if headed and single else None
    named = [column for column in candidates if choice.has(headings[column])]
    candidates.sort(key=lambda column: column in values)
    telling = [
        column
        for column in (*headed, *candidates)
        if body[column].nunique() <= len(body) / 2
        and not pd.DataFrame({0: dates, 1: _tickers(body[column])}).duplicated().any()
    ]
    worded = [
        column for column in candidates if column not in values and body[column].nunique() > 1
    ]
    return next(iter([c for c in named if c not in values] or telling or headed or worded), None)


def _could_be_ids(heading: str, texts: list[str]) -> bool:
    return share(WHOLE.fullmatch, texts) == 1 and not field_of(heading)


def _tickers(cells: pd.Series) -> pd.Series:
    # A ticker that is merged over its rows stands only in the first of them.
    blank = cells == ""
    return cells.mask(blank).ffill().fillna("") if blank.mean() > 0.5 else cells


def _main_dates(table: Table, header: Header, choice: Choice) -> int:
    named = [column for column in table.dates if choice.has(header.headings[column])]
    return _finest(table, named or table.dates)


def _finest(table: Table, date_columns: list[int]) -> int:
    return max(date_columns, key=lambda column: table.body[column].nunique())


def _long(
    table: Table, header: Header, ticker: int, values: list[int], choice: Choice, warn: Warn
) -> tuple[pd.DataFrame, list[int]]:
    headings, date = header.headings, _main_dates(table, header, choice)
    columns = [
        Column(number, heading, "", heading, field_in(heading) or Field.OTHER)
        for number, heading in headings[values].items()
        if number != ticker
    ]
    tickers = _tickers(table.body[ticker])
    choice.offer([headings[ticker], *tickers.unique()])
    picked = pick_columns(columns, choice)
    if len(picked) != 1:
        raise PriceFileError(
            f"it lists assets under {headings[ticker]}, so it needs one {table.column} of prices "
            "or returns. Name it with --columns."
        )
    unnamed = table.cells(table.body[[ticker]], [headings[ticker]])
    refuse(unnamed, tickers == "", "names no asset. Fill it in.")
    number = picked[0].number
    entries = table.cells(table.body[[number]], [headings[number]])
    entries["asset"] = tickers.to_numpy(dtype=object)
    dates = table.cells(table.body[[date]], [headings[date] or date])
    return _dated(table, entries, dates, *parse_dates(dates, warn)), [date, ticker, number]


def _wide(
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
        dates = table.cells(body[[date]], [header.headings[date] or date])
        days, moments = parse_dates(dates, warn)
        block = [
            column
            for column in block
            if choice.has(column.heading) or not repeats_the_date(body[column.number], days)
        ]
        numbers = [column.number for column in block]
        entries = table.cells(body[numbers], [column.heading for column in block])
        assets = np.array([column.asset for column in block], dtype=object)
        entries["asset"] = pd.Series(np.tile(assets, len(body)), dtype=object)
        blocks.append(_dated(table, entries, dates, days, moments))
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
    main = _main_dates(table, header, choice)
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
    finest = {start: _finest(table, run) for start, run in runs.items()}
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


def _dated(
    table: Table,
    entries: pd.DataFrame,
    dates: pd.DataFrame,
    days: pd.DatetimeIndex,
    moments: pd.DatetimeIndex,
) -> pd.DataFrame:
    """The entries with their dates, which are as many or a whole fraction of them."""
    rows = np.arange(len(dates)).repeat(len(entries) // len(dates))
    entries["date"] = days[rows]
    if not entries.duplicated(["asset", "date"]).any():
        return entries
    # Markets close at different hours, so the time counts only if an asset has two prices a day.
    filled = ~each(is_gap, entries["text"])
    entries, rows = entries[filled].reset_index(drop=True), rows[filled]
    if entries.duplicated(["asset", "date"]).any():
        entries["date"] = moments[rows]
    for position in np.flatnonzero(entries.duplicated(["asset", "date"]))[:1]:
        entry = entries.iloc[position]
        same = (entries["asset"] == entry["asset"]) & (entries["date"] == entry["date"])
        first = entries.loc[same, "line"].iloc[0]
        complaint = f"repeats the date of {table.row} {first}. Keep one of them."
        refuse(dates, np.arange(len(dates)) == rows[position], complaint)
    return entries
