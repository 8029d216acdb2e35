"""Brings the contents of an older checkpoint to the current format."""

from typing import Any

Contents = dict[str, Any]


def migrated(contents: Contents, version: int) -> Contents:
    for step in STEPS[version - 1 :]:
        step(contents)
    return contents


def _from_1(contents: Contents) -> None:
    """Format 1 had one state for each level, where format 2 has one for each reduction."""
    contents["automatic"] = False
    for objective, state in zip(contents["objectives"], contents["estimators"], strict=True):
        levels = state["levels"]
        if contents["method"] in ("SSD", "NSSD"):
            for level in levels if state["steps"] else ():
                level["default_step"] = 1.0  # What dual_lr and estimate_lr were if not given.
            continue
        levels = state["levels"] = [level for level in levels if level]
        if "mass" not in state:
            continue
        state["memory"] = {}
        for level in levels:
            if "slope" in level:
                level["slope"] = {"y": level["slope"]}
        if levels and objective["kind"] == "CVaR":
            mean, spread, threshold, risk = levels[0]["y"].unbind()
            levels[:] = [{"y": threshold, "mean": mean, "spread": spread}, {"y": risk}]
        if levels and objective["kind"] == "WorstGroup":
            levels[0].update(y=levels[0].pop("mean"), shares=levels[0]["y"][1])


STEPS = [_from_1]
