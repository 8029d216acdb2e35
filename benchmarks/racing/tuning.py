"""A search over settings, the same for every method, that ends where no neighbour is better."""

import math
from collections.abc import Callable, Iterator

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


def tuned(
    trial: Trial, starts: list[Setting], target: float, limit: float
) -> tuple[Setting, Arrival]:
    """A setting counts by its worse seed. Until one arrives, the least gap at ``limit`` leads."""
    best, record = starts[0], Arrival(math.inf, math.inf)
    tried: list[Setting] = []

    def improves(setting: Setting | None) -> bool:
        nonlocal best, record
        if setting is None or setting in tried:
            return False
        tried.append(setting)
        results = []
        for seed in SEEDS:
            results.append(trial(setting, seed, min(limit, (1 - GAIN) * record.cost)))
            if results[-1].cost == math.inf:
                break
        worst = max(results)
        closer = record.cost == math.inf and worst.left < (1 - GAIN_IN_GAP) * record.left
        if worst.cost == math.inf and not closer:
            return False
        best, record = setting, worst
        return True

    for start in starts:
        improves(start)
    moved = True
    while moved:
        moved = False
        for move in _moves(best):
            if record.left > HOPELESS * target and set(move) not in MAIN_KNOBS:
                continue
            while improves(_neighbour(best, move)):
                moved = True
        if record.left > HOPELESS * target:
            break
    return best, record


def _moves(setting: Setting) -> Iterator[dict[str, int]]:
    for move in (*({knob: 1} for knob in LADDERS), *JOINT_MOVES):
        if move.keys() <= setting.keys():
            yield move
            yield {knob: -sign for knob, sign in move.items()}


def _neighbour(setting: Setting, move: dict[str, int]) -> Setting | None:
    setting = dict(setting)
    for knob, sign in move.items():
        factor, least = LADDERS[knob]
        value = setting[knob] * factor**sign
        setting[knob] = round(value) if isinstance(least, int) else float(f"{value:.6g}")
        if value < least:
            return None
    return setting
