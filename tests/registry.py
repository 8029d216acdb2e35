"""Every optimizer, with what it supports and its bad inputs, and a small run to try it on."""

import copy
import io
import math
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_composition as tc
from torch_composition._core import device
from torch_composition.optimizers.checkpoint import decode

SAMPLES = 48
BATCH = 12


@dataclass(frozen=True)
class Method:
    name: str
    make: Callable  # (params, objective, data, **options) -> optimizer
    traits: set = field(default_factory=set)
    bad: tuple = ()  # Options that must be refused, by an error that names the first of them.

    def __call__(self, params, objective, data=None, **options):
        return self.make(params, objective, data, **{"lr": 0.02, **options})


def named(cls, **defaults):
    return lambda params, objective, data, **options: cls(params, objective, **defaults | options)


def tracked(base, estimator, **settings):
    def make(params, objective, data, lr, **options):
        options = {"beta": 0.3, "estimator": estimator, **options}
        return tc.Tracked(base(params, lr=lr, **settings), objective, **options)

    return make


def vrscpg(params, objective, data, **options):
    return tc.VRSCPG(params, objective, **{"batches": [data], "snapshot_every": 3, **options})


BAD_STEP = ({"lr": -0.1}, {"lr": float("nan")}, {"lr": torch.ones(2)}, {"prox": 0.1})
BAD_BETA = ({"beta": 0}, {"beta": 1.5}, {"beta": float("nan")}, {"beta": "0.1"})
AVERAGING = {"beta", "log", "entropic", "nested", "cvar", "fsdp", "formula"}
ONE_PASS = AVERAGING | {"keys", "criterion"}
ADAMW, SGD = torch.optim.AdamW, torch.optim.SGD

METHODS = [
    Method(
        "SCGD",
        named(tc.SCGD, beta=0.3, momentum=0.5),
        ONE_PASS | {"prox"},
        (*BAD_STEP, *BAD_BETA, {"momentum": 1.0}, {"weight_decay": -1.0}),
    ),
    Method("ASCGD", named(tc.ASCGD, beta=0.3), AVERAGING | {"prox"}, BAD_STEP + BAD_BETA),
    Method("ASCPG", named(tc.ASCPG, beta=0.5), AVERAGING | {"prox"}, BAD_STEP + BAD_BETA),
    Method(
        "SCGD-perturbed",
        named(tc.SCGD, beta=0.3, perturbation=1e-2),
        {"beta", "log", "entropic", "nested", "cvar", "keys", "prox", "perturbed"},
        ({"perturbation": 0.0},),
    ),
    Method(
        "CSAGA",
        named(tc.CSAGA, num_samples=SAMPLES),
        {"log", "entropic", "criterion", "prox", "dense"},
        (*BAD_STEP, {"num_samples": 0}, {"num_samples": 2.5}, {"max_table_bytes": 100}),
    ),
    Method(
        "VRSCPG",
        vrscpg,
        {"log", "entropic", "cvar", "prox", "dense"},
        (*BAD_STEP, {"snapshot_every": 0}, {"batches": iter([])}),
    ),
    Method(
        "SSD",
        named(tc.SSD),
        {"nested", "entropic", "cvar", "prox", "parts"},
        (*BAD_STEP, {"dual_lr": 0.0}, {"strong_convexity": -1.0}),
    ),
    Method(
        "NSSD",
        named(tc.NSSD),
        {"nested", "entropic", "cvar", "prox", "parts"},
        (*BAD_STEP, {"estimate_lr": 0.0}, {"smooth": [3]}),
    ),
    Method("Tracked-AdamW", tracked(ADAMW, "average"), ONE_PASS, (*BAD_BETA, {"estimator": "x"})),
    Method("Tracked-AdamW-extrapolated", tracked(ADAMW, "extrapolated"), AVERAGING, BAD_BETA),
    Method("Tracked-AdamW-corrected", tracked(ADAMW, "corrected"), AVERAGING, BAD_BETA),
    Method("Tracked-SGD-corrected", tracked(SGD, "corrected", momentum=0.5), AVERAGING, BAD_BETA),
    Method("SCGD-auto", named(tc.SCGD), ONE_PASS | {"prox"}),
]
BY_NAME = {method.name: method for method in METHODS}


def methods(having=None, lacking=None):
    chosen = [m for m in METHODS if having in {None, *m.traits} and lacking not in m.traits]
    return pytest.mark.parametrize("method", chosen, ids=lambda method: method.name)


def mean_variance(loss_fn):
    return tc.MeanVariance(loss_fn, risk_aversion=0.1)


def entropic(loss_fn):
    return tc.EntropicRisk(loss_fn, temperature=3.0)


def keyed(loss_fn):
    def inner(x, target):
        return tc.Sample(loss_fn(x, target), keys=(x[:, 0] > 0) + 2 * (x[:, 1] > 0))

    return tc.CompositionalObjective(inner, lambda rows: rows.square().mean(), num_keys=5)


def worst_group(loss_fn, temperature=0.5):
    class ByFirstFeature(tc.WorstGroup):
        def inner(self, x, target):
            return super().inner(x, target, group=(x[:, 0] > 0).long())

    return ByFirstFeature(loss_fn, num_groups=2, temperature=temperature)


def weighted(loss_fn):
    return tc.MeanStd(lambda x, t: tc.Sample(loss_fn(x, t), weights=(x[:, 0] + 0.8).relu()))


