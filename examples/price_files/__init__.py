"""Read a table of prices or returns as people have it, from a text file or an .xlsx workbook.

A file becomes grids of strings (text, workbook), a grid a table (table, header), and a table
entries with an asset and a date each (layouts, sheets). These are lined up and checked (checks).
What is wrong or ambiguous raises ``PriceFileError``. What is left out is reported to ``warn``.
"""

from .errors import PriceFileError
from .reading import read_prices, read_returns, summary

__all__ = ["PriceFileError", "read_prices", "read_returns", "summary"]
