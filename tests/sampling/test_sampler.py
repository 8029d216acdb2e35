"""RiskSampler favours the tail, and leaves the objective and its gradient as they are."""

import copy
import itertools
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from registry import NoReads, assert_same, through_a_file
from torch.utils.data import DataLoader

import torch_composition as tc
from torch_composition._core import device
from torch_composition.sampling import scores, scoring

SIZE = 200
RETURNS = torch.randn(SIZE, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
RETURNS = 1.5 * RETURNS + 0.3
GROUPS = (torch.arange(SIZE) % 10).clamp(max=2)
START = torch.tensor([0.9, 0.5, -0.2], dtype=torch.float64)


def tail_mean(h, share):
    return h.topk(round(share * SIZE)).values.mean()


def evar(h):
    scales = torch.logspace(-1.5, 1, 4000, dtype=h.dtype)
    return (scales * ((h[:, None] / scales).logsumexp(0) - torch.tensor(0.3 * SIZE).log())).min()


def worst_group(h):
    return torch.stack([h[k == GROUPS].mean() for k in range(3)]).exp().mean().log()


# Each risk, beside the same one written in plain torch on all the losses.
RISKS = {
    "MeanVariance": (tc.MeanVariance, lambda h: h.mean() + h.var(correction=0)),
    "MeanStd": (tc.MeanStd, lambda h: h.mean() + h.std(correction=0)),
    "SharpeRatio": (tc.SharpeRatio, lambda h: h.mean() / h.std(correction=0)),
    "MeanSemideviation": (
        tc.MeanSemideviation,
        lambda h: h.mean() + (h - h.mean()).relu().square().mean().sqrt(),
    ),
    "EntropicRisk": (tc.EntropicRisk, lambda h: h.exp().mean().log()),
    "CVaR": (partial(tc.CVaR, tail_fraction=0.1), partial(tail_mean, share=0.1)),
    "EVaR": (partial(tc.EVaR, tail_fraction=0.3), evar),
    "SpectralRisk": (
        partial(tc.SpectralRisk, spectrum="power", risk_aversion=3),
        lambda h: h.sort().values @ (torch.linspace(0, 1, SIZE + 1).double() ** 4).diff(),
    ),
    "WorstGroup": (partial(tc.WorstGroup, num_groups=3, temperature=1.0), worst_group),
}
METHODS = {
    "SCGD": tc.SCGD,
    "ASCPG": tc.ASCPG,
    "Tracked": lambda params, risk, lr: tc.Tracked(torch.optim.SGD(params, lr), risk),
    "corrected": lambda p, risk, lr: tc.Tracked(torch.optim.SGD(p, lr), risk, "auto", "corrected"),
    "CSAGA": partial(tc.CSAGA, num_samples=SIZE),
    "VRSCPG": partial(tc.VRSCPG, batches=[RETURNS]),
    "SSD": tc.SSD,
    "NSSD": tc.NSSD,
}


class Run:
    def __init__(self, name="EntropicRisk", method="SCGD", lr=0.0, batch_size=16, sampler=True):
        self.x = x = START.clone().requires_grad_()
        self.data = (RETURNS, GROUPS)[: 1 + (name == "WorstGroup")]
        self.risk = RISKS[name][0](lambda returns: -returns @ x)
        self.optimizer = METHODS[method]([x], self.risk, lr)
        if sampler:
            self.sampler = tc.RiskSampler(self.risk, SIZE, batch_size)

    def step(self, *batch, **index):
        self.optimizer.zero_grad()
        self.risk(*batch, **index).backward()
        gradient = self.x.grad.clone()
        self.optimizer.step()
        return gradient

    def train(self, steps, loader=None):
        passes = itertools.chain.from_iterable(itertools.repeat(loader or self.sampler))
        found = [
            self.step(*batch) if loader else self.step(*self.rows(batch), index=batch)
            for batch in itertools.islice(passes, steps)
        ]
        return torch.stack(found)

    def rows(self, index):
        return [column[index] for column in self.data]

    def loader(self, **options):
        return DataLoader(tc.IndexedDataset(RETURNS), batch_sampler=self.sampler, **options)


def exact_slopes(name):
    losses = (-RETURNS @ START).requires_grad_()
    return torch.autograd.grad(RISKS[name][1](losses), losses)[0]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0.0, 1e-3, 1.0, 50.0]), min_size=1, max_size=6), st.integers(1, 7))
