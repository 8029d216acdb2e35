"""In float64, each method follows its slow twin to 1e-10 on a non-linear problem."""

import contextlib
import itertools
import math

import pytest
import torch
import twins
from registry import assert_same

import torch_composition as tc

SIZE, LR, BETA = 14, 0.05, 0.3
GENERATOR = torch.Generator().manual_seed(3)
DATA = torch.randn(SIZE, 4, dtype=torch.float64, generator=GENERATOR)
START = torch.tensor([0.5, -0.3, 0.01, 0.2], dtype=torch.float64)
BATCHES = list(torch.randint(SIZE, (16, 11), generator=GENERATOR))  # Each has repeats.
L1 = tc.prox.L1(0.05)


def loss(x, batch):
    return (DATA[batch] @ x).tanh() + 0.2 * (DATA[batch][:, 0] * x[1]) ** 2


def g(x, batch):
    return torch.stack([loss(x, batch), (DATA[batch] * x).sin().sum(1)], 1)


def f(y):
    return y[0].exp() + (y[0] - y[1]) ** 2


def g2(y, x, batch):
    return torch.stack([(loss(x, batch) - y[0]) ** 2, (y[1] * DATA[batch][:, 1]).cos()], 1)


def general(x):
    return tc.CompositionalObjective(lambda batch: g(x, batch), f), g, f, lambda y: y


def mean_variance(x):
    def moments(x, batch):
        return torch.stack([loss(x, batch), loss(x, batch) ** 2], 1)

    risk = tc.MeanVariance(lambda batch: loss(x, batch), risk_aversion=0.7)
    return risk, moments, lambda y: y[0] + 0.7 * (y[1] - y[0] ** 2), lambda y: y


def entropic(x):
    def exponential(x, batch):
        return (loss(x, batch) / 2).exp()[:, None]

    risk = tc.EntropicRisk(lambda batch: loss(x, batch), temperature=2.0)
    return risk, exponential, lambda y: 2 * y[0].log(), lambda y: y[0].log()


def two_levels(x, outer=f, **options):
    return tc.NestedObjective(
        lambda batch: tc.Sample(g(x, batch), context=batch),
        lambda y, batch: g2(y, x, batch),
        outer=outer,
        **options,
    )


problems = pytest.mark.parametrize("problem", [general, mean_variance, entropic])


@pytest.fixture
def x():
    return START.clone().requires_grad_()


def follow(x, objective, optimizer, twin, form=lambda y: y, scheduler=None, term_batches=None):
    answer = getattr(optimizer, "averaged", contextlib.nullcontext)
    for step, (batch, (expected_x, expected_y)) in enumerate(zip(BATCHES, twin, strict=True)):
        extra = {"term_index": term_batches[step]} if term_batches else {}
        optimizer.zero_grad()
        objective(batch, index=batch, **extra).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
        with answer():
            assert_same((x.detach(), optimizer.estimate), (expected_x, form(expected_y)), 1e-10)
    assert (x - START).norm() > 1e-2


@problems
@pytest.mark.parametrize("powers", [(0, 0), (0.75, 0.5)])
@pytest.mark.parametrize(
    ("method", "twin"), [(tc.SCGD, twins.scgd), (tc.ASCGD, twins.ascgd), (tc.ASCPG, twins.ascgd)]
)
def test_running_averages(x, problem, method, twin, powers):
    objective, inner, outer, form = problem(x)
    optimizer = method([x], objective, LR, BETA, prox=L1)
    rates = ((LR * k ** -powers[0], BETA * k ** -powers[1]) for k in itertools.count(1))
    scheduler = tc.schedules.PowerLaw(optimizer, *powers)
    follow(x, objective, optimizer, twin(inner, outer, START, BATCHES, rates), form, scheduler)


@problems
def test_corrected(x, problem):
    objective, inner, outer, form = problem(x)
    optimizer = tc.Tracked(torch.optim.SGD([x], LR), objective, BETA, "corrected")
    twin = twins.scgd(inner, outer, START, BATCHES, itertools.repeat((LR, BETA)), corrected=True)
    follow(x, objective, optimizer, twin, form)


@problems
@pytest.mark.parametrize("memory", [1, 2, 9])
@pytest.mark.parametrize("variant", ["average", "extrapolated", "corrected"])
def test_a_fixed_memory(x, problem, memory, variant):
    objective, inner, outer, form = problem(x)
    optimizer = tc.Tracked(torch.optim.SGD([x], LR), objective, estimator=variant, memory=memory)
    twin = twins.fair(inner, outer, START, BATCHES, LR, memory, variant)
    follow(x, objective, optimizer, twin, form)


