"""What torch.compile and the profiler see of a step, and the shortcuts that make it fast."""

import sys

import pytest
import torch
from registry import BY_NAME, Run, assert_same, batch_index, mean_variance, worst_group
from torch._dynamo.testing import CompileCounterWithBackend
from torch._dynamo.utils import counters

import torch_composition as tc

counts_breaks = pytest.mark.skipif(
    torch.__version__ < "2.14", reason="an older Dynamo also breaks at the tests' own model"
)


def two_stages(loss_fn):
    return tc.CompositionalObjective(loss_fn, lambda y: y * y)


def formula(loss_fn):
    def semideviation(E, x, target):
        h = loss_fn(x, target)
        return E.mean((h - E.mean(h)).relu())

    return tc.Formula(semideviation)


@pytest.fixture
def backend():
    torch.compiler.reset()
    counters.clear()
    return CompileCounterWithBackend("eager")


@counts_breaks
@pytest.mark.parametrize(("name", "places"), [("SCGD-auto", 1), ("ASCPG", 2)])
def test_the_graph_breaks_after_the_model_and_before_a_second_point(backend, name, places):
    run = Run(BY_NAME[name], two_stages)
    run.risk = torch.compile(run.risk, backend=backend)
    assert_same(run.train(3).outcome(), Run(BY_NAME[name], two_stages).train(3).outcome())
    assert len(counters["graph_break"]) == places
    assert backend.frame_count == 1


@counts_breaks
@pytest.mark.parametrize("risk", [tc.MeanVariance, tc.EntropicRisk, tc.CVaR])
def test_a_risk_breaks_the_graph_only_where_it_is_tracked(backend, risk):
    run = Run(BY_NAME["SCGD-auto"], risk)
    run.risk = torch.compile(run.risk, backend="aot_eager")
    assert_same(run.train(3).outcome(), Run(BY_NAME["SCGD-auto"], risk).train(3).outcome(), 1e-12)
    assert sum(counters["graph_break"].values()) == 2  # One place, in two frames.


@pytest.mark.parametrize("risk", [mean_variance, formula])
def test_a_whole_step_is_compiled_once(backend, risk):
    run = Run(BY_NAME["SCGD-auto"], risk, lr=1e-4)

    @torch.compile(backend=backend)
    def step(x, target):
        run.optimizer.zero_grad()
        run.risk(x, target).backward()
        run.optimizer.step()

    # The automatic beta first changes after 20 steps, and later ones must not compile again.
    betas = set()
    for number in range(60):
        with torch.compiler.set_stance("fail_on_recompile" if number else "default"):
            step(*(column[batch_index(number)] for column in run.data))
        betas.add(run.optimizer.param_groups[0]["beta"])
    assert len(betas) > 1
    assert_same(run.outcome(), Run(BY_NAME["SCGD-auto"], risk, lr=1e-4).train(60).outcome(), 1e-12)


def test_the_profiler_sees_the_step():
    run = Run(BY_NAME["SCGD"])
    with torch.autograd.profiler.profile() as profile:
        run.train(2)
    assert [event.name for event in profile.function_events].count("Optimizer.step#SCGD.step") == 2


@pytest.mark.parametrize("when", ["pre", "post"])
@pytest.mark.parametrize("owner", ["own", "global"])
def test_any_one_hook_fires(owner, when):
    hooks = sys.modules["torch.optim.optimizer"]
    run, calls = Run(BY_NAME["SCGD"]), []
    register = {
        "own": getattr(run.optimizer, f"register_step_{when}_hook"),
        "global": getattr(hooks, f"register_optimizer_step_{when}_hook"),
    }[owner]
    with register(lambda optimizer, *_: calls.append(optimizer)):
        run.train(2)
    assert calls == [run.optimizer] * 2


def test_a_worst_group_subclass_gets_y_in_its_outer():
    def doubled(loss_fn):
        class Doubled(type(worst_group(loss_fn))):
            def outer(self, y):
                return 2 * super().outer(y)

        return Doubled(loss_fn, num_groups=2, temperature=0.5)

    found = Run(BY_NAME["SCGD-auto"], doubled, lr=0.01).train(5).outcome()
    assert_same(found, Run(BY_NAME["SCGD-auto"], worst_group, lr=0.02).train(5).outcome(), 1e-12)
