"""The Fashion-MNIST benchmark: its baselines, its search and its report."""

import json
import math
from pathlib import Path

import imbalance
import pytest
import torch
import yaml
from fashion.data import ImbalancedImages, sampler
from fashion.methods import GroupDRO
from fashion.model import SmallCNN
from imbalance_trials.runs import METHODS, VARIANTS, build
from imbalance_trials.tuning import ranked_trials
from test_deep_examples import CONFIGS, fake_files, write


@pytest.fixture(scope="module")
def digits():
    return ImbalancedImages(dataset="digits")


def test_group_dro_takes_an_exponentiated_step_on_the_class_losses():
    losses, labels = torch.rand(200), torch.arange(200) % 10
    loss = GroupDRO(lambda losses, labels: losses, step_size=0.7)
    means = losses.view(20, 10).mean(0)
    for steps in (1, 2):
        expected = (0.7 * steps * means).softmax(0) @ means
        torch.testing.assert_close(loss(losses, labels, labels), expected)
    torch.testing.assert_close(loss.eval()(losses, labels, labels), expected)


def test_group_dro_gives_a_rare_class_its_whole_loss_on_average():
    labels = torch.arange(10).repeat_interleave(torch.tensor([1, 20] * 5))
    loss = GroupDRO(lambda losses, labels: losses).eval()
    loss.weigh_classes(labels)
    batches = labels[torch.randint(len(labels), (2000, 32))]
    # Only the rare classes have a loss. Three standard errors of this mean are 0.025.
    found = torch.stack([loss(1.0 - batch % 2, batch, batch) for batch in batches]).mean()
    assert found.item() == pytest.approx(0.5, abs=0.025)


def test_balanced_batches_draw_every_class_alike():
    labels = torch.arange(10).repeat_interleave(torch.tensor([100, 2000] * 5))
    counts = labels[list(sampler(labels, balanced=True))].bincount()
    assert counts.tolist() == pytest.approx([1050] * 10, abs=4 * 31)


def test_the_search_walks_far_from_its_start_within_its_budget():
    def loss(settings):
        return abs(math.log(settings["lr"] / 0.064)) + abs(math.log(settings["temperature"] / 0.9))

    trials = ranked_trials(loss, {"temperature": 0.1}, 16)
    assert len(trials) == 16 and trials[0][1] == pytest.approx(0, abs=1e-9)


def test_the_search_picks_by_validation_alone(digits, monkeypatch):
    monkeypatch.setattr(imbalance, "train", lambda method, settings, *_: (settings, 0.0))

    def score(settings, split):
        assert split is digits.splits.validation
        return {"worst_class_loss": abs(math.log(settings["lr"] / 0.008))}

    monkeypatch.setattr(imbalance, "score", score)
    assert imbalance.tune("tracked risk", digits, epochs=1, count=8)[0]["settings"]["lr"] == 0.008


def test_the_benchmark_reports_the_runs_that_it_saves(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = write(tmp_path / "files", fake_files())
    imbalance.main([f"--folder={folder}", "--epochs=1", "--trials=1"])
    printed = capsys.readouterr().out
    saved = json.loads(Path("results/imbalance.json").read_text())
    assert [*saved["methods"], *saved["variants"]] == [*METHODS, *VARIANTS]
    for method, runs in saved["methods"].items():
        values = [run["train_objective"] for run in runs]
        assert len(set(values)) == 5
        (row,) = (line for line in printed.splitlines() if line.startswith(f"| {method} |"))
        assert float(row.split("|")[4].split()[0]) == pytest.approx(sum(values) / 5, abs=1e-3)


def test_the_two_risks_differ_only_once_there_is_a_past(digits):
    images, labels = digits.splits.train

    def gradients(method):
        torch.manual_seed(0)
        network, frozen = SmallCNN(), {"lr": 0.0, "weight_decay": 0.0, "temperature": 0.5}
        risk, optimizer = build(method, frozen, network, labels)
        for rows in (slice(0, 32), slice(32, 64)):
            optimizer.zero_grad()
            risk(images[rows], labels[rows], labels[rows]).backward()
            optimizer.step()
            yield network[-1].bias.grad.clone()

    pair = METHODS["minibatch risk"], METHODS["tracked risk"]._replace(beta=0.1)
    first, second = zip(*map(gradients, pair), strict=True)
    torch.testing.assert_close(*first)
    assert not torch.allclose(*second, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "method"),
    {
        "mean": "mean loss",
        "reweighted": "class reweighting",
        "minibatch": "minibatch risk",
        "group_dro": "group DRO",
        "tracked": "tracked risk",
    }.items(),
)
def test_the_configs_hold_the_published_settings(name, method):
    model = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())["model"]
    stepper = model["optimizer"]["init_args"].get("optimizer", model["optimizer"])
    found = model["objective"]["init_args"] | stepper["init_args"]
    assert found.items() >= imbalance.PUBLISHED[method].items()
