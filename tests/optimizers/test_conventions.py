"""The habits of torch.optim, and the rule that a sample travels like a gradient."""

import copy
import pickle
import warnings

import pytest
import torch
from registry import (
    BY_NAME,
    METHODS,
    SAMPLES,
    Run,
    assert_same,
    batch_index,
    make_data,
    mean_variance,
    methods,
    mlp,
    tracked,
)
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_composition as tc


def test_the_registry_holds_every_optimizer():
    exported = {getattr(tc, name) for name in tc.__all__}
    classes = {c for c in exported if isinstance(c, type) and issubclass(c, torch.optim.Optimizer)}
    assert {type(Run(method).optimizer) for method in METHODS} == classes


@methods()
@pytest.mark.filterwarnings("error")
def test_training_lowers_the_objective(method):
    run = Run(method)
    start = run.risk.evaluate([run.data])
    assert run.train(150).risk.evaluate([run.data]) < 0.9 * start


@methods()
def test_a_closure_gives_the_same_path(method):
    run = Run(method)
    for step in range(4):

        def closure(step=step):
            # Lightning's order: zero_grad comes between forward and backward.
            loss = run.forward(batch_index(step))
            run.optimizer.zero_grad()
            loss.backward()
            return loss

        with torch.no_grad():
            assert run.optimizer.step(closure).ndim == 0
    assert_same(run.everything(), Run(method).train(4).everything())


@methods()
def test_only_a_backward_that_is_stepped_leaves_a_trace(method):
    run = Run(method).train(2)
    before = run.everything()
    run.forward(batch_index(50))
    run.forward(batch_index(51)).backward()
    assert_same(run.everything(), before)
    assert_same(run.train(2, 5).everything(), Run(method).train(5).everything())


@methods()
def test_validation_changes_nothing_and_needs_no_index(method):
    run = Run(method).train(2)
    expected = run.risk.evaluate([run.data])
    for context in (torch.no_grad, torch.inference_mode):
        with context():
            assert_same(run.risk(*run.data), expected, 1e-12)
            assert_same(run.risk.evaluate([run.data]), expected, 1e-12)
    run.risk.eval()(*run.data).backward()
    assert not run.optimizer._estimators[0].ledger.records
    run.risk.train()
    assert_same(run.train(2, 4).everything(), Run(method).train(4).everything())


@methods()
def test_a_step_with_nothing_recorded_uses_the_gradients_and_leaves_y(method):
    run = Run(method).train(2)
    before, estimate = run.outcome()
    run.optimizer.zero_grad()
    run.losses(*run.data).mean().backward()
    run.optimizer.step()
    assert_same(run.optimizer.estimate, estimate)
    assert not any(map(torch.equal, run.outcome()[0], before))


def test_z_makes_up_for_a_step_with_nothing_recorded():
    """For a linear g, the extrapolated y has no error at all."""
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    objective = tc.CompositionalObjective(lambda rows: rows * x, lambda y: y.square().sum())
    optimizer = tc.ASCGD([x], objective, 0.1, beta=0.2)
    for step in range(6):
        optimizer.zero_grad()
        here = x.detach().clone()
        (x.sum() if step == 3 else objective(torch.ones(2, 2))).backward()
        optimizer.step()
    assert_same(optimizer.estimate, here, 1e-12)


@methods()
def test_the_value_is_the_objective_at_the_estimate(method):
    """Under "auto", only while there is no memory: test_defaults.py has the rest."""
    run = Run(method).train(3)
    run.optimizer.zero_grad()
    value = run.forward(batch_index(3))
    value.backward()
    run.optimizer.step()
    assert_same(value.detach(), run.risk.outer(run.optimizer.estimate), 1e-12)