def test_every_sample_has_the_same_expected_weight_in_every_place(values, batch_size):
    table, draws = torch.tensor(values), 4000
    drawn = scores.by_score(table, (draws, 2, batch_size), torch.Generator().manual_seed(0))
    totals = torch.zeros(len(table)).index_add(
        0, drawn.index[:, 1, -1], drawn.importance[:, 1, -1] * len(table) / draws
    )
    assert drawn.importance.max() <= 5 + 1e-6
    assert (totals - 1).abs().max() <= 4.5 * (5 * len(table) / draws) ** 0.5
    counts = drawn.index.flatten().bincount(minlength=len(table)) / drawn.index.numel()
    wanted = 0.2 / len(table) + 0.8 * table / table.sum() if table.any() else 1 / len(table)
    assert (counts - wanted).abs().max() < 0.02


PAIRS = [(name, "SCGD") for name in RISKS]
PAIRS += [("EntropicRisk", method) for method in METHODS if method != "SCGD"]
PAIRS += [("MeanVariance", method) for method in ("CSAGA", "VRSCPG", "SSD", "NSSD")]


@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_the_mean_gradient_is_the_exact_one(name, method):
    run, exact = Run(name, method, lr=1e-12, batch_size=256), exact_slopes(name) @ -RETURNS
    run.sampler.score([run.data])
    found = run.train(100)[30:]
    error = found.std(0).norm() / len(found) ** 0.5
    assert (found.mean(0) - exact).norm() <= 3 * error + 0.01 * exact.norm() <= 0.15 * exact.norm()


@pytest.mark.parametrize("name", RISKS)
def test_a_score_is_the_slope_of_the_risk_in_the_loss(name):
    run = Run(name)
    run.sampler.score(zip(*(column.split(7) for column in run.data), strict=True))
    wanted = (SIZE * exact_slopes(name)).abs().float()
    torch.testing.assert_close(run.sampler._stream.scores, wanted, rtol=0.01, atol=0.01)


def test_scoring_goes_by_groups_in_any_order_and_keeps_no_graph_of_the_model(monkeypatch):
    monkeypatch.setattr(scoring, "AT_ONCE", 60)
    x, modes = START.clone().requires_grad_(), set()

    def losses(returns):
        modes.add(torch.is_grad_enabled())
        return -returns @ x

    sampler = tc.RiskSampler(tc.EntropicRisk(losses), SIZE, 8)
    sampler.score(DataLoader(tc.IndexedDataset(RETURNS), 20, shuffle=True))
    ratios = sampler._stream.scores / (SIZE * exact_slopes("EntropicRisk"))
    assert len(ratios.log().round(decimals=3).unique()) == 3  # Groups of 60, 60 and 80.
    assert modes == {False}
    assert x.grad is None


@pytest.mark.parametrize("scale", [1.0, 1024.0])
def test_the_first_pass_visits_every_sample_and_later_ones_follow_the_risk(scale):
    run, seen = Run(batch_size=50), []
    for _ in range(30):
        for index in run.sampler:
            seen.append(index)
            run.optimizer.zero_grad()
            (scale * run.risk(RETURNS[index], index=index)).backward()
            run.optimizer.step()
    assert sorted(itertools.chain(*seen[:4])) == list(range(SIZE))
    counts = torch.tensor(seen[-40:]).flatten().bincount(minlength=SIZE) / 2000
    wanted = 0.2 / SIZE + 0.8 * exact_slopes("EntropicRisk")
    assert (counts - wanted).abs().sum() < 0.25 < (1 / SIZE - wanted).abs().sum() / 3
    assert 0.5 < run.sampler._stream.scores.mean() < 2


