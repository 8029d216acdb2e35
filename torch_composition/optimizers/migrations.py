"""Brings the contents of an older checkpoint to the current format."""

from typing import Any

import torch

from ..estimators.averages.rule import CAUTION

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


def _from_2(contents: Contents) -> None:
    """Format 3 has other names for the running weights, and no NaN for what has not been set."""
    for state in contents["estimators"]:
        levels = state["levels"]
        if any(_is_unset(level) for level in levels):
            state["levels"] = [{} for _ in levels] if "mass" not in state else []
        if "mass" not in state:
            continue
        state["normalizer"] = state.pop("mass")
        if old_memory := state["memory"]:  # The rule's measurements start afresh.
            length = float(old_memory.get("length", 1.0))
            squares, steps = 1 / (2 * length - 1), old_memory["steps"]
            state["memory"] = {"steps": steps, "squares": squares}
            # A length of 1 was plain training. The length stays until the rule has measured anew.
            state["memory"].update(length=length * (length > 1), best=length / CAUTION)
        for level in (*levels, *(level["slope"] for level in levels if "slope" in level)):
            level.update({new: level.pop(old) for old, new in RENAMED.items() if old in level})
            level.pop("given", None)
            if "idle" in level or "counts" in level:
                level["inherited"] = True
            filled = (
                min(int(level.pop("filled", 0)), len(level["recent"])) if "recent" in level else 0
            )
            if filled and "recent_weights" not in level:  # Repeats take the place of the zeros.
                recent, room = level["recent"][-filled:], len(level["recent"])
                level["recent"] = torch.cat([recent] * (room // filled + 1))[-room:]


def _is_unset(level: Contents) -> bool:
    """On an accelerator, a first step that was skipped left NaN."""
    return "y" in level and bool(level["y"].isnan().all())


RENAMED = {"mass": "total", "span": "calls"}
STEPS = [_from_1, _from_2]
