"""Tables in the layouts of real sources, written by pandas, read back as the prices put in."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from price_files import PriceFileError, errors, read_prices, read_returns, summary

ROWS = 30
DAYS = pd.bdate_range("2023-12-11", periods=ROWS, name="Date")
MONTHS = pd.date_range("2019-11-01", periods=ROWS, freq="MS", name="Date")
QUARTERS = pd.date_range("2010-04-01", periods=ROWS, freq="QS", name="Date")
YEARS = pd.date_range("1990-01-01", periods=ROWS, freq="YS", name="Date")


def walks(names, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.015, (ROWS, len(names)))
    levels = 40 * 1.7 ** (np.arange(len(names)) % 8)
    return pd.DataFrame(levels * np.exp(steps.cumsum(0)), DAYS, names).round(2)


def bars(close):
    """yfinance's frame, with ``close`` as the adjusted close."""
    rng = np.random.default_rng(1)
    raw = 1.05 * close
    opening = raw * rng.uniform(0.99, 1.01, close.shape)
    fields = {
        "Adj Close": close,
        "Close": raw,
        "High": np.maximum(raw, opening) * 1.004,
        "Low": np.minimum(raw, opening) * 0.996,
        "Open": opening,
        "Volume": (0 * close + rng.integers(10**6, 3 * 10**6, close.shape)).astype(int),
    }
    return pd.concat(fields, axis=1, names=["Price", "Ticker"]).round(2)


# LOW and OPEN are tickers as well as fields.
PRICES = walks(["KO", "LOW", "OPEN"])
RETURNS = (100 * walks(["KO", "LOW", "OPEN"], 2).pct_change()).fillna(0.5).round(2)
BARS = bars(PRICES)
BY_TICKER = BARS.swaplevel(axis=1).sort_index(axis=1)
UNADJUSTED = BARS.drop(columns="Close").rename(columns={"Adj Close": "Close"})
LONG = BARS.stack().reset_index().rename_axis(columns=None)
TIDY = LONG[["Date", "Ticker", "Adj Close"]]
FLAT = PRICES.reset_index()


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def flattened(frame, spelling):
    return frame.set_axis([spelling.format(*pair) for pair in frame], axis=1).to_csv()


def translated(frame, words):
    fields = ["Close", "Open", "High", "Low", "Volume"]
    return frame.rename(columns=dict(zip(fields, words.split(), strict=True)), level=0)


def side_by_side(blocks):
    return csv(pd.concat([block.reset_index() for block in blocks], axis=1))


def workbook(sheets, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, reader=read_prices, **options):
        path, warnings = tmp_path / "file", []
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = reader(path, warnings.append, **options)
        return table, "\n".join(warnings).replace(str(path), "")

    return read


def assert_same(table, expected):
    assert sorted(table.columns) == sorted(expected.columns)
    assert list(table.index) == list(expected.index)
    assert np.array_equal(table[expected.columns], expected)


