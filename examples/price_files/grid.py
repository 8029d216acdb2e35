"""A file's cells as strings, labelled with their row and column numbers."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import check_cells

# Enough cells to tell what a column holds, however long it is.
SAMPLE_SIZE = 200


def to_grid(rows: Iterable[list[str]], cells_before: int = 0) -> pd.DataFrame:
    """The rows padded to one width, without the empty ones."""
    kept, width = {}, 0
    for number, cells in enumerate(rows, 1):
        if any(cells):
            kept[number], width = cells, max(width, len(cells))
        check_cells(cells_before + max(number, len(kept) * width), width)
    padded = np.full((len(kept), width), "", dtype=object)
    for row, cells in zip(padded, kept.values(), strict=True):
        row[: len(cells)] = cells
    return pd.DataFrame(padded, list(kept), range(1, width + 1), dtype=object, copy=False)


def each(function: Callable[[str], Any], cells: pd.Series, dtype: type = bool) -> NDArray[Any]:
    """``function`` of every cell, called once for each distinct text."""
    codes, texts = pd.factorize(cells.to_numpy(dtype=object))
    return np.fromiter(map(function, texts), dtype, len(texts))[codes]


def sample(cells: pd.Series) -> list[str]:
    """Filled cells from all along a row or column."""
    texts = cells.to_numpy(dtype=object)
    filled = texts[texts != ""]
    return list(filled[:: len(filled) // SAMPLE_SIZE + 1])


def unmerged(cells: pd.Series) -> pd.Series:
    """A cell that is merged over several rows or columns stands only in the first of them."""
    return cells.mask(cells == "").ffill().fillna("")


def share(test: Callable[[str], object], texts: Iterable[str]) -> float:
    passed = [bool(test(text)) for text in texts]
    return sum(passed) / max(len(passed), 1)
