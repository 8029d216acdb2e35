"""Line the entries up by date and asset, and check that they can be prices or returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import lookalikes
from .choice import Choice
from .errors import MIN_ROWS, PriceFileError, Warn, check_cells, listed, place, refuse
from .numbers import parse_numbers
from .words import Field, could_be_ticker, field_of

# A price that moves by this factor in one period is more likely a slip than a market move.
SUSPECT_JUMP = 5
# Past this, a price ratio or a return is certainly wrong, and would overflow the risk.
IMPOSSIBLE_JUMP = 1e6
# So is a return this many times the size that 19 in 20 stay within.
SUSPECT_RETURN = 10
# A column that never falls below this holds levels, such as an index, and not returns.
LEVEL = 10
# What Kenneth French's library, CRSP and statistics packages write for a missing value.
MISSING_CODES = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
# These could be returns in percent: after a % sign they are.
SHORT_MISSING_CODES = (-66, -77, -88, -99)
# These are likelier ones, so they are codes only among fractions. Two are codes divided by 100.
FRACTION_MISSING_CODES = (-0.9999, -9, -9.99, -44, -55)
TO_KEEP = "To keep it, use --columns"
ONE_COLUMN_EACH = "Give each asset one column, or name the assets with --columns."


@dataclass
class Panel:
    """``values`` has a row a date. ``positions`` has the row of ``entries`` for each, or -1."""

    entries: pd.DataFrame
    values: pd.DataFrame
    positions: pd.DataFrame
    in_percent: list[str]

    def refuse(self, wrong: pd.DataFrame, complaint: str) -> None:
        positions = self.positions[wrong.columns].to_numpy()[wrong.to_numpy(dtype=bool)]
        if len(positions):
            refuse(self.entries.iloc[[positions.min()]], [True], complaint)

    def place(self, date: pd.Timestamp, asset: str) -> str:
        position = self.positions.at[date, asset]
        return place(self.entries.iloc[position]) if position >= 0 else f"{date:%Y-%m-%d}, {asset}"

    def leave_out(self, assets: list[str], reason: str, choice: Choice, warn: Warn) -> None:
        if assets := [name for name in assets if not choice.has(name)]:
            warn(f"left out {listed(assets)}, {reason}.")
            self.values = self.values.drop(columns=assets)


def line_up(entries: pd.DataFrame, choice: Choice, warn: Warn) -> Panel:
    numbers, percent = parse_numbers(entries)
    coded = np.isin(numbers, MISSING_CODES) | (np.isin(numbers, SHORT_MISSING_CODES) & ~percent)
    doubtful = np.isin(numbers, FRACTION_MISSING_CODES)
    if not percent.any() and not (numbers[~coded & ~doubtful] < -1).any():
        coded |= doubtful & ((np.abs(numbers) < 1).mean() > 0.9 - coded.mean() - doubtful.mean())
    if coded.any():
        codes = listed(f"{code:g}" for code in np.unique(numbers[coded]))
        first = place(entries.iloc[coded.argmax()])
        warn(f"read {codes} as a missing value in {coded.sum()} cell(s), the first at {first}.")
        numbers[coded] = np.nan

    rows, dates = pd.factorize(entries["date"], sort=True)
    columns, assets = pd.factorize(entries["asset"])
    check_cells(len(dates) * len(assets), len(assets))
    unmarked = np.isin(columns, columns[percent]) & ~percent & ~np.isnan(numbers)
    refuse(entries, unmarked, "has no % sign, as other cells of its asset do. Use one unit.")
    positions = np.full((len(dates), len(assets)), -1)
    positions[rows, columns] = np.arange(len(entries))
    index, names = pd.DatetimeIndex(dates), list(assets)
    values = pd.DataFrame(np.append(numbers, np.nan)[positions], index, names)
    in_percent = list(assets[np.unique(columns[percent])])
    panel = Panel(entries, values, pd.DataFrame(positions, index, names), in_percent)
    if empty := list(values.columns[values.isna().all()]):
        warn(f"left out {listed(empty)}, with no values.")
        panel.values = values.drop(columns=empty)
    labels = [name for name in lookalikes.label_columns(panel.values) if name not in in_percent]
    panel.leave_out(labels, f"small whole numbers, like a label. {TO_KEEP}", choice, warn)
    return panel


def check_prices(panel: Panel, choice: Choice, warn: Warn) -> None:
    if len(marked := list(panel.values.filter(panel.in_percent))) < panel.values.shape[1]:
        panel.leave_out(marked, "which is in percent, and so no price", choice, warn)
    panel.refuse(panel.values.filter(marked).notna(), "is not a price. For returns use --returns.")
    volumes = lookalikes.volume_columns(panel.values)
    panel.leave_out(volumes, f"which moves like a volume. {TO_KEEP}", choice, warn)
    prices = panel.values
    remedy = "Correct it, choose assets with --columns, or for returns use --returns."
    panel.refuse(prices <= 0, f"is not a positive price. {remedy}")
    ratios = prices / prices.ffill().shift()
    jumps = ratios.where(ratios > 1, 1 / ratios)
    panel.refuse(jumps > IMPOSSIBLE_JUMP, "is impossibly far from the price before. Correct it.")
    for asset in jumps.columns[jumps.max() > SUSPECT_JUMP]:
        where, jump = panel.place(jumps[asset].idxmax(), asset), jumps[asset].max()
        warn(f"{where}: the price moves by a factor of {jump:.0f}. Check it.")

    _check_assets(panel, choice, warn)
    complete = prices.dropna()
    if len(complete) < MIN_ROWS:
        return
    for names in lookalikes.fields_of_one_asset(complete):
        if len(choice.among(names)) < len(names):
            raise PriceFileError(
                f"{listed(names)} move like the open, high, low or close of one asset. "
                + ONE_COLUMN_EACH
            )
    if (pair := lookalikes.possible_high_and_low(complete)) and not choice.among(pair):
        warn(f"kept {listed(pair)}, though they stay as close as one asset's high and low.")


def check_returns(panel: Panel, choice: Choice, warn: Warn) -> None:
    lowest = panel.values.min()
    if (lowest > 0).all():
        warn("every return is positive. If these are prices, use --prices.")
    else:
        levels = [name for name in lowest.index[lowest > LEVEL] if name not in panel.in_percent]
        panel.leave_out(levels, f"too high for returns. {TO_KEEP}", choice, warn)
    if marked := list(panel.values.filter(panel.in_percent)):
        complaint = f"has no % sign, unlike {listed(marked)}. Use one unit, or --columns."
        panel.refuse(panel.values.drop(columns=marked).notna(), complaint)
    impossible = (panel.values < -100) | (panel.values > IMPOSSIBLE_JUMP)
    panel.refuse(impossible, "is not a possible return, in percent or as a fraction. Correct it.")
    sizes = panel.values.abs()
    if sizes.size and sizes.max(axis=None) > SUSPECT_RETURN * sizes.quantile(0.95).median() > 0:
        asset = sizes.max().idxmax()
        where = panel.place(sizes[asset].idxmax(), asset)
        warn(f"{where}: the return is far beyond the rest. If it marks a gap, empty the cell.")
    _check_assets(panel, choice, warn)


def _check_assets(panel: Panel, choice: Choice, warn: Warn) -> None:
    assets = list(panel.values.columns)
    if len(assets) < 2:
        name = f" ({assets[0]})" if any(assets) else ""
        raise PriceFileError(
            f"it names {'one asset' if assets else 'no asset'}{name}. A portfolio needs two or "
            "more: add a column for each, or name them with --columns."
        )
    named = {name: field_of(name) for name in assets if field_of(name) and not choice.has(name)}
    fields, alone = set(named.values()), len(named) == len(assets)
    tickers = all(map(could_be_ticker, named))
    if {Field.OPEN, Field.HIGH, Field.LOW} <= fields and (alone or not tickers):
        raise PriceFileError(f"it has one asset's open, high and low. {ONE_COLUMN_EACH}")
    # Portfolios sorted on a signal come as its High and its Low.
    if alone and not (choice.returns and fields <= {Field.HIGH, Field.LOW}) and not tickers:
        raise PriceFileError(f"{listed(named)} are fields of one asset. {ONE_COLUMN_EACH}")
    doubts = lookalikes.doubtful_columns(panel.values, choice.returns)
    doubts["named like a field or an indicator"] = [n for n in named if alone or not n.isupper()]
    for doubt, names in doubts.items():
        if names := [name for name in names if not choice.has(name)]:
            warn(f"kept {listed(names)}, though {doubt}. To choose the assets, use --columns.")


def without_gaps(panel: Panel, warn: Warn) -> pd.DataFrame:
    values = panel.values
    complete = values.dropna()
    unlisted = values.ffill().isna()
    early = unlisted.any(axis=1)
    gaps = values[~early].isna()
    reasons = []
    if early.any():
        reasons.append(f"{early.sum()} row(s) from before {unlisted.sum().idxmax()} has a value")
    if gaps.any(axis=None):
        date = gaps.any(axis=1).idxmax()
        where = panel.place(date, gaps.loc[date].idxmax())
        reasons.append(f"{gaps.any(axis=1).sum()} row(s) with gaps, the earliest at {where}")
    dropped = " and ".join(reasons)
    counts = values.count()
    if counts.min() < MIN_ROWS <= counts.max():
        asset = counts.idxmin()
        raise PriceFileError(
            f"{panel.place(values[asset].first_valid_index(), asset)}: {asset!r} has only "
            f"{counts[asset]} value(s), and needs {MIN_ROWS}. If the name is mistyped, correct it. "
            "If not, choose the other assets with --columns."
        )
    if len(complete) < MIN_ROWS:
        lines = panel.entries["line"]
        raise PriceFileError(
            f"rows {lines.min()} to {lines.max()} hold {len(complete)} complete "
            f"row(s){' after dropping ' if dropped else ''}{dropped}. It needs {MIN_ROWS} or more."
            + (" Choose assets whose dates overlap with --columns." if dropped else "")
        )
    if dropped:
        warn(f"dropped {dropped}; {len(complete)} remain.")
    return complete
