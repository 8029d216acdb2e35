"""Bad input gets an error that names it, and loses nothing."""

import pytest
import torch
from registry import BY_NAME, METHODS, RISKS, Run, assert_same, batch_index, methods, undisturbed
from torch import nn

import torch_composition as tc

ERRORS = (ValueError, TypeError, IndexError)


@pytest.mark.parametrize(
    ("method", "options"),
    [pytest.param(m, bad, id=f"{m.name}-{next(iter(bad))}") for m in METHODS for bad in m.bad],
)
def test_bad_settings_leave_the_objective_with_its_optimizer(method, options):
    run = Run(method).train(2)
    with pytest.raises(ERRORS, match=next(iter(options))):
        method(run.model.parameters(), run.risk, run.data, **options)
    assert_same(run.train(2, 4).everything(), undisturbed(method.name, 4).everything)


class Breakable(tc.CompositionalObjective):
    def __init__(self, loss_fn):
        super().__init__()
        self.loss_fn, self.after_inner, self.after_outer = loss_fn, torch.clone, torch.clone

    def inner(self, *batch):
        return self.after_inner(self.loss_fn(*batch))

    def outer(self, y):
        return self.after_outer(y.square().sum())


@methods()
@pytest.mark.parametrize(
    ("where", "change", "message"),
    [
        ("after_inner", torch.mean, "reduction='none'"),
        ("after_inner", lambda h: h[:0], "batch is empty"),
        ("after_inner", lambda h: torch.stack([h, h], 1), "changed its shape"),
        ("after_inner", lambda h: (h, h), "torch.stack"),
        ("after_inner", lambda h: h > 1, "real numbers"),
        ("after_inner", lambda h: tc.Sample(h, keys=h.long()), "num_keys"),
        ("after_outer", lambda v: v.expand(2), "must return a scalar"),
        ("after_outer", lambda v: v.item(), "must return a tensor"),
    ],
)
def test_bad_functions(method, where, change, message):
    run = Run(method, Breakable).train(2)
    setattr(run.risk, where, change)
    with pytest.raises(ERRORS, match=message):
        run.forward(batch_index(2))
    setattr(run.risk, where, torch.clone)
    assert_same(run.train(2, 4).everything(), Run(method, Breakable).train(4).everything())


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (None, "index is missing"),
        (torch.tensor([0, 48]), r"index must lie in \[0, 48\)"),
        (torch.tensor([-1, 0]), "index must lie in"),
        (torch.tensor([0, 1, 2]), "index must have shape"),
        (torch.tensor([0.0, 1.0]), "index must hold integers"),
    ],
)
def test_a_bad_index(index, message):
    run = Run(BY_NAME["CSAGA"]).train(2)
    before = run.everything()
    with pytest.raises(ERRORS, match=message):
        run.risk(run.data[0][:2], run.data[1][:2], index=index)
    assert_same(run.everything(), before)
    objective = tc.PartialAUC(num_samples=48)
    tc.SCGD(run.model.parameters(), objective, 0.1)
    with pytest.raises(ERRORS, match=message):
        objective(run.data[1][:2], torch.tensor([0, 1]), index=index)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, t: [(x[:40], t[:40])], "hold 40 samples"),
        (lambda x, t: [(x, t), (x, t)], "num_samples=48"),
        (lambda x, t: [(x, t / 0)], "NaN or infinite"),
        (lambda x, t: [], "batches is empty"),
    ],
)
def test_a_bad_initialize_keeps_the_table(spoil, message):
    run = Run(BY_NAME["CSAGA"]).train(2)
    before = run.everything()
    with pytest.raises(ERRORS, match=message):
        run.optimizer.initialize(spoil(*run.data))
    assert_same(run.everything(), before)


def test_a_table_too_large_is_refused_before_it_is_allocated():
    x = torch.zeros(1000, requires_grad=True)
    with pytest.raises(ValueError, match=r"4,024,000,000,000 bytes.*VRSCPG"):
        tc.CSAGA([x], tc.MeanVariance(), 0.1, num_samples=10**9)
    objective = tc.CompositionalObjective(lambda rows: rows * x, torch.sum)
    tc.CSAGA([x], objective, 0.1, num_samples=10**5)
    with pytest.raises(ValueError, match="max_table_bytes"):
        objective(torch.ones(1, 1000), index=[0])


@pytest.mark.filterwarnings("ignore:CSAGA can't run inner")
def test_samples_that_interact_get_exact_gradients():
    x, data = torch.tensor([1.0, 2.0], requires_grad=True), torch.randn(6, 2)
    risk = tc.MeanVariance(lambda rows: (rows @ x).softmax(0))
    optimizer = tc.CSAGA([x], risk, 0.0, num_samples=6)
    with pytest.warns(UserWarning, match="quadratic"):
        optimizer.initialize([data])
    expected = torch.func.jacrev(lambda x: (data @ x).softmax(0))(x.detach())
    assert_same(
        optimizer._estimators[0].state["tables"]["samples"]["rows"]["gradients"], expected, 1e-6
    )


