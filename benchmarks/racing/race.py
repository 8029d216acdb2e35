"""Tune what has no saved setting, and time every contender on one problem."""

import argparse
import gc
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from . import conic, optimum, peers
from .contenders import Contender
from .problems import RISKS, Problem
from .risks import Array
from .timing import CLOCKS, Arrival, Report, Run, Stop, arrival, peak_megabytes, take_steps
from .tuning import SEEDS, Setting, tuned

TARGETS = {"1%": 1e-2, "0.01%": 1e-4}
RACE_SEEDS = (2, 3, 4)
MOST_PASSES = 300  # For a full-batch peer.
# A run in the race may take this many times the limit that it was tuned within.
SLACK = 2


def add_options(parser: argparse.ArgumentParser, risks: Sequence[str], cvxpy_limit: float) -> None:
    add = parser.add_argument
    add("--risk", nargs="+", choices=RISKS, default=risks)
    add("--settings", type=Path, help="a JSON file of settings; what it lacks is tuned and added")
    add("--tune-only", action="store_true", help="save the settings, and don't race")
    add("--clock", choices=("wall", "cpu"), default="wall", help="tuning always uses cpu")
    add("--threads", type=int, default=1, help="for the race; tuning uses one")
    add("--limit", type=positive, default=1.0, help="seconds for a stochastic run in tuning")
    add("--cvxpy-limit", type=float, default=cvxpy_limit, help="seconds for cvxpy; 0 skips it")


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


class Saved:
    """Each problem's optimum and tuned settings. The file is rewritten as each one is found."""

    def __init__(self, file: Path | None) -> None:
        self.file = file
        self.entries: dict[str, Any] = {}
        if file is not None and file.exists():
            try:
                self.entries = json.loads(file.read_text())
            except ValueError as error:
                raise SystemExit(f"--settings {file} is not JSON: {error}") from error
        elif file is not None and not file.parent.is_dir():
            raise SystemExit(f"--settings {file} is in no folder. Create {file.parent} first.")

    def put(self, key: str, value: Any) -> None:
        self.entries[key] = value
        if self.file is not None:
            lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(self.entries.items()))
            draft = self.file.with_name(self.file.name + ".part")
            draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            draft.replace(self.file)


