"""The library runs the user's function again, which must change no result."""

from collections import UserDict

import pytest
import torch
from registry import METHODS, Run, assert_same
from torch import nn
from torch.nn.utils import parametrize
from torch.nn.utils.parametrizations import weight_norm

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error:::torch_composition")
X = torch.randn(24, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_a_loss_that_halves_its_input_in_place_trains_as_one_that_copies_it(method):
    def outcome(halve):
        run = Run(method, lambda losses: tc.MeanVariance(lambda x, t: losses(halve(x), t), 0.1))
        # VRSCPG keeps its batches, and reads them for each snapshot.
        before = run.data[0].clone()
        return run.train(6).outcome(), (run.data[0] - before).abs().max()

    assert_same(outcome(lambda x: x.div_(2)), outcome(lambda x: x / 2), 1e-12)


def excess(halve):
    def formula(E, z):
        z = halve(z)
        return E.mean((z - E.quantile(z, 0.5)).relu() + (z - E.mean(z)).abs()).sum()

    return tc.Formula(formula)


def test_a_formula_that_halves_the_models_output_in_place():
    def outcome(halve):
        w, loss, found = torch.ones(3, dtype=X.dtype, requires_grad=True), excess(halve), []
        optimizer = tc.SCGD([w], loss, lr=0.1)
        for batch in X.split(6):
            optimizer.zero_grad()
            found.append(loss(batch @ w))
            found[-1].backward()
            optimizer.step()
        return torch.stack(found).detach(), w.detach()

    assert_same(outcome(lambda z: z.div_(2)), outcome(lambda z: z / 2), 1e-12)


class Deviation(tc.Risk):
    def reduce_sample(self, E, sample):
        sample.values /= 2
        return E.mean((sample.values - E.mean(sample.values)).abs())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "objective",
    [
        Deviation(),
        tc.Formula(lambda E, z: E.mean((z.div_(2) - E.mean(z)).abs())),
        tc.NestedObjective(
            lambda z: tc.Sample(z.div_(2), context=z), lambda y, z: (z - y).abs(), outer=torch.sum
        ),
    ],
)
def test_evaluate_gives_each_pass_the_data_as_it_was(objective, mode):
    z = X[:, 0].clone()
    with mode():
        assert_same(
            objective.evaluate(z.split(5)), (X[:, 0] - X[:, 0].mean()).abs().mean() / 2, 1e-12
        )
    assert torch.equal(z, X[:, 0])


def test_a_function_that_changes_nothing_gets_the_tensors_themselves():
    seen, batches = [], X[:, 0].split(6)
    tc.MeanVariance(lambda z: seen.append(z) or z).evaluate(batches)
    assert [z is batch for z, batch in zip(seen, batches, strict=True)] == [True] * 4


class Centred(nn.Module):
    """Its buffer is updated in a method that no hook sees."""

    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.ones(3, dtype=X.dtype))
        self.register_buffer("calls", torch.zeros(()))
        self.objective = tc.Formula(self.formula)

    def formula(self, E, x):
        self.calls += 1
        h = x @ self.w
        return E.mean((h - E.quantile(h, 0.5)).square())


@pytest.mark.parametrize("estimator", ["average", "corrected"])
def test_the_buffers_of_a_model_whose_method_is_the_formula_move_once_a_call(estimator):
    model = Centred()
    optimizer = tc.Tracked(torch.optim.SGD([model.w]), model.objective, estimator=estimator)
    for batch in X.split(6):
        optimizer.zero_grad()
        model.objective(batch).backward()
        optimizer.step()
    model.objective.evaluate(X.split(6))
    assert model.calls == 4


@pytest.mark.parametrize("estimator", ["average", "corrected", "extrapolated"])
def test_cached_parametrizations_are_those_of_the_real_pass(estimator):
    def outcome(context):
        torch.manual_seed(0)
        model = weight_norm(nn.Linear(3, 1)).double()
        loss = tc.Formula(lambda E, x: E.mean(model(x).square()).sqrt())
        optimizer = tc.Tracked(torch.optim.SGD(model.parameters(), 0.1), loss, 0.3, estimator)
        for batch in X.split(6):
            optimizer.zero_grad()
            with context():
                loss(batch).backward()
            optimizer.step()
        return model.state_dict()

    assert_same(outcome(parametrize.cached), outcome(torch.enable_grad), 1e-12)


class SetUp(nn.Linear):
    def __init__(self):
        super().__init__(3, 1, dtype=X.dtype)
        self.ready = False
        self.register_buffer("centre", torch.zeros(3, dtype=X.dtype))

    def forward(self, x):
        if not self.ready:
            self.centre.copy_(x.mean(0))
            self.ready = True
        return super().forward(x - self.centre)


def one_step(model, *more):
    loss = tc.Formula(lambda E, x: E.mean(model(x).square()).sqrt())
    optimizer = tc.Tracked(torch.optim.SGD([*model.parameters(), *more]), loss, 0.3, "corrected")
    loss(X).backward()
    optimizer.step()
    return loss, optimizer


def test_a_buffer_that_the_first_call_sets_up_is_set_up_by_the_real_one():
    one_step(model := SetUp())
    assert torch.equal(model.centre, X.mean(0))


@pytest.mark.filterwarnings("ignore:`torch.jit.script")
def test_a_scripted_models_buffers_move_once_a_call():
    model = torch.jit.script(nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1)).double())
    one_step(model)[0].evaluate([X])
    assert model.state_dict()["1.num_batches_tracked"] == 1


def test_a_buffer_that_is_trained_goes_to_the_second_point():
    class Scale(nn.Module):
        def forward(self, x):
            return x @ self.w

    model = Scale()
    model.register_buffer("w", torch.ones(3, dtype=X.dtype, requires_grad=True))
    loss, optimizer = one_step(model, model.w)
    optimizer.zero_grad()
    # On the same batch, the correction is exact.
    assert loss(X).item() == pytest.approx(model(X).square().mean().sqrt().item(), rel=1e-12)


@pytest.mark.parametrize("hold", [lambda z: UserDict(z=z), lambda z: {"z": z}])
def test_an_edit_through_data_inside_any_mapping_is_undone(hold):
    def formula(E, batch, _):
        z = batch["z"].data.div_(2)
        return E.mean((z - E.mean(z)).abs())

    found = tc.Formula(formula).evaluate([(hold(z), 0) for z in X[:, 0].clone().split(5)])
    assert_same(found, (X[:, 0] - X[:, 0].mean()).abs().mean() / 2, 1e-12)
