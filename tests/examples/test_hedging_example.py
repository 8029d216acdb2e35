"""The deep hedging example and its benchmark."""

import copy
import runpy
import sys
from pathlib import Path

import pytest

pytest.importorskip("pfhedge", reason="pip install --no-deps pfhedge")

import deep_hedging
import hedging_tails
import torch
from hedging.criterion import RiskCriterion
from hedging.market import FEATURES, TEST_SEED, Problem, network_hedger
from hedging.methods import LEARNT, PLAIN, TRACKED, set_up, train
from hedging.plot import Outcome, plot
from pfhedge.nn import EntropicRiskMeasure, ExpectedShortfall, Hedger, MultiLayerPerceptron

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = ["--steps", "5", "--paths", "10000", "--large-batch", "128"]
TWINS = {
    "shortfall": (lambda: tc.CVaR(tail_fraction=0.05), ExpectedShortfall(0.05)),
    "entropic": (lambda: tc.EntropicRisk(temperature=0.1), EntropicRiskMeasure(10.0)),
}


def run_script(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["deep_hedging.py", *arguments])
    with pytest.raises(SystemExit) as caught:
        runpy.run_path(deep_hedging.__file__, run_name="__main__")
    return caught.value.code


def fit(hedger, optimizer, steps, **options):
    options = {"n_paths": 16, "verbose": False} | options
    return hedger.fit(Problem().option(), n_epochs=steps, optimizer=optimizer, **options)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", TWINS)
def test_the_loss_its_gradient_and_the_price_are_those_of_pfhedges_criterion(name):
    def measured(criterion):
        torch.manual_seed(0)
        hedger, option = network_hedger(criterion).eval(), Problem().option()
        loss = hedger.compute_loss(option, n_paths=200)
        gradient = torch.autograd.grad(loss, list(hedger.parameters()))
        return loss, gradient, hedger.price(option, n_paths=200)

    risk, theirs = TWINS[name]
    torch.testing.assert_close(measured(RiskCriterion(risk())), measured(theirs))


def test_the_criterions_target_is_zero_by_default():
    criterion = RiskCriterion(tc.CVaR(tail_fraction=0.5)).eval()
    profits = torch.tensor([-3.0, -1.0, 0.0, 5.0])
    assert (criterion(profits), criterion.cash(profits)) == (2, -2)


def test_the_learnt_threshold_at_its_best_gives_the_expected_shortfall():
    criterion, profits = set_up(LEARNT, 0.05, 0.01)[0].criterion, torch.randn(100)
    values = []
    for threshold in -profits:
        criterion.w.data = threshold
        values.append(criterion(profits).item())
    assert min(values) == pytest.approx(-profits.sort().values[:5].mean().item())


def test_the_threshold_is_learnt_at_its_own_rate():
    hedger = train(Problem(), LEARNT, 16, steps=1, seed=0, lr=0.01, threshold_lr=0.003)
    assert hedger.criterion.w.item() == pytest.approx(0.003)  # Adam's first step is its lr.


def test_the_validation_pass_of_fit_leaves_the_training_as_it_was():
    def trained(validation):
        torch.manual_seed(0)
        hedger, optimizer = set_up(TRACKED, 0.05, 0.01)
        # Validation draws paths too, so each step's are fixed here.
        seeds = iter(range(1000))

        def reseed(set_to_none=True, zero_grad=optimizer.zero_grad):
            torch.manual_seed(next(seeds))
            zero_grad(set_to_none)

        optimizer.zero_grad = reseed
        history = fit(hedger, optimizer, 45, validation=validation, n_times=2)
        assert optimizer.param_groups[0]["beta"] < 1
        return history, (hedger.state_dict(), optimizer.estimate)

    (history, validated), (_, unvalidated) = trained(True), trained(False)
    assert len(history) == 45 and min(history) > 0
    torch.testing.assert_close(validated, unvalidated, rtol=0, atol=0)


def test_a_lazy_network_trains_as_a_sized_one_does():
    risks = [tc.CVaR(tail_fraction=0.05) for _ in range(2)]
    lazy = Hedger(MultiLayerPerceptron(n_layers=1), FEATURES, RiskCriterion(risks[0]))
    lazy_optimizer = tc.Tracked(torch.optim.Adam(lazy.parameters()), risks[0])
    Problem().profits(lazy, 1, seed=0)  # Sizes it, after the optimizer was made.
    sized = Hedger(copy.deepcopy(lazy.model), FEATURES, RiskCriterion(risks[1]))
    optimizer = tc.Tracked(torch.optim.Adam(sized.parameters()), risks[1])
    start = lazy.model[0].weight.clone()
    for pair in ((lazy, lazy_optimizer), (sized, optimizer)):
        torch.manual_seed(0)
        fit(*pair, 3)
    assert not torch.equal(lazy.model[0].weight, start)
    torch.testing.assert_close(lazy.state_dict(), sized.state_dict())


def test_fit_with_its_own_optimizer_warns_that_nothing_is_tracked():
    hedger = network_hedger(RiskCriterion(tc.CVaR()))
    with pytest.warns(UserWarning, match="no optimizer attached"):
        fit(hedger, torch.optim.Adam, 1)


