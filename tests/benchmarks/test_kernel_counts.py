"""On an accelerator, tracking adds few kernels to a step, and no more for a deeper model."""

import pytest
from timing.kernels import CONTENDERS, added

# Half of what release 0.2.0 added to a step of a model with four parameter tensors.
LIMITS = {
    "MeanVariance": 36,
    "EntropicRisk": 48,
    "MeanSemideviation": 73,
    "CVaR": 111,
    "EVaR": 114,
    "SpectralRisk": 128,
}


@pytest.mark.parametrize("name", CONTENDERS)
def test_the_added_kernels_are_few_at_any_depth(name):
    shallow, deep = added(name, 2), added(name, 5)
    print(name, shallow, deep)
    assert 0 < deep <= shallow <= LIMITS.get(name, 111)
