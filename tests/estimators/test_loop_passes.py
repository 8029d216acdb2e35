"""Accumulation, extra passes and infinite returns."""

import math
import weakref

import pytest
import torch
from registry import (
    BY_NAME,
    CASES,
    METHODS,
    Run,
    assert_same,
    batch_index,
    make_data,
    methods,
    mlp,
)
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_composition as tc
from torch_composition._core import device

SECOND_PASS = [m for m in METHODS if m.name not in ("SCGD", "Tracked-AdamW")]
second_pass = pytest.mark.parametrize("method", SECOND_PASS, ids=lambda method: method.name)


@methods(lacking="perturbed")
@pytest.mark.parametrize("steps", [0, 3])
def test_the_last_micro_batch_has_the_value_of_the_joined_batch(method, steps):
    run = Run(method).train(steps)
    expected = run.forward(batch_index(9))
    for index in batch_index(9).split([2, 6, 4]):
        (value := run.forward(index)).backward()
    assert_same(value.detach(), expected.detach(), 1e-12)


@pytest.mark.parametrize(
    ("name", "options"), [("SCGD", {}), ("CSAGA", {}), ("SSD", {}), ("NSSD", {"smooth": [0]})]
)
def test_a_micro_batch_takes_its_slope_from_all_so_far(name, options):
    """For f = y² / 2 and g = x + row, the gradient is the y that was used."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    objective = tc.CompositionalObjective(lambda rows: x + rows, lambda y: y.square().sum() / 2)
    BY_NAME[name]([x], objective, **options)
    found = []
    for level in (1.0, 3.0, 8.0):
        objective(torch.full((2,), level), index=torch.arange(2)).backward()
        found.append(x.grad.item())
    assert found == pytest.approx([1, 1 + 2, 1 + 2 + 4], abs=1e-12)


def test_a_multiplier_takes_in_all_micro_batches_so_far():
    """After a first step on zeros, with dual_lr = √2, the multiplier is the mean of the rows."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    objective = tc.CompositionalObjective(lambda rows: x + rows, lambda y: y.square().sum() / 2)
    optimizer = tc.NSSD([x], objective, lr=0.0, dual_lr=math.sqrt(2))
    objective(torch.zeros(2)).backward()
    optimizer.step()
    for level in (1.0, 3.0, 8.0):
        objective(torch.full((2,), level)).backward()
    assert x.grad.item() == pytest.approx(1 + 2 + 4, abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"smooth": []}])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_dual_methods_commit_the_same_however_the_calls_are_chained(options, weighted):
    def risk(losses):
        return tc.MeanVariance(
            lambda x, t: tc.Sample(losses(x, t), weights=x[:, 0].exp() if weighted else None), 0.1
        )

    def levels(chained):
        run = Run(BY_NAME["NSSD"], risk, **options).train(3)
        values = (run.forward(index) for index in batch_index(3).split([4, 8]))
        for value in values if chained else list(values):
            value.backward()
        run.optimizer.step()
        return run.optimizer._estimators[0].state["levels"][0]

    assert_same(levels(chained=True), levels(chained=False), 1e-12)
    if weighted:
        means = [make_data()[0][batch_index(step), 0].exp().mean() for step in range(4)]
        assert_same(levels(chained=True)["mean_weight"], sum(means) / 4, 1e-12)


def test_partial_auc_keeps_the_size_of_its_gradient_over_small_micro_batches():
    """Two micro-batches in three lack a class. Every pair has the same gradient, of −2."""
    w, label = torch.zeros(1, requires_grad=True), torch.arange(12) == 0
    objective = tc.PartialAUC(lambda x: x * w, num_samples=12)
    optimizer, total = tc.SCGD([w], objective, lr=0.0), 0
    for step in range(60):
        optimizer.zero_grad()
        for index in torch.arange(12).roll(4 * step).split(4):
            (objective(label[index].float(), label[index], index=index) / 3).backward()
        total += w.grad.item() * (step >= 30) / 30
        optimizer.step()
    assert total == pytest.approx(-2, rel=0.02)


class Heads(nn.Module):
    def __init__(self):
        super().__init__()
        self.heads = nn.ModuleList(mlp(nn.BatchNorm1d(4, affine=False)) for _ in range(2))
        self.task = 0

    def forward(self, x):
        return self.heads[self.task](x)


def late_head(method, wrap):
    run = Run(method, model=Heads)
    model, run.model = run.model, wrap(run.model)
    for step in range(4):
        model.task = step % 2
        run.train(step, step + 1)
    return [head[1].num_batches_tracked.item() for head in model.heads]


