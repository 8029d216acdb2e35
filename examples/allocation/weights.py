"""Write portfolio weights as a CSV file that a spreadsheet opens safely."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# A spreadsheet would run these as formulas, or turn them into numbers, dates or truth values.
NOT_TEXT = re.compile(
    rf"\s*[=+\-@#].*|[\W\d]*\d(e[+-]?\d+|\s*[ap]m?)?\W*|[\W\d]*{MONTH}\W*\d[\W\d]*|\d+\W*{MONTH}"
    r"|true|false",
    re.IGNORECASE | re.DOTALL,
)


def write_weights(
    path: Path, assets: Iterable[str], weights: Iterable[float], exact: Iterable[float]
) -> None:
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["asset", "weight", "cvxpy_weight"])
        for asset, weight, exact_weight in zip(assets, weights, exact, strict=True):
            name = f"'{asset}" if NOT_TEXT.fullmatch(asset) else asset
            writer.writerow([name, round(weight, 6), round(exact_weight, 6)])