def every_reduction(loss_fn):
    def formula(E, x, target):
        h, group, weights = loss_fn(x, target), (x[:, 0] > 0).long(), (x[:, 1] + 1).relu()
        tail = E.mean((h - E.quantile(h, 0.7)).relu())
        within = E.mean((h - E.mean_given(h, group, 2)).square())
        groups = E.mean_by(h, group, 3, weights).square().mean()
        return 0.2 * (tail + within + groups + E.logmeanexp(h - E.mean(h) / 2, weights))

    return tc.Formula(formula)


RISKS = {
    "mean_variance": (mean_variance, None),
    "entropic": (entropic, "entropic"),
    "semideviation": (lambda loss_fn: tc.MeanSemideviation(loss_fn, order=1), "nested"),
    "cvar": (lambda loss_fn: tc.CVaR(loss_fn, 0.25), "cvar"),
    "keyed": (keyed, "keys"),
    "worst_group": (worst_group, None),
    "exact_worst_group": (lambda loss_fn: worst_group(loss_fn, 0.0), "parts"),
    "weighted": (weighted, None),
    "formula": (every_reduction, "formula"),
}
CASES = {
    f"{method.name}/{name}": (method, risk)
    for name, (risk, trait) in RISKS.items()
    for method in METHODS
    if trait in {None, *method.traits}
}


def mlp(*middle):
    return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 1))


def make_data(dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(SAMPLES, 3, generator=generator)
    return x.to(dtype), (x[:, 0].sin() + 0.3 * torch.randn(SAMPLES, generator=generator)).to(dtype)


def batch_index(step, size=BATCH):
    return torch.randint(SAMPLES, (size,), generator=torch.Generator().manual_seed(step))


def independent(size, steps, batch_size):
    """A row of indices for each step."""
    return torch.randint(size, (steps, batch_size))


def shuffled(size, steps, batch_size):
    """The same from one epoch after another: a small batch is as biased, and a run less noisy."""
    epochs = [torch.randperm(size) for _ in range(math.ceil(steps * batch_size / size))]
    return torch.cat(epochs)[: steps * batch_size].view(steps, batch_size)


class Run:
    """A model, a risk and an optimizer. The risk reaches the model only through a function."""

    def __init__(
        self, method, risk=mean_variance, model=mlp, dtype=torch.float64, params=None, **options
    ):
        torch.default_generator.manual_seed(0)
        self.model = model().to(dtype)
        self.data = make_data(dtype)
        self.risk = risk(self.losses)
        params = self.model.parameters() if params is None else params(self.model)
        self.optimizer = method(params, self.risk, self.data, **options)

    def losses(self, x, target):
        return (self.model(x)[:, 0] - target).square()

    def forward(self, index):
        return self.risk(self.data[0][index], self.data[1][index], index=index)

    def train(self, *steps):
        for step in range(*steps):
            self.optimizer.zero_grad()
            self.forward(batch_index(step)).backward()
            self.optimizer.step()
        return self

    def spoiled_step(self, value=float("nan")):
        index = batch_index(99)
        target = self.data[1][index].index_fill(0, torch.tensor(3), value)
        self.optimizer.zero_grad()
        self.risk(self.data[0][index], target, index=index).backward()
        self.optimizer.step()

    def everything(self):
        return copy.deepcopy((self.model.state_dict(), self.optimizer.state_dict()))

    def outcome(self):
        return copy.deepcopy(
            ([p.detach() for p in self.model.parameters()], self.optimizer.estimate)
        )


Reference = namedtuple("Reference", ["everything", "outcome"])


@cache
def undisturbed(case, steps, dtype=torch.float64):
    """A plain run, which many tests compare theirs with. ``case`` may be a method's name alone."""
    run = Run(*CASES.get(case) or [BY_NAME[case]], dtype=dtype).train(steps)
    return Reference(run.everything(), run.outcome())


def leaves(tree):
    """Dicts in the order of their keys, and a checkpoint's packed part unpacked."""
    if isinstance(tree, dict):
        return [leaf for key in sorted(tree, key=str) for leaf in (key, *leaves(tree[key]))]
    if isinstance(tree, (list, tuple)):
        return [leaf for branch in tree for leaf in leaves(branch)]
    if isinstance(tree, torch.Tensor) and tree.dtype == torch.uint8:
        return leaves(decode(tree, tree))
    return [tree]


def assert_same(first, second, tolerance=0.0):
    first, second = leaves(first), leaves(second)
    assert len(first) == len(second)
    for a, b in zip(first, second, strict=True):
        if isinstance(a, torch.Tensor):
            if not _identical(a, b):  # Which is far quicker to find out.
                torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance)
        else:
            assert a == b


def _identical(a, b):
    plain = type(a) is type(b) and a.layout == b.layout == torch.strided
    return plain and (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)


class Largest(TorchDispatchMode):
    numel = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        given = {id(t) for t in tree_leaves(args)}
        sizes = [
            t.numel()
            for t in tree_leaves(result)
            if isinstance(t, torch.Tensor) and id(t) not in given
        ]
        self.numel = max([self.numel, *sizes])
        return result


class NoReads(TorchDispatchMode):
    """Fails on the operations that make the host wait for a device. A late copy may be read."""

    def __enter__(self):
        self.late = mock.patch.object(device, "received", wraps=device.received)
        self.received = self.late.start()
        return super().__enter__()

    def __exit__(self, *error):
        self.late.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, last = func.overloadpacket.__name__, self.received.call_args
        if last is not None and args and args[0] is last.args[0]:
            return func(*args, **kwargs or {})
        masked = name.startswith("index") and any(
            getattr(index, "dtype", None) == torch.bool for index in tree_leaves(args[1:2])
        )
        assert not masked and name not in ("_local_scalar_dense", "nonzero", "_unique2"), name
        return func(*args, **kwargs or {})


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)
