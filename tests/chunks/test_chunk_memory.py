"""The tensors alive at once are one chunk's, and the results."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_composition as tc

CHUNK, TOKENS, WIDTH = 4, 64, 16
ROW_BYTES = 4 * WIDTH


class PeakBytes(TorchDispatchMode):
    """The most bytes that the tensors made inside have taken at once."""

    def __init__(self):
        super().__init__()
        self.peak = self.now = 0
        self.known = weakref.WeakSet()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.known.update(self._storages((args, kwargs)))
        result = func(*args, **kwargs or {})
        for storage in self._storages(result):
            if storage not in self.known:
                self.known.add(storage)
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size):
        self.now += size
        self.peak = max(self.peak, self.now)

    @staticmethod
    def _storages(tree):
        return [t.untyped_storage() for t in tree_leaves(tree) if isinstance(t, torch.Tensor)]


def encoder():
    return nn.Sequential(*(m for _ in range(4) for m in (nn.Linear(WIDTH, WIDTH), nn.GELU())))


def peak(step, rows):
    x = torch.randn(rows, TOKENS, WIDTH)
    with PeakBytes() as tensors:
        step(x)
    return tensors.peak


def test_the_gauge_counts_what_is_alive_at_once():
    given = torch.zeros(1000)
    with PeakBytes() as tensors:
        for _ in range(3):
            (given.view(10, 100) + 1).exp().t()
    assert (tensors.peak, tensors.now) == (8000, 0)


def one_tower(wrap, model):
    # A view of the last activations, as a sentence's first token is.
    return lambda x: wrap(lambda x: model(x)[:, 0])(x).square().sum().backward()


def three_towers(wrap, model):
    function = wrap(lambda x: model(x)[:, 0])
    return lambda x: (function(x) + function(x) + function(x)).sum().backward()


def unused_result(wrap, model):
    def step(x):
        results = wrap(lambda x: (model(x)[:, 0], model[:2](x)[:, 0]))(x)
        results[1].sum().backward()

    return step


def retained(wrap, model):
    return lambda x: wrap(lambda x: model(x)[:, 0])(x).sum().backward(retain_graph=True)


@pytest.mark.parametrize(
    ("case", "results", "alone"),
    [
        (one_tower, 1, one_tower),
        (three_towers, 3, one_tower),
        (unused_result, 2, unused_result),
        (retained, 1, retained),
    ],
)
def test_the_peak_is_one_chunks_and_grows_by_the_results_alone(case, results, alone):
    def chunks(function):
        return tc.chunked(function, CHUNK)

    one_chunk = peak(alone(lambda function: function, encoder()), CHUNK)
    small, large = (peak(case(chunks, encoder()), rows) for rows in (2 * CHUNK, 20 * CHUNK))
    assert small < 1.25 * one_chunk
    # The results, and their pieces or their gradient.
    assert large - small <= 2 * results * 18 * CHUNK * ROW_BYTES


def test_a_constant_buffer_is_not_copied_for_each_chunk():
    model = encoder()
    model.register_buffer("mask", torch.zeros(250_000))
    step = one_tower(lambda function: tc.chunked(function, CHUNK), model)
    assert peak(step, 20 * CHUNK) - peak(step, 2 * CHUNK) < model.mask.nbytes


@pytest.mark.parametrize("backward", [False, True])
def test_the_inputs_go_with_the_result_without_the_garbage_collector(backward):
    gc.disable()
    try:
        x = torch.randn(10, WIDTH)
        alive, z = weakref.ref(x.untyped_storage()), tc.chunked(encoder(), CHUNK)(x)
        del x
        assert alive() is not None
        if backward:
            z.sum().backward()
        else:
            del z
        assert alive() is None
    finally:
        gc.enable()
