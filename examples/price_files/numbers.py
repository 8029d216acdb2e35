"""Read cells as numbers. The decimal mark is settled for the whole file, never cell by cell."""

import re
import unicodedata

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import refuse
from .words import CURRENCIES

GAPS = {"", "-", "--", "–", "—", ".", "..", "na", "n/a", "n.a.", "<na>", "nan", "null", "none"}
GAPS |= {"...", "?", "n.a", "nat", "nd", "missing"}
# Spreadsheets' errors, such as #DIV/0!, and Bloomberg's, such as #N/A Invalid Security.
ERROR = re.compile(r"#(n/?[adv]( .*)?|[a-z/0]+[!?])")
# CRSP's reasons for a missing return. Elsewhere in a table they are tickers.
LETTER_CODES = ("B", "C")
ORNAMENTS = str.maketrans({"−": "-", **dict.fromkeys("$€£¥₹%")})
CURRENCY = re.compile(rf"^({CURRENCIES}|R\$|US\$)| ?({CURRENCIES}|zł|kr)$")
ACCOUNTING_NEGATIVE = re.compile(r"^\((\d.*)\)$|^(\d.*)-$")
SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
UNADORNED = re.compile(r"-?[0-9.,]*")
# T stands for the thousands separator, and D for the decimal mark.
NUMBER = r"[+-]?((\d+|[1-9]\d{0,2}(T\d{3})+)(D\d*)?|D\d+)([eE][+-]?\d+)?"
WITH_POINT = re.compile(NUMBER.replace("T", ",").replace("D", r"\."))
WITH_COMMA = re.compile(NUMBER.replace("T", r"\.").replace("D", ","))
WHOLE = re.compile(r"(\d{1,19})(?:[.,]0{0,2})?")


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS or (cell[0] == "#" and bool(ERROR.fullmatch(cell.lower())))


def is_number(cell: str) -> bool:
    bare = _bare(cell)
    return bool(WITH_POINT.fullmatch(bare) or WITH_COMMA.fullmatch(bare))


def whole(cell: str) -> float:
    """The value of a cell such as ``12`` or ``12.0``, and NaN for any other."""
    digits = WHOLE.fullmatch(cell)
    return float(digits[1]) if digits else np.nan


def parse_numbers(cells: pd.DataFrame) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Floats, with NaN for gaps, and which of them have a % sign."""
    codes, texts = pd.factorize(cells["text"].to_numpy(dtype=object))
    bare = ["" if is_gap(text) or text in LETTER_CODES else _bare(text) or text for text in texts]
    filled = np.array([bool(text) for text in bare])[codes]
    point = np.array([bool(WITH_POINT.fullmatch(text)) for text in bare])[codes]
    comma = np.array([bool(WITH_COMMA.fullmatch(text)) for text in bare])[codes]
    refuse(cells, filled & ~point & ~comma, "is not a number. Correct it, or leave it empty.")

    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if only_point or only_comma:
        mark = "." if only_point >= only_comma else ","
        fits = point if mark == "." else comma
        refuse(cells, filled & ~fits, f"doesn't use {mark!r} for decimals, as other cells do.")
    else:
        mark = _unproven_decimal_mark(cells, bare, codes)
    thousands = "," if mark == "." else "."
    plain = (text.replace(thousands, "").replace(mark, ".") or "nan" for text in bare)
    values = np.fromiter(map(float, plain), np.float64, len(bare))[codes]
    refuse(cells, np.isinf(values), "is too large. Correct it.")
    return values, np.array(["%" in text for text in texts])[codes]


def _bare(cell: str) -> str:
    if UNADORNED.fullmatch(cell):
        return cell
    plain = CURRENCY.sub("", unicodedata.normalize("NFKC", cell)).translate(ORNAMENTS).strip()
    return SPACED_THOUSANDS.sub("", ACCOUNTING_NEGATIVE.sub(r"-\1\2", plain))


def _unproven_decimal_mark(cells: pd.DataFrame, bare: list[str], codes: NDArray[np.intp]) -> str:
    """Every number is whole, or looks like 1.234 or 1,234."""
    for mark in ".,":
        # If all of them have the mark, taking it for decimals at worst changes the unit.
        if all(mark in text for text in bare if text):
            return mark
    marked = np.array(["." in text or "," in text for text in bare])[codes]
    refuse(cells, marked, "could have decimals or thousands. Save without thousands separators.")
    return "."
