"""An experiment's YAML file, and the grids of step sizes in it."""

from itertools import product
from pathlib import Path
from typing import Any

import yaml

Settings = dict[str, Any]


def load(path: Path, quick: bool) -> Settings:
    """The full settings, or those with the file's ``quick`` section laid over them."""
    settings = yaml.safe_load(path.read_text())
    overrides = settings.pop("quick", {})
    return overlay(settings, overrides) if quick else settings


def overlay(base: Settings, overrides: Settings) -> Settings:
    merged = dict(base)
    for key, value in overrides.items():
        merged[key] = overlay(base.get(key, {}), value) if isinstance(value, dict) else value
    return merged


def candidates(grid: Settings) -> list[Settings]:
    """Every combination of the options that are given as lists."""
    choices = [value if isinstance(value, list) else [value] for value in grid.values()]
    return [dict(zip(grid, values, strict=True)) for values in product(*choices)]


def describe(choice: Settings, grid: Settings) -> str:
    """The options that were searched, with a mark on those that a wider grid might improve."""
    return ", ".join(
        f"{key}={choice[key]}{' (end of grid)' * (choice[key] in (values[0], values[-1]))}"
        for key, values in grid.items()
        if isinstance(values, list)
    )