@methods("log")
@pytest.mark.parametrize("risk", [tc.MeanVariance, tc.EntropicRisk])
def test_a_subclass_may_change_outer_or_keep_the_closed_form_of_release_0_2(method, risk):
    class Inherited(risk):
        def closed_form(self, y, values):
            raise AssertionError("Autograd gives the same, so it is never called.")

    class Doubled(risk):
        def outer(self, y):
            return 2 * super().outer(y)

    assert_same(
        Run(method, risk).train(5).outcome(), Run(method, Inherited).train(5).outcome(), 1e-11
    )
    values = [Run(method, each).forward(batch_index(0)) for each in (risk, Doubled)]
    assert_same(2 * values[0], values[1], 1e-12)


@methods()
def test_zero_grad_can_keep_the_tensors(method):
    run = Run(method)
    run.forward(batch_index(9)).backward()
    run.optimizer.zero_grad(set_to_none=False)
    assert all(p.grad is not None and not p.grad.any() for p in run.model.parameters())
    run.forward(batch_index(0)).backward()
    run.optimizer.step()
    assert_same(run.everything(), Run(method).train(1).everything())


@methods()
def test_groups_names_and_tensor_lr(method):
    def groups(model):
        return [{"params": layer.named_parameters()} for layer in (model[0], model[2])]

    lr = torch.tensor(0.02, dtype=torch.float64)
    run = Run(method, params=groups, lr=lr).train(4)
    assert run.optimizer.param_groups[1]["param_names"] == ["weight", "bias"]
    assert_same(run.outcome(), Run(method).train(4).outcome(), 1e-12)


@methods()
def test_each_group_has_its_own_lr(method):
    def groups(model):
        return [{"params": model[0].parameters(), "lr": 0.0}, {"params": model[2].parameters()}]

    start, end = Run(method).outcome()[0], Run(method, params=groups).train(4).outcome()[0]
    assert list(map(torch.equal, start, end)) == [True, True, False, False]


@methods("prox")
def test_each_group_has_its_own_prox(method):
    def groups(model):
        first = {"params": model[0].parameters(), "prox": tc.prox.NonNegative()}
        return [first, {"params": model[2].parameters()}]

    run = Run(method, params=groups, prox=lambda x, step_size: x.clamp(max=0)).train(3)
    assert run.model[0].weight.min() == 0 == run.model[2].weight.max()


@methods()
@pytest.mark.parametrize("how", ["add_param_group", "unfreeze"])
def test_parameters_that_join_late(method, how):
    def model():
        made = mlp()
        made[0].requires_grad_(False)
        return made

    chosen = (lambda model: model[2].parameters()) if how == "add_param_group" else None
    run = Run(method, model=model, params=chosen)
    start = run.model[0].weight.clone()
    run.train(4)
    assert torch.equal(run.model[0].weight, start)
    run.model.requires_grad_(True)
    if how == "add_param_group":
        run.optimizer.add_param_group({"params": run.model[0].parameters()})
    before = run.risk.evaluate([run.data])
    run.train(4, 100)
    assert not torch.equal(run.model[0].weight, start)
    assert run.risk.evaluate([run.data]) < before


