import pytest
import torch

import torch_composition as tc

# Tests run side by side, and their tensors are too small to gain from threads.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tc=tc)
