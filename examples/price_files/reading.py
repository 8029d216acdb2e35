"""The steps from a path to a table with a row a date and a column an asset."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from . import errors
from .checks import check_prices, check_returns, line_up, without_gaps
from .choice import Choice
from .errors import PriceFileError, Warn, check_bytes, listed
from .sheets import join_sheets
from .text import read_text
from .workbook import read_workbook

NAMES_SHOWN = 30


def read_prices(
    path: Path, warn: Warn, columns: Sequence[str] = (), sheet: str | None = None
) -> pd.DataFrame:
    """Positive prices, oldest first, with no gaps. ``columns`` names assets, a field, or both."""
    return _read(path, warn, Choice(columns, returns=False), sheet)


def read_returns(
    path: Path, warn: Warn, columns: Sequence[str] = (), sheet: str | None = None
) -> pd.DataFrame:
    """Returns in the file's own units, oldest first, with no gaps. ``1.5%`` is read as 1.5."""
    return _read(path, warn, Choice(columns, returns=True), sheet)


def summary(table: pd.DataFrame) -> str:
    """What was read, in enough detail for a misreading to show."""
    daily = (table.index == table.index.normalize()).all()
    first, last = table.index[[0, -1]].strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M")
    return (
        f"Read {len(table)} dates, {first} to {last}, of {table.shape[1]} assets: "
        f"{listed(table.columns, NAMES_SHOWN)}."
    )


def _read(path: Path, warn: Warn, choice: Choice, sheet: str | None) -> pd.DataFrame:
    def note(message: str) -> None:
        warn(f"{path}: {message}")

    try:
        grids = _read_grids(path, sheet, note)
        if all(grid.empty for grid in grids.values()):
            raise PriceFileError("it is empty. Export the table again.")
        entries = join_sheets(grids, choice, note)
        panel = line_up(_of_chosen_assets(entries, choice, note), choice, note)
        (check_returns if choice.returns else check_prices)(panel, choice, note)
        return without_gaps(panel, note)
    except PriceFileError as error:
        raise PriceFileError(f"{path}: {error}") from None


def _read_grids(path: Path, sheet: str | None, warn: Warn) -> dict[str, pd.DataFrame]:
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(errors.MAX_BYTES + 1)
    except OSError as error:
        raise PriceFileError(f"{error.strerror}. Check the path.") from None
    check_bytes(len(data))  # A pipe has no size until it is read.
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise PriceFileError("it is an .xls or locked workbook. Save the sheet as CSV or .xlsx.")
    if sheet is not None:
        raise PriceFileError("it is not a workbook, so it has no sheets. Leave out --sheet.")
    return {"": read_text(data, warn)}


def _of_chosen_assets(entries: pd.DataFrame, choice: Choice, warn: Warn) -> pd.DataFrame:
    assets = entries["asset"].unique()
    chosen = choice.among(assets)
    choice.check_all_found()
    if not chosen or len(chosen) == len(assets):
        return entries
    warn(f"left out {listed(a for a in assets if a not in chosen)}, not named in --columns.")
    return entries[entries["asset"].isin(chosen)].reset_index(drop=True)
