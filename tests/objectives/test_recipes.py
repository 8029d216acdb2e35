"""The manual's recipes, as they are printed, against their losses on the whole data."""

import re

import pytest
import torch
import torch.nn.functional as F
from processes import ROOT
from registry import BY_NAME, assert_same, shuffled
from whole_data import assert_converted

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
N = 80


@pytest.fixture(scope="module")
def recipes():
    page, namespace = (ROOT / "docs/recipes.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)), namespace)
    return namespace


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def dice():
    def plain(logits, mask):
        p, mask = (t.transpose(0, 1).flatten(1) for t in (logits.sigmoid(), mask))
        return 1 - (2 * (p * mask).sum(1) / (p.sum(1) + mask.sum(1))).mean()

    images = randn(N, 2, 4, 4) + randn(N, 1, 1, 1)
    data = images, (images + randn(N, 2, 4, 4) > 2).double()
    return plain, lambda x, images, mask: (x * images - 2, mask), randn(2, 1, 1), data


def balance():
    def plain(logits, present):
        logits = logits[present]
        load = logits.argmax(1).bincount(minlength=4).double() / len(logits)
        return 4 * load @ logits.softmax(1).mean(0)

    def forward(x, tokens, length):
        width = length.max()
        return tokens[:, :width] @ x, torch.arange(width) < length[:, None]

    length = torch.randint(1, 7, (N,))
    return plain, forward, randn(3, 4), (randn(N, 6, 3) + length[:, None, None] / 4, length)


def vicreg():
    def plain(a, b):
        covs = [z.T.cov(correction=0) for z in (a, b)]
        spread = sum((1 - (c.diag() + 1e-4).sqrt()).relu().mean() / 2 for c in covs)
        return 25 * (F.mse_loss(a, b) + spread) + sum(
            2 * c.triu(1).square().sum() / 4 for c in covs
        )

    views = randn(N, 3) + 2 + 0.2 * randn(2, N, 3)
    return plain, lambda x, a, b: (a @ x, b @ x), 0.3 * randn(3, 4), tuple(views)


def irm():
    def plain(logits, label, environment):
        scale, total = torch.ones((), dtype=logits.dtype, requires_grad=True), 0
        for own in (environment == 0, environment == 1):
            risk = F.binary_cross_entropy_with_logits(logits[own] * scale, label[own])
            total = total + risk + 10 * torch.autograd.grad(risk, scale, create_graph=True)[0] ** 2
        return total

    rows = randn(N, 3)
    data = rows, (rows[:, 0] + randn(N) > 0).double(), torch.randint(2, (N,))
    return plain, lambda x, rows, *rest: (rows @ x, *rest), randn(3), data


def breslow(score, time_bin, event):
    at_risk = (time_bin >= time_bin[:, None]).to(score.dtype)
    return (event * ((at_risk @ score.exp() / len(score)).log() - score)).mean()


def survival(size):
    """The hazard goes with the logarithm of the covariate, so the model is not exactly right.

    The draws are evenly spread, as the plain loss's bias would vary fourfold between random ones.
    """
    roots = torch.tensor([[2.0], [3.0], [5.0]]).double().sqrt()
    uniform = (roots * torch.arange(1, size + 1)).frac()
    rows = (1.5 * torch.special.ndtri(uniform[0])).exp()[:, None] / 2
    death, leaving = -uniform[1].log() * rows[:, 0], -2 * uniform[2].log()
    rank = torch.minimum(death, leaving).argsort().argsort()
    return rows, rank * 10 // size, (death < leaving).double()


def cox():
    return breslow, lambda x, rows, *rest: (rows @ x, *rest), -0.3 * randn(1).abs(), survival(N)


@pytest.mark.parametrize("case", [dice, balance, vicreg, irm, cox])
def test_a_recipe_is_its_loss_on_the_whole_data(recipes, case):
    plain, forward, x, data = case()
    assert_converted(recipes[case.__name__], plain, forward, x.requires_grad_(), data)


def coefficients(recipe, size, steps, batch_size, beta):
    """Cox's on the whole data, and where the recipe and the plain loss go from there."""
    rows, *rest = survival(size)
    best = torch.zeros(1).double().requires_grad_()
    for _ in range(100):
        best = best - 0.5 * torch.autograd.grad(breslow(rows @ best, *rest), best)[0]
    tracked, plain = (best.detach().clone().requires_grad_() for _ in range(2))
    objective = tc.Formula(recipe)
    runs = [
        (tracked, tc.SCGD([tracked], objective, 0.01, beta), objective),
        (plain, torch.optim.SGD([plain], 0.01), breslow),
    ]
    path = []
    for index in shuffled(size, steps, batch_size):
        for x, optimizer, loss in runs:
            optimizer.zero_grad()
            loss(rows[index] @ x, *(column[index] for column in rest)).backward()
            optimizer.step()
        path.append([tracked.item(), plain.item()])
    return best.item(), *torch.tensor(path[steps // 2 :]).mean(0).tolist()


def test_cox_keeps_the_whole_datas_coefficient_at_batch_four(recipes):
    best, tracked, plain = coefficients(recipes["cox"], 200, 1000, 4, beta=0.02)
    assert plain != pytest.approx(best, rel=0.1)
    assert tracked == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize("name", ["ASCPG", "Tracked-SGD-corrected"])
def test_a_formula_that_differentiates_runs_wherever_grad_is_off(recipes, name):
    """At a second point, in validation and in ``evaluate``, it equals its closed form."""

    def closed_form(E, logits, label, environment):
        losses = F.binary_cross_entropy_with_logits(logits, label, reduction="none")
        both = torch.stack([losses, (logits.sigmoid() - label) * logits], 1)
        risks, slopes = E.mean_by(both, environment, 2).T
        return (risks + 10 * slopes.square()).sum()

    def outcome(formula):
        x = start.clone().requires_grad_()
        objective = tc.Formula(lambda E, *batch: formula(E, *forward(x, *batch)))
        optimizer = BY_NAME[name]([x], objective)
        for batch in (batches := list(zip(*(t.split(20) for t in data), strict=True))):
            optimizer.zero_grad()
            objective(*batch).backward()
            optimizer.step()
        report = tc.minibatch_bias(objective, batches, [20], epochs=2)
        found = [x.detach(), torch.tensor([report.gradient_norm, report.rows[0].gradient_bias])]
        for off in (torch.no_grad, torch.inference_mode):
            with off():
                found += [objective(*(t.clone() for t in data)), objective.evaluate(batches)]
        assert not any(each.requires_grad for each in found)
        return [each.tolist() for each in found]

    _, forward, start, data = irm()
    found, expected = ([torch.tensor(t) for t in outcome(f)] for f in (recipes["irm"], closed_form))
    assert_same(found, expected, 1e-6)
