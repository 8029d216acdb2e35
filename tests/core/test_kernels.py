"""No Apple GPU is at hand, so the operations of a step are looked up in torch's own table."""

from functools import cache, partial
from importlib.resources import files

import pytest
import torch
import yaml
from registry import BY_NAME, CASES, Run
from torch.utils._python_dispatch import TorchDispatchMode

import torch_composition as tc
from torch_composition._core import device

pytestmark = pytest.mark.skipif(torch.__version__ < "2.14", reason="older ones lack more kernels")


@cache
def without_an_mps_kernel():
    text = files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry["func"].split("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}

    def backends(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        return " ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())])

    found = {name: backends(entry).replace(",", "").split() for name, entry in entries.items()}
    served = {"MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"}
    return {name for name, keys in found.items() if "CUDA" in keys and served.isdisjoint(keys)}


def missing_in(action):
    used = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            used.add(func.__name__.removesuffix(".default"))
            return func(*args, **kwargs or {})

    with Recorder():
        action()
    return used & without_an_mps_kernel()


@pytest.fixture(autouse=True)
def _as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(device, "on_host", lambda _: False)


def test_a_missing_kernel_is_found():
    assert missing_in(lambda: torch.ones(3).take(torch.tensor([0])).exp()) == {"take"}


RUNS = {**CASES, **{r.__name__: (BY_NAME["SCGD-auto"], r) for r in (tc.EVaR, tc.SpectralRisk)}}


@pytest.mark.parametrize("case", RUNS)
def test_a_step_has_all_its_kernels(case):
    assert not missing_in(partial(Run(*RUNS[case], dtype=torch.float32).train, 2))


def test_the_partial_auc_has_all_its_kernels():
    scores, index = torch.rand(4, requires_grad=True), torch.arange(4)
    objective = tc.PartialAUC(num_samples=4)
    optimizer = tc.SCGD([scores], objective, lr=0.1)
    assert not missing_in(
        lambda: optimizer.step(lambda: objective(scores, index % 2, index=index).backward())
    )
