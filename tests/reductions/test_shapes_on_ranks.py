"""Shapes and moments on two ranks follow one process on the joined batches."""

import numpy as np
import pytest
import shaped_ranks
import torch
from processes import run_together
from registry import assert_same
from shaped import Tokens


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shaped_ranks")
    run_together(*([shaped_ranks.__file__, rank, folder] for rank in range(2)))
    first, second = (torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2))
    assert_same(first, second)
    return first


def alone(method, name):
    return Tokens(method, name).train(shaped_ranks.steps(method)).outcome()


@pytest.mark.parametrize(("method", "name"), shaped_ranks.CASES)
def test_two_ranks_equal_one_process(found, method, name):
    assert_same(found[method, name], alone(method, name), 1e-10)


def test_a_rank_may_have_no_rows(found):
    assert_same(found["empty"], alone("SCGD", "cov"), 1e-10)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_block_changes_nothing(found, reentrant):
    assert_same(found["checkpointed", reentrant], alone("SCGD", "nested"), 1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pooling_keeps_a_constant_constant_and_a_large_mean_harmless(found, dtype):
    values, weights = (t.double().numpy() for t in shaped_ranks.extreme_data(dtype))
    variances, correlations = found[dtype]
    assert variances[2] == pytest.approx(np.cov(values[:, 2], aweights=weights, ddof=0), rel=1e-5)
    assert not (variances[:2].any() or correlations[:2].any())


@pytest.mark.parametrize("name", shaped_ranks.uneven_cases())
def test_uneven_ranks_get_one_processs_gradient(found, name):
    """Thinned to 2,048, each rank may misplace one of the tail's 500 or so."""
    expected = shaped_ranks.gradients(*shaped_ranks.uneven_cases()[name][:2])
    tolerance = 2 / 500 if name == "many sorted rows" else 1e-10
    torch.testing.assert_close(found[name], expected, rtol=tolerance, atol=1e-12)
