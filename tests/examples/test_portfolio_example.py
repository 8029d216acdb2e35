import csv
import runpy
import sys
from functools import cache

import numpy as np
import pandas as pd
import portfolio
import pytest
import torch
from allocation.exact import optimum
from allocation.methods import PLAIN_SGD, RISKS, Problem, first_lr, shuffled_batches, train, tune
from allocation.weights import write_weights
from skfolio.datasets import load_sp500_dataset


@cache
def monthly_prices():
    return load_sp500_dataset().resample("ME").last()


def percent(prices):
    return torch.tensor(100 * prices.pct_change().dropna().to_numpy())


def share_left(problem, run):
    best, _ = optimum(problem.risk_name, problem.parameter, problem.returns)
    return (run.objective - best) / (problem.objective(problem.equal_weights()) - best)


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def run_script(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["portfolio.py", *arguments])
    with pytest.raises(SystemExit) as caught:
        runpy.run_path(portfolio.__file__, run_name="__main__")
    return caught.value.code


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("unit", [1, 0.01])
@pytest.mark.parametrize("name", RISKS)
def test_cvxpy_minimises_the_risk_that_the_library_evaluates(name, unit):
    problem = Problem(unit * percent(monthly_prices()), name, RISKS[name].default)
    value, weights = optimum(name, problem.parameter, problem.returns)
    weights = torch.tensor(weights)
    assert problem.objective(weights) == pytest.approx(value, rel=1e-5)
    for corner in torch.eye(len(weights), dtype=weights.dtype):
        assert problem.objective(weights.lerp(corner, 0.01)) >= value - 1e-6 * abs(value)


def test_the_spectral_optimum_is_found_where_the_last_level_sets_are_thin():
    problem = Problem(percent(load_sp500_dataset()), "spectral", 10.0)
    value, weights = optimum("spectral", 10.0, problem.returns)
    assert problem.objective(torch.tensor(weights)) == pytest.approx(value, rel=1e-6)


def test_scgd_beats_plain_sgd_on_the_default_problem():
    defaults = portfolio.parse_arguments([])
    problem = Problem(percent(load_sp500_dataset()), defaults.risk, defaults.parameter)
    batches = shuffled_batches(len(problem.returns), defaults.batch_size, defaults.steps)
    best, _ = optimum(defaults.risk, defaults.parameter, problem.returns)
    ours, plain = (tune(problem, method, batches, id) for method in ("SCGD", PLAIN_SGD))
    starting_gap = problem.objective(problem.equal_weights()) - best
    assert 0 < ours.objective - best < portfolio.TOLERATED_SHARE * starting_gap
    assert plain.objective - best > 4 * (ours.objective - best)
    assert np.mean(ours.tracking_errors) < np.mean(plain.tracking_errors)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("entropic", 0.01),
        ("mean-variance", 100),
        ("mean-std", 1),
        ("semideviation", 1),
        ("cvar", 1),
    ],
)
def test_percent_and_fractions_give_the_same_weights(name, factor):
    returns, parameter = percent(monthly_prices()), RISKS[name].default
    batches = shuffled_batches(len(returns), 64, 30)
    in_percent, in_fractions = (
        train(problem, "SCGD", first_lr(problem, batches), batches).weights
        for problem in (
            Problem(returns, name, parameter),
            Problem(returns / 100, name, parameter * factor),
        )
    )
    assert in_percent.std() > 0.01
    torch.testing.assert_close(in_percent, in_fractions)


def test_the_search_brackets_its_best_step_size():
    problem = Problem(percent(monthly_prices()), "mean-variance", 0.5)
    trials = []
    best = tune(problem, "SCGD", shuffled_batches(len(problem.returns), 64, 300), trials.append)
    assert min(run.lr for run in trials) < best.lr < max(run.lr for run in trials)
    assert best.objective == min(run.objective for run in trials)
    assert share_left(problem, best) < portfolio.TOLERATED_SHARE


def test_plain_sgd_and_scgd_share_their_first_step_and_its_tracking_error():
    problem = Problem(percent(monthly_prices()), "entropic", 1.0)
    batches = shuffled_batches(len(problem.returns), 8, 1)
    plain, tracked = (train(problem, method, 0.01, batches) for method in (PLAIN_SGD, "SCGD"))
    torch.testing.assert_close(plain.weights, tracked.weights)
    equal = problem.equal_weights()
    by_hand = problem.objective(equal) - (-problem.returns[batches[0]] @ equal).exp().mean().log()
    assert plain.tracking_errors == pytest.approx([abs(by_hand.item())])
    assert tracked.tracking_errors == pytest.approx(plain.tracking_errors)


