"""RiskTrainer on objectives other than a scalar risk."""

import copy

import pytest
import torch
from tiny_models import LR, assert_same, cut, make
from torch.utils.data import default_collate

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error:::torch_composition")

X = torch.randn(30, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
ROWS = [
    {"input": x, "labels": (x[0] > 0).double(), "group": int(x[1] > 0.8), "index": i}
    for i, x in enumerate(X)
]
NAMES = {"label_names": ["labels", "group", "index"], "per_device_eval_batch_size": 7}


def errors(p, labels):
    return (p - labels).square()


def partial_auc(p, labels, group):
    hinges = (1 - p[labels == 1, None] + p[labels == 0]).relu().square()
    return hinges.exp().mean(1).log().mean()


# The objective, what it is called on, and its value on the whole data in plain torch.
OBJECTIVES = {
    "Formula of a tensor": (
        tc.Formula(lambda E, v: 1 - 2 * E.mean(v[:, 0]) / E.mean(v[:, 1])),
        lambda p, labels, group: torch.stack([p * labels, p + labels], 1),
        lambda p, labels, group: 1 - 2 * (p * labels).sum() / (p + labels).sum(),
    ),
    "Formula of a tuple": (
        tc.Formula(lambda E, p, group: E.mean_by(p, group, 2).diff().square().sum()),
        lambda p, labels, group: (p, group),
        lambda p, labels, group: (p[group == 0].mean() - p[group == 1].mean()).square(),
    ),
    "inner and outer": (
        tc.CompositionalObjective(errors, torch.sqrt),
        lambda p, labels, group: (p, labels),
        lambda p, labels, group: errors(p, labels).mean().sqrt(),
    ),
    "WorstGroup": (
        tc.WorstGroup(num_groups=2, temperature=0),
        lambda p, labels, group: tc.Sample(errors(p, labels), keys=group),
        lambda p, labels, group: max(errors(p, labels)[group == k].mean() for k in (0, 1)),
    ),
    "PartialAUC": (
        tc.PartialAUC(num_samples=len(ROWS)),
        lambda p, labels, group: (p, labels),
        partial_auc,
    ),
}


def apply(function, model, rows):
    batch = default_collate(rows)
    return function(model(batch["input"])[:, 0].sigmoid(), batch["labels"], batch["group"])


@pytest.mark.parametrize("name", OBJECTIVES)
def test_it_trains_as_a_loop_by_hand_and_is_evaluated_exactly(name, tmp_path):
    objective, values, exact = copy.deepcopy(OBJECTIVES[name])
    model = torch.nn.Linear(3, 1).double()
    twin = copy.deepcopy(model)
    optimizer = tc.Tracked(torch.optim.SGD(twin.parameters(), LR), objective)
    for step in cut(ROWS, 12) * 2:
        optimizer.zero_grad()
        for rows in cut(step, 4):
            given = apply(values, twin, rows)
            given = given if isinstance(given, tuple) else (given,)
            loss = objective(*given, index=[row["index"] for row in rows])
            (loss * len(rows) / len(step)).backward()
        optimizer.step()

    def sample_losses(outputs, labels, group, index):
        return values(outputs[:, 0].sigmoid(), labels, group)

    before = apply(exact, model, ROWS)
    trainer = make(tmp_path, model, objective, ROWS, settings=NAMES, sample_losses=sample_losses)
    trainer.train()
    assert_same(model, twin)
    after = apply(exact, model, ROWS).item()
    assert trainer.evaluate(ROWS)["eval_loss"] == pytest.approx(after, rel=1e-10)
    assert after < before


def test_a_second_point_is_refused_as_it_would_not_rerun_the_model(tmp_path):
    model, formula = torch.nn.Linear(3, 1).double(), tc.Formula(lambda E, v: E.mean(v).square())
    optimizer = tc.Tracked(torch.optim.SGD(model.parameters(), LR), formula, estimator="corrected")
    options = {"sample_losses": lambda outputs, **_: outputs, "optimizers": (optimizer, None)}
    with pytest.raises(ValueError, match="second point"):
        make(tmp_path, model, formula, ROWS, settings=NAMES, **options).train()


def test_parameters_of_the_objective_that_no_optimizer_holds_get_a_warning(tmp_path):
    objective = tc.CompositionalObjective(torch.nn.Linear(1, 1), torch.square)
    trainer = make(tmp_path, torch.nn.Linear(3, 1), objective, ROWS, settings=NAMES)
    with pytest.warns(match="won't be trained"):
        trainer.create_optimizer()


def test_a_last_batch_that_has_no_value_by_itself_does_not_stop_the_evaluation(tmp_path):
    volume = tc.Formula(lambda E, z: torch.linalg.cholesky(E.cov(z)).diagonal().log().sum())
    model, options = torch.nn.Linear(3, 2).double(), {"sample_losses": lambda z, **_: z}
    trainer = make(tmp_path, model, volume, ROWS, settings=NAMES, **options)
    expected = torch.cov(model(X[:29]).T, correction=0).logdet() / 2
    assert trainer.evaluate(ROWS[:29])["eval_loss"] == pytest.approx(expected.item())
