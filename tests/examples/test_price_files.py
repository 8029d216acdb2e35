"""A file as people save it reads like a clean one, and a wrong one gets a message."""

import numpy as np
import pandas as pd
import pytest
from price_files import PriceFileError, errors, read_prices, read_returns

NAMES = ["ACME", "Société Générale", "Müller AG"]
DATES = pd.bdate_range("2024-01-22", periods=16)
PRICES = np.array([[10.25 + day / 4, 99.5 - day, 1200.75 + 3 * day] for day in range(16)])


def table(date="%Y-%m-%d", number="{:.2f}".format, names=NAMES, dates=DATES, values=PRICES):
    spell = date if callable(date) else lambda day: day.strftime(date)
    body = [[spell(day), *map(number, row)] for day, row in zip(dates, values, strict=True)]
    return [["Date", *names], *body]


def text(rows, separator=",", end="\n"):
    quoted = [[f'"{cell}"' if separator in cell else cell for cell in row] for row in rows]
    return end.join(map(separator.join, quoted)) + end


def edited(*changes):
    """Rows and columns count from 1, as in the messages."""
    rows = table()
    for row, column, cell in changes:
        rows[row - 1][column - 1] = cell
    return text(rows)


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, reader=read_prices):
        path, warnings = tmp_path / "prices.csv", []
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, warnings.append), " ".join(warnings)

    return read


HEADER, *BODY = table()
FORMS = {
    "clean": text(table()),
    **{name: text(table()).encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le")},
    "excel unicode text": text(table(), "\t", "\r\n").encode("utf-16"),
    "old mac": text(table(), end="\r"),
    "decimal commas": text(table(number=european), ";"),
    "quoted decimal commas": text(table(number=european)),
    "thousands commas": text(table(number="${:,.2f}".format)),
    "thousands spaces": text(table(number=lambda x: european(x).replace(".", "\xa0")), ";"),
    "three decimals": text(table(number="{:.3f}".format), "\t"),
    "exponents": text(table(number="{:.6e}".format)),
    "padding": text(table(), ", "),
    "title rows": text([["sep=,"], ["Prices"], ["Exported", "2024-03-01"], [], *table()]),
    "group names": text([["", "US", "FR", "DE"], *table()]),
    "empty rows": text([HEADER, [], *BODY[:5], ["", "", "", ""], ["  "], *BODY[5:], []]),
    "empty columns": text([["", *row, ""] for row in table()]),
    "no date heading": text([["", *NAMES], *BODY]),
    "yfinance": text([["Price", *["Close"] * 3], ["Ticker", *NAMES], ["Date", "", "", ""], *BODY]),
    "dates last": text([[*row[1:], row[0]] for row in table()]),
    "newest first": text([HEADER, *BODY[::-1]]),
    "shuffled": text([HEADER, *BODY[1::2], *BODY[::2]]),
    "serial dates": text(table(lambda day: str((day - pd.Timestamp("1899-12-30")).days))),
    **{
        spelling: text(table(spelling))
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d"),
            *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%d 00:00:00+00:00", "%d/%m/%Y 00:00"),
        )
    },
}
FORMS_WITH_A_WARNING = {
    "cp1252": text(table()).encode("cp1252"),
    "row 2": text([HEADER, ["", "USD", "EUR", "CHF"], *BODY]),
    "row 18": text([*table(), ["Total", "1", "2", "3"]]),
    "column Note": text([[*HEADER, "Note"], *([*row, "ok"] for row in BODY)]),
}


def assert_clean(prices):
    assert list(prices.columns) == NAMES
    assert list(prices.index) == list(DATES)
    assert np.array_equal(prices.to_numpy(), PRICES)


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_like_the_clean_file(read, form):
    prices, warnings = read(FORMS[form])
    assert_clean(prices)
    assert "dropped" not in warnings


@pytest.mark.parametrize("mention", FORMS_WITH_A_WARNING)
def test_a_guess_or_an_omission_is_reported(read, mention):
    prices, warnings = read(FORMS_WITH_A_WARNING[mention])
    assert_clean(prices)
    assert mention in warnings


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Газпром", "Сбербанк", "Норильский никель"]),
        ("cp1250", ["Żywiec", "Śnieżka", "Łódź Spółka"]),
        ("cp1252", ["Nestlé", "L’Oréal", "Ørsted"]),
        ("cp932", ["トヨタ自動車", "ソニーグループ", "任天堂"]),
        ("utf-8", ["7203", "6758", "0700"]),
    ],
)
def test_names_survive(read, encoding, names):
    prices, _ = read(text(table(names=names), ";").encode(encoding))
    assert list(prices.columns) == names


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%Y-%m", "%Y%m", "%b-%y", "%y/%m/%d"])
def test_monthly_dates_come_out_oldest_first(read, spelling):
    header, *body = table(spelling, dates=pd.date_range("1999-06-01", periods=16, freq="MS"))
    prices, _ = read(text([header, *body[::-1]]))
    assert list(prices.index) == list(pd.date_range("1999-06-01", periods=16, freq="MS"))
    assert np.array_equal(prices.to_numpy(), PRICES)


