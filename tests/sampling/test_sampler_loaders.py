"""RiskSampler under loaders that reuse buffers, change the order, or keep a state."""

import copy
import itertools
import warnings

import pytest
import sampled_trainer
import torch
from registry import NoReads, assert_same, through_a_file
from test_sampler import RETURNS, SIZE, Run, exact_slopes
from torchdata.stateful_dataloader import StatefulDataLoader
from trainers import trainer

import torch_composition as tc
from torch_composition._core import device

pytestmark = pytest.mark.filterwarnings(
    "ignore:This DataLoader will create", "ignore:.*fork", "ignore:.*set_vital"
)


def accumulating(refill, ahead, repeats):
    """Two batches a step, whose backward passes come after both forward passes."""
    run, buffer = Run(lr=0.01), torch.zeros(16, dtype=torch.long)
    run.sampler.score([RETURNS])
    for _ in range(5):
        batches = iter(list(run.sampler) if ahead else run.sampler)
        for _ in range(6):
            run.optimizer.zero_grad()
            loss = 0
            for batch in itertools.islice(batches, 2):
                index = buffer.copy_(torch.tensor(batch)) if refill else torch.tensor(batch)
                loss += sum(run.risk(RETURNS[batch], index=index) for _ in range(repeats))
            loss.backward()
            run.optimizer.step()
    return run.x.detach(), run.optimizer.state_dict()["state"], run.sampler._stream.scores


@pytest.mark.parametrize("on_host", [True, False], ids=["CPU", "device"])
@pytest.mark.parametrize("ahead", [False, True], ids=["in step", "drawn ahead"])
@pytest.mark.parametrize("repeats", [1, 2])
def test_a_refilled_index_buffer_trains_as_new_tensors_do(on_host, ahead, repeats, monkeypatch):
    wanted = accumulating(False, ahead, repeats)
    monkeypatch.setattr(device, "on_host", lambda tensor: on_host)
    assert_same(accumulating(True, ahead, repeats), wanted, 1e-6)


def test_a_refilled_buffer_on_a_device_is_not_read_in_its_own_step(monkeypatch):
    run = Run()
    run.sampler.score([RETURNS])
    first, second, *_ = run.sampler
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    buffer = torch.tensor(first)
    run.step(RETURNS[first], index=buffer)
    buffer.copy_(torch.tensor(second))
    with NoReads():
        weights = run.sampler.importance(buffer)
        run.risk(RETURNS[second], index=buffer).backward()
    assert_same(
        weights.double(), 1 / (0.2 + 0.8 * SIZE * exact_slopes("EntropicRisk"))[second], 1e-5
    )


@pytest.mark.parametrize("batch_size", [1, 16])
def test_batches_in_any_order_get_their_own_weights(batch_size):
    run = Run(batch_size=batch_size)
    run.sampler.score([RETURNS])
    wanted = 1 / (0.2 + 0.8 * SIZE * exact_slopes("EntropicRisk"))
    batches = list(run.sampler)
    for number in torch.randperm(len(batches)):
        index = batches[number]
        for _ in range(1 if batch_size == 1 else 2):
            assert_same(run.sampler.importance(index).double(), wanted[index], 1e-5)
            run.step(RETURNS[index], index=index)
    assert next(iter(run.sampler)) not in batches or batch_size == 1


def test_on_a_device_a_batch_out_of_order_gets_an_error_that_names_in_order(monkeypatch):
    run = Run()
    _, second, *_ = run.sampler
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    with pytest.raises(RuntimeError, match="in_order=False"):
        run.step(RETURNS[second], index=torch.tensor(second))


def stateful(run, **options):
    return StatefulDataLoader(tc.IndexedDataset(RETURNS), batch_sampler=run.sampler, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"num_workers": 1, "persistent_workers": True, "snapshot_every_n_steps": 7}],
    ids=["no workers", "a worker and rare snapshots"],
)
def test_a_stateful_loader_resumes_bit_for_bit_and_ends_its_epoch_in_place(options):
    def epochs(run, loader, count, saved=None):
        found = []
        for epoch in range(count):
            for batch in loader:
                found.append((epoch - count, batch[1].position, run.step(*batch)))
                if saved is not None:
                    state = run.x.detach(), run.optimizer.state_dict(), loader.state_dict()
                    saved.append(copy.deepcopy(state))
        return found

    run, saved = Run(lr=0.01), []
    straight = epochs(run, stateful(run, **options), 5, saved)
    for stop in (5, 13, 50):  # An epoch has 13 batches.
        x, optimizer_state, loader_state = through_a_file(saved[stop - 1])
        twin = Run(lr=0.01)
        loader = stateful(twin, **options)
        loader.load_state_dict(loader_state)
        twin.x.data.copy_(x)
        twin.optimizer.load_state_dict(optimizer_state)
        assert_same(epochs(twin, loader, 5 - (stop - 1) // 13), straight[stop:])


def test_a_loaders_state_without_the_optimizers_is_refused():
    run = Run()
    loader, fresh = stateful(run), stateful(Run())
    run.train(3, loader)
    fresh.load_state_dict(loader.state_dict())
    with pytest.raises(ValueError, match="optimizer's state_dict"):
        iter(fresh)


@pytest.mark.parametrize("limit", ["overfit_batches", "limit_train_batches"])
def test_overfit_batches_gets_one_warning_and_a_mere_limit_none(limit):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        trainer(max_epochs=3, **{limit: 2}).fit(sampled_trainer.Module(None))
    assert sum("RiskSampler" in str(each.message) for each in said) == (limit == "overfit_batches")
