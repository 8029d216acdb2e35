import gc

import pytest
import torch
import torch.distributed as dist
from processes import ENVIRONMENT

import torch_composition as tc

# Tests run side by side, and their tensors are too small to gain from threads.
torch.set_num_threads(1)


def pytest_configure(config):
    # xdist would hand out the files with the fewest tests last. Those are the long training runs,
    # and one worker would be left to finish them alone.
    config.option.loadscopereorder = False


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports make a million lasting objects, which the garbage collector would keep visiting."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    # torch.manual_seed also formats a traceback for each kind of accelerator.
    torch.default_generator.manual_seed(0)
    doctest_namespace.update(torch=torch, tc=tc)


@pytest.fixture
def one_rank(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", ENVIRONMENT["GLOO_SOCKET_IFNAME"])
    dist.init_process_group("gloo", store=dist.HashStore(), world_size=1, rank=0)
    yield
    dist.destroy_process_group()
