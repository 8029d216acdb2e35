"""The moves and the score by which every method is tuned, until no neighbour is better."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from search import Move, Search, one_by_one

from .timing import Arrival

Setting = dict[str, float]
# Runs a setting on a seed, up to a limit.
Trial = Callable[[Setting, int, float], Arrival]

SEEDS = (0, 1)  # The race uses others.
# Each knob's factor between neighbours, and its least value. Whole numbers stay whole.
LADDERS = {
    "lr": (2, 0.0),
    "batch": (2, 16),
    "every": (2, 1),
    "rescore": (2, 1),
    "first": (2, 1),
    "recency": (3, 1),
    "rise": (2, 0.0),
    "smoothing": (3, 0.0),
}
# Knobs whose best values rise and fall together, or against each other.
JOINT_MOVES = ({"batch": 1, "lr": 1}, {"batch": 1, "every": -1})
# A neighbour must be better by these shares, or timing noise would keep the search going.
GAIN, GAIN_IN_GAP = 0.03, 0.3
# A method that is this many times short of its target gets one round, of its main knobs alone.
HOPELESS = 5
MAIN_KNOBS = ({"lr"}, {"batch"}, {"every"}, {"rescore"}, {"smoothing"})
NO_GAIN = Arrival(math.inf, math.inf)


def tuned(
    trial: Trial, starts: list[Setting], target: float, limit: float
) -> tuple[Setting, Arrival]:
    """A setting counts by its worse seed. Until one arrives, the least gap at ``limit`` leads."""

    def score(setting: Setting) -> Arrival:
        record, worst = search.record, Arrival(0, 0)
        for seed in SEEDS:
            worst = max(worst, trial(setting, seed, min(limit, (1 - GAIN) * record.cost)))
            if worst.cost == math.inf:
                return worst if worst.left < (1 - GAIN_IN_GAP) * record.left else NO_GAIN
        return worst

    def hopeless() -> bool:
        return search.record.left > HOPELESS * target

    def moves() -> Iterator[Move[Setting]]:
        for move in (*({knob: 1} for knob in LADDERS), *JOINT_MOVES):
            for way in (1, -1):
                worthwhile = set(move) in MAIN_KNOBS or not hopeless()
                if worthwhile and move.keys() <= search.best.keys():
                    yield partial(_neighbour, move, way)

    search: Search[Setting] = Search(one_by_one(score), starts[0], worst=NO_GAIN)
    search.consider(starts)
    while search.sweep(moves()) and not hopeless():
        pass
    return search.best, search.record


def _neighbour(move: dict[str, int], way: int, setting: Setting) -> list[Setting]:
    """Empty past the end of a ladder."""
    setting = dict(setting)
    for knob, sign in move.items():
        factor, least = LADDERS[knob]
        value = setting[knob] * factor ** (way * sign)
        setting[knob] = round(value) if isinstance(least, int) else float(f"{value:.6g}")
        if value < least:
            return []
    return [setting]