@methods(lacking="perturbed")
def test_an_unused_parameter_waits_for_its_first_gradient(method):
    class Gated(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.late, self.open = mlp(), nn.Parameter(torch.ones(())), False

        def forward(self, x):
            return self.body(x) + self.late if self.open else self.body(x)

    run = Run(method, model=Gated).train(3)
    assert run.model.late == 1
    run.model.open = True
    assert run.train(3, 9).model.late < 1


@pytest.mark.parametrize(
    "method", [m for m in METHODS if "AdamW" not in m.name], ids=lambda m: m.name
)
@pytest.mark.filterwarnings("error:CSAGA")
def test_sparse_gradients_match_dense_ones(method):
    def train(sparse):
        run = Run(method, model=lambda: nn.Embedding(6, 1, sparse=sparse))
        run.data[0].data = run.data[0][:, 0].mul(100).long() % 6
        return run.train(5).outcome()

    assert_same(train(True), train(False), 1e-12)


@methods()
def test_hooks_fire_once(method):
    run, calls = Run(method), []
    optimizer = run.optimizer
    for name in ("step", "state_dict", "load_state_dict"):
        for when in ("pre", "post"):
            register = getattr(optimizer, f"register_{name}_{when}_hook")
            register(lambda *_, label=f"{when} {name}": calls.append(label))
    with register_optimizer_step_post_hook(lambda *_: calls.append("global")):
        run.train(1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert len(calls) == len(set(calls)) == 7


@methods()
@pytest.mark.filterwarnings("error")
def test_schedulers_and_clipping(method):
    run = Run(method)
    scheduler = torch.optim.lr_scheduler.StepLR(run.optimizer, 1, gamma=0.0)
    start = run.outcome()[0]
    run.forward(batch_index(0)).backward()
    nn.utils.clip_grad_norm_(run.model.parameters(), 1e-12)
    run.optimizer.step()
    scheduler.step()
    assert_same(run.train(1, 4).outcome()[0], start, 1e-3 if "AdamW" in method.name else 1e-12)
    assert run.optimizer.param_groups[0]["lr"] == 0


@methods()
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_carries_on_by_itself(method, clone):
    run = Run(method).train(4)
    before, twin = run.everything(), clone(run)
    twin.train(4, 8)
    assert_same(run.everything(), before)
    assert_same(twin.everything(), run.train(4, 8).everything())


def test_a_copied_objective_has_no_optimizer_and_warns_once():
    risk = copy.deepcopy(Run(BY_NAME["SCGD"], risk=lambda _: tc.MeanVariance()).risk)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = [risk(torch.tensor([0.0, 2.0])).item() for _ in range(3)]
    assert values == [2, 2, 2]
    assert ["biased" in str(warning.message) for warning in caught] == [True]


@methods()
def test_a_weighted_term_among_other_losses(method):
    def gradients(combine):
        run = Run(method).train(3)
        run.optimizer.zero_grad()
        combine(run.forward(batch_index(3)), run.model[0].weight.sum()).backward()
        gradient = run.model[0].weight.grad.clone()
        run.optimizer.step()
        return gradient, run.optimizer.estimate

    alone, estimate = gradients(lambda risk, other: risk)
    assert_same(
        gradients(lambda risk, other: 0.25 * risk + other), (alone / 4 + 1, estimate), 1e-12
    )


@methods(lacking="perturbed")
def test_two_objectives_on_one_optimizer(method):
    """Two halves of one objective give its path."""
    run = Run(method)
    halves = [mean_variance(run.losses), mean_variance(run.losses)]
    optimizer = method(run.model.parameters(), halves, run.data)
    for step in range(5):
        index = batch_index(step)
        optimizer.zero_grad()
        batch = [column[index] for column in run.data]
        sum(half(*batch, index=index) / 2 for half in halves).backward()
        optimizer.step()
    params, estimate = Run(method).train(5).outcome()
    assert_same((list(run.model.parameters()), optimizer.estimate), (params, [estimate] * 2), 1e-10)


@methods()
def test_an_indexed_data_set_supplies_the_index(method):
    run = Run(method)
    dataset = tc.IndexedDataset(torch.utils.data.TensorDataset(*make_data()))
    order = [batch_index(step).tolist() for step in range(4)]
    for step, (x, target, index) in enumerate(
        torch.utils.data.DataLoader(dataset, batch_sampler=order)
    ):
        run.optimizer.zero_grad()
        (run.risk(x, target, index) if step % 2 else run.risk(x, target, index=index)).backward()
        run.optimizer.step()
    assert_same(run.everything(), Run(method).train(4).everything())
    loader = torch.utils.data.DataLoader(dataset, SAMPLES // 5, shuffle=True)
    assert_same(run.risk.evaluate(loader), run.risk.evaluate([run.data]), 1e-12)


@methods("criterion")
@pytest.mark.filterwarnings("ignore:CSAGA")
@pytest.mark.parametrize("loss_fn", [None, nn.MSELoss(reduction="none")])
def test_a_criterion_gives_the_same_path(method, loss_fn):
    run = Run(method, risk=lambda _: mean_variance(loss_fn))
    for step in range(6):
        index = batch_index(step)
        x, target = (column[index] for column in run.data)
        args = [run.losses(x, target)] if loss_fn is None else [run.model(x)[:, 0], target]
        run.optimizer.zero_grad()
        run.risk(*args, index=index).backward()
        run.optimizer.step()
    assert_same(run.outcome(), Run(method).train(6).outcome(), 1e-12)


BASES = ["Adadelta", "Adafactor", "Adagrad", "Adam", "NAdam", "RAdam", "RMSprop", "Muon", "ASGD"]


@pytest.mark.parametrize("name", [name for name in BASES if hasattr(torch.optim, name)])
@pytest.mark.parametrize("estimator", ["average", "corrected"])
def test_at_beta_one_tracked_is_the_plain_optimizer(name, estimator):
    def matrices(model):
        return [model[0].weight, model[2].weight]

    base = getattr(torch.optim, name)
    make = tracked(base, estimator)
    run = Run(lambda *args: make(*args, lr=0.01, beta=1.0), params=matrices).train(4)
    plain = Run(lambda params, *_: base(params, lr=0.01), params=matrices)
    plain.risk.eval()
    assert_same(list(run.model.parameters()), list(plain.train(4).model.parameters()), 1e-10)


def test_tracked_sparse_adam_moves_only_the_rows_that_it_saw():
    table = nn.Embedding(5, 1, sparse=True)
    start, risk = table.weight.detach().clone(), tc.MeanStd(lambda rows: table(rows).square())
    optimizer = tc.Tracked(torch.optim.SparseAdam(table.parameters()), risk, estimator="corrected")
    for _ in range(3):
        optimizer.zero_grad()
        risk(torch.tensor([0, 3, 3])).backward()
        optimizer.step()
    assert (table.weight != start).flatten().tolist() == [True, False, False, True, False]


def test_a_plain_state_can_be_loaded_into_the_wrapped_optimizer():
    run, plain = Run(BY_NAME["Tracked-AdamW"]), torch.optim.AdamW(mlp().parameters(), lr=0.02)
    run.optimizer.optimizer.load_state_dict(plain.state_dict())
    assert_same(run.train(3).outcome(), Run(BY_NAME["Tracked-AdamW"]).train(3).outcome())


@pytest.mark.filterwarnings("error:CSAGA")
@pytest.mark.parametrize("name", ["convolution", "attention"])
def test_csaga_vectorises_real_layers(name):
    def model():
        layer = nn.Conv1d(1, 1, 3, padding=1)
        if name == "attention":
            layer = nn.TransformerEncoderLayer(3, 1, 4, dropout=0.0, batch_first=True)
        return nn.Sequential(nn.Unflatten(1, (1, 3)), layer, nn.Flatten(), nn.Linear(3, 1))

    run = Run(BY_NAME["CSAGA"], model=model)
    run.optimizer.initialize([run.data])
    run.forward(batch_index(0)).backward()  # With a fresh table, any batch gives the full gradient.
    params = list(run.model.parameters())
    assert_same(
        [p.grad for p in params], torch.autograd.grad(run.risk.eval()(*run.data), params), 1e-10
    )


@methods(lacking="perturbed")
def test_attention_trains(method):
    def model():
        layer = nn.TransformerEncoderLayer(2, 1, 4, dropout=0.0, batch_first=True, norm_first=True)
        return nn.Sequential(
            nn.Linear(3, 4), nn.Unflatten(1, (2, 2)), layer, nn.Flatten(), nn.Linear(4, 1)
        )

    run = Run(method, model=model, lr=0.005)
    start = run.risk.evaluate([run.data])
    assert run.train(20).risk.evaluate([run.data]) < start


@methods()
def test_a_loss_that_is_changed_in_place_is_still_recorded(method):
    def risk(loss_fn):
        return tc.CompositionalObjective(lambda *batch: loss_fn(*batch)[:, None], lambda y: y[0])

    run = Run(method, risk)
    loss = run.forward(batch_index(0))
    loss += 100
    loss.backward()
    run.optimizer.step()
    assert_same(run.outcome(), Run(method, risk).train(1).outcome())
