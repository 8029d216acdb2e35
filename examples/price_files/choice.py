"""What the user asked for: prices or returns, and the names given to ``--columns``."""

from collections.abc import Iterable, Sequence
from itertools import chain

from .errors import PriceFileError, listed
from .words import FOR_PRICES, FOR_RETURNS, Field


class Choice:
    """Remembers the names that it is asked about, to tell a mistyped one from the file's own."""

    def __init__(self, names: Sequence[str], *, returns: bool) -> None:
        self.names, self.returns = list(names), returns
        self.fields = FOR_RETURNS if returns else FOR_PRICES
        self._wanted = {part.strip() for name in names for part in (name, *name.split(","))}
        self._folded = {_folded(name): name for name in self._wanted}
        self._offered: dict[str, dict[str, None]] = {}

    def offer(self, names: Iterable[str]) -> None:
        for name in filter(None, names if self.names else ()):
            self._offered.setdefault(_folded(name), {})[name] = None

    def has(self, name: str) -> bool:
        """Case matters only where the file has both spellings, as in ticker LOW and field Low."""
        self.offer([name])
        typed = self._folded.get(_folded(name))
        if not name or typed is None:
            return False
        spellings = self._offered[_folded(name)]
        if len(spellings) > 1 and typed not in spellings:
            raise PriceFileError(
                f"--columns {typed} could be {' or '.join(spellings)}. Type it as the file does."
            )
        return name in self._wanted or len(spellings) == 1

    def among(self, names: Iterable[str]) -> list[str]:
        return [name for name in dict.fromkeys(names) if self.has(name)]

    def add(self, name: str) -> None:
        """Choosing the column ``AAA.Open`` chooses its asset."""
        self._wanted.add(name)
        self._folded[_folded(name)] = name

    def rank(self, field: Field | None) -> int:
        """Lower is better, and ``len(fields)`` is of no use."""
        return self.fields.index(field) if field in self.fields else len(self.fields)

    def check_all_found(self) -> None:
        for name in self.names:
            parts = [name] if _folded(name) in self._offered else filter(None, name.split(","))
            for part in parts:
                if _folded(part) not in self._offered:
                    raise PriceFileError(
                        f"--columns names {part.strip()!r}, which it doesn't have. "
                        f"Choose from {listed(chain(*self._offered.values()), 20)}."
                    )


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