def test_tracking_closes_most_of_the_distance_to_a_large_batch():
    problem = Problem()

    def shortfall(method, batch_size, steps, lr):
        hedger = train(problem, method, batch_size, steps, 0, lr)
        return problem.shortfall(problem.profits(hedger, 50_000, TEST_SEED))

    plain, tracked = shortfall(PLAIN, 16, 600, 0.01), shortfall(TRACKED, 16, 600, 0.003)
    best = shortfall(PLAIN, 2048, 200, 0.01)
    assert best < plain and tracked - best < 0.5 * (plain - best)


@pytest.mark.parametrize("dates", [1, 4, 27, 53])
def test_the_hedge_is_set_on_as_many_dates_as_asked(dates):
    option = Problem(dates=dates).option()
    option.simulate(n_paths=1)
    assert option.ul().spot.shape == (1, dates + 1)
    assert option.time_to_maturity(0).item() == pytest.approx(20 / 250)


def test_the_test_paths_are_fixed_and_leave_the_random_state_alone():
    problem, state = Problem(), torch.get_rng_state()
    first, again, other = (problem.profits(problem.delta_hedger(), 10_001, s) for s in (1, 1, 2))
    assert first.unique().numel() > 9_900 and len(first) == 10_001
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_quick_form_prints_each_method_and_saves_the_plot(capsys):
    outcomes = deep_hedging.main(QUICK)
    printed = capsys.readouterr()
    runs = [(each.method, each.batch_size) for each in outcomes]
    assert runs == [(PLAIN, 16), (LEARNT, 16), (TRACKED, 16), (PLAIN, 128)]
    for each in outcomes:
        worst = -each.profits.sort().values[:100].mean()
        assert f"{each.method:22}{each.batch_size:8}{worst:14.2f}" in printed.out
        assert f"{each.method}, batch {each.batch_size}: 100%" in printed.err
    assert Path("hedging.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_shows_the_share_of_paths_that_lose_each_amount():
    losses = torch.randperm(1000) + 1.0
    bars, tails = plot([Outcome(TRACKED, 16, -losses, 995.5)], 0.01, Path("tails.svg")).axes
    assert bars.patches[0].get_width() == 995.5
    for loss, percent in tails.lines[0].get_xydata():
        assert percent == pytest.approx(100 * (losses >= loss).double().mean().item())


@pytest.mark.parametrize(
    "arguments",
    [
        "--tail-fraction 0",
        "--tail-fraction 5",
        "--tail-fraction nan",
        "--cost -0.1",
        "--dates 0",
        "--batch-size 0",
        "--large-batch 16",
        "--large-batch -1",
        "--steps 0",
        "--paths 9999",
        "--seed -1",
        f"--seed {TEST_SEED}",
        "--lr 0",
        "--lr inf",
        "--plot tails.txt",
    ],
)
def test_a_bad_flag_is_named(arguments, monkeypatch, capsys):
    assert run_script(monkeypatch, *arguments.split()) == 2
    assert arguments.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_a_plot_that_cannot_be_saved_is_refused_before_training(monkeypatch, capsys):
    assert run_script(monkeypatch, "--plot", "missing/tails.png") == 2
    printed = capsys.readouterr()
    assert "folder that exists" in printed.err and not printed.out


def test_a_run_that_diverges_ends_in_one_line(monkeypatch):
    message = run_script(monkeypatch, *QUICK, "--lr", "1e20")
    assert message.startswith("error:") and "lower --lr" in message


def test_a_missing_pfhedge_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith(("hedging.", "pfhedge."))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pfhedge", None)
    message = run_script(monkeypatch)
    assert "pfhedge" in message and "'.[hedging]'" in message


def test_the_search_walks_to_the_bottom_of_a_valley(monkeypatch):
    def shortfall(row, rungs, *_):
        return (rungs[0] + 3) ** 2 + (rungs[1] - 2) ** 2 + 0.2 * (sum(rungs) + 1) ** 2

    monkeypatch.setattr(hedging_tails, "shortfall", shortfall)
    assert hedging_tails.tune((LEARNT, 16), steps=1, paths=1) == (-3, 2)


def test_the_benchmark_tunes_on_some_seeds_and_reports_others(monkeypatch, capsys):
    def shortfall(row, rungs, seed, steps, paths):
        if seed in hedging_tails.TUNING_SEEDS:
            return abs(rungs[0] + 1) + abs(rungs[-1] + 1)
        return 1 if row == hedging_tails.LARGE else {PLAIN: 5, LEARNT: 3, TRACKED: 2}[row[0]]

    monkeypatch.setattr(hedging_tails, "shortfall", shortfall)
    hedging_tails.main(["--paths", "1000"])
    printed = capsys.readouterr().out
    assert f"| {TRACKED} | 16 | 0.0033 | 2.000 ± 0.000 | 2.000 | 75% |" in printed
    assert f"| {LEARNT} | 64 | 0.0033, 0.0033 | 3.000 ± 0.000 | 3.000 | 50% |" in printed
    assert "seed by seed: -1.000" in printed


def test_the_benchmark_and_the_example_agree_on_a_run():
    tracked = deep_hedging.main([*QUICK, "--lr", "0.01", "--large-batch", "0"])[-1]
    assert hedging_tails.shortfall((TRACKED, 16), (0,), 0, 5, 10_000) == tracked.shortfall


def test_peak_memory_counts_what_is_alive_at_once():
    def allocate():
        kept = torch.empty(1000)
        for _ in range(3):
            torch.empty(500)
        return kept

    assert hedging_tails.peak_bytes(allocate) == 4 * 1500
