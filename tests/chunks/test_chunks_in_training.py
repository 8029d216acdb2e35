"""Chunks under this library's optimizers, and under L-BFGS."""

import copy

import pytest
import torch
from in_turn import assert_equal, coupled, data, in_turn, network
from registry import BY_NAME, CASES, Run, assert_same, methods, mlp
from torch import nn

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error:A chunked function")
STEPS = 4


def in_chunks(risk):
    return lambda loss_fn: risk(tc.chunked(loss_fn, 5))


@pytest.mark.parametrize(
    "case", [case for case in CASES if case.endswith(("/cvar", "/weighted", "/formula"))]
)
def test_a_run_equals_that_on_the_joined_batches(case):
    method, risk = CASES[case]
    found = Run(method, in_chunks(risk)).train(STEPS).outcome()
    assert_same(found, Run(method, risk).train(STEPS).outcome(), 1e-10)


@methods("beta")
def test_second_points_share_the_masks_and_spare_the_statistics(method):
    def model():
        return mlp(nn.BatchNorm1d(4), nn.Dropout())

    def by_hand(loss_fn):
        def losses(x, target):
            return torch.cat(list(map(loss_fn, x.split(5), target.split(5))))

        return tc.MeanStd(losses)

    found, expected = (
        (Run(method, risk, model).train(STEPS).everything(), torch.rand(2))
        for risk in (in_chunks(tc.MeanStd), by_hand)
    )
    assert_same(found, expected, 1e-10)
    assert found[0][0]["1.num_batches_tracked"] == 3 * STEPS


def test_a_chunked_loss_fn_may_return_a_sample_and_be_evaluated():
    def risk(wrap):
        return lambda loss_fn: tc.CVaR(
            wrap(lambda x, t: tc.Sample(loss_fn(x, t), weights=x[:, 0] > -1)), 0.25
        )

    runs = [
        Run(BY_NAME["ASCPG"], risk(wrap)).train(STEPS)
        for wrap in (lambda f: tc.chunked(f, 5), lambda f: f)
    ]
    assert_same(*((run.outcome(), run.risk.evaluate([run.data])) for run in runs), 1e-10)


def test_a_copied_models_objective_runs_the_copy():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = network(outputs=1)
            self.risk = tc.MeanStd(tc.chunked(self.losses, 4))

        def losses(self, x):
            return self.layers(x).square()

    model = Model().eval()
    twin = copy.deepcopy(model)
    twin.risk(data()).backward()
    assert twin.layers[0].weight.grad.any() and model.layers[0].weight.grad is None


def test_lbfgs_takes_the_steps_of_the_whole_batch():
    def minimise(wrap):
        model, x = network(), data(30)
        optimizer = torch.optim.LBFGS(model.parameters(), max_iter=8, line_search_fn="strong_wolfe")

        def closure():
            optimizer.zero_grad()
            loss = coupled(wrap(model)(x) - x[:, :3])
            loss.backward()
            return loss

        assert optimizer.step(closure) > closure()
        return model.state_dict()

    assert_equal(minimise(lambda model: tc.chunked(model, 7)), minimise(lambda model: model), 1e-9)


def test_ordinary_accumulation_is_not_the_joined_batchs_gradient():
    model, x = network(), data(12)
    whole, chunks, accumulated = (
        torch.autograd.grad(loss, model[0].weight)[0]
        for loss in (
            model(x).std(),
            tc.chunked(model, 2)(x).std(),
            in_turn(lambda chunk: model(chunk).std()[None], 2)(x).mean(),
        )
    )
    assert_equal(chunks, whole)
    assert (accumulated - whole).norm() > 0.1 * whole.norm()
