"""Read cells as numbers and dates. A spelling is settled for the whole file, never cell by cell."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from .text import PriceFileError

GAPS = {"", "-", "--", ".", "na", "n/a", "#n/a", "#n/a n/a", "nan", "null", "none"}
DATE = re.compile(
    r"(\d{1,4}([-/.]) ?\d\d?\2 ?\d{1,4}|\d{4}[-/]\d\d?|\d\d?/\d{4})([ T].*)?"
    r"|([a-z]+,? )?(\d\d?\.?[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
    r"[- ]?\d.*",
    re.IGNORECASE,
)
# A spreadsheet's day count, YYYYMM or YYYYMMDD.
NUMERIC_DATE = re.compile(r"\d{5}(\.\d+)?|\d{6}|\d{8}")
YEAR_LAST = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d)"
ORNAMENTS = str.maketrans({"−": "-", **dict.fromkeys("$€£¥₹%")})
ACCOUNTING_NEGATIVE = re.compile(r"^\((\d.*)\)$|^(\d.*)-$")
SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
# T stands for the thousands separator, and D for the decimal mark.
NUMBER = r"[+-]?((\d+|[1-9]\d{0,2}(T\d{3})+)(D\d*)?|D\d+)([eE][+-]?\d+)?"
WITH_POINT = re.compile(NUMBER.replace("T", ",").replace("D", r"\."))
WITH_COMMA = re.compile(NUMBER.replace("T", r"\.").replace("D", ","))


def refuse(cells: pd.DataFrame, wrong: pd.DataFrame, complaint: str) -> None:
    """Raise for the first cell that is wrong, if there is one."""
    for row, column in np.argwhere(wrong.to_numpy(dtype=bool))[:1]:
        place = f"row {cells.index[row]}, column {cells.columns[column]}"
        raise PriceFileError(f"{place}: {cells.iat[row, column][:40]!r} {complaint}")


def is_number(cell: str) -> bool:
    bare = _bare(cell)
    return bool(WITH_POINT.fullmatch(bare) or WITH_COMMA.fullmatch(bare))


def parse_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """Floats, with NaN for gaps."""
    bare = cells.map(lambda cell: "" if cell.lower() in GAPS else _bare(cell) or cell)
    filled = bare != ""
    point = bare.map(lambda cell: bool(WITH_POINT.fullmatch(cell)))
    comma = bare.map(lambda cell: bool(WITH_COMMA.fullmatch(cell)))
    refuse(cells, filled & ~point & ~comma, "is not a number. Correct it, or leave it empty.")
    percent = cells.map(lambda cell: "%" in cell)
    if percent.any(axis=None):
        refuse(cells, filled & ~percent, "has no % sign, as other cells do. Use one unit.")

    only_point, only_comma = (point & ~comma).sum().sum(), (comma & ~point).sum().sum()
    if only_point or only_comma:
        mark = "." if only_point >= only_comma else ","
        fits = point if mark == "." else comma
        refuse(cells, filled & ~fits, f"doesn't use {mark!r} for decimals, as other cells do.")
    else:
        mark = _unproven_decimal_mark(cells, bare)
    to_python = str.maketrans({".": None, ",": None, mark: "."})
    values = bare.map(lambda cell: float(cell.translate(to_python) or "nan")).astype(float)
    refuse(cells, np.isinf(values), "is too large. Correct it.")
    return values


def parse_dates(column: pd.DataFrame) -> pd.Series:
    """The dates of a table with one column. Only their order matters to the caller."""
    readings = _readings(column.iloc[:, 0])
    complete = [dates for dates in readings if dates.notna().all()]
    if not complete:
        closest = max(readings, key=lambda dates: dates.count())
        refuse(column, closest.isna().to_frame(), "is not a date like the rest. Write 2024-01-31.")
    in_order = [d for d in complete if d.is_monotonic_increasing or d.is_monotonic_decreasing]
    dates, *others = in_order or complete
    for other in others:
        differs = (dates.rank() != other.rank()).to_frame()
        refuse(column, differs, "could be day first or month first. Write dates as 2024-01-31.")
    repeated = dates.duplicated()
    if repeated.any():
        first = dates.index[dates == dates[repeated].iloc[0]][0]
        refuse(column, repeated.to_frame(), f"repeats the date of row {first}. Keep one of them.")
    return dates


def _bare(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", cell).translate(ORNAMENTS).strip()
    return SPACED_THOUSANDS.sub("", ACCOUNTING_NEGATIVE.sub(r"-\1\2", plain))


def _unproven_decimal_mark(cells: pd.DataFrame, bare: pd.DataFrame) -> str:
    """Every number is whole, or looks like 1.234 or 1,234."""
    for mark in ".,":
        # If all of them have the mark, taking it for decimals at worst changes the unit.
        if all(mark in cell for cell in bare.to_numpy().flat if cell):
            return mark
    marked = bare.map(lambda cell: "." in cell or "," in cell)
    refuse(cells, marked, "could have decimals or thousands. Save without thousands separators.")
    return "."


def _readings(cells: pd.Series) -> list[pd.Series]:
    def mostly(pattern: str) -> bool:
        return cells.str.match(pattern).mean() > 0.5

    if mostly(r"\d{5}(\.\d+)?$"):
        days = pd.to_numeric(cells.where(cells.str.match(r"\d{5}(\.\d+)?$")))
        return [pd.to_datetime(days, unit="D", origin="1899-12-30")]
    for pattern, spelling in (
        (r"\d{6}$", "%Y%m"),
        (r"\d{8}$", "%Y%m%d"),
        (r"[A-Za-z]{3}-\d\d$", "%b-%y"),
    ):
        if mostly(pattern):
            return [pd.to_datetime(cells, format=spelling, errors="coerce")]
    if not mostly(YEAR_LAST):
        # A stray 01/02/2024 among them would be read by guesswork.
        return [_timestamps(cells.mask(cells.str.match(YEAR_LAST), ""))]
    orders = [(3, 2, 1), (3, 1, 2)]
    if mostly(r"\d\d\D\d\d\D\d\d(?!\d)"):
        orders.append((1, 2, 3))
    return [_timestamps(_year_first(cells, *order)) for order in orders]


def _year_first(cells: pd.Series, year: int, month: int, day: int) -> pd.Series:
    def rewrite(match: re.Match[str]) -> str:
        # Two-digit years run from 1969 to 2068, as in strptime.
        century = "" if len(match[year]) == 4 else "19" if int(match[year]) >= 69 else "20"
        return f"{century}{match[year]}-{match[month]:0>2}-{match[day]:0>2}"

    return cells.str.replace(YEAR_LAST, rewrite, regex=True)


def _timestamps(cells: pd.Series) -> pd.Series:
    dated = cells.where(cells.map(lambda cell: bool(DATE.fullmatch(cell))))
    with warnings.catch_warnings(action="ignore"):  # Of time zones that pandas doesn't know.
        return pd.to_datetime(dated, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
