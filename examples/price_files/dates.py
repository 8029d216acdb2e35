"""Read cells as dates. A spelling is settled for a whole column, never cell by cell."""

import re
import warnings

import pandas as pd

from .errors import Warn, place, refuse

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
YEAR = r"(?:18|19|20)\d\d"
MONTH = r"(?:0[1-9]|1[0-2])"
QUARTER = rf"(?i:({YEAR})[-:/ ]?Q([1-4])|(Q[1-4]|[1-4]Q)[-/ ']?({YEAR}|\d\d))"
WEEK = rf"{YEAR}-?W\d\d"
YEAR_FIRST = rf"^({YEAR})[- ]?[年년Mm:] ?(\d\d?)(?:[月월] ?(?:(\d\d?)[日일])?)?$"
YEAR_LAST = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d)"
MONTH_NAME = rf"(?i:{'|'.join(MONTHS)})[A-Za-z]*"
MONTH_AND_YEAR = rf"{MONTH_NAME}[-/ ']+\d\d"
SPELLED = re.compile(
    r"(X?\d{1,4}([-/.]) ?\d\d?\2 ?\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4})(,?[ T].*|/\d{4}-.*)?"
    rf"|([a-z]+,? )?(\d\d?\.?[-/ ]?)?{MONTH_NAME}\.?[-/ ]?'?(?=.*\d\d)\d.*"
    rf"|{YEAR}[- ]{MONTH_NAME}([- ]\d\d?)?|\d{{8}}[ T]\d\d:?\d\d.*"
    rf"|FY ?{YEAR}|{QUARTER}|{WEEK}|{YEAR_FIRST}",
    re.IGNORECASE,
)
# Dates that could be prices too.
MINUTE = rf"{YEAR}{MONTH}[0-3]\d[0-2]\d[0-5]\d"
CALENDAR_NUMBER = rf"{YEAR}({MONTH}([0-3]\d)?|\.{MONTH}|\.[1-4])?|{MINUTE}(\d\d)?"
DAY_COUNT = r"\d{5}(\.\d+)?"
UNIX_TIME = r"(\d{9,10}(\.\d+)?|\d{12,13}|\d{15,16}|\d{18,19})"
NUMERIC = re.compile(rf"({CALENDAR_NUMBER}|{MONTH}\.{YEAR}|{DAY_COUNT}|{UNIX_TIME})(\.0)?")
NUMBER_SPELLINGS = {
    r"\d{4}": "%Y",
    r"\d{6}": "%Y%m",
    r"\d{4}\.\d\d": "%Y.%m",
    r"\d\d\.\d{4}": "%m.%Y",
    r"\d{8}": "%Y%m%d",
    MINUTE: "%Y%m%d%H%M",
    rf"{MINUTE}\d\d": "%Y%m%d%H%M%S",
}
UTC_OFFSET = r":\d\d(?:\.\d+)? ?([+-])(\d\d):?(\d\d)?$"
# Months are 28 to 31 days, so spacings whose unevenness is within this factor are equally even.
AS_EVEN = 1.2


def is_date(cell: str) -> bool:
    return bool(SPELLED.fullmatch(cell))


def could_be_date(cell: str) -> bool:
    return bool(SPELLED.fullmatch(cell) or NUMERIC.fullmatch(cell))


def in_order(values: pd.Series) -> bool:
    return bool(values.is_monotonic_increasing or values.is_monotonic_decreasing)


def month_number(cell: str) -> int | None:
    """Of an English month name on its own."""
    name = re.fullmatch(
        r"(...)(|uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)\.?", cell, re.IGNORECASE
    )
    return MONTHS.index(name[1].lower()) + 1 if name and name[1].lower() in MONTHS else None


def parse_dates(cells: pd.DataFrame, warn: Warn) -> pd.DataFrame:
    """The cells, with each one's ``day`` where it was written, and its ``moment`` in UTC."""
    codes, _ = pd.factorize(cells["text"])
    distinct = cells.drop_duplicates("text")
    texts = distinct["text"].astype(object)
    moments = _best_reading(distinct, _readings(texts), warn).dt.as_unit("us")
    sign, hours, minutes = (part for _, part in texts.str.extract(UTC_OFFSET).items())
    offsets = (60 * hours.astype(float) + minutes.astype(float).fillna(0)).fillna(0)
    local = moments + pd.to_timedelta(offsets.where(sign != "-", -offsets), unit="min")
    days = local.dt.normalize().dt.as_unit("us")
    return cells.assign(day=days.to_numpy()[codes], moment=moments.to_numpy()[codes])


