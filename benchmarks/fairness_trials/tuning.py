"""The search that every method gets, on splits that the reported runs don't use."""

from functools import partial
from itertools import product
from statistics import mean

from parity.training import LARGE_BATCH, STRENGTHS, UNPENALISED, Recipe
from search import Search

from .runs import Runs

TUNING_SEEDS = (100, 101)
PRICES = (1, 3, 10)  # Of the squared violation, in cross-entropy.
# A projection solves a convex problem at every step, which is too slow for a search.
FAIRRET_LOSSES = ("smooth-max", "1-norm", "2-norm")
FACTOR = 2  # Between neighbouring values of lr, and of the temperature.
LARGEST_LR, COLDEST = 1.0, 1 / 64  # Where a search ends even if the score still falls.


def tune_fairret(runs: Runs, start: Recipe) -> Recipe:
    """The first loss is tuned, and the others are tried at its settings. The best is kept."""
    score, first = tune(runs, start._replace(fairret_loss=FAIRRET_LOSSES[0]))
    others = [first._replace(fairret_loss=name) for name in FAIRRET_LOSSES[1:]]
    rival_score, rival = min((_scores(runs, [recipe])[0], recipe) for recipe in others)
    return first if score <= rival_score else _climb(runs, _around(runs, rival, 1))[1]


def tune(runs: Runs, start: Recipe) -> tuple[float, Recipe]:
    """The best score and its recipe."""
    centre = start._replace(
        lr=0.04 if start.method == LARGE_BATCH else 0.01,
        temperature=0.25 if _is_tempered(runs, start) else 1.0,
    )
    return _climb(runs, _around(runs, centre, 2))


def _climb(runs: Runs, grid: list[Recipe]) -> tuple[float, Recipe]:
    """The grid grows until its best recipe has no untried neighbour."""
    search = Search(partial(_scores, runs), grid[0])
    search.consider(grid)
    best = search.descend(lambda recipe: _around(runs, recipe, 1))
    return search.record, best


def _is_tempered(runs: Runs, recipe: Recipe) -> bool:
    return runs.criterion.of_decisions and recipe.method != UNPENALISED


def _around(runs: Runs, centre: Recipe, reach: int) -> list[Recipe]:
    steps = product(range(-reach, reach + 1), (-1, 0, 1) if _is_tempered(runs, centre) else (0,))
    grid = (
        centre._replace(lr=centre.lr * FACTOR**i, temperature=centre.temperature * FACTOR**j)
        for i, j in steps
    )
    return [r for r in grid if r.lr <= LARGEST_LR and COLDEST <= r.temperature <= 1]


def _scores(runs: Runs, recipes: list[Recipe]) -> list[float]:
    """A whole frontier's merit: the best that it offers at each price, on held-out people."""
    strengths = (0.0,) if recipes[0].method == UNPENALISED else STRENGTHS
    prices = (0,) if recipes[0].method == UNPENALISED else PRICES
    members = list(product(recipes, strengths))
    seeds = [runs.results(members, seed) for seed in TUNING_SEEDS]
    held_out = {member: [seed[i].held_out for seed in seeds] for i, member in enumerate(members)}

    def priced(recipe: Recipe, strength: float, price: float) -> float:
        return mean(m.cross_entropy + price * m.violation**2 for m in held_out[recipe, strength])

    return [
        mean(min(priced(recipe, strength, price) for strength in strengths) for price in prices)
        for recipe in recipes
    ]
