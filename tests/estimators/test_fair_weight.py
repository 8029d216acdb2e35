"""With ``memory=k``, a step's mean gradient is the plain loss's on k batches."""

import fair
import pytest
import torch
from fair import mean_gradient, mismatch, plain_gradient
from registry import BY_NAME, Run, assert_same, through_a_file

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error")
statistics = pytest.mark.parametrize("name", fair.STATISTICS)


def test_the_cycle_holds_every_past_once():
    cycle = fair.de_bruijn(3, 3)
    assert len({tuple((2 * cycle)[i : i + 3]) for i in range(27)}) == len(cycle) == 27


@statistics
@pytest.mark.parametrize("memory", [1, 2])
def test_a_memory_of_one_or_two_batches_is_exact(name, memory):
    assert (
        mismatch(name, mean_gradient(name, 2, memory=memory), plain_gradient(name, memory)) < 1e-9
    )


@statistics
def test_a_longer_one_is_right_to_second_order_and_the_papers_weight_is_not(name):
    """Both move at β = 1/2. Pasts are cut off after 6 steps, where a weight is 1/64."""
    expected = plain_gradient(name, 4)
    assert mismatch(name, mean_gradient(name, 6, beta=0.5), expected) > 0.5
    if name != "groups":
        assert mismatch(name, mean_gradient(name, 6, memory=4), expected) < 0.05


def test_a_group_remembers_as_many_samples_as_a_plain_mean():
    """With half of the rows, it keeps the past for twice as long: 1 / β goes from 2 to 3."""
    assert (
        mismatch("groups", mean_gradient("groups", 9, memory=4), plain_gradient("groups", 6)) < 0.05
    )


@pytest.mark.parametrize("name", ["mean", "weights", "groups", "log-mean", "covariance"])
@pytest.mark.parametrize("estimator", ["extrapolated", "corrected"])
def test_a_second_point_keeps_the_weight(name, estimator):
    found = mean_gradient(name, 2, memory=2, estimator=estimator)
    assert mismatch(name, found, plain_gradient(name, 2)) < 1e-9


@statistics
def test_a_micro_batch_joins_the_memory_as_it_would_a_larger_batch(name):
    """Of two steps' four micro-batches, the third can't see the fourth."""
    expected = (plain_gradient(name, 3) + plain_gradient(name, 4)) / 2
    assert mismatch(name, mean_gradient(name, 2, calls=2, memory=2), expected) < 1e-9


MAKERS = {
    "SCGD": lambda x, risk, **options: tc.SCGD([x], risk, 0.1, **options),
    "ASCGD": lambda x, risk, **options: tc.ASCGD([x], risk, 0.1, **options),
    "ASCPG": lambda x, risk, **options: tc.ASCPG([x], risk, 0.1, **options),
    "Tracked": lambda x, risk, **options: tc.Tracked(torch.optim.SGD([x]), risk, **options),
}


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize(
    "options",
    [
        *({"memory": bad} for bad in (0, -1, 2.5, float("nan"), float("inf"), True, "8", "auto")),
        {"memory": 8, "beta": 0.1},
    ],
    ids=str,
)
def test_a_bad_memory_is_refused(name, options):
    with pytest.raises((TypeError, ValueError), match="memory"):
        MAKERS[name](torch.ones(1, requires_grad=True), tc.MeanStd(torch.sin), **options)


@pytest.mark.parametrize("name", ["SCGD", "ASCPG", "Tracked-AdamW-corrected"])
@pytest.mark.parametrize("given_again", [12, None])
def test_a_fixed_memory_resumes_bit_for_bit(name, given_again):
    run, twin = (Run(BY_NAME[name], beta="auto", memory=each) for each in (12, given_again))
    model, optimizer = through_a_file(run.train(4).everything())
    twin.model.load_state_dict(model)
    twin.optimizer.load_state_dict(optimizer)
    assert_same(twin.train(4, 9).everything(), run.train(4, 9).everything())
    assert twin.optimizer.param_groups[0]["beta"] == pytest.approx(2 / 12)


def test_an_optimizers_own_memory_goes_before_its_checkpoints():
    saved, run = (Run(BY_NAME["SCGD-auto"], memory=each) for each in (12, 4))
    run.optimizer.load_state_dict(saved.train(8).optimizer.state_dict())
    assert run.train(1).optimizer.param_groups[0]["beta"] == 2 / 4
