"""Hugging Face accelerate, torch.compile, and what an import brings in."""

import pytest
import torch
from accelerate import Accelerator
from processes import run_together
from registry import BY_NAME, Run, assert_same, batch_index, entropic, methods, mlp
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend


@methods()
def test_accelerate(method, tmp_path):
    def prepared():
        accelerator, run = Accelerator(cpu=True, gradient_accumulation_steps=2), Run(method)
        run.model, optimizer = accelerator.prepare(run.model, run.optimizer)
        return accelerator, run, optimizer

    plain = Run(method)
    accelerator, run, optimizer = prepared()
    for step in range(8):
        if step == 4:
            accelerator.save_state(tmp_path)
            accelerator, run, optimizer = prepared()
            accelerator.load_state(tmp_path)
        with accelerator.accumulate(run.model):
            accelerator.backward(run.forward(batch_index(step)))
            optimizer.step()
            optimizer.zero_grad()
        (plain.forward(batch_index(step)) / 2).backward()
        if step % 2:
            plain.optimizer.step()
            plain.optimizer.zero_grad()
    assert_same(run.outcome(), plain.outcome())


def scheduled(run, *steps):
    for step in range(*steps):
        for group in run.optimizer.param_groups:
            group.update({name: 0.05 / (step + 1) for name in ("lr", "beta") if name in group})
        run.train(step, step + 1)
    return run


@methods()
@pytest.mark.parametrize("compiled", ["model", "risk"])
@pytest.mark.filterwarnings("error:CSAGA")
def test_compiling_gives_the_same_result_and_never_recompiles(method, compiled):
    torch.compiler.reset()
    backend, run = CompileCounterWithBackend("aot_eager"), Run(method)
    setattr(run, compiled, torch.compile(getattr(run, compiled), backend=backend))
    scheduled(run, 3)
    frames = backend.frame_count
    assert_same(scheduled(run, 3, 8).outcome(), scheduled(Run(method), 8).outcome(), 1e-12)
    assert backend.frame_count == frames > 0


@pytest.mark.parametrize("name", ["ASCPG", "VRSCPG"])
def test_a_model_compiled_in_place_updates_batch_norm_once(name):
    torch.compiler.reset()
    run = Run(BY_NAME[name], entropic, lambda: mlp(nn.BatchNorm1d(4)))
    run.model.compile(backend="aot_eager")
    plain = Run(BY_NAME[name], entropic, lambda: mlp(nn.BatchNorm1d(4)))
    assert_same(run.train(5).everything(), plain.train(5).everything(), 1e-10)


def test_the_core_imports_no_extra():
    program = """
import sys
import torch_composition
assert not {"lightning", "pytorch_lightning", "pandas", "cvxpy"} & set(sys.modules)
sys.modules.update(lightning=None, pytorch_lightning=None)
try:
    import torch_composition.lightning
except ImportError as error:
    assert "'lightning' extra" in str(error), error
else:
    sys.exit("imported without Lightning")
"""
    run_together(["-c", program])
