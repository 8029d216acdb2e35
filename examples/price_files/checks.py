"""Line the entries up by date and asset, and check that they can be prices or returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .choice import Choice
from .errors import MIN_ROWS, PriceFileError, Warn, check_cells, listed, place, refuse
from .lookalikes import bar_columns, volume_columns
from .numbers import parse_numbers

# A price that moves by this factor in one period is more likely a slip than a market move.
SUSPECT_JUMP = 5
# Past this, a price ratio or a return is certainly wrong, and would overflow the risk.
IMPOSSIBLE_JUMP = 1e6
# A column that never falls below this holds levels, such as an index, and not returns.
LEVEL = 10
# What Kenneth French's library, CRSP and statistics packages write for a missing value.
MISSING_CODES = (-99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999)
# These could be returns in percent: after a % sign they are.
SHORT_MISSING_CODES = (-66, -77, -88, -99)
# These are likelier ones, so they are codes only among fractions.
FRACTION_MISSING_CODES = (-9, -44, -55)


@dataclass
class Panel:
    """``values`` has a row a date. ``positions`` has the row of ``entries`` for each, or -1."""

    entries: pd.DataFrame
    values: pd.DataFrame
    positions: pd.DataFrame
    percent: bool

    def refuse(self, wrong: pd.DataFrame, complaint: str) -> None:
        positions = self.positions.to_numpy()[wrong.to_numpy(dtype=bool)]
        if len(positions):
            refuse(self.entries.iloc[[positions.min()]], [True], complaint)

    def place(self, date: pd.Timestamp, asset: str) -> str:
        position = self.positions.at[date, asset]
        return place(self.entries.iloc[position]) if position >= 0 else f"{date:%Y-%m-%d}, {asset}"

    def drop(self, assets: list[str]) -> None:
        self.values = self.values.drop(columns=assets)
        self.positions = self.positions.drop(columns=assets)


def line_up(entries: pd.DataFrame, warn: Warn) -> Panel:
    numbers, percent = parse_numbers(entries)
    coded = np.isin(numbers, MISSING_CODES + (() if percent else SHORT_MISSING_CODES))
    doubtful = np.isin(numbers, FRACTION_MISSING_CODES)
    if not percent and not (numbers[~coded & ~doubtful] < -1).any():
        coded |= doubtful & ((np.abs(numbers) < 1).mean() > 0.9 - coded.mean() - doubtful.mean())
    if coded.any():
        codes = listed(f"{code:g}" for code in np.unique(numbers[coded]))
        first = place(entries.iloc[coded.argmax()])
        warn(f"read {codes} as a missing value in {coded.sum()} cell(s), the first at {first}.")
        numbers[coded] = np.nan

    rows, dates = pd.factorize(entries["date"], sort=True)
    columns, assets = pd.factorize(entries["asset"])
    check_cells(len(dates) * len(assets), len(assets))
    positions = np.full((len(dates), len(assets)), -1)
    positions[rows, columns] = np.arange(len(entries))
    index, names = pd.DatetimeIndex(dates), list(assets)
    values = pd.DataFrame(np.append(numbers, np.nan)[positions], index, names)
    panel = Panel(entries, values, pd.DataFrame(positions, index, names), percent)
    if empty := list(values.columns[values.isna().all()]):
        warn(f"left out {listed(empty)}, with no values.")
        panel.drop(empty)
    return panel


def check_prices(panel: Panel, choice: Choice, warn: Warn) -> None:
    if volumes := [name for name in volume_columns(panel.values) if not choice.has(name)]:
        warn(f"left out {listed(volumes)}, which moves like a volume. To keep it, use --columns.")
        panel.drop(volumes)
    prices = panel.values
    panel.refuse(prices <= 0, "is not a positive price. Correct it, or for returns use --returns.")
    if panel.percent:
        panel.refuse(prices.notna(), "is not a price. For returns use --returns.")
    ratios = prices / prices.ffill().shift()
    jumps = ratios.where(ratios > 1, 1 / ratios)
    panel.refuse(jumps > IMPOSSIBLE_JUMP, "is impossibly far from the price before. Correct it.")
    for asset in jumps.columns[jumps.max() > SUSPECT_JUMP]:
        where, jump = panel.place(jumps[asset].idxmax(), asset), jumps[asset].max()
        warn(f"{where}: the price moves by a factor of {jump:.0f}. Check it.")

    complete = prices.dropna()
    bars = bar_columns(complete) if len(complete) >= MIN_ROWS else []
    if bars and len(choice.among(bars)) < len(bars):
        raise PriceFileError(
            f"{listed(bars)} move like the open, high, low and close of one asset. Keep one "
            "column an asset, or name the assets with --columns."
        )


def check_returns(panel: Panel, choice: Choice, warn: Warn) -> None:
    lowest = panel.values.min()
    levels = [name for name in lowest.index[lowest > LEVEL] if not choice.has(name)]
    if (lowest > 0).all():
        warn("every return is positive. If these are prices, use --prices.")
    elif levels and not panel.percent:
        warn(f"left out {listed(levels)}, too high for returns. To keep it, use --columns.")
        panel.drop(levels)
    impossible = (panel.values < -100) | (panel.values > IMPOSSIBLE_JUMP)
    panel.refuse(impossible, "is not a possible return, in percent or as a fraction. Correct it.")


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