@pytest.mark.parametrize(
    ("method", "variant"),
    [(tc.SCGD, "average"), (tc.ASCGD, "extrapolated"), (tc.ASCPG, "extrapolated")],
)
def test_a_fixed_memory_in_the_papers_methods(x, method, variant):
    objective = general(x)[0]
    twin = twins.fair(g, f, START, BATCHES, LR, 9, variant)
    follow(x, objective, method([x], objective, LR, memory=9), twin)


@problems
@pytest.mark.parametrize("filled", [True, False])
@pytest.mark.filterwarnings("error")
def test_csaga(x, problem, filled):
    objective, inner, outer, form = problem(x)
    optimizer = tc.CSAGA([x], objective, LR, SIZE, prox=L1)
    if filled:
        optimizer.initialize(torch.arange(SIZE).split(5))
    follow(
        x, objective, optimizer, twins.csaga(inner, outer, START, BATCHES, LR, SIZE, filled), form
    )


def test_generalised_csaga(x):
    def terms(y, j):
        return (DATA[j][:, :2] @ y - DATA[j][:, 2]).square()

    objective = tc.FiniteSumObjective(lambda batch: g(x, batch), terms, num_terms=6)
    optimizer = tc.CSAGA([x], objective, LR, SIZE, prox=L1)
    optimizer.initialize([torch.arange(SIZE)])
    drawn = list(torch.randint(6, (len(BATCHES), 4)))
    each = [lambda y, j=j: terms(y, [j])[0] for j in range(6)]
    twin = twins.csaga(g, None, START, BATCHES, LR, SIZE, terms=each, term_batches=drawn)
    follow(x, objective, optimizer, twin, term_batches=drawn)


@problems
def test_vrscpg(x, problem):
    objective, inner, outer, form = problem(x)
    optimizer = tc.VRSCPG([x], objective, LR, torch.arange(SIZE).split(5), 5, prox=L1)
    optimizer.initialize()
    follow(x, objective, optimizer, twins.vrscpg(inner, outer, START, BATCHES, LR, SIZE, 5), form)


@pytest.mark.parametrize("variant", ["average", "extrapolated", "corrected", "shared"])
def test_nested(x, variant):
    objective = two_levels(x, shared_samples=variant == "shared")
    estimator = "average" if variant == "shared" else variant
    optimizer = tc.Tracked(torch.optim.SGD([x], LR), objective, BETA, estimator)
    follow(x, objective, optimizer, twins.nested(g, g2, f, START, BATCHES, LR, BETA, variant))


@pytest.mark.parametrize("log", [False, True])
def test_keyed(x, log):
    keys = torch.tensor([0, 1, 1, 2, 2, 2, 2, 2, 3, 4, 4, 5, 7, 8])
    objective = tc.CompositionalObjective(
        lambda batch: tc.Sample(g(x, batch), keys=keys[batch], log=log),
        lambda rows: torch.func.vmap(f)(rows).mean(),
        num_keys=10,
    )
    inward, outward = (torch.exp, torch.log) if log else (torch.clone, torch.clone)
    twin = twins.keyed(
        lambda x, batch: inward(g(x, batch)),
        lambda y: f(outward(y)),
        START,
        BATCHES,
        keys,
        LR,
        BETA,
    )

    def table(rows):
        return torch.stack([outward(rows[k]) if k in rows else START[:2] * 0 for k in range(10)])

    follow(x, objective, tc.SCGD([x], objective, LR, BETA), twin, table)


@pytest.mark.parametrize("modulus", [0.0, 3.0])
def test_ssd_smooth(x, modulus):
    def step_size(t):
        return 1 / (1 / LR + modulus * (t - 1) / 2) if modulus else LR / math.sqrt(t)

    objective = general(x)[0]
    twin = twins.ssd(g, lambda y, *_: twins.jacobian(f, y), START, BATCHES, step_size)
    follow(x, objective, tc.SSD([x], objective, LR, strong_convexity=modulus, prox=L1), twin)


def onto_two_point_simplex(point):
    first = ((point[0] - point[1] + 1) / 2).clamp(0, 1)
    return torch.stack([first, 1 - first])


@pytest.mark.parametrize("method", [tc.SSD, tc.NSSD])
@pytest.mark.parametrize(
    ("layer", "project"),
    [
        (tc.layers.Max(), onto_two_point_simplex),
        (tc.layers.L1Norm(0.3), lambda point: point.clamp(-0.3, 0.3)),
        (tc.layers.Hinge(0.3), lambda point: point.clamp(0, 0.3)),
    ],
)
def test_structured_layers(x, method, layer, project):
    duals = [0]

    def dual_step(y, argument, t):
        duals.append(project(duals[-1] + 0.7 / math.sqrt(t) * argument))
        return duals[-1]

    objective = tc.CompositionalObjective(lambda batch: g(x, batch), layer)
    twin = twins.ssd(g, dual_step, START, BATCHES, lambda t: LR / math.sqrt(t), method is tc.SSD)
    follow(x, objective, method([x], objective, LR, dual_lr=0.7, prox=L1), twin)


