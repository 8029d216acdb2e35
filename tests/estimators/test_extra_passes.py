"""Loops that take more gradients than they use, or take them in pieces."""

import warnings

import pytest
import torch
from registry import assert_same
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.checkpoint import checkpoint

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error:::torch_composition")


def semideviation(take_gradient, beta="auto"):
    """Each step's gradient of the risk plus a penalty."""
    torch.manual_seed(0)
    w, found = torch.ones(3, dtype=torch.float64, requires_grad=True), []
    risk = tc.MeanSemideviation(lambda x: x @ w)
    optimizer = tc.SCGD([w], risk, 0.01, beta)
    for x in torch.randn(30, 8, 3, dtype=torch.float64):
        optimizer.zero_grad()
        take_gradient(torch.stack([risk(x), w.square().sum()]), w)
        found.append(w.grad.clone())
        optimizer.step()
    return found


def at_once(tasks, w):
    tasks.sum().backward()


@pytest.mark.parametrize("beta", ["auto", 0.1])
@pytest.mark.parametrize("mixes", [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[3, 1], [-2, 0]]], ids=str)
def test_the_gradients_of_stacked_tasks_add_up_to_that_of_their_sum(mixes, beta):
    def in_turn(tasks, w):
        seeds = torch.tensor(mixes, dtype=torch.float64)
        w.grad = sum(torch.autograd.grad(tasks, w, each, retain_graph=True)[0] for each in seeds)

    assert_same(semideviation(in_turn, beta), semideviation(at_once, beta), 1e-12)


def test_batched_gradients_of_an_averaged_slope_are_refused():
    def batched(tasks, w):
        torch.autograd.grad(tasks, w, torch.eye(2, dtype=torch.float64), is_grads_batched=True)

    with pytest.raises(RuntimeError, match=r"is_grads_batched.*in a loop"):
        semideviation(batched)


def squared_mean():
    w = torch.ones((), requires_grad=True)
    objective = tc.CompositionalObjective(lambda level: torch.full((4,), level) * w, torch.square)
    return w, objective, tc.SCGD([w], objective, lr=0.0, beta=0.5)


def test_batched_gradients_of_a_plain_mean_count_once():
    w, objective, optimizer = squared_mean()
    tasks = torch.stack([objective(3.0), 5 * w])
    (rows,) = torch.autograd.grad(tasks, w, torch.eye(2), is_grads_batched=True)
    w.grad = rows.sum()
    optimizer.step()
    assert (rows.tolist(), optimizer.estimate) == ([18, 5], 3)


def test_a_gradient_that_is_added_to_a_stored_one_counts():
    w, objective, optimizer = squared_mean()
    objective(1.0).backward()
    w.grad += torch.autograd.grad(objective(5.0), w)[0]
    with pytest.warns(match="counts as part of the step"):
        optimizer.step()
    assert optimizer.estimate == 3


def test_a_look_does_not_count_when_another_loss_fills_the_gradient():
    w, objective, optimizer = squared_mean()
    torch.autograd.grad(objective(5.0), w)
    w.square().backward()
    optimizer.step()
    assert optimizer.estimate is None


@pytest.mark.parametrize("how", ["input gradient", "zeroed", "dropped"])
@pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch can't run FSDP2 on a CPU"
)
def test_under_fsdp_a_batch_without_a_gradient_stays_out(how, one_rank):
    model, x = nn.Sequential(nn.Linear(3, 1), nn.Softplus()), torch.randn(8, 3)
    expected = model(x).mean().detach()
    fully_shard(model, mesh=init_device_mesh("cpu", (1,)))
    objective = tc.CompositionalObjective(lambda x: model(x)[:, 0], torch.square)
    optimizer, other = tc.SCGD(model.parameters(), objective, 0.0, 0.5), (10 * x).requires_grad_()
    if how == "input gradient":
        torch.autograd.grad(objective(other), other)
    objective(x).backward()
    optimizer.step()
    if how != "input gradient":
        optimizer.zero_grad()
        objective(other).backward()
        model.zero_grad(set_to_none=how == "dropped")
        optimizer.step()
    assert_same(optimizer.estimate, expected, 1e-6)


def test_a_forward_pass_that_renormalises_weights_loses_no_micro_batch():
    table = nn.Embedding(400, 4, max_norm=1.0).double()
    objective = tc.CompositionalObjective(lambda index: table(index)[:, 0], torch.square)
    optimizer = tc.SCGD(table.parameters(), objective, lr=0.0)
    for index in torch.arange(400).split(10):
        objective(index).backward()
    optimizer.step()
    assert_same(optimizer.estimate, table.weight[:, 0].mean().detach(), 1e-12)


def checkpointed_pairs(reentrant):
    """Two calls, and then their two backward passes. Neither call has seen the other's batch."""
    w = torch.ones((), dtype=torch.float64, requires_grad=True)
    objective = tc.CompositionalObjective(torch.clone, torch.square)
    optimizer = tc.SCGD([w], objective, lr=0.0, beta=0.5)
    objective(w.new_tensor([4.0]) * w).backward()
    optimizer.step()
    optimizer.zero_grad()
    batches = [w.new_tensor([level]) * w for level in (1.0, 10.0)]
    values = [checkpoint(objective, batch, use_reentrant=reentrant) for batch in batches]
    for value in values:
        value.backward()
    optimizer.step()
    return [*(value.item() for value in values), w.grad.item(), optimizer.estimate.item()]


def test_a_checkpointed_objective_is_replayed_with_its_own_y():
    # The second step's batch has the weight 2/3, so y is 2 for one call and 8 for the other.
    assert checkpointed_pairs(False) == pytest.approx([4, 64, 2 * 2 * 1 + 2 * 8 * 10, 5])


def test_a_reentrant_one_is_warned_of_once():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        checkpointed_pairs(True)
    assert ["use_reentrant=False" in str(each.message) for each in said] == [True]


@pytest.mark.parametrize("captured", ["forward", "step"])
def test_the_capture_of_a_cuda_graph_is_refused_and_changes_nothing(captured, monkeypatch):
    _, objective, optimizer = squared_mean()
    objective(3.0).backward()
    with monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_initialized", lambda: True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        with pytest.raises(RuntimeError, match=r"CUDA graph.*make_graphed_callables"):
            objective(7.0) if captured == "forward" else optimizer.step()
        with torch.no_grad():
            assert objective(7.0) == 49
    optimizer.step()
    assert optimizer.estimate == 3