def head_alone(model):
    return lambda x: model.heads[model.task](x)


@second_pass
@pytest.mark.filterwarnings("ignore:CSAGA")
def test_a_head_that_is_first_called_late_updates_once_a_step(method):
    assert late_head(method, head_alone) == [2, 2]


@pytest.mark.parametrize("wrap", [lambda model: model, head_alone], ids=["module", "function"])
def test_so_does_one_in_compiled_code(wrap):
    torch.compiler.reset()
    found = late_head(BY_NAME["ASCGD"], lambda model: torch.compile(wrap(model), backend="eager"))
    assert found == [2, 2]


def test_a_module_that_is_built_in_each_call_is_not_kept():
    built = weakref.WeakSet()

    def risk(losses):
        def weighted(x, target):
            built.add(criterion := nn.BCEWithLogitsLoss(torch.ones(1), reduction="none"))
            return criterion(losses(x, target), torch.ones_like(target))

        return tc.MeanVariance(weighted)

    run = Run(BY_NAME["ASCGD"], risk).train(10)
    assert run.optimizer.estimate is not None and len(built) <= 1


@second_pass
def test_the_output_that_loss_fn_keeps_is_that_of_the_main_pass(method):
    kept = {}

    def risk(losses):
        return tc.MeanVariance(lambda *batch: kept.update(h=losses(*batch)) or kept["h"], 0.1)

    run = Run(method, risk)
    for step in range(3):
        run.optimizer.zero_grad()
        run.forward(batch_index(step)).backward()
        assert_same(kept["h"].detach(), run.losses(*run.data).detach()[batch_index(step)], 1e-14)
        run.optimizer.step()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:A batch gave a NaN")
def test_an_infinite_return_never_reaches_the_weights(case, monkeypatch):
    """Its loss is −inf, which a tail or an exponential gives no weight, and 0 × inf is NaN."""
    method, make_risk = CASES[case]
    returns, target = make_data()
    w = torch.ones(3, dtype=torch.float64, requires_grad=True)
    risk = make_risk(lambda x, target: -x @ w)
    optimizer = method([w], risk, (returns, target))

    def step(number, spoiled=False):
        index = batch_index(number)
        batch = returns[index]
        batch[3, 0] = 1.0  # So that no case gives this row the weight 0.
        batch[3, 2] = math.inf if spoiled else batch[3, 2]
        optimizer.zero_grad()
        risk(batch, target[index], index=index).backward()
        optimizer.step()
        return w.detach().clone()

    start = w.detach().clone()
    assert_same(step(0, spoiled=True), start)
    before = step(1)
    assert_same(step(2, spoiled=True), before)
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    step(3, spoiled=True)
    assert step(4).isfinite().all()


def test_a_checkpoint_comes_to_a_device_without_float64(monkeypatch):
    saved = Run(BY_NAME["SCGD"], dtype=torch.float32).train(1).optimizer.state_dict()
    monkeypatch.setattr(torch.Tensor, "is_mps", property(lambda tensor: tensor.is_meta))
    run = Run(BY_NAME["SCGD"], model=lambda: mlp().to("meta"), dtype=torch.float32)
    run.optimizer.load_state_dict(saved)
    assert (run.optimizer.estimate.is_meta, run.optimizer.estimate.dtype) == (True, torch.float32)


def with_a_rank_of_zeros(_, bucket):
    future = torch.futures.Future()
    future.set_result(bucket.buffer() / 2)
    return future


@methods(lacking="perturbed")
def test_ddp_with_a_static_graph_reduces_every_gradient(method, one_rank):
    """A step whose gradient DDP failed to reduce, which parts the replicas, is twice too long."""
    run, twin = Run(method), Run(method)
    run.model = DistributedDataParallel(run.model, static_graph=True, gradient_as_bucket_view=True)
    run.model.register_comm_hook(None, with_a_rank_of_zeros)
    for step in range(3):
        for number in (50, step) if step else (step,):
            run.model.zero_grad(set_to_none=step != 1)
            run.forward(batch_index(number)).backward()
        run.optimizer.step()
        twin.optimizer.zero_grad()
        (twin.forward(batch_index(step)) / 2).backward()
        twin.optimizer.step()
    assert_same(run.outcome(), twin.outcome(), 1e-12)


@methods("perturbed")
def test_a_perturbation_refuses_a_static_graph(method, one_rank):
    run = Run(method)
    run.model = DistributedDataParallel(run.model, static_graph=True)
    with pytest.raises(ValueError, match="static_graph"):
        run.train(1)