def test_ssd_three_layers(x):
    objective = two_levels(x)
    twin = twins.ssd_three_layers(g, g2, f, START, BATCHES, LR)
    follow(x, objective, tc.SSD([x], objective, LR), twin)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("outer", [torch.linalg.vector_norm, torch.amax])
def test_nssd(x, levels, outer):
    one_level = tc.CompositionalObjective(lambda batch: g(x, batch), outer)
    objective = two_levels(x, outer) if levels == 2 else one_level
    optimizer = tc.NSSD([x], objective, LR, dual_lr=0.7, estimate_lr=0.4, prox=L1)
    stages = [lambda _, x, batch: g(x, batch), g2][:levels]
    follow(x, objective, optimizer, twins.nssd(stages, outer, START, BATCHES, LR, 0.7, 0.4))


@pytest.mark.parametrize("method", [tc.SCGD, tc.ASCGD])
def test_derivative_free_direction(x, method):
    """It is n times the central difference along the unit vector that the simulator was given."""
    visited = []

    def simulator(batch):
        visited.append(x.detach().clone())
        return g(x.detach(), batch)

    objective = tc.CompositionalObjective(simulator, f)
    optimizer = method([x], objective, LR, BETA, perturbation=1e-2)
    units = []
    for batch in BATCHES:
        optimizer.zero_grad()
        objective(batch).backward()
        optimizer.step()
        ahead, behind, here = visited[-3:]
        units.append((ahead - here) / 1e-2)
        assert_same([units[-1].norm(), behind], [START.new_ones(()), 2 * here - ahead], 1e-10)
        quotient = (g(ahead, batch) - g(behind, batch)).mean(0) / 2e-2
        slope = twins.jacobian(f, optimizer.estimate)
        assert_same(x.detach(), here - LR * 4 * (slope @ quotient) * units[-1], 1e-10)
    assert torch.linalg.matrix_rank(torch.stack(units)) == 4


def test_momentum_and_weight_decay_are_those_of_torch(x):
    objective, other = general(x)[0], START.clone().requires_grad_()
    optimizer = tc.SCGD([x], objective, LR, beta=1.0, momentum=0.8, weight_decay=0.1)
    reference = torch.optim.SGD([other], LR, momentum=0.8, weight_decay=0.1)
    for batch in BATCHES:
        for each, value in ((optimizer, objective(batch)), (reference, f(g(other, batch).mean(0)))):
            each.zero_grad()
            value.backward()
            each.step()
    assert_same(x, other, 1e-12)


@pytest.mark.parametrize("estimator", ["average", "corrected"])
def test_worst_group(x, estimator):
    groups = torch.tensor([0] * 9 + [1] * 4 + [3])
    risk = tc.WorstGroup(lambda batch: loss(x, batch), num_groups=4, temperature=0.5)
    optimizer = tc.Tracked(torch.optim.SGD([x], LR), risk, BETA, estimator)
    twin = twins.worst_group(loss, groups, START, BATCHES, LR, BETA, 0.5, estimator == "corrected")

    def table(rows):
        return START.new_tensor([rows.get(k, (0, 0)) for k in range(4)]).T

    follow(x, lambda batch, index: risk(batch, groups[batch]), optimizer, twin, table)


def test_cvar(x):
    risk = tc.CVaR(lambda batch: loss(x, batch), 0.3)
    follow(x, risk, tc.SCGD([x], risk, LR, BETA), twins.cvar(loss, START, BATCHES, LR, BETA, 0.3))


def test_semideviation_averages_the_slope_in_its_mean(x):
    def first(x, batch):
        return loss(x, batch)[:, None]

    def second(y, x, batch):
        return torch.stack([y[0].expand(len(batch)), (loss(x, batch) - y[0]).relu() ** 2], 1)

    risk = tc.MeanSemideviation(lambda batch: loss(x, batch), 0.7)
    twin = twins.nested(
        first, second, lambda y: y[0] + 0.7 * y[1].sqrt(), START, BATCHES, LR, BETA, "shared"
    )
    follow(x, risk, tc.SCGD([x], risk, LR, BETA), twin, lambda y: (y[0][0], y[1][1]))
