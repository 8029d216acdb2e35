"""Turn a delimited text file, in whatever encoding and dialect, into a grid of strings."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

import charset_normalizer
import pandas as pd

from .dates import could_be_date, is_date
from .errors import PriceFileError, Warn, check_cells
from .grid import to_grid
from .words import is_date_heading

CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]
# Commas and spaces come last, as they also turn up inside numbers and dates.
SEPARATORS = "\t;|, "
# The dialect is judged by this many characters and rows.
OPENING_CHARACTERS = 2_000_000
OPENING_ROWS = 1000


def read_text(data: bytes, warn: Warn) -> pd.DataFrame:
    text = _decode(data, warn)
    separator = _separator(text)
    lines = max(text.count("\n"), text.count("\r"))
    # Counting is quick, so most oversized files are refused without being parsed.
    check_cells(lines + (0 if separator == " " else text.count(separator)), 0)
    rows = _rows(text, separator)
    opening = list(islice(rows, OPENING_ROWS))
    if separator == " ":
        _indent_headers(opening)
    if _has_row_names(opening):
        opening[0].insert(0, "")
    return to_grid(chain(opening, rows))


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    number = last_line = 0
    try:
        for number, row in enumerate(reader, 1):
            spans_lines, last_line = reader.line_num > last_line + 1, reader.line_num
            if spans_lines and any("\n" in cell and len(cell) > 200 for cell in row):
                raise PriceFileError(f"row {number} has a quote that isn't closed. Remove it.")
            yield [" ".join(cell.split()) for cell in row]
    except csv.Error:
        raise PriceFileError(f"row {number + 1} has an endless cell. Check its quotes.") from None


def _indent_headers(rows: list[list[str]]) -> None:
    """Where spaces line the columns up, an empty heading over the dates leaves no cell."""
    widths = [sum(map(bool, row)) for row in rows if row and could_be_date(row[0])]
    width = max(set(widths), key=widths.count, default=0)
    for row in filter(any, rows):
        if sum(map(bool, row)) == width - 1 and not (
            could_be_date(row[0]) or is_date_heading(row[0])
        ):
            row.insert(0, "")


def _has_row_names(rows: list[list[str]]) -> bool:
    """R's ``write.table`` writes no heading, not even an empty one, over its first column."""
    if len(rows) < 2 or len(rows[0]) < 2:
        return False
    header, *body = rows
    return (
        all(len(row) == len(header) + 1 for row in body if row)
        and any(row[-1] for row in body if row)
        and any(map(is_date, body[0][:2]))
        and not (is_date_heading(header[0]) and not is_date(body[0][1]))
    )


def _decode(data: bytes, warn: Warn) -> str:
    if b"\0" in data:
        wide = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
        match = charset_normalizer.from_bytes(data, cp_isolation=wide).best()
        if match is None:
            raise PriceFileError("it is not text. Save the table as CSV, in UTF-8.")
        return str(match).lstrip("\ufeff")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        encoding = _code_page(data)
    warn(f"it is not UTF-8, and was read as {encoding}. If names look wrong, save it as UTF-8.")
    return data.decode(encoding, errors="replace")


def _code_page(data: bytes) -> str:
    # Numbers look the same in every code page, and would drown the evidence.
    cells = dict.fromkeys(cell for cell in re.split(rb"[\r\n\t;,]", data) if not cell.isascii())
    sample = b" ".join(list(cells)[:500])
    matches = charset_normalizer.from_bytes(sample, threshold=1.0, cp_isolation=CODE_PAGES)
    best = matches.best()
    if best is None:
        raise PriceFileError("its encoding is unknown. Save the table as CSV, in UTF-8.")
    # A few accents fit many code pages equally well, and the Western one is the commonest.
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    return "cp1252" if western and western[0].chaos <= best.chaos else best.encoding


def _separator(text: str) -> str:
    lines = [line for line in text[:OPENING_CHARACTERS].splitlines() if line.strip()]
    for separator in SEPARATORS:
        if 2 * sum(separator in line for line in lines) > len(lines):
            return separator
    return ","
