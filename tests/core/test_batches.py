"""Batches and labels as people have them."""

import pytest
import torch
from registry import BY_NAME, Run, assert_same, batch_index, make_data, methods

import torch_composition as tc

SCORES, LABEL = torch.tensor([0.9, 0.2, 0.6, 0.4, 0.1]), torch.tensor([1, 0, 0, 1, 0])
PAIRS = (1 - SCORES[LABEL == 1, None] + SCORES[LABEL == 0]).square()


@pytest.mark.parametrize(
    ("label", "options"),
    [
        (LABEL.bool(), {}),
        (LABEL.to(torch.uint8)[:, None], {}),
        (2 * LABEL - 1, {}),
        (0.9 * LABEL + 0.05, {}),
        (LABEL + 1, {"positive_label": 2}),
    ],
)
@pytest.mark.parametrize("unlabelled", [None, -100, torch.nan])
def test_the_labels_of_the_partial_auc(label, options, unlabelled):
    scores = SCORES
    if unlabelled is not None:
        scores = torch.cat([SCORES, torch.tensor([5.0])])
        label = torch.cat([label.flatten(), torch.tensor([unlabelled])])
    scores, expected = scores.clone().requires_grad_(), PAIRS.exp().mean(1).log().mean()
    objective = tc.PartialAUC(num_samples=6, **options)
    tc.SCGD([scores], objective, 0.1)
    value = objective(scores, label, index=torch.arange(len(scores)))
    value.backward()
    assert_same([value.detach(), objective.evaluate([(scores, label)])], [expected] * 2, 1e-6)
    assert not scores.grad[5:].any()


@pytest.mark.parametrize("num_groups", [2, 3])
@pytest.mark.parametrize(
    "group", [LABEL.bool(), LABEL[:, None], LABEL.bool()[:, None], LABEL.int()]
)
def test_groups_may_be_bool_or_a_column(group, num_groups):
    risk = tc.WorstGroup(num_groups=num_groups, temperature=0.0)
    batches = zip(SCORES.split(2), group.split(2), strict=True)
    assert_same(
        [risk.evaluate(batches), risk.eval()(SCORES, group)], [torch.tensor(0.65)] * 2, 1e-6
    )


@methods()
@pytest.mark.filterwarnings("error")
def test_a_last_batch_of_one_that_the_loss_squeezes(method):
    def last_step(risk):
        run = Run(method, risk).train(2)
        run.optimizer.zero_grad()
        run.forward(batch_index(2, size=1)).backward()
        run.optimizer.step()
        return run.outcome()

    squeezed = last_step(lambda losses: tc.MeanStd(lambda *batch: losses(*batch).squeeze()))
    assert_same(squeezed, last_step(tc.MeanStd))
    assert not torch.equal(squeezed[0][0], Run(method, tc.MeanStd).train(2).outcome()[0][0])


MASKING = [m for m in BY_NAME.values() if m.name not in ("CSAGA", "SCGD-perturbed")]


@pytest.mark.parametrize("method", MASKING, ids=lambda method: method.name)
@pytest.mark.parametrize("risk", [tc.MeanStd, tc.EntropicRisk, tc.CVaR])
@pytest.mark.parametrize("when", [0, 2])
@pytest.mark.filterwarnings("error")
def test_a_mask_may_leave_one_loss_or_none(method, risk, when):
    run = Run(method, lambda losses: risk(lambda x, t: losses(x, t)[t != -100]), lr=1e-3).train(
        when
    )
    x, target = (column[:6] for column in run.data)
    for kept in (0, 1):
        before = run.outcome()[1]
        run.optimizer.zero_grad()
        run.risk(x, target.masked_fill(torch.arange(6) >= kept, -100)).backward()
        assert any(p.grad.any() for p in run.model.parameters()) == bool(kept) or risk is tc.CVaR
        run.optimizer.step()
        if when and not kept:
            assert_same(run.optimizer.estimate, before, 1e-12)
    run.train(when, 5)
    found = run.risk.evaluate([(x, target * 0 - 100), run.data])
    assert_same(found, risk().evaluate([run.losses(*run.data)]), 1e-12)


def test_an_empty_first_batch_leaves_no_trace_in_later_estimates():
    for risk in (tc.MeanStd, tc.EntropicRisk, tc.CVaR):
        x, objective = torch.zeros((), requires_grad=True), risk()
        optimizer = tc.SCGD([x], objective, 0.0, 0.1)
        for losses in (SCORES[:0], SCORES + 5):
            optimizer.zero_grad()
            objective(losses + x).backward()
            optimizer.step()
        assert_same(optimizer.estimate, objective.inner_mean([SCORES + 5]), 1e-9)


@pytest.mark.parametrize("takes", ["keywords", "the dict", "the dict, named as a key"])
def test_dict_batches(takes):
    x, target = make_data()
    w = torch.ones(3, dtype=torch.float64, requires_grad=True)
    risk = tc.MeanStd(
        {
            "keywords": lambda x, target: x @ w - target,
            "the dict": lambda batch: batch["x"] @ w - batch["target"],
            "the dict, named as a key": lambda x, target=None: x["x"] @ w - x["target"],
        }[takes]
    )
    rows = [{"x": a, "target": b} for a, b in zip(x, target, strict=True)]
    loader, tuples = torch.utils.data.DataLoader(rows, 10), tc.MeanStd(lambda x, t: x @ w - t)
    assert_same(risk.evaluate(loader), tuples.evaluate([(x, target)]), 1e-12)
    found, expected = (
        tc.minibatch_bias(*given, [4], epochs=2).rows[0].gradient_bias
        for given in ((risk, loader), (tuples, [(x, target)]))
    )
    assert found == pytest.approx(expected)
    tc.VRSCPG([w], risk, 0.1, loader).initialize()


def test_a_dict_that_fits_neither_way_names_both_errors():
    with pytest.raises(TypeError, match=r"neither whole .* nor as keywords"):
        tc.MeanStd(lambda x, target: x - target).evaluate([{"inputs": SCORES}])
