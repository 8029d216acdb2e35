"""``evaluate`` is exact however an earlier reduction reaches a later one."""

import pytest
import torch
from registry import assert_same

import torch_composition as tc


def through_a_view(x, m):
    buffer = torch.zeros(2, dtype=x.dtype)
    view = buffer[1]
    buffer[1:] = m
    return x - view


def through_a_list(x, m):
    torch._foreach_sub_(both := [x.clone()], [m])
    return both[0]


USES = {
    "full_like": lambda x, m: x - torch.full_like(x, m),
    "vmap": lambda x, m: torch.vmap(torch.sub, (0, None))(x, m),
    "as_tensor": lambda x, m: x - torch.as_tensor(m, dtype=torch.float64),
    "a new tensor": lambda x, m: x - torch.tensor([m], dtype=x.dtype),
    "a scalar argument": lambda x, m: torch.nn.functional.threshold(x, m, 0.0),
    "numpy": lambda x, m: torch.from_numpy(x.numpy() - m.numpy()),
    "tolist": lambda x, m: x - m.tolist(),
    "a branch": lambda x, m: x if m > -1 else 2 * x,
    "a mask": lambda x, m: x[x > m],
    "a sparse tensor": lambda x, m: x - m[None].to_sparse().to_dense(),
    "a derivative": lambda x, m: torch.func.grad(lambda x: (x - m).square().sum())(x),
    "a view": through_a_view,
    "a list": through_a_list,
}


@pytest.mark.parametrize("name", USES)
@pytest.mark.filterwarnings("error:::torch_composition")
def test_evaluate_follows_a_statistic_into_a_later_one(name):
    x, use = torch.randn(64, dtype=torch.float64).sort().values, USES[name]
    found = tc.Formula(lambda E, x: E.mean(use(x, E.mean(x)) ** 2)).evaluate(x.split(4))
    assert_same(found, use(x, x.mean()).square().mean(), 1e-12)


@pytest.mark.parametrize("given", [list, iter])
@pytest.mark.filterwarnings("error")
def test_one_batchs_covariance_may_be_singular(given):
    def formula(E, x):  # A use of torch.compile turns the validation's default off.
        normal = torch.distributions.MultivariateNormal(E.mean(x), E.cov(x), validate_args=True)
        return E.mean(normal.log_prob(x)) + torch.linalg.cholesky(E.cov(x.sin())).sum()

    x = torch.randn(16, 3, dtype=torch.float64)
    objective = tc.Formula(formula)
    assert_same(objective.evaluate(given(x.split(1))), objective.eval()(x), 1e-10)
    with pytest.raises(ValueError, match="PositiveDefinite"):
        objective.evaluate(given(torch.zeros_like(x).split(1)))
