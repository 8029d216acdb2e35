"""Reductions inside checkpointed blocks take the steps that they would take outside."""

from functools import partial

import pytest
import torch
from registry import BY_NAME, assert_same
from torch.utils.checkpoint import checkpoint

import torch_composition as tc


def experts(E, run, w, x):
    """At batch 2, loads often tie: between layers, within a block, and with one outside."""

    def layer(x, w):
        load = E.mean(torch.eye(2, dtype=x.dtype)[(x @ w).argmax(1)])
        return x + (x @ w).sin(), load @ E.mean((x @ w).softmax(1))

    def two_layers(x, w):
        x, first = layer(x, w[0])
        x, second = layer(x, w[1])
        return x, first + 2 * second

    x, first = run(two_layers, x, w[:2])
    x, second = run(two_layers, x, w[2:4])
    x, third = run(layer, x, w[4])
    return first + 3 * second + 5 * third + layer(x, w[5])[1]


def nested(earlier, later):
    def formula(E, run, w, x):
        def tail(h, mean):
            return E.mean((h - mean).relu().square())

        h = (x @ w[0]).tanh()
        if earlier == later == "together":
            return run(lambda h: tail(h, E.mean(h)), h).sum() + E.var(h).sum()
        mean = run(E.mean, h) if earlier == "in" else E.mean(h)
        return (run(tail, h, mean) if later == "in" else tail(h, mean)).sum()

    return formula


def block_in_a_block(E, run, w, x):
    def outer(h):
        return E.std(h).sum() * run(lambda h: E.corr(h.sin())[0, 1], h) + E.mean(h).square().sum()

    return run(outer, x @ w[0])


FORMULAS = {
    "experts": experts,
    "nested in one block": nested("together", "together"),
    "nested in two blocks": nested("in", "in"),
    "the earlier in a block": nested("in", "out"),
    "the later in a block": nested("out", "in"),
    "a block in a block": block_in_a_block,
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("method", ["SCGD", "Tracked-SGD-corrected"])
@pytest.mark.filterwarnings(
    "ignore:None of the inputs have requires_grad", "error::UserWarning:torch_comp"
)
def test_checkpointing_changes_no_step(name, method):
    start, batches = torch.randn(6, 2, 2).double(), torch.randn(8, 2, 2, 2).double()

    def outcome(run):
        w = start.clone().requires_grad_()
        objective = tc.Formula(lambda E, x: FORMULAS[name](E, run, w, x))
        optimizer = BY_NAME[method]([w], objective)
        for micro_batches in batches:
            optimizer.zero_grad()
            for x in micro_batches:
                objective(x).backward()
            optimizer.step()
        return w.detach(), optimizer.estimate, objective.evaluate([*batches[0]])

    expected = outcome(lambda block, *args: block(*args))
    for reentrant in (False, True):
        assert_same(outcome(partial(checkpoint, use_reentrant=reentrant)), expected, 1e-10)
