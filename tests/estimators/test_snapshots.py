"""VRSCPG's snapshots: one pass, few backward passes, and early ones on a part of the data."""

import datetime
import math
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from processes import run_together
from registry import BY_NAME, RISKS, Run, assert_same, batch_index, make_data, through_a_file
from torch.autograd.functional import jacobian
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

import torch_composition as tc

LR = 0.02
DATA = torch.randn(48, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
EVERYTHING = torch.arange(48)
TAKEN = ["mean_variance", "entropic", "cvar", "weighted"]


def start(dtype=torch.float64):
    return torch.tensor([0.3, -0.2, 0.1], dtype=dtype, requires_grad=True)


def losses(x, index):
    return (DATA[index] @ x - 1).square() / 4


def powers(x, index, count):
    return torch.stack([losses(x, index) ** (k + 1) for k in range(count)], 1)


# The library's objective, and its g and f for the twin.
PROBLEMS = {
    "mean_variance": (
        lambda x: tc.MeanVariance(lambda index: losses(x, index), 0.5),
        lambda x, index: powers(x, index, 2),
        lambda y: y[0] + 0.5 * (y[1] - y[0] ** 2),
    ),
    "entropic": (
        lambda x: tc.EntropicRisk(lambda index: losses(x, index), 2.0),
        lambda x, index: (losses(x, index)[:, None] / 2).exp(),
        lambda y: 2 * y[0].log(),
    ),
    "six_components": (
        lambda x: tc.CompositionalObjective(lambda i: powers(x, i, 6), lambda y: y.norm().log()),
        lambda x, index: powers(x, index, 6),
        lambda y: y.norm().log(),
    ),
    "two_log_means": (
        lambda x: tc.CompositionalObjective(
            lambda index: tc.Sample(powers(x, index, 2) / 4, log=True), lambda y: y[0] * y[1]
        ),
        lambda x, index: (powers(x, index, 2) / 4).exp(),
        lambda y: y[0].log() * y[1].log(),
    ),
}


def twin(g, f, x, covered, every, steps):
    """From the equations. Snapshot ``k`` covers the first ``covered[k]`` samples, or all."""

    def mean(x, index):
        return g(x, index).mean(0)

    def slope(x, index):
        return jacobian(lambda x: mean(x, index), x)

    sizes = iter(covered)
    snapshot, part, age = x, EVERYTHING[: next(sizes, None)], 0
    for step in range(steps):
        batch = batch_index(step, 4)
        y, matrix = (
            of(snapshot, part) + of(x, batch) - of(snapshot, batch) for of in (mean, slope)
        )
        age += 1
        if age >= (every or math.ceil(len(part) / len(batch))):
            snapshot, part, age = x, EVERYTHING[: next(sizes, None)], 0
        x = x - LR * jacobian(f, y) @ matrix
        yield x


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("every", [None, 3])
@pytest.mark.parametrize("early", [(), (1, 2, 4)])
def test_it_follows_the_equations(name, every, early):
    make, g, f = PROBLEMS[name]
    x = start()
    objective = make(x)
    optimizer = tc.VRSCPG([x], objective, LR, EVERYTHING.split(5), every, early_snapshots=early)
    optimizer.initialize()
    for step, expected in enumerate(
        twin(g, f, start().detach(), [5 * n for n in early], every, 14)
    ):
        optimizer.zero_grad()
        objective(batch_index(step, 4)).backward()
        optimizer.step()
        torch.testing.assert_close(x.detach(), expected, rtol=1e-10, atol=1e-10)


def first_gradient(x, objective, batches, batch, **options):
    """At the snapshot, the batch cancels, and leaves the snapshot's own gradient."""
    tc.VRSCPG([x], objective, LR, batches, **options).initialize()
    objective(batch).backward()
    return x.grad


@pytest.mark.parametrize(
    ("risk", "forward", "backward"),
    [(tc.MeanVariance, 1, 2), (tc.EntropicRisk, 1, 1), (partial(tc.CVaR, tail_fraction=0.5), 2, 1)],
)
def test_the_passes_that_a_snapshot_takes(risk, forward, backward):
    x, passes = start(), []

    def counted(index):
        passes.append("forward")
        hidden = DATA[index] @ x
        if hidden.requires_grad:
            hidden.register_hook(lambda _: passes.append("backward"))
        return hidden.square()

    tc.VRSCPG([x], risk(counted), LR, EVERYTHING.split(8)).initialize()
    assert (passes.count("forward"), passes.count("backward")) == (6 * forward, 6 * backward)


def test_an_early_snapshot_reads_no_further_than_it_covers():
    x, read = start(), []

    class Counted:
        def __iter__(self):
            read.append(0)
            for index in EVERYTHING.split(8):
                read[-1] += 1
                yield index

    risk = PROBLEMS["entropic"][0](x)
    optimizer = tc.VRSCPG([x], risk, LR, Counted(), 1, early_snapshots=[2, 3, 99])
    for step in range(4):
        risk(batch_index(step)).backward()
        optimizer.step()
    assert read == [2, 3, 6, 6]


def test_cvar_takes_the_threshold_of_the_part():
    x = start()
    risk = tc.CVaR(lambda index: losses(x, index), 0.25)
    found = first_gradient(x, risk, EVERYTHING.split(8), EVERYTHING[40:], early_snapshots=[2])
    expected = jacobian(lambda x: losses(x, EVERYTHING[:16]).topk(4)[0].mean(), x)
    assert_same(found, expected, 1e-10)  # CVaR nudges its level by 1e-12.


@pytest.mark.parametrize("early", [(), (1,)])
@pytest.mark.parametrize("drop", [False, True])
def test_first_batches_that_a_mask_leaves_nothing_of(early, drop):
    x = start()

    def masked(index):
        if drop:
            return losses(x, index[index >= 16])
        return tc.Sample(losses(x, index), weights=index >= 16)

    batches = [*EVERYTHING[:16].split(8), EVERYTHING[16:]]
    found = first_gradient(x, tc.EntropicRisk(masked), batches, batches[2], early_snapshots=early)
    assert_same(found, jacobian(lambda x: losses(x, batches[2]).logsumexp(0), x), 1e-12)


def test_no_losses_at_all_is_an_error():
    x = start()
    risk = tc.EntropicRisk(lambda index: losses(x, index[index < 0]))
    with pytest.raises(ValueError, match="batches gave no losses"):
        tc.VRSCPG([x], risk, LR, EVERYTHING.split(8)).initialize()


def test_log_means_that_rise_by_hundreds_between_batches():
    x = start()

    def rising(x, index):
        return losses(x, index) + 900.0 * (index // 16)

    risk = tc.EntropicRisk(lambda index: rising(x, index))
    found = first_gradient(x, risk, EVERYTHING.split(8), EVERYTHING[:4])
    assert_same(found, jacobian(lambda x: rising(x, EVERYTHING).logsumexp(0), x), 1e-10)


def test_float32_keeps_the_gradient_of_a_variance_about_a_large_mean():
    x, data = start(torch.float32), DATA.float()
    risk = tc.MeanVariance(lambda index: data[index] @ x + 1e4)
    found = first_gradient(x, risk, EVERYTHING.split(8), EVERYTHING[:4])
    rounded = (data @ x + 1e4).detach().double()
    expected = (1 + 2 * (rounded - rounded.mean())) @ data.double() / 48
    assert_same(found.double(), expected, 1e-6)  # Z's rows, taken one by one, are off by 1e-4.


def test_an_outer_function_that_is_undefined_on_the_first_batch():
    x = start()

    def inner(x, index):
        return torch.stack([losses(x, index), (index >= 8) * losses(x, index)], 1)

    def outer(y):
        return torch.linalg.cholesky(y.diag()).sum()

    objective = tc.CompositionalObjective(lambda index: inner(x, index), outer)
    found = first_gradient(x, objective, EVERYTHING.split(8), EVERYTHING[:4])
    assert_same(found, jacobian(lambda x: outer(inner(x, EVERYTHING).mean(0)), x), 1e-12)


@pytest.mark.parametrize("bypass", [False, True])
def test_a_component_whose_gradient_starts_late_or_bypasses_the_losses(bypass):
    x = start()

    def sample(x, index):
        h = losses(x, index)
        second = DATA[index] @ x if bypass else h * (index >= 24)
        return tc.Sample(torch.stack([h, second], 1), losses=h)

    objective = tc.CompositionalObjective(
        lambda index: sample(x, index), lambda y: y[0] + y[1] ** 3
    )
    found = first_gradient(x, objective, EVERYTHING.split(8), EVERYTHING[:4])
    expected = jacobian(lambda x: objective.outer(sample(x, EVERYTHING).values.mean(0)), x)
    assert_same(found, expected, 1e-12)


def growing(name, batch=6, rows=EVERYTHING, **options):
    loader = DataLoader(TensorDataset(*(part[rows] for part in make_data())), batch)
    options = {"early_snapshots": (1, 2, 4), "snapshot_every": 2, **options}
    return Run(BY_NAME["VRSCPG"], RISKS[name][0], batches=loader, **options)


@pytest.mark.parametrize("name", TAKEN)
@pytest.mark.parametrize("stop", [0, 2, 4, 7])
def test_it_resumes_bit_for_bit(name, stop):
    model, optimizer = through_a_file(growing(name).train(stop).everything())
    resumed = growing(name)
    resumed.model.load_state_dict(model)
    resumed.optimizer.load_state_dict(optimizer)
    assert_same(resumed.train(stop, 9).everything(), growing(name).train(9).everything())


def test_a_skipped_step_uses_up_no_early_snapshot():
    run = growing("entropic").train(2)
    with pytest.warns(RuntimeWarning, match="skipped"):
        run.spoiled_step()
    assert_same(run.train(2, 8).everything(), growing("entropic").train(8).everything())


@pytest.mark.parametrize("early", [4, None, "12", {1, 2}, iter([1]), [0], [1, -2], [0.5], [True]])
def test_bad_early_snapshots(early):
    with pytest.raises((TypeError, ValueError), match=r"early_snapshots.*Pass"):
        growing("entropic", early_snapshots=early)


def one_rank(rank, folder):
    """Of each batch of 6 in the data, and of 12 in training, rank 0 has a third."""
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    rows, found = EVERYTHING.view(8, 6).split([2, 4], 1)[rank], {}
    for name in TAKEN:
        run = growing(name, rows.shape[1], rows.flatten())
        run.model = DistributedDataParallel(run.model)
        for step in range(9):
            run.optimizer.zero_grad()
            run.forward(batch_index(step).split([4, 8])[rank]).backward()
            run.optimizer.step()
        found[name] = run.outcome()
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_ranks_follow_one_process(tmp_path):
    run_together(*([__file__, rank, tmp_path] for rank in range(2)))
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_same(first, second)
    assert_same(first, {name: growing(name).train(9).outcome() for name in TAKEN}, 1e-10)


if __name__ == "__main__":
    one_rank(int(sys.argv[1]), Path(sys.argv[2]))
