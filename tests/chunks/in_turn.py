"""What chunks are held against: plain torch on the joined batch, or on its chunks in turn."""

import torch
from torch import nn


def network(*middle, outputs=3):
    """The same weights each time."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(1)
        return nn.Sequential(nn.Linear(4, 6), *middle, nn.Tanh(), nn.Linear(6, outputs)).double()


def data(rows=11, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(rows, 4, dtype=torch.float64, generator=generator)


def coupled(z):
    """A loss in which each row's gradient depends on all the others, and on its place."""
    places = torch.arange(1, len(z) + 1, dtype=z.dtype)
    return ((z @ z.T).logsumexp(1) * places).mean() + z.sort(0).values[0].sum()


def in_turn(function, chunk_size):
    return lambda x: torch.cat([function(chunk) for chunk in x.split(chunk_size)])


class Holder:
    """Reaches a model in a way that only running it shows."""

    def __init__(self, model):
        self.model = model

    def __call__(self, x):
        return self.model(x)


def gradients(loss, *holders):
    tensors = [t for h in holders for t in (h.parameters() if isinstance(h, nn.Module) else [h])]
    for tensor in tensors:
        tensor.grad = None
    loss.backward()
    return [loss.detach(), *(tensor.grad for tensor in tensors)]


def assert_equal(found, expected, tolerance=1e-12):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
