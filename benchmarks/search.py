"""The search that tunes every benchmark. A benchmark gives it a score, and the moves to try."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

Setting = TypeVar("Setting")
# Scores come for a list of settings, as some benchmarks train many side by side.
Scores = Callable[[list[Setting]], Iterable[Any]]
# The settings to try next, from the best so far.
Move = Callable[[Setting], Iterable[Setting]]


class Search(Generic[Setting]):
    """Keeps the setting of least score: the first of equals, and never one that scores NaN.

    No setting is scored twice, and at most ``budget`` are scored. Until one scores less than
    ``worst``, the best is ``start``. Scores may be tuples, if ``worst`` is one.
    """

    def __init__(
        self,
        scores: Scores[Setting],
        start: Setting,
        worst: Any = math.inf,
        budget: float = math.inf,
    ) -> None:
        self.scores, self.budget = scores, budget
        self.best, self.record = start, worst
        self.trials: list[tuple[Setting, Any]] = []

    def consider(self, settings: Iterable[Setting]) -> bool:
        """Score those that are new, and say whether one of them is now the best."""
        known, new = [setting for setting, _ in self.trials], []
        for setting in settings:
            if setting not in known and len(known) < self.budget:
                known.append(setting)
                new.append(setting)
        improved = False
        for setting, score in zip(new, self.scores(new) if new else (), strict=True):
            self.trials.append((setting, score))
            if score < self.record:
                self.best, self.record, improved = setting, score, True
        return improved

    def sweep(self, moves: Iterable[Move[Setting]]) -> bool:
        """Make each move in turn for as long as it helps, and say whether any did."""
        improved = False
        for move in moves:
            while self.consider(move(self.best)):
                improved = True
        return improved

    def descend(self, *moves: Move[Setting]) -> Setting:
        """Make each move once a round, up to a setting that none of them improves."""
        self.consider([self.best])
        while sum(self.consider(move(self.best)) for move in moves):
            pass
        return self.best


def one_by_one(score: Callable[[Setting], Any]) -> Scores[Setting]:
    """Lazily, so that ``score`` can read the newest record, and end a run that can't beat it."""
    return partial(map, score)
