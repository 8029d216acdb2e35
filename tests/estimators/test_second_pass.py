"""The extra passes leave no trace in the model, the random stream or autocast's cache."""

import pytest
import torch
from registry import BY_NAME, Run, assert_same, batch_index, make_data, methods, mlp
from torch import nn

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("ignore:CSAGA can't run inner")


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x


@methods()
def test_buffers_update_once_a_step(method):
    def model():
        return mlp(nn.BatchNorm1d(4), Counter())

    run, reference = Run(method, model=model), model().double()
    for step in range(5):
        reference.load_state_dict(run.model.state_dict())
        reference(run.data[0][batch_index(step)])
        run.train(step, step + 1).risk.evaluate([run.data])
        assert_same(list(run.model.buffers()), list(reference.buffers()))
    assert run.model[1].num_batches_tracked == run.model[2].calls == 5


@methods()
def test_the_random_stream_moves_as_in_plain_training(method):
    def model():
        return mlp(nn.Dropout(0.5))

    Run(method, model=model).train(5)
    after = torch.get_rng_state()
    plain = Run(lambda params, *_: torch.optim.SGD(params), model=model)
    plain.risk.eval()
    plain.train(5)
    assert torch.equal(after, torch.get_rng_state())


@pytest.mark.parametrize(
    "name", ["ASCGD", "Tracked-AdamW-corrected", "VRSCPG", "SSD", "SCGD-perturbed"]
)
def test_all_points_see_the_same_dropout_mask(name):
    run, masks = Run(BY_NAME[name], model=lambda: mlp(nn.Dropout(0.5))).train(2), []
    run.model[1].register_forward_hook(lambda module, args, output: masks.append(output == 0))
    run.forward(batch_index(2))
    assert len(masks) > 1
    assert all(torch.equal(mask, masks[-1]) for mask in masks)


@methods()
def test_a_model_that_raises_loses_nothing(method):
    def fail(*_):
        raise KeyError("from the model")

    run = Run(method, model=lambda: mlp(nn.BatchNorm1d(4))).train(2)
    before = run.model[0].weight.clone(), run.everything()[1]
    with run.model[0].register_forward_hook(fail), pytest.raises(KeyError):
        run.forward(batch_index(2))
    assert_same((run.model[0].weight, run.everything()[1]), before)
    expected = Run(method, model=lambda: mlp(nn.BatchNorm1d(4))).train(4)
    assert_same(run.train(2, 4).everything(), expected.everything())


@methods()
def test_autocast_never_serves_the_weights_of_another_point(method):
    def train(cache_enabled):
        run = Run(method, dtype=torch.float32, lr=0.1)
        for step in range(5):
            run.optimizer.zero_grad()
            with torch.autocast("cpu", torch.bfloat16, cache_enabled=cache_enabled):
                run.model(run.data[0])  # Fills the cache at the parameters.
                run.risk.evaluate([run.data])
                loss = run.forward(batch_index(step))
            loss.backward()
            run.optimizer.step()
        return run.outcome()

    assert_same(train(True), train(False))


def test_ascpg_costs_one_more_pass_and_no_gradient():
    run, modes = Run(BY_NAME["ASCPG"]).train(1), []
    run.model.register_forward_hook(lambda *_: modes.append(torch.is_grad_enabled()))
    run.train(1, 3)
    assert modes == [False, True, False, True]


def test_a_nested_objective_runs_the_model_once():
    run, calls = Run(BY_NAME["SCGD"], tc.MeanSemideviation), []
    run.model.register_forward_hook(lambda *_: calls.append(1))
    assert len(run.train(3).optimizer.estimate) == 2
    assert len(calls) == 3


@pytest.mark.parametrize("persistent", [False, True])
def test_evaluating_on_a_loader_leaves_its_loop_alone(persistent):
    def epochs(evaluate):
        loader = torch.utils.data.DataLoader(
            make_data()[1],
            16,
            shuffle=True,
            generator=torch.Generator().manual_seed(0),
            num_workers=int(persistent),
            persistent_workers=persistent,
        )
        return [(batch, evaluate(loader))[0] for _ in range(2) for batch in loader]

    assert_same(epochs(tc.MeanVariance().evaluate), epochs(len))


@pytest.mark.parametrize("estimator", ["average", "corrected"])
@pytest.mark.parametrize(
    ("outer", "has_a_pole"),
    [
        (torch.inverse, True),
        (torch.logdet, True),
        (torch.linalg.cholesky, True),
        (torch.linalg.eigvalsh, True),
        (lambda cov: torch.linalg.solve(cov, torch.ones(3)), True),
        (torch.linalg.norm, False),
        (torch.square, False),
    ],
)
def test_inverting_a_corrected_matrix_warns_once(outer, has_a_pole, estimator, recwarn):
    torch.manual_seed(0)
    weights = torch.eye(3, requires_grad=True)
    # The first inverse is of no statistic, and is harmless.
    loss = tc.Formula(lambda E, x: outer(E.cov(x @ weights.inverse()) + torch.eye(3)).sum())
    optimizer = tc.Tracked(torch.optim.SGD([weights], 1e-3), loss, estimator=estimator)
    for x in torch.randn(70, 8, 3):
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    said = ["inverts or factorises" in str(each.message) for each in recwarn]
    assert said == [True] * (has_a_pole and estimator == "corrected")