def test_sample_weights_multiply_the_samplers():
    x, mask = START.clone().requires_grad_(), torch.arange(SIZE) % 3
    risk = tc.EntropicRisk(lambda returns, w: tc.Sample(-returns @ x, weights=w.double()))
    run = Run(batch_size=256, sampler=False)
    run.x, run.risk, run.data = x, risk, (RETURNS, mask)
    run.optimizer, run.sampler = tc.SCGD([x], risk, 0.0), tc.RiskSampler(risk, SIZE, 256)
    run.sampler.score([run.data])
    exact = torch.autograd.grad((mask * (-RETURNS @ x).exp()).sum().log(), x)[0]
    assert (run.train(80)[20:].mean(0) - exact).norm() < 0.03 * exact.norm()


def test_the_importance_weights_another_loss_back():
    run, means = Run(batch_size=400), []
    run.sampler.score([RETURNS])
    losses = -RETURNS @ START
    for _ in range(60):
        for index in run.sampler:
            means.append((run.sampler.importance(index) * losses[index]).mean())
            run.step(RETURNS[index], index=index)
    assert abs(torch.stack(means).mean() - losses.mean()) < 0.05 < losses[index].mean() - 0.5


@pytest.mark.parametrize("method", ["CSAGA", "VRSCPG"])
def test_a_variance_reduced_method_reaches_the_exact_minimum(method):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    solver = torch.optim.LBFGS([x], tolerance_grad=1e-12, tolerance_change=0, max_iter=50)

    def closure():
        solver.zero_grad()
        (value := (-RETURNS @ x).logsumexp(0)).backward()
        return value

    solver.step(closure)
    run = Run(method=method, lr=0.1, batch_size=32)
    run.train(250)
    assert (run.x - x).abs().max() < 1e-4


@pytest.fixture(scope="module")
def straight():
    return Run(lr=0.01).train(90)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_workers_change_nothing(straight):
    run = Run(lr=0.01)
    loader = run.loader(num_workers=2, prefetch_factor=4, persistent_workers=True)
    assert_same(torch.cat([run.train(50, loader), run.train(40, loader)]), straight)


def test_the_path_for_other_devices_gives_the_same_and_reads_no_value(straight, monkeypatch):
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    run = Run(lr=0.01)
    assert_same(run.train(89, run.loader()), straight[:89], 1e-9)
    batch = next(iter(run.loader()))
    with NoReads():
        run.risk(*batch)
        last = run.step(*batch)  # A closure runs a batch again.
    assert_same(last, straight[89], 1e-9)


@pytest.mark.parametrize("stop", [5, 13, 58])
@pytest.mark.parametrize("built", ["before", "after"])
def test_it_resumes_bit_for_bit_with_batches_in_flight(straight, stop, built):
    run = Run(lr=0.01)
    run.train(stop)
    list(run.sampler)  # As workers would have drawn them.
    x, saved = through_a_file([run.x.detach(), run.optimizer.state_dict()])
    twin = Run(lr=0.01, sampler=built == "before")
    twin.x.data.copy_(x)
    twin.optimizer.load_state_dict(saved)
    if built == "after":
        twin.optimizer.load_state_dict(twin.optimizer.state_dict())
        twin.sampler = tc.RiskSampler(twin.risk, SIZE, 16)
    assert_same(twin.train(90 - stop), straight[stop:])


def test_a_copy_goes_on_alike_and_a_copied_risk_is_free_of_the_sampler(straight):
    run = Run(lr=0.01)
    run.train(45)
    assert copy.deepcopy(run.risk).eval()(RETURNS).isfinite()
    assert copy.deepcopy(run.risk)._sampler is None
    assert_same(copy.deepcopy(run).train(45), straight[45:])


def test_a_new_sampler_takes_over_the_scores_and_the_old_one_stops():
    run = Run()
    run.sampler.score([RETURNS])
    old, run.sampler = run.sampler, tc.RiskSampler(run.risk, SIZE, 400)
    heaviest = exact_slopes("EntropicRisk").argmax().item()
    assert next(iter(run.sampler)).count(heaviest) > 10
    with pytest.raises(RuntimeError, match="newer one"):
        next(iter(old))
    run.sampler.detach()
    assert run.step(RETURNS).isfinite().all()


