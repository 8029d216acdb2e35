"""Each warning comes once when it is due, and never for a correct formula."""

import random
import warnings

import pytest
import torch
import torch.nn.functional as F
from registry import BY_NAME, Run
from released import OBJECTIVES
from torch import nn

import torch_composition as tc

OUTSIDE = "other than through E|plain batch statistic"


def said(formula, size, evaluate=False, steps=3, autocast=False):
    """The warnings of a short run. ``formula`` takes ``E``, a model, inputs and labels."""
    layers = nn.Linear(3, 4), nn.BatchNorm1d(4) if size > 1 else nn.Identity(), nn.Dropout(0.3)
    model = nn.Sequential(*layers, nn.Linear(4, 1), nn.Flatten(0)).train(not evaluate)
    objective = tc.Formula(lambda E, x, y: formula(E, model, x, y))
    optimizer = tc.SCGD(model.parameters(), objective, 1e-3)
    x, y = torch.randn(steps, size, 3), (torch.arange(steps * size) % 3 == 1).float()
    batches = list(zip(x, y.view(steps, size), strict=True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        with torch.autocast("cpu", enabled=autocast):
            if evaluate:
                objective.evaluate(batches)
            for batch in batches * (not evaluate):
                optimizer.zero_grad()
                objective(*batch).backward()
                optimizer.step()
    return [str(each.message) for each in caught]


def gaps(h):
    return (h[:, None] - h).square()


def apart(h):
    return ~torch.eye(len(h), dtype=torch.bool)


def physics(E, f, x, y):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(f(x).sum(), x, create_graph=True)
    return E.mean(slope.square().sum(1)).sqrt()


OWN = random.Random(0)
CORRECT = {
    "weight decay": lambda E, f, x, y: E.var(f(x)) + sum(p.square().sum() for p in f.parameters()),
    "an added mean": lambda E, f, x, y: E.var(f(x)) + E.batch_mean((f(x) - y) ** 2),
    "random views": lambda E, f, x, y: E.corr(*(f(x + torch.randn_like(x)) for _ in range(2))),
    "a random direction": lambda E, f, x, y: E.mean(f(x)[:, None] * x) @ torch.randn(3),
    "functional dropout": lambda E, f, x, y: E.std(f(F.dropout(x, 0.2))),
    "a stream of its own": lambda E, f, x, y: E.mean(f(x * OWN.choice([1, -1]))) ** 2,
    "shuffled pairs": lambda E, f, x, y: E.logmeanexp(f(x) * y[torch.randperm(len(y))]),
    "rolled pairs": lambda E, f, x, y: E.logmeanexp(f(x) * y.roll(1)),
    "flipped pairs": lambda E, f, x, y: E.mean((f(x) - f(x).flip(0)) ** 2),
    "neighbours": lambda E, f, x, y: E.mean(f(x).diff() ** 2),
    "halves": lambda E, f, x, y: E.mean((f(x)[: len(x) // 2] - f(x)[-(len(x) // 2) :]) ** 2),
    "all pairs": lambda E, f, x, y: E.mean(gaps(f(x)).sum(1) / (len(x) - 1)) ** 2,
    "pairs by a mask": lambda E, f, x, y: E.mean((-gaps(f(x))).exp(), apart(x), dim=None).log(),
    "pairs picked out": lambda E, f, x, y: E.logmeanexp(-gaps(f(x))[apart(x)]),
    "unlike pairs": lambda E, f, x, y: E.mean(gaps(f(x)), y[:, None] > y, dim=None) ** 2,
    "dropped rows": lambda E, f, x, y: E.mean(f(x)[y > 0]) ** 2,
    "dropped tokens": lambda E, f, x, y: E.mean((f(x)[:, None] * x)[x > 0]) ** 2,
    "each sample's own mean": lambda E, f, x, y: E.var(f(x) * (x - x.mean(1, True)).std(1)),
    "a tail": lambda E, f, x, y: E.mean(h := f(x), h > E.quantile(h, 0.7)),
    "by key": lambda E, f, x, y: E.batch_mean(E.mean_given(f(x), y.long(), 2) ** 2),
    "by group": lambda E, f, x, y: (E.mean_by(h := f(x), y.long(), 5) - E.mean(h)).square().mean(),
    "risk sets": lambda E, f, x, y: E.logmeanexp(f(x).masked_fill(y > 0, -torch.inf)),
    "a derivative in the inputs": physics,
}
WRONG = {
    "a mean left": lambda E, f, x, y: E.mean(f(x)) * f(x).mean(),
    "an added mean": lambda E, f, x, y: E.var(f(x)) + F.mse_loss(f(x), y),
    "no E": lambda E, f, x, y: f(x).mean() ** 2,
    "a correlation left": lambda E, f, x, y: (
        E.mean(h := f(x)) + torch.stack([h, y]).corrcoef()[0, 1]
    ),
    "the batch's size": lambda E, f, x, y: len(x) * E.mean(f(x)),
    "centred labels": lambda E, f, x, y: E.mean(f(x) ** 2) / E.mean((y - y.mean()) ** 2),
    "a z-score": lambda E, f, x, y: E.mean(((h := f(x)) - h.mean()) / h.std() * y),
    "a softmax over the batch": lambda E, f, x, y: E.mean(f(x).softmax(0) * f(x)),
    "negatives from the batch": lambda E, f, x, y: E.mean((-gaps(f(x))).logsumexp(1)),
    "the batch's median": lambda E, f, x, y: E.mean(h := f(x), h > h.quantile(0.5)),
    "normalised weights": lambda E, f, x, y: E.mean(f(x) + y, (1 + 9 * y) / (1 + 9 * y).sum()),
}


@pytest.mark.parametrize("name", CORRECT)
def test_a_correct_formula_gets_no_warning(name):
    for size in (2, 3, 8, 200):
        assert not said(CORRECT[name], size, steps=1), size
        assert not said(CORRECT[name], size, steps=1, autocast=True), size
    # One that draws its own numbers outside E has no single exact value.
    assert name == "a random direction" or not said(CORRECT[name], 8, evaluate=True)


@pytest.mark.parametrize("name", [name for name in OBJECTIVES if name != "FiniteSumObjective"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_built_in_gets_no_warning(name):
    assert Run(BY_NAME["SCGD-auto"], OBJECTIVES[name]).train(2).optimizer.estimate is not None


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize("size", [2, 5, 64])
def test_a_plain_batch_statistic_gets_one_warning_with_the_remedy(name, size):
    for evaluate in (False, True):
        (message,) = said(WRONG[name], size, evaluate)
        assert "E.batch_mean" in message


def test_batches_of_one_row_are_joined_to_find_it():
    (message,) = said(WRONG["a mean left"], 1, steps=130)
    assert "other than through E" in message
    (message,) = said(lambda E, f, x, y: E.mean((f(x) - f(x).mean()) ** 2), 1, evaluate=True)
    assert "plain batch statistic" in message


@pytest.mark.filterwarnings("error")
def test_an_argument_need_not_be_a_batch():
    w, x = nn.Parameter(torch.randn(3)), torch.randn(3, 3)
    for formula, arguments in [
        (lambda E, x, w: E.var(x @ w) + w.square().sum(), (x, w)),
        (lambda E, w, x: E.var(x @ w) + w.square().sum(), (2 * w, torch.randn(5, 3))),
        (lambda E, views: E.mean((views[0] - views[1]) @ w) ** 2, (torch.randn(2, 5, 3),)),
        (lambda E, w: E.var(torch.randn(5, 3) @ w) + w.square().sum(), (2 * w,)),
        (lambda E, views: E.mean(views[1] @ w) ** 2, (torch.randn(2, 5, 3),)),
    ]:
        tc.SCGD([w], objective := tc.Formula(formula), 0.1)
        objective(*arguments)
    tc.SCGD([w], objective := tc.Formula(lambda E, x, v: E.mean(x @ v) * x.mean()), 0.1)
    with pytest.warns(UserWarning, match=OUTSIDE):
        objective(torch.randn(5, 3), 2 * w)


def test_a_derivative_of_a_tracked_value_gets_one_warning():
    def penalty(E, f, x, y):
        scale = torch.ones((), requires_grad=True)
        risk = E.mean((f(x) * scale - y) ** 2)
        return torch.autograd.grad(risk, scale, create_graph=True)[0] ** 2

    (message,) = said(penalty, 4, steps=70)
    assert "Differentiate each sample's value first" in message
    (message,) = said(penalty, 4, evaluate=True)
    assert "depend on how the data is cut" in message


@pytest.mark.parametrize("loop", ["one pass", "a pass each", "one is dropped", "one is in eval"])
def test_two_calls_get_one_warning_only_if_they_share_a_backward_pass(loop, recwarn):
    x, objective = torch.ones((), requires_grad=True), tc.Formula(lambda E, v: E.mean(v) ** 2)
    optimizer = tc.SCGD([x], objective, 0.01)
    for first, second in torch.randn(3, 2, 4):
        optimizer.zero_grad()
        other = objective.train(loop != "one is in eval")(x * first)
        loss = objective.train()(x * second)
        if loop == "a pass each":
            other.backward()
        (loss + other if loop in ("one pass", "one is in eval") else loss).backward()
        optimizer.step()
    found = ["a Formula of its own" in str(each.message) for each in recwarn]
    assert found == [True] * (loop == "one pass")