def test_dropped_rows_are_counted(read):
    prices, warnings = read(edited((2, 3, ""), (3, 3, ""), (9, 2, "#N/A")))
    assert np.array_equal(prices.to_numpy(), np.delete(PRICES, [0, 1, 7], axis=0))
    assert "2 row(s) from before Société Générale" in warnings
    assert "1 row(s) with gaps, the earliest at row 9, column ACME" in warnings


def test_a_slipped_decimal_point_is_reported(read):
    _, warnings = read(edited((17, 2, "1400")))
    assert "row 17, column ACME: the price moves by a factor of 102" in warnings


@pytest.mark.parametrize("negative", ["-{}%", "−{}%", "({}%)", "{}%-"])
def test_returns_keep_their_units_and_signs(read, negative):
    def spell(value):
        return negative.format(-value) if value < 0 else f"{value}%"

    values = PRICES[:, :2] - 12
    rows = table(number=spell, names=NAMES[:2], values=values)
    returns, warnings = read(text(rows), read_returns)
    assert np.array_equal(returns.to_numpy(), values)
    assert not warnings


def test_prices_given_as_returns_are_reported(read):
    assert "use --prices" in read(text(table()), read_returns)[1]


AMBIGUOUS_DATES = [pd.Timestamp(2024, month, day) for month in (2, 1, 4, 3) for day in (1, 2, 3, 4)]
WRONG = {
    "row 5, column ACME: '0' is not a positive": edited((5, 2, "0")),
    "row 5, column Müller AG: '-3.5' is not a positive": edited((5, 4, "-3.5")),
    "row 6, column ACME: 'about 7' is not a number": edited((6, 2, "about 7")),
    "row 6, column ACME: 'inf' is not a number": edited((6, 2, "inf")),
    "row 6, column ACME: '1e999' is too large": edited((6, 2, "1e999")),
    "row 6, column ACME: '1e200' is impossibly far": edited((6, 2, "1e200")),
    "row 6, column ACME: '11,5' doesn't use '.'": edited((6, 2, "11,5")),
    "row 2, column ACME: '10.25' has no % sign": edited((6, 2, "5%")),
    "row 7, column Date: '2024-01-23' repeats the date of row 3": edited((7, 1, "2024-01-23")),
    "row 7, column Date: '2024-02-30' is not a date": edited((7, 1, "2024-02-30")),
    "row 7, column Date: '01/02/2024' is not a date": edited((7, 1, "01/02/2024")),
    "row 2, column Date: 'soon' is not a date": edited((2, 1, "soon")),
    "row 2, column Date: '01/02/2024' could be day first": text(
        table("%d/%m/%Y", dates=AMBIGUOUS_DATES)
    ),
    "row 2, column Müller AG: '1.201' could have decimals or thousands": text(
        table(number=lambda x: european(round(x))[:-3]), ";"
    ),
    "row 1, column 3: 'ACME' names two columns": edited((1, 3, "ACME")),
    "row 4, column 5: '9' has no asset name": text([HEADER, *BODY[:2], [*BODY[2], "9"], *BODY[3:]]),
    "row 3 has a quote": edited((3, 2, '"10')),
    "rows 2 to 6 hold 5 complete row(s). It needs 12": text(table()[:6]),
    "names one asset (ACME).": text([row[:2] for row in table()]),
    "open, high and low": text(table(names=["Open", "High", "Low"])),
    "Add a header row": text(BODY),
    "no column has dates": text([row[1:] for row in table()]),
    "it is empty": "",
    "Save the sheet as CSV": b"PK\x03\x04\x14\x00",
    "over 20,000,000 cells": "," * 30_000 + "x\n" + "x\n" * 1000,
    "over 50,000 columns": "x," * 50_001,
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_file_gets_one_line_that_says_where(read, message):
    with pytest.raises(PriceFileError) as caught:
        read(WRONG[message])
    assert message in str(caught.value)
    assert "prices.csv" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_large_file_is_refused_before_it_is_opened(tmp_path, monkeypatch):
    path = tmp_path / "prices.csv"
    with path.open("wb") as file:
        file.truncate(errors.MAX_BYTES + 1)
    with monkeypatch.context() as patch, pytest.raises(PriceFileError, match="over 300 MB"):
        patch.delattr("pathlib.Path.open")
        read_prices(path, print)


def test_too_many_cells_are_refused_before_they_are_parsed(read, monkeypatch):
    monkeypatch.setattr(errors, "MAX_CELLS", 60)
    monkeypatch.delattr("csv.reader")
    with pytest.raises(PriceFileError, match="over 60 cells"):
        read(text(table()))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(PriceFileError, match=r"absent\.csv: .*Check the path"):
        read_prices(tmp_path / "absent.csv", print)