def _best_reading(cells: pd.DataFrame, readings: list[pd.Series], warn: Warn) -> pd.Series:
    complete = [dates for dates in readings if dates.notna().all()]
    if not complete:
        closest = max(readings, key=lambda dates: dates.count())
        refuse(cells, closest.isna(), "is not a date like the rest. Write 2024-01-31.")
    candidates = list(filter(in_order, complete)) or complete
    for other in candidates[1:]:
        differs = candidates[0].rank() != other.rank()
        refuse(cells, differs, "could be day first or month first. Write dates as 2024-01-31.")

    # 1/1, 2/1, 3/1 ... are in order both ways, but only the right way are they evenly spaced.
    least = min(map(_unevenness, candidates))
    even = [dates for dates in candidates if _unevenness(dates) <= AS_EVEN * least]
    best = max(even, key=lambda dates: dates.max() - dates.min())
    for row in [row for other in even for row in best.index[best != other]][:1]:
        cell = cells.loc[row]
        warn(
            f"{place(cell)}: read {cell['text']!r} as {best[row]:%Y-%m-%d}. "
            "If that is wrong, write dates as 2024-01-31."
        )
    return best


def _unevenness(dates: pd.Series) -> float:
    steps = dates.drop_duplicates().sort_values().diff().dropna()
    return float(steps.max() / steps.median()) if len(steps) else 1.0


def _readings(cells: pd.Series) -> list[pd.Series]:
    def mostly(pattern: str) -> bool:
        return bool(cells.str.match(pattern).mean() > 0.5)

    def only(pattern: str) -> pd.Series:
        return cells.where(cells.str.fullmatch(pattern))

    cells = cells.str.replace(r"^(?:FY ?)?(\d+)(?:\.0)?$", r"\1", regex=True)
    # R starts a heading with X, and pandas writes a week as its first and last days.
    cells = cells.str.replace(r"^X|(?<=-\d\d)/\d{4}-.*", "", regex=True)
    if only(rf"{YEAR}\.?[1-4]").notna().all():
        cells = cells.str[:4] + "Q" + cells.str[-1]
    # As a number, October's 2024.10 loses its zero.
    cells = cells.str.replace(rf"^({YEAR}\.1)$", r"\g<1>0", regex=True)
    if mostly(rf"{MONTH_AND_YEAR}$"):
        return [_months(only(MONTH_AND_YEAR))]
    for pattern, spelling in NUMBER_SPELLINGS.items():
        if mostly(rf"{pattern}$"):
            return [pd.to_datetime(only(pattern), format=spelling, errors="coerce")]
    if mostly(rf"{DAY_COUNT}$"):
        return [pd.to_datetime(only(DAY_COUNT).astype(float), unit="D", origin="1899-12-30")]
    if mostly(rf"{UNIX_TIME}$"):
        ticks = only(UNIX_TIME).astype(float)
        digits = len(f"{ticks.median():.0f}")
        unit = ("s", "ms", "us", "ns")[(digits - 8) // 3]
        # A number in another unit would be centuries off.
        ticks = ticks.where(ticks.between(ticks.median() / 100, ticks.median() * 100))
        return [pd.to_datetime(ticks, unit=unit, errors="coerce")]
    if mostly(rf"{WEEK}$"):
        mondays = cells.str.replace("-", "") + "1"
        return [pd.to_datetime(mondays, format="%GW%V%u", errors="coerce")]
    if not mostly(YEAR_LAST):
        cells = cells.str.replace(rf"^{QUARTER}$", _start_of_quarter, regex=True)
        cells = cells.str.replace(YEAR_FIRST, lambda m: f"{m[1]}-{m[2]}-{m[3] or 1}", regex=True)
        # A stray 01/02/2024 among them would be read by guesswork.
        return [_timestamps(cells.mask(cells.str.match(YEAR_LAST), ""))]
    orders = [(3, 2, 1), (3, 1, 2)]
    if mostly(r"\d\d\D\d\d\D\d\d(?!\d)"):
        orders.append((1, 2, 3))
    return [_timestamps(_year_first(cells, *order)) for order in orders]


def _months(cells: pd.Series) -> pd.Series:
    dates = pd.to_datetime(cells.str[:3] + cells.str[-2:], format="%b%y", errors="coerce")
    steps = dates.diff().abs().dt.days
    # Dec 28, Dec 29, Jan 02 are days that lack their year, and not an uneven run of years.
    return dates.mask(dates.notna() & (steps.median() >= 365 and steps.max() > 366))


def _start_of_quarter(match: re.Match[str]) -> str:
    quarter = int(match[2] or match[3].strip("Qq"))
    return f"{_full_year(match[1] or match[4])}-{3 * quarter - 2:02}-01"


def _full_year(year: str) -> str:
    # Two-digit years run from 1969 to 2068, as in strptime.
    return year if len(year) == 4 else f"19{year}" if int(year) >= 69 else f"20{year}"


def _year_first(cells: pd.Series, year: int, month: int, day: int) -> pd.Series:
    def rewrite(match: re.Match[str]) -> str:
        if int(match[month]) > 12:
            return "?"  # pandas would swap the day and the month by itself.
        return f"{_full_year(match[year])}-{match[month]:0>2}-{match[day]:0>2}"

    return cells.str.replace(YEAR_LAST, rewrite, regex=True)


def _timestamps(cells: pd.Series) -> pd.Series:
    dated = cells.where(cells.map(is_date))
    with warnings.catch_warnings(action="ignore"):  # Of time zones that pandas doesn't know.
        return pd.to_datetime(dated, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
