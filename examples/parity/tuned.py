"""The settings that benchmarks/fairness_frontier.py finds, for each criterion and method."""

from .training import FAIRRET, LARGE_BATCH, MINIBATCH, TRACKED, UNPENALISED, Recipe


def _by_method(*recipes: Recipe) -> dict[str, Recipe]:
    return {recipe.method: recipe for recipe in (Recipe(UNPENALISED, 0.02), *recipes)}


TUNED = {
    "parity-decisions": _by_method(
        Recipe(MINIBATCH, 0.01, temperature=0.0625),
        Recipe(FAIRRET, 0.005, fairret_loss="1-norm"),
        Recipe(TRACKED, 0.01, temperature=0.25),
        Recipe(LARGE_BATCH, 0.02, temperature=0.25),
    ),
    "parity-scores": _by_method(
        Recipe(MINIBATCH, 0.04),
        Recipe(FAIRRET, 0.02, fairret_loss="2-norm"),
        Recipe(TRACKED, 0.01),
        Recipe(LARGE_BATCH, 0.02),
    ),
    "opportunity-scores": _by_method(
        Recipe(MINIBATCH, 0.005),
        Recipe(FAIRRET, 0.02, fairret_loss="smooth-max"),
        Recipe(TRACKED, 0.04),
        Recipe(LARGE_BATCH, 0.02),
    ),
}
