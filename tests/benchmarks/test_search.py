"""The benchmarks' shared search and timer, on cases with a known answer."""

import math

import pytest
import stopwatch
from search import Search, one_by_one


def both_sides(x):
    return x - 1, x + 1


def tried(search):
    return [setting for setting, _ in search.trials]


@pytest.mark.parametrize("bottom", [-40, 0, 1, 7])
def test_a_descent_ends_at_the_bottom_and_scores_each_setting_once(bottom):
    calls = []
    search = Search(one_by_one(lambda x: calls.append(x) or (x - bottom) ** 2 + 3), 0)
    assert (search.descend(both_sides), search.record) == (bottom, 3)
    assert sorted(calls) == list(range(min(bottom, 0) - 1, max(bottom, 0) + 2))


def test_a_descent_takes_the_steeper_side_and_stops_in_that_valley():
    heights = {-3: 0, -2: 9, -1: 4, 0: 5, 1: 3, 2: 2, 3: 9}
    assert Search(one_by_one(heights.get), 0).descend(both_sides) == 2


def test_a_descent_alternates_its_moves_and_a_sweep_exhausts_each():
    moves = (lambda p: [(p[0] + 1, p[1])], lambda p: [(p[0], p[1] + 1)])
    descent, sweep = (Search(one_by_one(lambda p: math.dist(p, (2, 2))), (0, 0)) for _ in range(2))
    assert descent.descend(*moves) == (2, 2)
    assert tried(descent) == [(0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (3, 2), (2, 3)]
    assert sweep.sweep(moves) and sweep.best == (2, 2)
    assert tried(sweep) == [(1, 0), (2, 0), (3, 0), (2, 1), (2, 2), (2, 3)]
    assert not sweep.sweep(moves)


def test_a_descent_goes_on_while_any_move_helps():
    search = Search(one_by_one(lambda x: abs(x - 5)), 0)
    assert search.descend(lambda x: [x + 1], lambda x: [x - 10]) == 5


def test_the_first_of_equals_wins():
    search = Search(one_by_one(abs), 9)
    assert search.consider([3, -1, 1]) and search.best == -1
    assert Search(one_by_one(lambda x: 1.0), 4).descend(both_sides) == 4


@pytest.mark.parametrize("diverged", [math.nan, math.inf])
def test_a_run_that_diverged_never_wins(diverged):
    search = Search(one_by_one(lambda x: diverged if x >= 0 else abs(x + 3)), 0)
    assert search.descend(both_sides) == -3
    search = Search(one_by_one(lambda x: (math.inf, diverged)), 0, worst=(math.inf, math.inf))
    assert not search.consider([1, 2]) and search.best == 0


def test_the_budget_ends_a_descent_that_has_no_bottom():
    search = Search(one_by_one(float), 0, budget=4)
    assert search.descend(both_sides) == -2
    assert tried(search) == [0, -1, 1, -2]


def test_only_new_settings_are_scored_and_they_come_together():
    lists = []
    search = Search(lambda new: lists.append(new) or [each["lr"] for each in new], {"lr": 9})
    for lrs in ([3, 2, 3], [2], [2, 1, 4]):
        search.consider({"lr": lr} for lr in lrs)
    assert lists == [[{"lr": 3}, {"lr": 2}], [{"lr": 1}, {"lr": 4}]]
    assert search.best == {"lr": 1}


def test_a_score_sees_the_record_of_the_settings_before_it():
    records = []
    search = Search(one_by_one(lambda x: records.append(search.record) or x), 0)
    search.consider([5, 7, 2, 3])
    assert records == [math.inf, 5, 5, 2]


@pytest.mark.parametrize("clock", ["wall", "cpu"])
def test_a_stopwatch_counts_from_its_start_on_its_own_clock(clock, monkeypatch):
    monkeypatch.setitem(stopwatch.CLOCKS, clock, iter([100.0, 101.5, 104.0]).__next__)
    elapsed = stopwatch.stopwatch(clock)
    assert (elapsed(), elapsed()) == (1.5, 4.0)
