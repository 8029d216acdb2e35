"""Holds a formula against its loss on the whole data, written in plain torch."""

import torch
from registry import assert_same, shuffled

import torch_composition as tc


def assert_converted(formula, plain, forward, x, data, steps=240, size=4):
    """``forward`` gives both their arguments, from the parameter ``x`` and rows of ``data``."""
    objective = tc.Formula(lambda E, *batch: formula(E, *forward(x, *batch)))
    expected = plain(*forward(x, *data))
    (exact,) = torch.autograd.grad(expected, x)
    assert_same(objective.evaluate(zip(*(t.split(7) for t in data), strict=True)), expected, 1e-9)

    objective = tc.Formula(objective.formula_fn)
    optimizer, gradients = tc.SCGD([x], objective, 0.0, 0.01), []
    assert_same(torch.autograd.grad(objective(*data), x)[0], exact, 1e-9)
    for index in shuffled(len(data[0]), steps, size):
        optimizer.zero_grad()
        objective(*(column[index] for column in data)).backward()
        optimizer.step()
        gradients.append(x.grad.clone())
    # Whole epochs leave little noise, and a memory of 100 batches a few percent of the bias.
    assert (torch.stack(gradients[steps // 2 :]).mean(0) - exact).norm() < 0.05 * exact.norm()