@pytest.mark.parametrize("change", ["split", "sort", "filter", "skip", "repeat"])
def test_a_loop_may_rework_its_batches(change):
    run = Run(batch_size=32)
    run.sampler.score([RETURNS])
    wanted = 1 / (0.2 + 0.8 * SIZE * exact_slopes("EntropicRisk"))
    for number, batch in enumerate(list(run.sampler)):
        index = torch.tensor(batch)
        pieces = {
            "split": index.split(10),
            "sort": [index.sort().values],
            "filter": [index[index % 2 == 0]],
            "skip": [index][: number % 2],
            "repeat": [index, index],
        }
        for piece in pieces[change]:
            assert_same(run.sampler.importance(piece).double(), wanted[piece], 1e-5)
            run.step(RETURNS[piece], index=piece)


def test_eval_mode_weights_a_drawn_batch_and_takes_any_other_as_it_is():
    run = Run(batch_size=2000)
    run.sampler.score([RETURNS])
    exact, index = run.risk.evaluate([RETURNS]), next(iter(run.sampler))
    with torch.no_grad():
        assert abs(run.risk(RETURNS[index], index=index) - exact) < 0.1
        assert run.risk(RETURNS[index]) > exact + 0.5
    assert_same(run.risk.eval()(RETURNS, index=torch.arange(SIZE)), exact, 1e-12)


def test_a_batch_that_is_not_finite_leaves_the_scores_sound():
    run = Run()
    index = next(iter(run.sampler))
    with pytest.warns(RuntimeWarning, match="skipped"):
        run.step(RETURNS[index] * torch.nan, index=index)
    assert run.train(60).isfinite().all()
    assert run.sampler._stream.scores.isfinite().all()


def other_size(run):
    twin = Run(sampler=False)
    tc.RiskSampler(twin.risk, 2 * SIZE, 16)
    run.optimizer.load_state_dict(twin.optimizer.state_dict())


BAD = {
    "index is missing": lambda run, index: run.risk(RETURNS[index]),
    "not a batch that": lambda run, index: run.risk(RETURNS[:16], index=torch.arange(16)),
    "index must hold integers": lambda run, index: run.risk(RETURNS[index], index=[0.5] * 16),
    "index has 16 samples": lambda run, index: run.risk(RETURNS[index[:9]], index=index),
    "come from the RiskSampler": lambda run, _: run.risk.evaluate(run.loader()),
    "favours the tail": lambda run, _: run.sampler.score(RETURNS[i] for i in run.sampler),
    "batches hold 50 samples": lambda run, _: run.sampler.score([RETURNS[:50]]),
    "index must lie in": lambda run, _: run.sampler.score([RETURNS, RETURNS]),
    "NaN or infinite": lambda run, _: run.sampler.score([RETURNS / 0]),
    "batch_size must be": lambda run, _: tc.RiskSampler(run.risk, SIZE, 0),
    "num_samples must be": lambda run, _: tc.RiskSampler(run.risk, 2.5, 8),
    "seed must be": lambda run, _: tc.RiskSampler(run.risk, SIZE, 8, seed=None),
    "risk must be": lambda run, _: tc.RiskSampler(tc.Formula(lambda E, v: E.mean(v)), SIZE, 8),
    "checkpoint's RiskSampler had 400": lambda run, _: other_size(run),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_and_loses_nothing(message, straight):
    run = Run(lr=0.01)
    run.train(3)
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        BAD[message](run, next(iter(run.sampler)))
    assert_same(run.train(12), straight[3:15])


def test_a_compiled_risk_gives_the_same(straight):
    run = Run(lr=0.01)
    run.risk = torch.compile(run.risk, backend="aot_eager")
    assert_same(run.train(50, run.loader()), straight[:50], 1e-12)
