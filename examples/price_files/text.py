"""Turn a delimited text file, in whatever encoding and dialect, into a grid of strings."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import charset_normalizer
import pandas as pd

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]
# Commas come last, as they also turn up inside numbers and dates.
SEPARATORS = "\t;|,"

Warn = Callable[[str], object]


class PriceFileError(ValueError):
    """Its message is one line, for the person who made the file."""


def read_cells(path: Path, warn: Warn) -> pd.DataFrame:
    """The trimmed cells, labelled with their row and column numbers, without the empty rows."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PriceFileError(f"{error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise PriceFileError(f"it is over {MAX_BYTES // 10**6} MB. Keep fewer rows or assets.")

    text = _decode(data, warn)
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=_separator(text), skipinitialspace=True
    )
    rows, width, number = {}, 0, 0
    try:
        for number, row in enumerate(reader, 1):
            cells = [" ".join(cell.split()) for cell in row]
            if any(cells):
                rows[number], width = cells, max(width, len(cells))
            if len(rows) * width > MAX_CELLS:
                raise PriceFileError(f"it has over {MAX_CELLS:,} cells. Keep fewer rows or assets.")
            if any("\n" in cell and len(cell) > 200 for cell in row):
                raise PriceFileError(f"row {number} has a quote that isn't closed. Remove it.")
    except csv.Error:
        raise PriceFileError(f"row {number + 1} has an endless cell. Check its quotes.") from None
    if not rows:
        raise PriceFileError("it is empty. Export the table again.")
    padded = [cells + [""] * (width - len(cells)) for cells in rows.values()]
    return pd.DataFrame(padded, index=list(rows), columns=range(1, width + 1), dtype=object)


def _decode(data: bytes, warn: Warn) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PriceFileError("it is a workbook or an archive. Save the sheet as CSV.")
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
    lines = [line for line in text.splitlines() if line.strip()]
    for separator in SEPARATORS:
        if 2 * sum(separator in line for line in lines) > len(lines):
            return separator
    return ","
