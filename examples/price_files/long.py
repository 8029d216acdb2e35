"""Read a table whose rows each hold one asset, or one field, on one date."""

import unicodedata
from dataclasses import replace

import pandas as pd

from .choice import Choice
from .dates import parse_dates
from .dating import REPEATED_DATES, main_dates, with_dates
from .errors import PriceFileError, Warn, listed, refuse
from .fields import Column, pick_columns
from .grid import sample, share, unmerged
from .header import Header
from .numbers import WHOLE, is_gap, is_number
from .table import Table
from .words import TICKER_WORDS, Field, field_in, field_of, is_date_heading, is_ticker_heading, key


def with_one_field(table: Table, values: list[int], choice: Choice, warn: Warn) -> Table:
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


def ticker_column(table: Table, header: Header, values: list[int], choice: Choice) -> int | None:
    """In a long table, the column that says which asset each row is of."""
    body, headings = table.body, header.headings
    dates = body[main_dates(table, header, choice)]
    repeats = dates[dates != ""].duplicated().mean() > REPEATED_DATES
    candidates = [
        column
        for column in body.columns.difference(table.dates)
        if (texts := sample(body[column]))
        and (share(is_number, texts) < 0.9 or _could_be_ids(headings[column], texts))
        and share(is_gap, texts) < 0.9
        and not is_date_heading(headings[column])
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


def read_long(
    table: Table, header: Header, ticker: int, values: list[int], choice: Choice, warn: Warn
) -> tuple[pd.DataFrame, list[int]]:
    headings, date = header.headings, main_dates(table, header, choice)
    columns = [
        Column(number, heading, "", heading, field_in(heading) or Field.OTHER)
        for number, heading in headings[values].items()
        if number != ticker
    ]
    tickers = _in_one_spelling(_tickers(table.body[ticker]), table.body[date])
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
    return with_dates(table, entries, parse_dates(dates, warn)), [date, ticker, number]


def _could_be_ids(heading: str, texts: list[str]) -> bool:
    return share(WHOLE.fullmatch, texts) == 1 and not field_of(heading)


def _tickers(cells: pd.Series) -> pd.Series:
    return unmerged(cells) if (cells == "").mean() > 0.5 else cells


def _in_one_spelling(tickers: pd.Series, dates: pd.Series) -> pd.Series:
    """``ko`` is ``KO``, unless the two have a date in common and so are different assets."""
    usual: dict[str, str] = {}
    spellings = {
        name: usual.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        for name in tickers.value_counts().index
    }
    if len(usual) == len(spellings):
        return tickers
    merged = tickers.map(spellings)
    return tickers if pd.DataFrame({0: dates, 1: merged}).duplicated().any() else merged
