"""Turn a table, wide or long, into entries: one cell a row, with its asset and its date."""

import pandas as pd

from .choice import Choice
from .errors import PriceFileError, Warn, listed
from .header import Header, read_header
from .long import read_long, ticker_column, with_one_field
from .lookalikes import is_counter
from .table import Table
from .wide import read_wide
from .words import field_in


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
    table = with_one_field(table, values, choice, warn)
    ticker = ticker_column(table, header, values, choice)
    if ticker is None:
        entries, used = read_wide(table, header, values, choice, warn)
    else:
        entries, used = read_long(table, header, ticker, values, choice, warn)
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
