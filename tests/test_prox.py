import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_composition import prox

BOUND = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
OPERATORS = {
    "l1": (prox.L1(0.7), lambda u: (0.7 * cp.sum(cp.abs(u)), [])),
    "net": (prox.ElasticNet(0.7, 2), lambda u: (0.7 * cp.sum(cp.abs(u)) + cp.sum_squares(u), [])),
    "group": (prox.GroupLasso(2), lambda u: (2 * cp.norm(u, "fro"), [])),
    "rows": (prox.GroupLasso(3, dim=1), lambda u: (3 * cp.sum(cp.norm(u, axis=1)), [])),
    "box": (prox.Box(-0.5, BOUND), lambda u: (0, [u >= -0.5, u <= BOUND.expand(3, 4).numpy()])),
    "positive": (prox.NonNegative(), lambda u: (0, [u >= 0])),
    "ball": (prox.L2Ball(1.5), lambda u: (0, [cp.norm(u, "fro") <= 1.5])),
    "balls": (prox.L2Ball(1.5, dim=0), lambda u: (0, [cp.norm(u, axis=0) <= 1.5])),
    "simplex": (prox.Simplex(), lambda u: (0, [u >= 0, cp.sum(u) == 1])),
    "simplices": (prox.Simplex(2, dim=0), lambda u: (0, [u >= 0, cp.sum(u, axis=0) == 2])),
}
operators = pytest.mark.parametrize("name", OPERATORS)


@operators
def test_it_is_the_minimiser(name):
    operator, definition = OPERATORS[name]
    point, u = torch.randn(3, 4, dtype=torch.float64), cp.Variable((3, 4))
    penalty, constraints = definition(u)
    problem = cp.Problem(
        cp.Minimize(0.6 * penalty + cp.sum_squares(u - point.numpy()) / 2), constraints
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    np.testing.assert_allclose(operator(point, 0.6), u.value, atol=1e-4)


@operators
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(values=st.lists(st.floats(-100, 100), min_size=24, max_size=24), step=st.floats(0, 10))
def test_it_is_firmly_nonexpansive_and_pure(name, values, step):
    points = torch.tensor(values, dtype=torch.float64).view(2, 3, 4)
    first, second = (OPERATORS[name][0](point, step) for point in points)
    move = (first - second).flatten()
    assert move @ move <= move @ (points[0] - points[1]).flatten() + 1e-8
    assert points.flatten().tolist() == values


@operators
def test_it_keeps_a_low_precision(name):
    point = torch.randn(3, 4).bfloat16()
    found = OPERATORS[name][0](point, 0.1)
    torch.testing.assert_close(
        found, OPERATORS[name][0](point.float(), 0.1).bfloat16(), atol=0.02, rtol=0
    )


def test_the_simplex_far_from_the_origin():
    assert prox.Simplex()(torch.tensor([1e9, 1e9, 0.0]), 1.0).tolist() == [0.5, 0.5, 0.0]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: prox.L1(-1), "strength"),
        (lambda: prox.ElasticNet(1, -1), "l2"),
        (lambda: prox.GroupLasso(float("nan")), "strength"),
        (lambda: prox.Box(1, 0), "low"),
        (lambda: prox.L2Ball(0), "radius"),
        (lambda: prox.Simplex(0), "total"),
    ],
)
def test_bad_settings(make, name):
    with pytest.raises(ValueError, match=name):
        make()
