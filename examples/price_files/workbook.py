"""Turn the sheets of an .xlsx workbook into grids of strings."""

import datetime
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import openpyxl
import pandas as pd

from .errors import PriceFileError, check_bytes, listed
from .grid import to_grid

# openpyxl has no error of its own for a damaged file. XML parsers raise a SyntaxError.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError),
    *(LookupError, TypeError, ValueError, RuntimeError),
)


def read_workbook(data: bytes, sheet: str | None) -> dict[str, pd.DataFrame]:
    """The named sheet, or every visible one that has cells, by title."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile unpacks no more than the size that a member declares.
            check_bytes(sum(member.file_size for member in archive.infolist()), "unpacked, it is")
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grids: dict[str, pd.DataFrame] = {}
            for page in _chosen(book.worksheets, sheet):
                grid = to_grid(_rows(page), sum(earlier.size for earlier in grids.values()))
                if not grid.empty:
                    grids[page.title] = grid
    except PriceFileError:
        raise
    except DAMAGE:
        raise PriceFileError(
            "it is an archive, or a damaged workbook. Save the sheet as CSV or .xlsx."
        ) from None
    return grids


def _chosen(pages: list[Any], sheet: str | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    named = [page for page in pages if page.title.strip().casefold() == sheet.strip().casefold()]
    if not named:
        titles = listed(page.title for page in pages)
        raise PriceFileError(f"it has no sheet {sheet!r}. Give --sheet one of {titles}.")
    return named


def _rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # Some programs declare too small a range, which would cut the table.
    for row in page.iter_rows():
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) not in (int, float):
        return " ".join(str(value).split())
    percent = "%" if "%" in cell.number_format else ""
    digits = (f"{100 * value:.15g}" if percent else repr(value)).removesuffix(".0")
    # With exactly three decimals, the point could be taken for a thousands separator.
    padding = "0" if digits[-4:-3] == "." and digits[-3:].isdigit() else ""
    return digits + padding + percent
