"""Each method reaches an answer that is known by other means."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from registry import independent, shuffled

import torch_composition as tc


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def run(objective, optimizer, size, batch_size, steps, decay=False, order=independent, **draws):
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - decay * step / steps)
    for index in order(size, steps, batch_size):
        optimizer.zero_grad()
        objective(index, index=index, **{name: draw() for name, draw in draws.items()}).backward()
        optimizer.step()
        scheduler.step()


def share_left(objective, optimizer, best, size, *args, **options):
    everything = [torch.arange(size)]
    start = objective.evaluate(everything).item()
    run(objective, optimizer, size, *args, **options)
    if hasattr(optimizer, "load_average"):
        optimizer.load_average()
    end = objective.evaluate(everything).item()
    assert end >= best - 1e-6
    return (end - best) / (start - best)


def solve(expression):
    return cp.Problem(cp.Minimize(expression)).solve(cp.CLARABEL)


def three_tasks():
    """Features, and three targets that pull in different directions with different noise."""
    a = torch.randn(200, 4)
    return a, a @ (1 + 0.5 * torch.randn(4, 3)) + torch.randn(200, 3) * torch.tensor(
        [0.2, 0.5, 0.8]
    )


dual_methods = pytest.mark.parametrize("method", [tc.SSD, tc.NSSD])


@pytest.mark.parametrize(
    ("method", "outer"),
    [(tc.SSD, tc.layers.Max()), (tc.NSSD, tc.layers.Max()), (tc.NSSD, torch.amax)],
)
def test_a_maximum_of_expected_losses(method, outer):
    (a, b), x, u = three_tasks(), torch.zeros(4, requires_grad=True), cp.Variable(4)
    best = solve(cp.maximum(*(cp.sum_squares(a.numpy() @ u - t) / 200 for t in b.T.numpy())))
    objective = tc.CompositionalObjective(lambda i: ((a[i] @ x)[:, None] - b[i]).square(), outer)
    optimizer = method([x], objective, lr=0.1, dual_lr=0.3)
    assert share_left(objective, optimizer, best, 200, 48, 900, order=shuffled) < 0.005


@dual_methods
def test_total_variation_with_a_random_operator(method):
    """Algorithm 5's problem: F(E[A] x) + g(x)."""
    a, x, u = torch.randn(200, 6), torch.zeros(6, requires_grad=True), cp.Variable(6)
    b = a @ torch.tensor([1.0, 1.1, 0.9, -1.0, -1.1, -0.9]) + 0.3 * torch.randn(200)
    operators = torch.eye(6).diff(dim=0) + 0.5 * torch.randn(200, 5, 6)
    fit = cp.sum_squares(a.numpy() @ u - b.numpy()) / 200
    best = solve(0.5 * cp.norm1(operators.mean(0).numpy() @ u) + fit)
    objective = tc.CompositionalObjective(
        lambda i: tc.Sample(operators[i] @ x, context=(a[i] @ x - b[i]).square().mean()),
        tc.layers.L1Norm(0.5),
    )
    assert share_left(objective, method([x], objective, lr=0.2), best, 200, 256, 1500) < 0.002


@pytest.mark.parametrize(("method", "hinge"), [(tc.SSD, False), (tc.SSD, True), (tc.NSSD, True)])
def test_three_layers(method, hinge):
    (a, b), x, u = three_tasks(), torch.zeros(4, requires_grad=True), cp.Variable(4)
    scales, shifts = torch.rand(200, 3), torch.randn(200, 3)
    errors = cp.hstack([cp.sum_squares(a.numpy() @ u - t) / 200 for t in b.T.numpy()])
    if hinge:
        errors = cp.sum(cp.pos(errors - 0.8))
    middle = [
        cp.sum(
            cp.logistic(
                scales[:, k].numpy() * (errors if hinge else errors[k]) + shifts[:, k].numpy()
            )
        )
        / 200
        for k in range(3)
    ]
    best = solve(cp.log_sum_exp(cp.hstack(middle)))
    objective = tc.NestedObjective(
        lambda i: tc.Sample(((a[i] @ x)[:, None] - b[i]).square(), context=i),
        *[tc.layers.Hinge(of=lambda y: y - 0.8)] * hinge,
        lambda y, i: torch.nn.functional.softplus(scales[i] * y + shifts[i]),
        outer=lambda y: y.logsumexp(0),
    )
    assert share_left(objective, method([x], objective, lr=0.2), best, 200, 100, 300) < 0.005