@pytest.mark.parametrize("name", RISKS)
def test_it_prints_every_method_and_saves_a_plot(name, tmp_path, capsys):
    monthly_prices().iloc[-120:, :6].to_csv("prices.csv")
    runs = portfolio.main(["--prices=prices.csv", "--risk", name, "--steps=3", "--batch-size=4"])
    output = capsys.readouterr()
    assert tuple(runs) == RISKS[name].methods
    assert all(f"{run.objective:.7g}" in output.out for run in runs.values())
    assert "the best weights are not optimal" in output.err
    assert (tmp_path / "portfolio.png").read_bytes().startswith(b"\x89PNG")


def test_the_same_table_gives_the_same_near_optimal_weights_file(tmp_path, capsys):
    prices = monthly_prices().iloc[-60:, :4]
    prices.to_csv("clean.csv")
    prices[::-1].to_csv(
        "saved.csv", sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"
    )
    (100 * prices.pct_change()).to_csv("returns.csv")
    files = []
    for source in ("--prices=clean.csv", "--prices=saved.csv", "--returns=returns.csv"):
        portfolio.main([source, "--risk=semideviation", "--steps=40", "--weights-out=weights.csv"])
        files.append((tmp_path / "weights.csv").read_bytes())
    assert files[0] == files[1] == files[2]
    assert "not optimal" not in capsys.readouterr().err
    rows = read_csv("weights.csv")
    assert [row["asset"] for row in rows] == list(prices.columns)
    _, exact = optimum("semideviation", 1.0, percent(prices))
    assert [float(row["weight"]) for row in rows] == pytest.approx(exact, abs=0.01)
    assert [float(row["cvxpy_weight"]) for row in rows] == pytest.approx(exact, abs=1e-6)


def test_it_says_what_it_read_before_it_solves(capsys):
    with pd.ExcelWriter("prices.xlsx") as book:
        monthly_prices()[:20].to_excel(book, sheet_name="Old")
        monthly_prices()["2020":"2021"].to_excel(book, sheet_name="New")
    flags = "--prices prices.xlsx --sheet New --columns KO PEP --steps 1 --weights-out weights.csv"
    portfolio.main(flags.split())
    output = capsys.readouterr()
    assert output.out.startswith("Read 24 dates, 2020-01-31 to 2021-12-31, of 2 assets: KO, PEP.")
    assert "left out AAPL, AMD" in output.err
    assert [row["asset"] for row in read_csv("weights.csv")] == ["KO", "PEP"]


def test_fractions_are_pointed_out_where_the_unit_matters(capsys):
    monthly_prices().pct_change().to_csv("returns.csv")
    for name, expected in (("entropic", True), ("cvar", False)):
        portfolio.load_returns(portfolio.parse_arguments(["--returns=returns.csv", "--risk", name]))
        assert ("look like fractions" in capsys.readouterr().err) == expected


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    converted = ["=1+1", "+A1", "-A1", "@SUM(A1)", "0700", "1E5", "1/2", "MAR1", "2-Dec", "TRUE"]
    kept = ["AAPL", "3M", "MAR", "7203.T", "Müller; AG", 'A "B", C']
    zeros = [0.0] * len(converted + kept)
    write_weights(tmp_path / "weights.csv", converted + kept, zeros, zeros)
    names = [row["asset"] for row in read_csv("weights.csv")]
    assert names == [f"'{name}" for name in converted] + kept


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--risk=cvar --parameter=5", "tail_fraction"),
        ("--parameter=nan", "temperature"),
        ("--columns KO PEP", "Add --prices or --returns"),
        ("--steps=0", "at least 1"),
        ("--plot=plot.txt", ".png"),
        ("--weights-out=absent/weights.csv", "folder that exists"),
        ("--prices=a.csv --weights-out=./a.csv", "overwritten"),
    ],
)
def test_a_bad_flag_is_refused_before_any_work(arguments, message, capsys):
    with pytest.raises(SystemExit):
        portfolio.parse_arguments(arguments.split())
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_wrong_file_ends_the_script_with_one_line(monkeypatch):
    (0 * monthly_prices()).to_csv("prices.csv")
    message = run_script(monkeypatch, "--prices=prices.csv")
    assert message.startswith("error: prices.csv: row 2, column AAPL")
    assert "\n" not in message


@pytest.mark.parametrize(
    "package",
    ["pandas", "cvxpy", "skfolio.datasets", "matplotlib.figure", "charset_normalizer", "openpyxl"],
)
def test_a_missing_package_names_the_extra(package, monkeypatch):
    for module in [name for name in sys.modules if name.startswith(("allocation", "price_files"))]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, package, None)
    message = run_script(monkeypatch)
    assert package in message
    assert "examples extra" in message
    assert "\n" not in message