NOTES = pd.DataFrame({"Source": ["A vendor", "End of day"]})
LAYOUTS = {
    "yfinance": BARS.to_csv(),
    "yfinance by ticker": BY_TICKER.to_csv(),
    "yfinance without an adjusted close": UNADJUSTED.to_csv(),
    "yfinance with unnamed levels": BY_TICKER.rename_axis(columns=[None, None]).to_csv(),
    "yfinance with its index reset": BARS.reset_index().to_csv(),
    "yfinance with its index dropped": csv(BY_TICKER.reset_index()),
    "yfinance in Tokyo": BARS.tz_localize("Asia/Tokyo").to_csv(),
    "yfinance read and saved again": csv(pd.read_csv(io.StringIO(BARS.to_csv()))),
    "yfinance transposed": BARS.T.to_csv(),
    "yfinance with fields stacked": BARS.stack(0).to_csv(),
    **{
        spelling: flattened(BARS, spelling)
        for spelling in ("{0}_{1}", "{1}_{0}", "{1}.{0}", "{1} {0}", "('{0}', '{1}')", "{0} ({1})")
    },
    "quantmod": flattened(BY_TICKER.rename(columns={"Adj Close": "Adjusted"}), "{0}.{1}"),
    "KOClose": flattened(UNADJUSTED, "{1}{0}"),
    "an unknown field": flattened(BARS.rename(columns={"High": "SMA20"}), "{1}.{0}"),
    "only closes": PRICES.add_suffix(" Close (USD)").to_csv(),
    "plain prices beside volumes": PRICES.join(BARS["Volume"].add_suffix(" Volume")).to_csv(),
    "a volume in an unknown language": PRICES.assign(Forgalom=BARS["Volume", "KO"]).to_csv(),
    **{
        words: flattened(translated(UNADJUSTED, words), "{1} {0}")
        for words in (
            "Schlusskurs Eröffnung Hoch Tief Volumen",
            "Clôture Ouverture Haut Bas Volume",
            "Zamkniecie Otwarcie Najwyzszy Najnizszy Wolumen",
            "收盘 开盘 最高 最低 成交量",
        )
    },
    "a vendor's own field": ",KO,LOW,OPEN\nDates,XP_1,XP_1,XP_1\n" + PRICES.to_csv(header=False),
    "two rows of fields": ",KO,LOW,OPEN\n,Last Price,Last Price,Last Price\n"
    + "Dates,PX_LAST,PX_LAST,PX_LAST\n"
    + PRICES.to_csv(header=False),
    "long": csv(TIDY),
    "long with every field": LONG.to_csv(),
    "long with extras": csv(LONG.assign(Sector="Retail", Name=LONG["Ticker"] + " Inc", PE=12.5)),
    "long with a ticker in another case": csv(TIDY).replace("KO", "ko", 1),
    "long backwards": csv(LONG.iloc[::-1, ::-1]),
    "long by ticker": csv(LONG.sort_values(["Ticker", "Date"]), date_format="%d/%m/%Y"),
    "long in an unknown language": csv(TIDY.set_axis(["Nap", "Papír", "Ár"], axis=1), sep=";"),
    "long with YYYYMMDD": csv(TIDY.set_axis(["Nap", "Papír", "Ár"], axis=1), date_format="%Y%m%d"),
    "long with fields in a column": BARS.stack([0, 1]).rename("value").to_csv(),
    "long from joined files": "".join(csv(rows) for _, rows in LONG.groupby("Ticker")),
    "long with a second date": csv(LONG.assign(Listed="1999-05-04").iloc[:, ::-1]),
    "stooq": csv(
        TIDY.set_axis(["<DATE>", "<TICKER>", "<CLOSE>"], axis=1).assign(
            **{"<TIME>": "000000", "<OPEN>": 3.5, "<OPENINT>": 0}
        ),
        date_format="%Y%m%d",
    ),
    "unheaded YYYYMMDD last": csv(PRICES.assign(**{"": DAYS.strftime("%Y%m%d")})),
    "pandas index": FLAT.to_csv(),
    "filtered pandas index": FLAT.set_axis(range(1990, 1990 + 3 * ROWS, 3)).to_csv(),
    "pandas index twice": FLAT.reset_index(names="Unnamed: 0").to_csv(),
    "R write.csv": FLAT.set_axis([str(n + 1) for n in range(ROWS)]).to_csv(quoting=2),
    "R write.table": FLAT.to_csv(index_label=False, sep=" ", quoting=2),
    "R dates as row names": PRICES.to_csv(index_label=False),
    "a counter at the end": PRICES.assign(Sorszám=range(700, 700 + ROWS)).to_csv(),
    "a counter with decimals": PRICES.assign(k=np.arange(ROWS) + 1.0).to_csv(float_format="%.2f"),
    "a fiscal year": PRICES.assign(FY=DAYS.year + 1).to_csv(),
    "a volume in millions": PRICES.assign(**{"Volume (m)": BARS["Volume", "KO"] / 1e6}).to_csv(),
    "lined up with spaces": "Prices\n\n" + PRICES.rename_axis(None).to_string(),
    "transposed by R": PRICES.set_axis(DAYS.strftime("X%Y.%m.%d")).T.to_csv(),
    "calendar columns": PRICES.assign(Year=DAYS.year, Month=DAYS.month, Week=7).to_csv(),
    "unknown calendar columns": PRICES.assign(Év=DAYS.year, Hónap=DAYS.month).to_csv(),
    "a column of months": PRICES.assign(M=DAYS.strftime("%Y-%m")).iloc[:, [0, 3, 1, 2]].to_csv(),
    "year, month and day": PRICES.set_axis(
        pd.MultiIndex.from_arrays([DAYS.year, DAYS.month, DAYS.day], names=["y", "m", "d"])
    ).to_csv(),
    "the header on every page": PRICES[:15].to_csv() + PRICES[15:].to_csv(),
    "a note among the rows": PRICES[:15].to_csv() + "Holiday\n" + PRICES[15:].to_csv(header=False),
    "transposed day counts": PRICES.set_axis((DAYS - pd.Timestamp("1899-12-30")).days).T.to_csv(
        index_label="Ticker"
    ),
    "transposed": PRICES.T.to_csv(),
    "transposed with names": PRICES.T.assign(Name=["A", "B", "C"])
    .iloc[:, ::-1]
    .to_csv(index_label="Ticker"),
    "xlsx": workbook({"Sheet1": PRICES}),
    "xlsx away from the corner": workbook({"Sheet1": PRICES}, startrow=3, startcol=2),
    "xlsx with merged fields": workbook({"Sheet1": BARS}),
    "xlsx with merged tickers": workbook({"Sheet1": BY_TICKER}),
    "xlsx with merged dates": workbook({"Sheet1": BARS.stack()}),
    "xlsx long with merged tickers": workbook({"Sheet1": BARS.stack().swaplevel().sort_index()}),
    "xlsx transposed": workbook({"Sheet1": PRICES.T}),
    "xlsx after a sheet of notes": workbook({"About": NOTES, "Data": PRICES}),
    "xlsx with a sheet an asset": workbook({name: BY_TICKER[name] for name in PRICES}),
    "xlsx with a sheet a field": workbook({f: BARS[f] for f in ("Volume", "Close", "Adj Close")}),
    "xlsx with a sheet a year": workbook({"2024": PRICES["2024":], "2023": PRICES[:"2023"]}),
    "xlsx with returns first": workbook({"Daily returns": RETURNS, "Data": PRICES}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_prices_put_in(read, layout):
    assert_same(read(LAYOUTS[layout])[0], PRICES)


def parts(*names, **columns):
    return pd.MultiIndex.from_arrays(list(columns.values()), names=names or list(columns))


SECONDS = (DAYS - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
HOURS = pd.date_range("2024-01-02 09:00", periods=ROWS, freq="h")
WEEKS = pd.date_range("2024-01-01", periods=ROWS, freq="7D")
SPELLED_DATES = {
    "11/Dec/2023": (DAYS, DAYS.strftime("%d/%b/%Y")),
    "202401020900": (HOURS, HOURS.strftime("%Y%m%d%H%M")),
    "20240102090000": (HOURS, HOURS.strftime("%Y%m%d%H%M%S")),
    "pandas' weeks": (WEEKS, WEEKS.to_period("W")),
    "20102": (QUARTERS, QUARTERS.to_period("Q").strftime("%Y%q")),
    "2010.2": (QUARTERS, QUARTERS.to_period("Q").strftime("%Y.%q")),
    "2020.1 for October": (MONTHS, MONTHS.strftime("%Y.%m").astype(float)),
    **{form: (MONTHS, MONTHS.strftime(form)) for form in ("%b %y", "%B '%y", "%Y:%m", "%Y-M%m")},
    "Unix seconds": (DAYS, SECONDS + 14 * 3600),
    "Unix milliseconds": (DAYS, (1000 * SECONDS).rename("t")),
    "Unix nanoseconds": (DAYS, 10**9 * SECONDS),
    "Chinese": (DAYS, DAYS.map(lambda day: f"{day.year}年{day.month}月{day.day}日")),
    "years": (YEARS, YEARS.year.rename("Jahr")),
    "years with no heading": (YEARS, YEARS.year.rename(None)),
    "2010Q2": (QUARTERS, QUARTERS.to_period("Q")),
    "Q2 2010": (QUARTERS, QUARTERS.to_period("Q").strftime("Q%q %Y")),
    "2Q10": (QUARTERS, QUARTERS.to_period("Q").strftime("%qQ%y")),
    "FY1990": (YEARS, YEARS.strftime("FY%Y")),
    "11.2019": (MONTHS, MONTHS.strftime("%m.%Y")),
    "year and quarter": (QUARTERS, parts(Year=QUARTERS.year, Quarter=QUARTERS.quarter)),
    "2019M11": (MONTHS, MONTHS.strftime("%YM%m")),
    "201911": (MONTHS, MONTHS.strftime("%Y%m").rename("Időszak")),
    "month first": (MONTHS, MONTHS.strftime("%m/%d/%Y")),
    "day first": (MONTHS, MONTHS.strftime("%d/%m/%Y")),
    "year and month": (MONTHS, parts(year=MONTHS.year, month=MONTHS.month)),
    "month name and year": (MONTHS, parts(Month=MONTHS.month_name(), Year=MONTHS.year)),
    "unknown year and month": (MONTHS, parts(Év=MONTHS.year, Hónap=MONTHS.month)),
    "hours": (HOURS, HOURS),
    "date and time": (HOURS, parts(Date=HOURS.date, Time=HOURS.time)),
}


@pytest.mark.parametrize("spelling", SPELLED_DATES)
@pytest.mark.parametrize("shape", ["wide", "long"])
def test_dates_are_the_ones_meant(read, spelling, shape):
    dates, spelled = SPELLED_DATES[spelling]
    frame = PRICES.set_axis(spelled).rename_axis(columns="symbol")
    content = frame.to_csv() if shape == "wide" else frame.stack().rename("price").to_csv()
    assert_same(read(content)[0], PRICES.set_axis(dates))


@pytest.mark.parametrize("titles", ["", "Source,A vendor\nUpdated,2024-06-28\n"])
def test_years_may_run_across(read, titles):
    content = titles + PRICES.set_axis(YEARS.year).T.to_csv(index_label="Ticker")
    assert_same(read(content)[0], PRICES.set_axis(YEARS))
    assert_same(read(content.replace("Ticker", ""))[0], PRICES.set_axis(YEARS))


def test_one_year_of_ambiguous_dates_is_read_as_months_with_a_warning(read):
    prices = PRICES.set_axis(MONTHS).loc["2020"]
    table, warnings = read(prices.to_csv(date_format="%m/%d/%Y"))
    assert_same(table, prices)
    assert "read '02/01/2020' as 2020-02-01" in warnings


HISTORIES = [PRICES[["KO"]].drop(DAYS[[3, 4]]), PRICES[["LOW"]][2:], PRICES[["OPEN"]][::-1]]
OWN_DATES = {
    "on the left": side_by_side(HISTORIES),
    "on the right": csv(pd.concat([h.reset_index().iloc[:, ::-1] for h in HISTORIES], axis=1)),
    "as numbers with unknown headings": side_by_side(
        history.set_axis(history.index.strftime("%Y%m%d").rename("Nap")) for history in HISTORIES
    ),
    "under the tickers": "KO,,LOW,,OPEN,\n"
    + side_by_side(history.set_axis(["Close"], axis=1) for history in HISTORIES),
    "left of the tickers": ",KO,,LOW,,OPEN\n"
    + side_by_side(history.set_axis(["Close"], axis=1) for history in HISTORIES),
    "right of the closes": ",KO,,LOW,,OPEN\n"
    + "Close,Date," * 3
    + "\n"
    + csv(pd.concat([h.reset_index().iloc[:, ::-1] for h in HISTORIES], axis=1), header=False),
    "at each market's closing time": side_by_side(
        history.set_axis(history.index + pd.Timedelta(hours=15 + n))
        for n, history in enumerate(HISTORIES)
    ),
    "in long form": pd.concat(HISTORIES, axis=1, sort=True).stack().dropna().to_csv(),
    "on sheets": workbook({history.columns[0]: history for history in HISTORIES}),
}


@pytest.mark.parametrize("layout", OWN_DATES)
def test_assets_are_joined_on_their_own_dates(read, layout):
    table, warnings = read(OWN_DATES[layout])
    assert_same(table, PRICES.drop(DAYS[[0, 1, 3, 4]]))
    assert "2 row(s) from before LOW has a value and 2 row(s) with gaps" in warnings


@pytest.mark.parametrize(
    "names",
    [
        ["High Yield", "Low Vol", "Close Brothers", "T. Rowe Price", "Open Text"],
        ["X", "MO", "DAY", "Index", "PRICE", "LOW", "OPEN", "VOL", "ID"],
        ["Momentum High", "Momentum Low", "Momentum", "BRK", "BRK.B"],
        ["Lo 10", "Dec 2", "Dec 3", "Dec 4", "Hi 10"],
        ["LOW", "OPEN", "HIGH", "KO"],
        ["Value", "Growth", "Inflation Linked"],
        ["2001", "2002", "2003", "2004"],
    ],
)
def test_names_that_resemble_other_headings_stay_assets(read, names):
    table, warnings = read(walks(names).to_csv())
    assert_same(table, walks(names))
    assert not warnings


@pytest.mark.parametrize("names", [["LOW", "OPEN"], ["low", "open"], ["HIGH", "LOW"]])
@pytest.mark.parametrize("shape", ["wide", "long", "sheets"])
def test_tickers_that_all_name_fields_are_told_by_their_prices(read, names, shape):
    prices = walks(names).rename_axis(columns="ticker")
    table, warnings = read(
        {
            "wide": prices.to_csv,
            "long": prices.stack().rename("close").to_csv,
            "sheets": lambda: workbook({name: prices[name].rename("Close") for name in names}),
        }[shape]()
    )
    assert_same(table, prices)
    assert f"kept {', '.join(names)}, though named like a field" in warnings


def test_the_returns_of_a_high_and_a_low_portfolio_are_read_but_not_those_of_an_open(read):
    returns = RETURNS[["KO", "LOW"]].set_axis(["High", "Low"], axis=1)
    table, warnings = read(returns.to_csv(), read_returns)
    assert_same(table, returns)
    assert "kept High, Low" in warnings
    with pytest.raises(PriceFileError, match="Open, Low are fields of one asset"):
        read(returns.rename(columns={"High": "Open"}).to_csv(), read_returns)


DOUBTFUL = {
    "kept Market Cap, though named like a field": PRICES.assign(**{"Market Cap": 9 * PRICES["KO"]}),
    "kept k, though whole numbers that go one way": PRICES.assign(k=range(50, 50 + 5 * ROWS, 5)),
    "kept Fent, Lent, though they stay as close": BY_TICKER["KO"][["High", "Low"]].set_axis(
        ["Fent", "Lent"], axis=1
    ),
}


@pytest.mark.parametrize("warning", DOUBTFUL)
def test_a_doubtful_asset_is_pointed_out_unless_it_was_named(read, warning):
    content = DOUBTFUL[warning].to_csv()
    assert warning in read(content)[1]
    assert not read(content, columns=list(DOUBTFUL[warning]))[1]


def test_prices_that_resemble_dates_or_volumes_stay_assets(read):
    prices = (PRICES * [1, 30, 330]).round().astype(int).set_axis(["Cash", "Gold", "YM"], axis=1)
    prices["Cash"] = 1
    assert_same(read(prices.to_csv())[0], prices)


def test_numbers_may_identify_assets_in_a_long_table(read):
    returns = (RETURNS / 100).round(4).set_axis(["10107", "14593", "93436"], axis=1)
    rows = returns.rename_axis(columns="PERMNO").stack().rename("RET").reset_index()
    content = csv(rows.assign(PRC=12.5, SHRCD=11).iloc[:, [1, 0, 4, 3, 2]], date_format="%Y%m%d")
    assert_same(read(content, read_returns)[0], returns)


def test_a_column_of_levels_among_returns_is_left_out(read):
    table, warnings = read(RETURNS.assign(Index=PRICES["KO"]).to_csv(), read_returns)
    assert_same(table, RETURNS)
    assert "left out Index" in warnings


TURNS = np.arange(ROWS) // 4
LABELS = {
    "plus or minus one": (-1) ** TURNS,
    "zero or one": TURNS % 2,
    "with decimals": TURNS % 3 + 1.0,
    "deciles": 7 * np.arange(ROWS) % 10 + 1,
    "one or blank": np.where(TURNS % 2, 1, np.nan),
}
CLEAN = {
    "prices": (PRICES, PRICES, read_prices),
    "returns": (RETURNS, RETURNS, read_returns),
    "fractions": ((RETURNS / 100).round(4), (RETURNS / 100).round(4), read_returns),
    "returns with % signs": (RETURNS.map("{}%".format), RETURNS, read_returns),
}


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("kind", CLEAN)
def test_a_label_is_left_out_by_its_numbers(read, kind, label):
    written, expected, reader = CLEAN[kind]
    table, warnings = read(written.assign(Z=LABELS[label]).to_csv(), reader)
    assert_same(table, expected)
    assert warnings == ": left out Z, small whole numbers, like a label. To keep it, use --columns."


def test_a_label_is_left_out_beside_whole_returns_and_in_a_long_table_unless_named(read):
    returns = (10 * RETURNS).round().rename_axis(columns="ticker")
    labelled = returns.assign(Z=LABELS["plus or minus one"])
    for content in (labelled.to_csv(), labelled.stack().rename("return").to_csv()):
        assert_same(read(content, read_returns)[0], returns)
        assert_same(read(content, read_returns, columns=list(labelled))[0], labelled)


NOISE = np.random.default_rng(3).normal(size=ROWS).round(2)
INDICATORS = {
    "halves": ("Z", (-1) ** np.arange(ROWS) / 2, "like a label"),
    "a score": ("Z", (5 * NOISE).round(), "like a label"),
    "a constant": ("Z", 1, "like a label"),
    "a probability": ("Z", np.abs(NOISE) / 4, "like a rate or an indicator"),
    "a slow signal": ("Z", np.sin(np.arange(ROWS) / 4).round(2), "like a rate or an indicator"),
    "a fast signal": ("Signal", NOISE, "named like a field or an indicator"),
}


@pytest.mark.parametrize("kind", INDICATORS)
def test_what_may_be_an_indicator_is_pointed_out_unless_it_was_named(read, kind):
    name, numbers, doubt = INDICATORS[kind]
    returns = RETURNS.assign(**{name: numbers})
    table, warnings = read(returns.to_csv(), read_returns)
    assert_same(table, returns)
    assert any(f"kept {name}, " in line and doubt in line for line in warnings.splitlines())
    assert not read(returns.to_csv(), read_returns, columns=list(returns))[1]


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_a_percentage_beside_prices_is_left_out(read, shape):
    mixed = PRICES.assign(Z=RETURNS["KO"].map("{}%".format)).rename_axis(columns="ticker")
    content = mixed.to_csv() if shape == "wide" else mixed.stack().rename("value").to_csv()
    table, warnings = read(content)
    assert_same(table, PRICES)
    assert "left out Z, which is in percent" in warnings
    with pytest.raises(PriceFileError, match=r"'0\.5%' is not a price"):
        read(content, columns=["KO", "Z"])


def test_returns_with_and_without_percent_signs_are_not_mixed(read):
    signed = RETURNS.map("{}%".format)
    with pytest.raises(PriceFileError, match=r"column Z: .* has no % sign, unlike KO, LOW, OPEN"):
        read(signed.assign(Z=NOISE).to_csv(), read_returns)
    with pytest.raises(PriceFileError, match=r"is not a price\. For returns use --returns"):
        read(signed.to_csv())
    assert_same(read(signed.assign(Z=PRICES["KO"]).to_csv(), read_returns)[0], RETURNS)


@pytest.mark.parametrize("names", [("value", "change"), ("Level", "% Chg"), ("Wert", "Signal")])
def test_a_value_beside_its_change_is_the_price(read, names):
    value, change = names
    rows = TIDY.rename(columns={"Adj Close": value})
    rows.insert(2, change, RETURNS.stack().to_numpy())
    table, warnings = read(csv(rows))
    assert_same(table, PRICES)
    assert f"left out column {change}." in warnings
    for content, reader in [
        (csv(rows), read_returns),
        (csv(rows.assign(Ár=2.5)), read_prices),
        (csv(rows.rename(columns={value: "PE"})), read_prices),
    ]:
        with pytest.raises(PriceFileError, match="isn't clear which"):
            read(content, reader)


@pytest.mark.parametrize("code", [-99.99, -99.9, -999, -99, -66, -9999])
@pytest.mark.parametrize(("clean", "reader"), [(PRICES, read_prices), (RETURNS, read_returns)])
def test_a_code_for_a_missing_value_is_a_gap(read, code, clean, reader):
    coded = clean.copy()
    coded.iloc[[0, 7], 1] = code
    table, warnings = read(coded.to_csv(), reader)
    assert_same(table, clean.drop(DAYS[[0, 7]]))
    assert f"read {code} as a missing value in 2 cell(s)" in warnings


@pytest.mark.parametrize("gap", ["#DIV/0!", "#N/A Invalid Security", "C", -0.9999])
def test_errors_letters_and_divided_codes_are_gaps(read, gap):
    fractions = (RETURNS / 100).round(4)
    coded = fractions.astype(object)
    coded.iloc[7, 1] = gap
    assert_same(read(coded.to_csv(), read_returns)[0], fractions.drop(DAYS[7]))


@pytest.mark.parametrize("code", [9999, -98])
def test_an_unknown_code_among_returns_is_pointed_out(read, code):
    coded = RETURNS.copy()
    coded.iloc[7, 1] = code
    assert "row 9, column LOW: the return is far beyond" in read(coded.to_csv(), read_returns)[1]


@pytest.mark.parametrize(("unit", "rows"), [(1, ROWS), (0.01, ROWS - 1)])
def test_minus_55_is_a_return_in_percent_and_a_code_among_fractions(read, unit, rows):
    returns = unit * RETURNS
    returns.iloc[5, 0] = -55
    assert len(read(returns.to_csv(), read_returns)[0]) == rows


@pytest.mark.parametrize("names", [["Food", "Steel", "Games"], ["1", "2", "3"]])
@pytest.mark.parametrize("dates", [MONTHS.strftime("%Y%m"), YEARS.year])
def test_the_first_of_several_tables_is_read(read, names, dates):
    returns = RETURNS.set_axis(names, axis=1).set_axis(MONTHS)
    first = returns.to_csv(index_label="", date_format="%Y%m")
    second = (returns + 1).set_axis(dates).to_csv(index_label="")
    content = f"Made up, for a test.\n\nValue weighted\n{first}\nEqual weighted\n{second}\n(c) 2024"
    table, warnings = read(content, read_returns)
    assert_same(table, returns)
    assert "read the first table, which ends at row 34" in warnings


UNKNOWN = translated(UNADJUSTED, "Záró Nyitó Legmagasabb Legalacsonyabb Forgalom")
VALUES = csv(TIDY.set_axis(["Date", "Ticker", "a"], axis=1).assign(b=2.5))
ONE_ASSET = BY_TICKER["KO"]
RANGES = ONE_ASSET[["High", "Low"]]
REFUSED = [
    *(
        ("of one asset", RANGES.set_axis(names.split(), axis=1).to_csv())
        for names in ("High Low", "HIGH LOW", "hoch tief", "ASK BID", "KO.High KO.Low", "KO KO_Low")
    ),
    ("of one asset", ONE_ASSET[["Open", "Low", "Volume"]].rename(columns=str.upper).to_csv()),
    ("of one asset", RANGES.assign(KO=ONE_ASSET["Close"]).to_csv()),
    ("of one asset", RANGES.T.to_csv()),
    ("of one asset", RANGES.stack().rename("value").to_csv()),
    ("of one asset", BY_TICKER[[("KO", "High"), ("KO", "Low")]].to_csv()),
    ("of one asset", flattened(bars(walks(["KO", "PEP"]))[["High", "Low"]], "{0}_{1}")),
    ("of one asset", workbook({"A": RANGES, "B": RANGES})),
    ("of one asset", workbook({field: ONE_ASSET[field].rename("KO") for field in RANGES})),
    ("of one asset", walks(["Open", "Market Cap"]).to_csv()),
    ("'Dec 11' is not a date", PRICES.to_csv(date_format="%b %d")),
    ("one asset", ONE_ASSET.to_csv()),
    ("one asset", ONE_ASSET[["Close", "Volume"]].to_csv()),
    ("one asset", ONE_ASSET.assign(RSI=55.5, SMA=41.25).to_csv()),
    ("one asset (KO)", flattened(BY_TICKER[["KO"]], "{0}.{1}")),
    ("one asset (KO)", BY_TICKER[["KO"]].to_csv()),
    ("one asset (KO)", csv(LONG[LONG["Ticker"] == "KO"])),
    ("one asset", UNKNOWN.xs("KO", axis=1, level=1)[["Záró", "Forgalom"]].to_csv()),
    ("one asset", pd.DataFrame(1.5, YEARS.year, MONTHS[:12].strftime("%b")).to_csv()),
    ("close of one asset", UNKNOWN.xs("KO", axis=1, level=1).to_csv()),
    ("close of one asset", flattened(UNKNOWN.rename(columns={"OPEN": "PEP"}), "{0} {1}")),
    ("name the field to read with --columns", UNKNOWN.to_csv()),
    ("which of a, b to read. Name one with --columns", VALUES),
    (
        "row 92, column Date: '2023-12-11' repeats the date of row 2",
        csv(TIDY.iloc[[*range(90), 0]]),
    ),
    ("column 3, row LOW: '-2.0' is not", PRICES.mask(PRICES.iloc[1, 1] == PRICES, -2).T.to_csv()),
    (
        "sheet B, row 2, column Close: '0' is not",
        workbook({"A": ONE_ASSET, "B": 0 * ONE_ASSET[["Close"]]}),
    ),
    ("row 2, column Adj Close: 'K0' has only 1 value", csv(TIDY).replace("KO", "K0", 1)),
    ("none of the sheets A, B", workbook({"A": NOTES, "B": NOTES})),
    ("damaged workbook", LAYOUTS["xlsx"][:-200]),
]


@pytest.mark.parametrize(("message", "content"), REFUSED, ids=[message for message, _ in REFUSED])
def test_what_is_no_portfolio_or_unclear_is_refused(read, message, content):
    with pytest.raises(PriceFileError) as caught:
        read(content)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


CHOICES = [
    (PRICES.to_csv(), ["ko", "OPEN"], PRICES[["KO", "OPEN"]]),
    (PRICES.to_csv(), ["KO,LOW"], PRICES[["KO", "LOW"]]),
    (BARS.to_csv(), ["Close"], BARS["Close"]),
    (BARS.to_csv(), ["KO", "LOW"], PRICES[["KO", "LOW"]]),
    (BARS.to_csv(), ["High", "KO", "OPEN"], BARS["High"][["KO", "OPEN"]]),
    (LAYOUTS["{1}.{0}"], ["KO.Close", "LOW.Close"], BARS["Close"][["KO", "LOW"]]),
    (BARS.to_csv(), ["Low"], BARS["Low"]),
    (LONG.to_csv(), ["Close"], BARS["Close"]),
    (LONG.to_csv(), ["KO", "LOW"], PRICES[["KO", "LOW"]]),
    (VALUES, ["a"], PRICES),
    (UNKNOWN.to_csv(), ["Záró"], PRICES),
    (ONE_ASSET.to_csv(), ["High", "Low"], ONE_ASSET[["High", "Low"]]),
    (LAYOUTS["xlsx with a sheet an asset"], ["KO", "LOW"], PRICES[["KO", "LOW"]]),
    (PRICES.assign(n=range(1, 31)).to_csv(), ["KO", "n"], PRICES[["KO"]].assign(n=range(1, 31))),
]


@pytest.mark.parametrize(("content", "columns", "expected"), CHOICES, ids=range(len(CHOICES)))
def test_columns_choose_assets_and_fields(read, content, columns, expected):
    assert_same(read(content, columns=columns)[0], expected)


def test_a_name_that_the_file_lacks_is_refused_with_those_it_has(read):
    with pytest.raises(PriceFileError, match=r"names 'PEP'.*KO, LOW, OPEN"):
        read(PRICES.to_csv(), columns=["KO", "PEP"])
    with pytest.raises(PriceFileError, match="low could be Low or LOW"):
        read(BARS.to_csv(), columns=["ko", "low"])
    with pytest.raises(PriceFileError, match=r"no sheet 'Prices'.*About, Data"):
        read(LAYOUTS["xlsx after a sheet of notes"], sheet="Prices")


def test_a_sheet_can_be_chosen_and_the_others_are_reported(read):
    content = workbook({"US": PRICES, "EU": 2 * PRICES})
    table, warnings = read(content)
    assert_same(table, PRICES)
    assert "read sheet US, and left out EU" in warnings
    assert_same(read(content, sheet="eu")[0], 2 * PRICES)


def test_a_workbook_keeps_percentages_and_three_decimals(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Date", "A", "B"])
    for day in range(1, 14):
        book.active.append([datetime.date(2024, 1, day), 1.125, 20])
    book.save(file)
    assert read(file.getvalue())[0].iloc[0].tolist() == [1.125, 20]
    for _, first, second in book.active.iter_rows(min_row=2):
        first.value, second.value = 0.07, -0.015
        first.number_format = second.number_format = "0.0%"
    book.save(file := io.BytesIO())
    assert read(file.getvalue(), read_returns)[0].iloc[0].tolist() == [7, -1.5]


def test_a_workbook_is_measured_unpacked_before_it_is_parsed(read, monkeypatch):
    file = io.BytesIO(LAYOUTS["xlsx"])
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(2 * 10**6))
    monkeypatch.setattr(errors, "MAX_BYTES", 10**6)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(PriceFileError, match="unpacked, it is over 1 MB"):
        read(file.getvalue())


def test_the_reading_is_reported(read):
    table, warnings = read(BARS.to_csv())
    assert summary(table) == "Read 30 dates, 2023-12-11 to 2024-01-19, of 3 assets: KO, LOW, OPEN."
    assert "read Adj Close, and left out column Close, High, Low, Open, Volume." in warnings
