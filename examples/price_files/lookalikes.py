"""Recognise volumes, highs and lows by their numbers, where the headings are unknown."""

import numpy as np
import pandas as pd

from .errors import MIN_ROWS

# Volumes change by about a fifth from day to day, and then fall back. Prices don't fall back.
VOLUME_MOVE = 0.1
VOLUME_REVERSAL = -0.15
VOLUME_SIZE = 1000
TIMES_THE_CALMEST = 4
# A period's range is a few times its move. Separate assets drift much further apart than that.
RANGE_IN_MOVES = 5
# Vendors' highs and lows have the odd error.
ORDERED_ROWS = 0.98


def volume_columns(prices: pd.DataFrame) -> list[str]:
    moves = np.log(prices.where(prices > 0)).diff()
    sizes = moves.abs().median()
    calmest = sizes[sizes > 0].min()
    restless = prices.columns[(sizes > VOLUME_MOVE) & (sizes > TIMES_THE_CALMEST * calmest)]
    return [
        asset
        for asset in restless
        if (prices[asset].dropna() % 1 == 0).all()
        and prices[asset].median() >= VOLUME_SIZE
        and moves[asset].count() >= MIN_ROWS - 1
        and moves[asset].autocorr() < VOLUME_REVERSAL
    ]


def bar_columns(prices: pd.DataFrame) -> list[str]:
    """Four columns that behave as one asset's open, high, low and close, if there are any."""
    by_level = prices[prices.mean().sort_values(kind="stable").index]
    values = by_level.to_numpy()
    for start in range(values.shape[1] - 3):
        bars = values[:, start : start + 4]
        low, high = bars[:, 0], bars[:, 3]
        ordered = (low == bars.min(axis=1)) & (high == bars.max(axis=1)) & (low < high)
        move = np.median(np.abs(np.diff(bars[:, 1])))
        if ordered.mean() >= ORDERED_ROWS and np.median(high - low) < RANGE_IN_MOVES * move:
            return [name for name in prices if name in by_level.columns[start : start + 4]]
    return []
