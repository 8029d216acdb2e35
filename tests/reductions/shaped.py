"""Formulas with shapes and moments, on padded tokens, and the same statistics in plain torch."""

import torch
from registry import BY_NAME, Run, batch_index

import torch_composition as tc

ESTIMATORS = ["SCGD", "SCGD-auto", "ASCPG", "Tracked-SGD-corrected"]
WIDTH = 6


class Plain:
    """``E`` for the whole data, straight from the definitions."""

    @staticmethod
    def mean(values, weights=None, dim=0):
        weights = torch.ones(len(values)) if weights is None else weights
        weights = weights.reshape(*weights.shape, *[1] * (values.ndim - weights.ndim))
        weights = weights.to(values.dtype).expand_as(values)
        return (values * weights).sum(dim) / weights.sum(dim)

    batch_mean = mean

    def logmeanexp(self, values, weights=None, dim=0):
        return self.mean(values.exp(), weights, dim).log()

    def var(self, values, weights=None, dim=0):
        return self.mean(values**2, weights, dim) - self.mean(values, weights, dim) ** 2

    def std(self, values, weights=None, dim=0):
        return self.var(values, weights, dim).sqrt()

    def cov(self, a, b=None, weights=None):
        b = a if b is None else b
        left, right = a.reshape(len(a), -1), b.reshape(len(b), -1)
        products = self.mean(left[:, :, None] * right[:, None], weights)
        found = products - self.mean(left, weights).outer(self.mean(right, weights))
        return found.reshape(a.shape[1:] + b.shape[1:])

    def corr(self, a, b=None, weights=None):
        left, right = self.std(a, weights), self.std(a if b is None else b, weights)
        return self.cov(a, b, weights) / torch.tensordot(left, right, 0)

    def mean_by(self, values, groups, num_groups, weights=None):
        weights = 1 if weights is None else weights
        return torch.stack([self.mean(values, (groups == k) * weights) for k in range(num_groups)])

    def mean_given(self, values, keys, num_keys, weights=None):
        return self.mean_by(values, keys, num_keys, weights)[keys]


def projected(found):
    """A non-linear scalar that shows every entry, and is not symmetric in a table."""
    found = found.flatten()
    return (found * torch.linspace(0.5, 1.5, len(found), dtype=found.dtype) + 0.3).sin().mean()


# Each takes E, values of shape (batch, tokens, 3), and weights of shape (batch, tokens).
STATISTICS = {
    "mean of pixels": lambda E, v, w: E.mean(v[:, :2], dim=(0, 2)),
    "mean of tokens": lambda E, v, w: E.mean(v, w, dim=(0, 1)),
    "mean of columns": lambda E, v, w: E.mean(v[:, :2], w[:, :2]),
    "logmeanexp of tokens": lambda E, v, w: E.logmeanexp(v, w, dim=None),
    "logmeanexp of columns": lambda E, v, w: E.logmeanexp(v[:, :2], w[:, :2], dim=(0, -1)),
    "var": lambda E, v, w: E.var(v[:, 0]),
    "var of columns": lambda E, v, w: E.var(v[:, :2], w[:, :2]),
    "std of tokens": lambda E, v, w: E.std(v, w, dim=(0, 1)),
    "cov": lambda E, v, w: E.cov(v[:, 0]),
    "cov of tokens": lambda E, v, w: E.cov(v.flatten(0, 1), weights=w.flatten()),
    "cov of two": lambda E, v, w: E.cov(v[:, 0], v[:, 1, :2], w[:, 0]),
    "corr": lambda E, v, w: E.corr(v[:, 0], weights=w[:, 1]),
    "corr with a vector": lambda E, v, w: E.corr(v[:, 0], v[:, 1, 0]),
}


def flat(v, w):
    return v.flatten(0, 1), w.flatten(), (torch.arange(w.shape[1]) % 2).repeat(len(w))


def by_group(E, v, w):
    v, w, group = flat(v, w)
    return E.mean_by(v, group, 2, weights=w)


def given_key(E, v, w):
    v, w, key = flat(v, w)
    return E.mean((v - E.mean_given(v, key, 2, weights=w)).relu().square(), w)


def nested(E, v, w):
    return E.mean((v - E.mean(v, w, dim=(0, 1))).relu().square(), w, dim=(0, 1))


STATISTICS |= {"mean_by": by_group, "mean_given": given_key, "nested": nested}


def weights_of(x):
    """Rows of 2 to ``WIDTH`` tokens, whose length goes with their values."""
    length = (3 + 1.5 * x[:, :1]).clamp(2, WIDTH).long()
    return (torch.arange(WIDTH) < length) * (0.5 + x[:, 1:2].abs())


class Tokens(Run):
    """``pad`` adds that many tokens of weight 0 to the rows' own. ``wrap`` may checkpoint."""

    def __init__(self, method, name, pad=lambda x: 0, wrap=lambda f, *args: f(*args), **options):
        def formula(E, x, target):
            v, w = self.model(x).view(len(x), WIDTH, 3).tanh(), weights_of(x)
            extra = pad(x)
            v = torch.cat([v, v.new_full((len(x), extra, 3), 1e3)], 1)
            w = torch.cat([w, w.new_zeros(len(x), extra)], 1)
            return wrap(lambda v: projected(STATISTICS[name](E, v, w)), v)

        def model():
            return torch.nn.Linear(3, 3 * WIDTH)

        super().__init__(BY_NAME[method], lambda _: tc.Formula(formula), model, **options)

    def accumulate(self, steps, cut):
        """``cut`` makes a step's micro-batches from its 12 samples."""
        for step in range(steps):
            self.optimizer.zero_grad()
            for index in (parts := cut(batch_index(step))):
                (self.forward(index) / len(parts)).backward()
            self.optimizer.step()
        return self