@pytest.mark.parametrize(
    ("method", "temperature"), [(tc.SSD, 0.0), (tc.NSSD, 0.0), (tc.SCGD, 0.5), (tc.ASCGD, 0.5)]
)
def test_a_group_that_most_batches_lack(method, temperature):
    group = torch.tensor([0] * 700 + [1] * 290 + [3] * 10)
    targets = torch.tensor([0.0, 0.5, 9.0, 3.0])[group] + 0.1 * torch.randn(1000)
    x, grid = torch.zeros((), requires_grad=True), torch.linspace(1, 2, 200_001)
    means = torch.stack(
        [
            (grid - t.mean()) ** 2 + t.var(correction=0)
            for t in (targets[group == k] for k in (0, 1, 3))
        ]
    )
    worst = (
        temperature * ((means / temperature).logsumexp(0) - math.log(3))
        if temperature
        else means.amax(0)
    )
    best = worst.min().item()

    class Grouped(tc.WorstGroup):
        def inner(self, i):
            return super().inner(i, group[i])

    objective = Grouped(lambda i: (x - targets[i]).square(), num_groups=4, temperature=temperature)
    optimizer = (
        method([x], objective, lr=5e-4, beta=0.1)
        if temperature
        else method([x], objective, lr=0.03, dual_lr=0.1)
    )
    options = {"decay": temperature > 0, "order": shuffled}
    assert share_left(objective, optimizer, best, 1000, 16, 1500, **options) < 0.02


def test_nssd_finds_a_negative_slope_beyond_a_flat_stretch():
    """max(|u| − 1, 0) + (u + 4)² / 2 starts on its rising side, and is least at u = −3."""
    x, noise = torch.tensor(3.0, requires_grad=True), torch.tensor([-0.3, 0.3])
    objective = tc.CompositionalObjective(lambda i: x + noise[i], lambda y: (y.abs() - 1).relu())
    optimizer = tc.NSSD([x], objective, lr=0.3, prox=lambda x, step: (x - 4 * step) / (1 + step))
    run(objective, optimizer, 2, 8, 1000)
    optimizer.load_average()
    assert x.item() == pytest.approx(-3, abs=0.05)


def errors_in_stages(objective, optimizer, x, solution, steps, **draws):
    errors = [(x - solution).norm().item()]
    for _ in range(4):
        run(objective, optimizer, 60, 10, steps, **draws)
        errors.append((x - solution).norm().item())
    return errors


def assert_linear(errors):
    """A sublinear method gains less and less: it could not gain a factor of 30 in every stage."""
    assert all(new < max(old / 30, 1e-13) for old, new in itertools.pairwise(errors))
    assert errors[-1] < 1e-8


@pytest.mark.parametrize("method", ["VRSCPG", "CSAGA"])
def test_linear_convergence_to_the_closed_form(method):
    data, x = 0.3 + torch.randn(60, 4), torch.zeros(4, requires_grad=True)
    solution = torch.linalg.solve(data.T.cov(correction=0), data.mean(0))
    objective = tc.MeanVariance(lambda i: -data[i] @ x, risk_aversion=0.5)
    source = [torch.arange(60)] if method == "VRSCPG" else 60
    optimizer = getattr(tc, method)([x], objective, 0.1, source)
    assert_linear(errors_in_stages(objective, optimizer, x, solution, 120))


def test_generalised_csaga_converges_linearly():
    a, c, d = torch.eye(3) + 0.5 * torch.randn(60, 3, 3), torch.randn(40, 3), torch.randn(40)
    solution = torch.linalg.lstsq(c @ a.mean(0), d).solution
    x = torch.zeros(3, requires_grad=True)
    objective = tc.FiniteSumObjective(lambda i: a[i] @ x, lambda y, j: (c[j] @ y - d[j]) ** 2, 40)
    optimizer = tc.CSAGA([x], objective, 0.05, 60)
    draw = {"term_index": lambda: torch.randint(40, (8,))}
    assert_linear(errors_in_stages(objective, optimizer, x, solution, 120, **draw))


@pytest.mark.parametrize("method", [tc.SCGD, tc.ASCGD])
def test_a_simulator_without_a_gradient(method):
    data, x = (
        0.5 + np.random.default_rng(0).normal(size=(200, 3)),
        torch.zeros(3, requires_grad=True),
    )
    mean = data.mean(0)
    best = -mean @ np.linalg.solve(np.cov(data.T, bias=True), mean) / 2
    objective = tc.MeanVariance(lambda i: torch.from_numpy(-data[i] @ x.detach().numpy()), 0.5)
    optimizer = method([x], objective, lr=0.005, perturbation=1e-3)
    assert share_left(objective, optimizer, best, 200, 4, 3000, decay=True) < 0.02


