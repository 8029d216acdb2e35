"""What is wrong with an output path, so that a script can say so before it trains."""

from pathlib import Path


def format_fault(plot: Path) -> str | None:
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        return "must end in .png, .svg or .pdf."
    return None


def folder_fault(path: Path) -> str | None:
    if path.is_dir() or not path.parent.is_dir():
        return f"can't write {path}. Name a file in a folder that exists."
    return None
