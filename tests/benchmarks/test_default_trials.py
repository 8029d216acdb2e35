"""The comparison of the default memory on formulas, on a tiny budget."""

import re

import defaults
import pytest
import torch
from default_trials import shares
from default_trials.formulas import TASKS


@pytest.fixture(autouse=True)
def _tiny(monkeypatch):
    monkeypatch.setattr(shares, "STEPS", shares.TIMES)
    yield
    shares.train.cache_clear()


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)
def test_each_formula_trains_and_a_memory_of_one_is_plain_training(task):
    plain = shares.train(task, shares.PLAIN, -6, 0, "average")
    assert torch.tensor(plain).isfinite()
    tracked = shares.train(task, ("memory", 1), -6, 0, "corrected")
    assert tracked == pytest.approx(plain, rel=1e-3)


def test_the_table_of_formulas(monkeypatch, capsys):
    monkeypatch.setattr(shares, "SEEDS", range(2))
    monkeypatch.setattr(shares, "TUNING_SEEDS", (100,))
    monkeypatch.setattr(shares, "FIXED", (("beta", 0.1), ("memory", 8)))
    defaults.main(["--formulas", str(len(TASKS))])
    head, row = (line.strip("| \n").split(" | ") for line in capsys.readouterr().out.splitlines())
    assert len(row) == len(head) + 1  # The rows' numbers have no heading.
    assert row[1] == TASKS[-1].name
    assert all(re.match(r"-?\d+ ± \d+", cell) for cell in row[-4:])
