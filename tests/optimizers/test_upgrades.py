"""What older releases saved, beyond the plain loop of test_checkpoints.py."""

import pytest
import torch
import whole_pickles
from registry import assert_same

import torch_composition as tc
from torch_composition.optimizers.checkpoint import KEY, _encode, decode

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_an_optimizer_that_was_pickled_whole_goes_on_as_it_would_have(release):
    path = whole_pickles.SAVED / f"optimizers_{release}.pt"
    loaded, held_risk, expected = torch.load(path, weights_only=False)
    assert_same(held_risk.loss_fn.__self__.train(range(4, 8)), expected, 1e-9)
    assert loaded.keys() == whole_pickles.CASES.keys()
    for name, (run, expected) in loaded.items():
        assert_same({name: whole_pickles.train(*run, range(4, 8))}, {name: expected}, 1e-9)
    automatic = loaded["default"][0][2].param_groups[0]["beta"] == 1  # As in any first ten steps.
    assert automatic == (release == "0.2.0")


def resumed_from_format_2(objective, w, level):
    """``level`` is one reduction's state as release 0.2 kept it, late in a run."""
    optimizer = tc.SCGD([w], objective, lr=0.0, beta=0.01)
    state = optimizer.state_dict()
    contents = decode(state["param_groups"][0][KEY][1], w)
    level = {name: torch.tensor(entry) for name, entry in level.items()}
    contents["estimators"] = [{"steps": 1000, "levels": [level], "mass": 1.0, "memory": {}}]
    state["param_groups"][0][KEY] = 2, _encode(contents)
    optimizer.load_state_dict(state)
    return optimizer


def gradients(objective, optimizer, w, steps):
    """Each step lists the rows of its micro-batches."""
    for sizes in steps:
        optimizer.zero_grad()
        for size in sizes:
            (objective(torch.ones(size)) / len(sizes)).backward()
        yield w.grad.item()
        optimizer.step()


def test_an_outer_mean_keeps_its_count_of_filled_micro_batches():
    w = torch.ones((), requires_grad=True)
    loss = tc.Formula(lambda E, x: E.batch_mean(w * x, x > 0))
    level = {"y": 1.0, "size": 8.0, "calls": 200.0, "filled": 200.0}
    found = gradients(loss, resumed_from_format_2(loss, w, level), w, [(8, 8)] * 3)
    assert list(found) == pytest.approx([1] * 3)


def test_a_short_first_batch_does_not_set_a_weighted_means_scale():
    w = torch.ones((), requires_grad=True)
    loss = tc.Formula(lambda E, x: E.mean(w * x, x))
    level = {"y": 1.0, "mass": 1.0, "span": 1.0, "idle": 0.0, "visits": 1000.0}
    found = gradients(loss, resumed_from_format_2(loss, w, level), w, [(4,)] + [(64,)] * 3)
    assert list(found) == pytest.approx([1] * 4, rel=1e-5)


def test_nor_that_of_weighted_groups():
    w = torch.ones((), requires_grad=True)
    loss = tc.Formula(lambda E, x: E.mean_by(w * x, x.long() - 1, 1, x)[0])
    level = {"y": [1.0], "shares": [1.0], "mass": [64.0], "counts": [64e3], "rows": 64e3}
    found = gradients(loss, resumed_from_format_2(loss, w, level), w, [(4,)] + [(64,)] * 3)
    assert list(found) == pytest.approx([1] * 4, rel=1e-5)
