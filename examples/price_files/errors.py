"""How the reader complains, and the sizes past which it gives up."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MIN_ROWS = 12
# Twenty years of yfinance's five daily fields for 500 stocks are 13 million cells, or about 200 MB.
MAX_BYTES = 300_000_000
MAX_CELLS = 20_000_000
# Each column costs far more than a cell does. A century of days across the top is 36,500.
MAX_COLUMNS = 50_000

Warn = Callable[[str], object]


class PriceFileError(ValueError):
    """Its message is one line, for the person who made the file."""


def check_bytes(size: int, subject: str = "it is") -> None:
    if size > MAX_BYTES:
        raise PriceFileError(f"{subject} over {MAX_BYTES // 10**6} MB. Keep fewer rows or assets.")


def check_cells(cells: int, columns: int) -> None:
    if cells > MAX_CELLS:
        raise PriceFileError(f"it has over {MAX_CELLS:,} cells. Keep fewer rows or assets.")
    if columns > MAX_COLUMNS:
        raise PriceFileError(f"it has over {MAX_COLUMNS:,} columns. Keep fewer.")


def place(cell: pd.Series) -> str:
    """Where a row of ``Table.cells`` stands in the file."""
    return cell["place"].format(cell["line"], cell["heading"])


def refuse(cells: pd.DataFrame, wrong: ArrayLike, complaint: str) -> None:
    """Raise for the first row of ``Table.cells`` that is wrong, if there is one."""
    for position in np.flatnonzero(wrong)[:1]:
        cell = cells.iloc[position]
        raise PriceFileError(f"{place(cell)}: {cell['text'][:40]!r} {complaint}")


def listed(names: Iterable[str], most: int = 8) -> str:
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest
