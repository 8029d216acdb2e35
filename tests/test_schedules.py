"""Power laws and averaged iterates."""

from fractions import Fraction

import pytest
import torch
from registry import BY_NAME, Run, through_a_file

import torch_composition as tc
from torch_composition.schedules import PRESETS, PowerLaw


def rates(make, steps, optimizer=None):
    optimizer = optimizer or Run(BY_NAME["SCGD"], lr=0.1, beta=1.0).optimizer
    scheduler, seen = make(optimizer), []
    for _ in range(steps):
        seen += [optimizer.param_groups[-1]["lr"], optimizer.param_groups[-1]["beta"]]
        optimizer.step()
        scheduler.step()
    return seen


PAPERS = {
    "scgd_convex": "3/4 1/2",
    "scgd_strongly_convex": "1 2/3",
    "scgd_markov": "1 3/4",
    "scgd_markov_horizon": "5/6 2/3",
    "ascgd_convex": "5/7 4/7",
    "ascgd_strongly_convex": "1 4/5",
    "ascpg_strongly_convex": "1 4/5",
    "ascpg_smooth": "5/9 4/9",
    "ascpg_linear": "1/2 1/2",
    "ascpg_linear_strongly_convex": "1 1",
}


@pytest.mark.parametrize("name", PRESETS)
def test_presets(name):
    a, b = map(Fraction, PAPERS[name].split())
    horizon = 50 if "horizon" in name else None
    expected = [
        rate for k in range(1, 5) for rate in (0.1 * (horizon or k) ** -a, (horizon or k) ** -b)
    ]
    assert rates(lambda o: PowerLaw.preset(o, name, horizon=horizon), 4) == pytest.approx(expected)


def test_beta_is_capped_at_one():
    assert rates(lambda o: PowerLaw(o, 0, 1, beta_scale=2), 4)[1::2] == pytest.approx(
        [1, 1, 2 / 3, 0.5]
    )


def test_a_delay_stretches_the_decay():
    assert rates(lambda o: PowerLaw(o, 1, 1, delay=2), 3)[-2:] == pytest.approx([0.05, 0.5])


def test_after_a_warm_up():
    def chained(optimizer):
        parts = [torch.optim.lr_scheduler.ConstantLR(optimizer, 0.5, 2), PowerLaw(optimizer, 1, 1)]
        return torch.optim.lr_scheduler.SequentialLR(optimizer, parts, [2])

    assert rates(chained, 4) == pytest.approx([0.05, 1, 0.05, 1, 0.1, 1, 0.05, 0.5])


def test_a_group_added_later_shares_the_scheduled_beta():
    optimizer = Run(BY_NAME["SCGD"], beta=1.0).optimizer
    rates(lambda o: PowerLaw(o, 0, 1), 3, optimizer)
    optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})
    assert optimizer.param_groups[1]["beta"] == 0.25


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda o: PowerLaw(o, -1), "lr_power"),
        (lambda o: PowerLaw(o, 1, 1), "no beta"),
        (lambda o: PowerLaw.preset(o, "fast"), "scgd_convex"),
        (lambda o: PowerLaw.preset(o, "scgd_markov_horizon"), "horizon="),
        (lambda o: tc.AveragedIterates(torch.nn.Linear(1, 1), "last_half"), "total_steps"),
        (lambda o: tc.AveragedIterates(torch.nn.Linear(1, 1), "mean"), "weights"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make(Run(BY_NAME["CSAGA"]).optimizer)


@pytest.mark.parametrize(
    ("options", "weights"),
    [(("uniform",), [1] * 7), (("linear",), range(1, 8)), (("last_half", 7), [0] * 3 + [1] * 4)],
)
def test_averaged_iterates_survive_a_checkpoint(options, weights):
    model, iterates = torch.nn.Linear(2, 1).double(), torch.randn(7, 1, 2, dtype=torch.float64)
    average = tc.AveragedIterates(model, *options)
    for iterate in iterates:
        model.weight.data.copy_(iterate)
        average.update_parameters(model)
        saved, average = through_a_file(average.state_dict()), tc.AveragedIterates(model, *options)
        average.load_state_dict(saved)
    expected = sum(w * x for w, x in zip(weights, iterates, strict=True)) / sum(weights)
    torch.testing.assert_close(average.module.weight, expected, atol=1e-12, rtol=0)
