"""An objective that a release pickled loads from its old module path, and trains as a new one."""

import pickled
import pytest
import torch
from registry import assert_same


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.filterwarnings("error")
def test_a_releases_pickles(release):
    path = pickled.SAVED / f"objectives_{release}.pt"
    assert b"torch_composition.objectives.cvar" in path.read_bytes()
    loaded = torch.load(path, weights_only=False)
    assert loaded.keys() == pickled.OBJECTIVES.keys() - pickled.missing_from(release)
    for name, old in loaded.items():
        new = pickled.OBJECTIVES[name][0]()
        assert type(old) is type(new)
        assert_same({name: pickled.trained(old, name)}, {name: pickled.trained(new, name)})
