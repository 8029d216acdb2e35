"""On an accelerator, tracking adds few kernels to a step, and no more for a deeper model."""

import pytest
from timing import kernels
from timing.kernels import CONTENDERS, added

# Half of what release 0.2.0 added to a step of a model with four parameter tensors.
LIMITS = {
    "MeanVariance": 36,
    "EntropicRisk": 48,
    "MeanSemideviation": 73,
    "CVaR": 111,
    "EVaR": 114,
    "SpectralRisk": 128,
    "MeanVariance, Tracked(AdamW)": 36,
}


@pytest.mark.parametrize("name", CONTENDERS)
def test_the_added_kernels_are_few_at_any_depth(name, monkeypatch):
    # The meta device is slow. Even a tail has a memory by then, and 8 steps hold one review of it.
    monkeypatch.setattr(kernels, "SETTLING_STEPS", 20)
    monkeypatch.setattr(kernels, "COUNTED_STEPS", 8)
    shallow, deep = added(name, 1), added(name, 3)
    assert 0 < deep <= shallow <= LIMITS.get(name, max(LIMITS.values()))
