"""Recognise columns of whole numbers that count rows or repeat a part of the date."""

import numpy as np
import pandas as pd

from .grid import each, sample, share
from .numbers import WHOLE, whole
from .table import Table
from .words import is_counter_heading

# A counter steps by one, except where rows were taken out, as weekends are.
UNIT_STEPS = 0.7
DAYS_A_YEAR = 366


def is_counter(table: Table, column: int) -> bool:
    cells = table.body[column]
    headings = [cell for cell in table.header[column] if cell]
    if share(WHOLE.fullmatch, sample(cells)) < 0.9:
        return False
    numbers = each(whole, cells, float)
    steps = np.diff(numbers)
    headed = any(map(is_counter_heading, headings[-1:]))
    if column < table.dates[0] and (headed or not headings):
        return True
    # A level such as a stock index's can be whole and be headed Index, but it goes up and down.
    if headed and ((steps >= 0).all() or (steps <= 0).all() or np.nanmax(numbers) <= DAYS_A_YEAR):
        return True
    return len(steps) > 1 and any(
        (differences == 1).mean() > UNIT_STEPS for differences in (steps, np.diff(np.sort(numbers)))
    )


def repeats_the_date(cells: pd.Series, days: pd.DatetimeIndex) -> bool:
    """Whatever its heading, the column is the year, the month or another part of the date."""
    if share(WHOLE.fullmatch, sample(cells)) < 1:
        return False
    numbers = each(whole, cells, float)
    months = 100 * days.year + days.month
    parts = [days.year, days.quarter, days.day, days.day_of_week, months, 100 * months + days.day]
    parts += [days.month, days.day_of_week + 1, days.isocalendar().week]
    # A cash column of ones would pass for the month in January, or the day in monthly data.
    varies = numbers[0] != 1 or (numbers != 1).any()
    return bool(varies) and any(np.array_equal(numbers, np.asarray(part, float)) for part in parts)