def test_shared_samples_remove_the_bias_of_a_batch_of_one():
    """E h + Var h, in two levels. With one sample, the plain chain rule sees no variance."""

    def solution(shared_samples):
        x, data = torch.zeros((), requires_grad=True), torch.tensor([0.0, 2.0])
        objective = tc.NestedObjective(
            lambda i: tc.Sample(-x * data[i], context=-x * data[i]),
            lambda mean, h: h + (h - mean) ** 2,
            outer=lambda y: y,
            shared_samples=shared_samples,
        )
        run(objective, tc.SCGD([x], objective, 0.005, beta=0.01), 2, 1, 2500, decay=True)
        return x.item()

    assert solution(True) == pytest.approx(0.5, abs=0.06)
    assert solution(False) > 3


def test_one_trajectory_gives_the_true_value_function():
    states, discount, steps, size = 8, 0.7, 4000, 16
    moves = torch.rand(states, states).pow(3)
    moves /= moves.sum(1, keepdim=True)
    costs = 2 * torch.rand(states)
    true = torch.linalg.solve(torch.eye(states) - discount * moves, costs)
    path = [0]
    for draws in torch.multinomial(moves, steps * size, replacement=True).T.tolist():
        path.append(draws[path[-1]])
    path = torch.tensor(path)

    def error(tracked):
        values = torch.zeros(states, requires_grad=True)
        objective = tc.BellmanResidual(lambda s: values[s], discount, states)
        optimizer = (
            tc.SCGD([values], objective, 0.5, 0.02) if tracked else torch.optim.SGD([values], 0.5)
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / steps)
        for s, next_s in zip(path[:-1].split(size), path[1:].split(size), strict=True):
            optimizer.zero_grad()
            td_errors = costs[s] + discount * values[next_s] - values[s]
            (objective(s, costs[s], next_s) if tracked else td_errors.square().mean()).backward()
            optimizer.step()
            scheduler.step()
        return (values - true).abs().max().item()

    assert error(tracked=True) < 0.03
    assert error(tracked=False) > 0.15


def test_the_smoothed_minimum_gives_the_optimal_value_function():
    states, discount = 6, 0.6
    moves, costs = torch.rand(states, 3, states).pow(3), torch.rand(states, 3)
    moves /= moves.sum(2, keepdim=True)
    true = torch.zeros(states)
    for _ in range(100):
        true = (costs + discount * moves @ true).amin(1)
    values = torch.zeros(states, requires_grad=True)
    objective = tc.BellmanResidual(lambda s: values[s], discount, states, smoothing=1e-3)
    optimizer = tc.SCGD([values], objective, 0.3, 0.05)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 1500)
    for s in torch.randint(states, (1500, 24)):
        optimizer.zero_grad()
        objective(s, costs[s], torch.multinomial(moves[s].flatten(0, 1), 1).view(-1, 3)).backward()
        optimizer.step()
        scheduler.step()
    assert (values - true).abs().max() < 0.02


def test_partial_auc_reaches_the_full_batch_optimum():
    label = torch.arange(120) % 4 == 0
    features, x = (
        torch.randn(120, 3) + label[:, None] * torch.tensor([2.0, 1.0, 0.0]),
        torch.zeros(3, requires_grad=True),
    )
    objective = tc.PartialAUC(lambda batch: batch @ x, num_samples=120, temperature=0.5)
    full = torch.optim.LBFGS([x], max_iter=200, line_search_fn="strong_wolfe")
    start = objective.evaluate([(features, label)])
    full.step(lambda: (full.zero_grad(), v := objective.eval()(features, label), v.backward())[1])
    best = objective.train().evaluate([(features, label)])
    x.detach().zero_()
    optimizer = tc.SCGD([x], objective, 0.01, 0.1)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 750)
    for index in shuffled(120, 750, 8):  # One batch in ten has no positive.
        optimizer.zero_grad()
        objective(features[index], label[index], index=index).backward()
        optimizer.step()
        scheduler.step()
    assert objective.evaluate([(features, label)]) - best < 0.01 * (start - best)


def test_momentum_keeps_the_minimiser_of_a_penalty():
    x = torch.zeros(2, requires_grad=True)
    objective = tc.CompositionalObjective(
        lambda i: (x - torch.tensor([2.0, 0.2]))[None], lambda y: y @ y / 2
    )
    run(objective, tc.SCGD([x], objective, 0.1, 1.0, momentum=0.8, prox=tc.prox.L1(0.5)), 1, 1, 300)
    assert x.tolist() == pytest.approx([1.5, 0.0], abs=1e-9)