NEEDS = {trait: risk for risk, trait in RISKS.values() if trait not in (None, "parts")}
NEEDS["log"] = lambda h: tc.CompositionalObjective(
    lambda *batch: tc.Sample(h(*batch), log=True), torch.clone
)
NEEDS["criterion"] = lambda _: tc.MeanVariance()


@pytest.mark.parametrize(
    ("method", "trait"),
    [pytest.param(m, t, id=f"{m.name}-{t}") for m in METHODS for t in NEEDS if t not in m.traits],
)
def test_what_has_no_sound_meaning_is_refused_with_a_remedy(method, trait):
    with pytest.raises(ValueError, match=r"can't take .*\. .*SCGD"):
        Run(method, NEEDS[trait]).train(1)


@methods(lacking="criterion")
def test_a_second_point_refuses_the_models_output(method):
    run = Run(method, lambda _: tc.MeanVariance(nn.MSELoss(reduction="none")))
    with pytest.raises(ValueError, match="loss_fn="):
        run.risk(run.model(run.data[0])[:, 0], run.data[1])


@methods("parts")
def test_batches_that_are_always_too_small_to_split_are_warned_of(method):
    run = Run(method).train(2)
    with pytest.warns(UserWarning, match="batch size of 2 or more"):
        for step in range(3):
            run.forward(batch_index(step, size=1))


@methods("parts")
def test_the_average_is_for_reading(method):
    run = Run(method).train(3)
    with run.optimizer.averaged(), pytest.raises(RuntimeError, match="averaged"):
        run.optimizer.step()
    assert_same(run.train(3, 5).everything(), undisturbed(method.name, 5).everything)


@methods("beta")
def test_groups_must_share_beta(method):
    run, extra = Run(method), [torch.zeros(1, requires_grad=True)]
    with pytest.raises(ValueError, match="same beta"):
        run.optimizer.add_param_group({"params": extra, "beta": 0.123})
    assert len(run.optimizer.param_groups) == 1
    run.optimizer.param_groups[0]["beta"] = 2.0
    with pytest.raises(ValueError, match=r"beta must be in \(0, 1\]"):
        run.train(1)


@methods()
def test_a_replaced_optimizer_says_so(method):
    run = Run(method)
    method(run.model.parameters(), run.risk, run.data)
    with pytest.raises(RuntimeError, match="another optimizer"):
        run.train(1)


X = [torch.zeros(2, requires_grad=True)]
SGD = torch.optim.SGD


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tc.SCGD(X, nn.MSELoss(), 0.1), "objective must be"),
        (lambda: tc.SCGD(X, [tc.CVaR()] * 2, 0.1), "twice"),
        (lambda: tc.SCGD(X, tc.CVaR(), 0.1, prox=tc.prox.Simplex), "instance"),
        (lambda: tc.SCGD(X, tc.CVaR(), 0.1, prox=lambda x, step: None), "prox must return"),
        (lambda: tc.Tracked(SGD, tc.CVaR()), "optimizer must be"),
        (lambda: tc.Tracked(torch.optim.LBFGS(X), tc.CVaR()), "L-BFGS"),
        (lambda: tc.Tracked(tc.SCGD(X, tc.CVaR(), 0.1), tc.CVaR()), "already tracks"),
        (lambda: tc.Tracked(SGD([{"params": X, "prox": tc.prox.L1(1)}]), tc.CVaR()), "prox"),
        (lambda: tc.CompositionalObjective(torch.sin), "outer is missing"),
        (lambda: tc.NestedObjective(outer=torch.sum), "stages is empty"),
        (lambda: tc.NestedObjective(tc.layers.Max(), outer=torch.sum), "must follow a stage"),
        (lambda: tc.MeanVariance(0.5), "loss_fn must be callable"),
        (lambda: tc.MeanStd(risk_aversion=-1), "risk_aversion"),
        (lambda: tc.EntropicRisk(temperature=0), "temperature"),
        (lambda: tc.MeanSemideviation(order=0.5), "order"),
        (lambda: tc.CVaR(tail_fraction=5), "tail_fraction"),
        (lambda: tc.BellmanResidual(torch.sin, 1.1, 3), "discount"),
        (lambda: tc.CVaR().evaluate([torch.ones(3, 3)]), "one number for each sample"),
        (lambda: tc.CVaR(lambda x: x.mean(0)).evaluate([torch.ones(3, 1)]), "been averaged"),
        (lambda: tc.CVaR().evaluate(torch.ones(3, 3)), "iterable of batches"),
        (lambda: tc.CVaR().evaluate([(X[0], X[0])]), "loss_fn=None"),
        (lambda: tc.WorstGroup(num_groups=2).evaluate(X), "group is missing"),
        (lambda: tc.WorstGroup(num_groups=2).evaluate([(X[0], [0, 2])]), "num_groups=2"),
        (lambda: tc.PartialAUC(num_samples=2).evaluate([(X[0], X[0])]), "only one class"),
        (lambda: tc.BellmanResidual(torch.sin, 0.9, 3).evaluate([X * 3]), "key is missing"),
        (lambda: tc.IndexedDataset(iter([])), "dataset must"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ERRORS, match=message):
        make()