class Race:
    """``name`` is the problem's key in ``saved``. Tuning also starts from that of ``like``."""

    def __init__(
        self, name: str, problem: Problem, saved: Saved, limit: float, like: str | None = None
    ) -> None:
        self.name, self.problem, self.saved = name, problem, saved
        self.limit, self.like = limit, like
        use_threads(1)
        guess = saved.entries.get(f"{name}/optimum")
        found = optimum.certified(problem, self._guess() if guess is None else np.array(guess))
        if guess is None:
            saved.put(f"{name}/optimum", [round(w, 10) or 0 for w in found.weights.tolist()])
        self.judge = optimum.judge(problem, found)
        slopes = problem.risk.slopes(
            -(problem.returns @ found.weights.astype(problem.returns.dtype))
        )
        print(
            f"\n{name}: optimum {found.value:.6f} ± {abs(found.value - found.bound):.0e}; "
            f"starting gap {found.start - found.value:.4f}; "
            f"{(found.weights > 1e-6).sum()} assets held; "
            f"{1 / (slopes @ slopes):,.0f} effective scenarios",
            flush=True,
        )

    def tune(self, contender: Contender) -> None:
        """For each target. Where the coarser one is out of reach, so is the finer."""
        use_threads(1)
        self._warm_up(contender)
        coarser = None
        for label, target in TARGETS.items():
            key = f"{self.name}/{contender.name}/{label}"
            if key not in self.saved.entries:
                entry = coarser
                if coarser is None or coarser["cost"] is not None:
                    similar = self.saved.entries.get(f"{self.like}/{contender.name}/{label}")
                    starts = [each["setting"] for each in (similar, coarser) if each]
                    if coarser and "batch" in (setting := coarser["setting"]):
                        starts.append(setting | {"batch": 8 * setting["batch"]})  # For less noise.
                    entry = self._tuned(contender, target, starts or [contender.start])
                self.saved.put(key, entry)
                print(f"  tuned {contender.name} to {label}: {entry}", flush=True)
            coarser = self.saved.entries[key]

    def time(
        self, contender: Contender, label: str, clock: str, load: Callable[[], Array] | None = None
    ) -> Arrival:
        """The median of three seeds. ``load`` gives the data anew before each run."""
        entry = self.saved.entries[f"{self.name}/{contender.name}/{label}"]
        if entry["cost"] is None:
            return Arrival(math.inf, entry["left"])
        runs = []
        for seed in RACE_SEEDS:
            problem = self.problem if load is None else Problem(load(), self.problem.risk)
            run = self._run(contender, entry["setting"], seed, problem)
            if contender.full_batch:  # Its path is the same every time, and tuning has shown it.
                runs.append(self._replay(run, entry["steps"], TARGETS[label], clock))
            else:
                limit, expected = SLACK * self.limit, 1.3 * entry["cost"]
                runs.append(
                    arrival(run, self.judge, TARGETS[label], limit, expected, CLOCKS[clock])
                )
        return sorted(runs)[1]

    def megabytes(self, contender: Contender) -> float:
        """Beyond the data, on the way to the finest target that tuning reached."""
        entries = [self.saved.entries[f"{self.name}/{contender.name}/{each}"] for each in TARGETS]
        entry = next((each for each in entries[::-1] if each["cost"] is not None), None)
        if entry is None:
            return math.nan
        run = self._run(contender, entry["setting"], RACE_SEEDS[0], self.problem)
        return peak_megabytes(run, entry["steps"])

    def cvxpy(self, file: Path, clock: str, limit: float) -> str:
        result = conic.solve(file, self.problem.risk, clock, limit)
        if isinstance(result, str):
            return result
        return f"{result[0]:.3g} s, {abs(self.judge(result[1])):.0e} of the gap left"

    def _tuned(self, contender: Contender, target: float, starts: list[Setting]) -> dict[str, Any]:
        """A full-batch peer's cost is its passes, which are free of timing noise."""
        rows = len(self.problem.returns)
        results: dict[tuple[str, int], Arrival] = {}
        full = contender.full_batch
        clock, limit = ("evaluations", MOST_PASSES * rows) if full else ("cpu", self.limit)

        def trial(setting: Setting, seed: int, cutoff: float) -> Arrival:
            key = repr(setting), SEEDS[0] if full else seed
            if key not in results:
                first = 8 * rows if full else limit / 8
                expected = cutoff if results and (cutoff < limit or not full) else first
                run = self._run(contender, setting, seed, self.problem)
                results[key] = arrival(run, self.judge, target, cutoff, expected, CLOCKS[clock])
            return results[key]

        setting, best = tuned(trial, starts, target, limit)
        if best.cost == math.inf:
            return {"setting": setting, "cost": None, "left": float(f"{min(best.left, 1e9):.2g}")}
        return {"setting": setting, "cost": round(best.cost, 4), "steps": best.steps}

    def _replay(self, run: Run, steps: int, target: float, clock: str) -> Arrival:
        """Judge from step ``steps`` on. Rounding may move the arrival on another machine."""
        taken = 0

        def from_there(report: Report) -> None:
            def counting(answer: Array, evaluations: int) -> None:
                nonlocal taken
                taken += 1
                if taken >= steps:
                    report(answer, evaluations)
                if taken > steps + MOST_PASSES:
                    raise Stop

            run(counting)

        return arrival(from_there, self.judge, target, math.inf, 0, CLOCKS[clock])

    def _run(self, contender: Contender, setting: Setting, seed: int, problem: Problem) -> Run:
        return partial(contender.solver, problem, seed=seed, **setting)

    def _warm_up(self, contender: Contender) -> None:
        """Torch imports much on first use, and a collection of all that would stall a run."""
        small = Problem(self.problem.returns[:4096], self.problem.risk)
        take_steps(self._run(contender, contender.start, 0, small), 3)
        gc.freeze()

    def _guess(self) -> Array:
        answers: list[Array] = []

        def run(report: Report) -> None:
            def keep(answer: Array, evaluations: int) -> None:
                answers.append(answer)
                report(answer, evaluations)

            peers.lbfgs(self.problem, keep, 0, lr=0.1, smoothing=0.01)

        take_steps(run, 25)
        return answers[-1]


def use_threads(count: int) -> None:
    torch.set_num_threads(count)
    threadpool_limits(count)


def cell(found: Arrival) -> str:
    """Seconds and thousands of loss evaluations, or the share of the gap left at the limit."""
    if found.cost == math.inf:
        return f"– ({100 * found.left:.2g}% left)"
    return f"{found.cost:.3g} ({found.evaluations / 1000:,.0f})"


def row(name: str, cells: Sequence[str]) -> None:
    print(f"  {name:<24}" + "".join(f"{each:>20}" for each in cells), flush=True)
