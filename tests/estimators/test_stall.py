"""A long run whose memory stays near one batch is warned of, if its bias matters."""

import statistics
import warnings

import pytest
import torch

import torch_composition as tc

STEPS = 1600  # Enough for in_order. A shaken parameter passes for headway at first, and needs more.


def train(batches, lr, outer=torch.square, **options):
    """Column 0 has the mean that is tracked. Column 1 only shakes the parameter."""
    x, shown = torch.zeros((), requires_grad=True), []
    objective = tc.CompositionalObjective(
        lambda rows: x - rows[:, 0], lambda y: outer(y) + 0.1 * x.square()
    )
    optimizer = tc.SCGD([x], objective, lr, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for rows in batches:
            optimizer.zero_grad()
            (objective(rows) + 10 * x * rows[0, 1]).backward()
            optimizer.step()
            shown.append(optimizer.param_groups[0]["beta"])
    return [str(each.message) for each in said], statistics.median(shown)


def shuffled(steps=STEPS):
    return torch.randn(steps, 2, 2)


def in_order():
    """Each epoch of 20 batches runs from the least value to the greatest."""
    values = torch.linspace(-2, 2, 40).repeat(STEPS // 20).view(STEPS, 2, 1)
    return torch.cat([values, 0 * values], 2)


@pytest.mark.parametrize(("data", "lr"), [(lambda: shuffled(3000), 0.1), (in_order, 0.001)])
def test_a_stalled_and_biased_run_is_warned_of_once(data, lr):
    (message,), beta = train(data(), lr)
    assert beta > 0.5
    for words in ("plain training", "shuffle", "memory=", "'corrected'", "tc.chunked"):
        assert words in message


def test_a_run_with_a_long_memory_is_not():
    said, beta = train(shuffled(), 0.001)
    assert beta < 0.1
    assert not said


def test_nor_is_a_short_memory_that_brings_no_bias():
    said, beta = train(in_order(), 0.001, outer=lambda y: y + 10)
    assert beta > 0.5
    assert not said


def test_nor_is_a_run_that_makes_headway():
    rising = shuffled() + 0.2 * torch.arange(STEPS)[:, None, None]
    said, beta = train(rising, 0.0, outer=torch.cos)
    assert beta > 0.5
    assert not said


def test_nor_is_a_short_memory_that_was_asked_for():
    assert not train(in_order(), 0.001, memory=1)[0]
