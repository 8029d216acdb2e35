"""The ways to give WorstGroup its groups."""

import functools

import pytest
import torch

import torch_composition as tc

X, TARGET, GROUP = torch.tensor([2.0, 4.0, 6.0]), torch.ones(3), torch.tensor([0, 1, 1])


def errors(x, target):
    return x - target


def keyed(x, target, group):
    return tc.Sample(x - target, keys=group)


@functools.wraps(errors)
def with_its_target(*args):
    return errors(*args, TARGET)


@pytest.mark.parametrize(
    ("loss_fn", "args", "kwargs"),
    [
        (None, [X - TARGET, GROUP], {}),
        (None, [keyed(X, TARGET, GROUP)], {}),
        (None, [keyed(X, TARGET, GROUP.bool())], {}),
        (errors, [X, TARGET, GROUP], {}),
        (errors, [X, TARGET], {"group": GROUP}),
        (errors, [X, GROUP], {"target": TARGET}),
        (torch.sub, [X, TARGET, GROUP], {}),
        (with_its_target, [X, GROUP], {}),
        (keyed, [X, TARGET, GROUP], {}),
        (keyed, [X, TARGET], {"group": GROUP}),
    ],
)
def test_each_way_gives_the_worst_groups_mean(loss_fn, args, kwargs):
    assert tc.WorstGroup(loss_fn, num_groups=2, temperature=0).eval()(*args, **kwargs) == 4


def test_groups_that_are_missing_or_given_twice_are_refused():
    with pytest.raises(TypeError, match="group is missing"):
        tc.WorstGroup(errors, num_groups=2).eval()(X, TARGET)
    with pytest.raises(TypeError, match="given twice"):
        tc.WorstGroup(num_groups=2).eval()(keyed(X, TARGET, GROUP), GROUP)


def test_a_new_loss_fn_may_take_other_arguments():
    risk = tc.WorstGroup(lambda x, target: x - target, num_groups=2, temperature=0)
    risk.loss_fn = lambda x: 2 * x
    assert risk.evaluate([(torch.tensor([1.0, 3.0]), torch.tensor([0, 1]))]) == 6


def test_a_sampler_scores_a_loss_fn_that_gives_the_groups():
    def losses(x, group):
        return tc.Sample(x, keys=group)

    sampler = tc.RiskSampler(tc.WorstGroup(losses, num_groups=2, temperature=0), 8, 8)
    sampler.score([(torch.arange(8.0), torch.arange(8) // 6)])
    assert sum(index >= 6 for index in next(iter(sampler))) > 4
