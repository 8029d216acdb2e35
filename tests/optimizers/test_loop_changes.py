"""What a loop may change on the way: settings, precision, weights, copies and wrappers."""

import copy
import pickle
from functools import partial

import pytest
import pytorch_optimizer
import schedulefree
import torch
from registry import (
    BY_NAME,
    Run,
    assert_same,
    batch_index,
    entropic,
    methods,
    through_a_file,
    tracked,
)
from torch import nn

import torch_composition as tc

SCGD = BY_NAME["SCGD"]
SETTINGS = {
    "temperature": (partial(tc.EntropicRisk, temperature=0.1), 1.0),
    "tail_fraction": (partial(tc.CVaR, tail_fraction=0.1), 0.5),
    "order": (partial(tc.MeanSemideviation, order=2.0), 3.0),
}


def value_and_gradients(run, step):
    run.optimizer.zero_grad()
    (value := run.forward(batch_index(step))).backward()
    return value.detach(), [p.grad for p in run.model.parameters()]


def changed(name):
    return partial(SETTINGS[name][0], **{name: SETTINGS[name][1]})


@methods(lacking="perturbed")
@pytest.mark.parametrize("resumed", [False, True])
def test_tracking_starts_afresh_at_another_temperature(method, resumed):
    run = Run(method, SETTINGS["temperature"][0], lr=0.0).train(3)
    if resumed:
        saved, run = run.optimizer.state_dict(), Run(method, changed("temperature"), lr=0.0)
        run.optimizer.load_state_dict(saved)
    run.risk.temperature = 1.0
    fresh = Run(method, changed("temperature"), lr=0.0)
    assert_same(run.train(3, 6).outcome(), fresh.train(3, 6).outcome(), 1e-12)


@pytest.mark.parametrize(
    ("method", "name"),
    [("SCGD", "tail_fraction"), ("VRSCPG", "tail_fraction"), ("ASCGD", "order"), ("SSD", "order")],
)
def test_tracking_starts_afresh_at_other_settings(method, name):
    run = Run(BY_NAME[method], SETTINGS[name][0], lr=0.0).train(4)
    setattr(run.risk, name, SETTINGS[name][1])
    fresh = Run(BY_NAME[method], changed(name), lr=0.0)
    assert_same(run.train(4, 7).outcome(), fresh.train(4, 7).outcome(), 1e-12)


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("when", ["before the step", "between micro-batches"])
def test_a_setting_that_changes_within_a_step(steps, when):
    run = Run(SCGD, SETTINGS["temperature"][0], lr=0.0).train(steps)
    value_and_gradients(run, 50)
    run.risk.temperature = 1.0
    if when == "before the step":
        run.optimizer.step()
    x, target = (column[batch_index(5)] for column in run.data)
    assert_same(run.risk(x, target).detach(), run.risk.evaluate([(x, target)]), 1e-12)


@pytest.mark.parametrize("name", ["CSAGA", "VRSCPG"])
def test_a_setting_that_changes_after_initialize(name):
    run = Run(BY_NAME[name], SETTINGS["temperature"][0])
    run.optimizer.initialize(*[[run.data]] if name == "CSAGA" else [])
    run.risk.temperature = 1.0
    fresh = Run(BY_NAME[name], changed("temperature"))
    assert_same(value_and_gradients(run, 0), value_and_gradients(fresh, 0), 1e-12)


@pytest.mark.parametrize("name", ["temperature", "tail_fraction"])
def test_slow_annealing_keeps_the_value_near_the_exact_one(name):
    run = Run(SCGD, SETTINGS[name][0], lr=0.0, beta=0.01)
    for _ in range(80):
        setattr(run.risk, name, getattr(run.risk, name) * 1.007)
        run.optimizer.zero_grad()
        (value := run.risk(*run.data)).backward()
        run.optimizer.step()
    # Each is off by no more than its setting, which is followed to 2%.
    assert value.item() == pytest.approx(run.risk.evaluate([run.data]).item(), rel=0.02)


def cast(run, dtype):
    run.model.to(dtype)
    for column in run.data:
        column.data = column.to(dtype)


def in_double(outcome):
    return [p.double() for p in outcome[0]], outcome[1].double()


@methods()
@pytest.mark.parametrize(
    ("start", "load"),
    [
        (torch.float32, "before the cast"),
        (torch.float32, "after the cast"),
        (torch.float64, "never"),
    ],
)
def test_a_cast_in_the_run(method, start, load):
    """With whole-data batches, tables and snapshots that start afresh give the same path."""

    def train(run, steps):
        for _ in range(steps):
            run.optimizer.zero_grad()
            run.forward(torch.arange(48)).backward()
            run.optimizer.step()
        return run

    # The random directions of a perturbation depend on the precision.
    options = {"lr": 0.0} if "perturbed" in method.traits else {}
    run = train(Run(method, dtype=start, **options), 3)
    twin, saved = copy.deepcopy(run), copy.deepcopy(run.optimizer.state_dict())
    if load == "before the cast":
        run.optimizer.load_state_dict(saved)
    cast(run, torch.float64 if start == torch.float32 else torch.float32)
    if load == "after the cast":
        run.optimizer.load_state_dict(saved)
    assert_same(in_double(train(run, 2).outcome()), in_double(train(twin, 2).outcome()), 1e-5)


@pytest.mark.parametrize("poisoned", [False, True])
def test_ssd_goes_on_from_weights_that_were_loaded(poisoned):
    run = Run(BY_NAME["SSD"])
    start = copy.deepcopy(run.model.state_dict())
    run.train(5)
    if poisoned:
        run.model[0].weight.grad.fill_(torch.nan)
        run.optimizer.step()
    run.model.load_state_dict(start)
    run.optimizer.zero_grad()
    run.optimizer.step()
    assert_same(run.model.state_dict(), start, 1e-15)
    run.optimizer.load_average()
    assert_same(run.model.state_dict(), start, 1e-15)


def test_ssd_keeps_a_clamp_and_the_average_of_the_rest():
    run, twin = (Run(BY_NAME["SSD"]).train(5) for _ in range(2))
    run.model[0].weight.data[0] = 0.25
    for each in (run, twin):
        each.optimizer.zero_grad()
        each.optimizer.step()
        each.optimizer.load_average()
    twin.model[0].weight.data[0] = 0.25
    assert_same(run.model.state_dict(), twin.model.state_dict())


def squares(net, x):
    return net(x)[:, 0].square()


def through_a_method(model):
    losses = model.losses
    return lambda x: losses(x)


def through_a_function(model):
    def losses(x):
        return squares(model.net, x)

    return lambda x: losses(x)


HOLDS = {
    "lambda": lambda model: lambda x: squares(model.net, x),
    "method": lambda model: model.losses,
    "lambda of a method": through_a_method,
    "lambda of a function": through_a_function,
    "default": lambda model: lambda x, net=model.net: squares(net, x),
    "keyword default": lambda model: lambda x, *, net=model.net: squares(net, x),
    "partial": lambda model: partial(squares, model.net),
    "partial of a lambda": lambda model: partial(lambda _, x: squares(model.net, x), None),
}


class Model(nn.Module):
    def __init__(self, hold):
        super().__init__()
        self.net = nn.Linear(3, 1)
        self.risk = tc.MeanVariance(hold(self))

    def losses(self, x):
        return squares(self.net, x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: tc.AveragedIterates(model).module])
def test_the_risk_of_a_copy_runs_the_copy(hold, clone):
    model, x = Model(HOLDS[hold]), torch.randn(8, 3)
    expected, twin = model.risk.evaluate([x]), clone(model)
    nn.init.zeros_(model.net.weight)
    assert twin.risk.evaluate([x]) == expected != model.risk.evaluate([x])


@pytest.mark.filterwarnings("error")
def test_a_copy_warns_only_of_a_trained_module_that_it_still_shares():
    outside = nn.Linear(3, 1)
    model = Model(lambda _: lambda x: squares(outside, x))
    with pytest.warns(UserWarning, match="still runs the original"):
        copy.deepcopy(model)
    outside.requires_grad_(False)
    copy.deepcopy(model)


@pytest.mark.parametrize("name", ["SCGD", "CSAGA", "VRSCPG", "SSD", "Tracked-AdamW-corrected"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_made_between_backward_and_step(name, clone):
    run = Run(BY_NAME[name]).train(1)
    value_and_gradients(run, 1)
    twin = clone(run)
    run.optimizer.step()
    assert_same(twin.train(1, 3).everything(), run.train(2, 3).everything())


THIRD_PARTY = {
    "Lookahead": lambda params, lr: pytorch_optimizer.Lookahead(torch.optim.Adam(params, lr), k=2),
    "MADGRAD": pytorch_optimizer.MADGRAD,
    "schedule-free": schedulefree.AdamWScheduleFree,
}


def set_mode(optimizer, mode):
    getattr(optimizer, mode, lambda: None)()


@pytest.mark.parametrize("name", THIRD_PARTY)
@pytest.mark.parametrize(
    ("estimator", "beta"), [("average", "auto"), ("extrapolated", 0.3), ("corrected", 0.3)]
)
def test_a_third_party_optimizer_resumes_exactly(name, estimator, beta):
    def start():
        run = Run(tracked(THIRD_PARTY[name], estimator), entropic, lr=0.02, beta=beta)
        set_mode(run.optimizer, "train")
        return run

    if (name, estimator) == ("schedule-free", "extrapolated"):
        with pytest.raises(ValueError, match="'average' or 'corrected'"):
            start()
        return
    run, resumed = start().train(25 if beta == "auto" else 3), start()
    set_mode(run.optimizer, "eval")
    model, state = through_a_file(run.everything())
    resumed.model.load_state_dict(model)
    resumed.optimizer.load_state_dict(state)
    for each in (run, resumed):
        set_mode(each.optimizer, "train")
        each.train(3, 6)
    assert_same(resumed.outcome(), run.outcome())


@pytest.mark.parametrize("name", THIRD_PARTY)
def test_at_beta_one_a_third_party_optimizer_takes_its_own_path(name):
    run = Run(tracked(THIRD_PARTY[name], "corrected"), lr=0.02, beta=1.0)
    plain = Run(lambda params, *_: THIRD_PARTY[name](params, lr=0.02))
    plain.risk.eval()
    for each in (run, plain):
        set_mode(each.optimizer, "train")
        each.train(5)
    assert_same(run.model.state_dict(), plain.model.state_dict(), 1e-12)


def test_an_optimizer_that_a_framework_has_prepared_is_refused(request):
    from accelerate import Accelerator
    from accelerate.state import AcceleratorState
    from lightning_fabric import Fabric
    from lightning_fabric.plugins import MixedPrecision

    request.addfinalizer(partial(AcceleratorState._reset_state, reset_partial_state=True))
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    fabric = Fabric(accelerator="cpu", plugins=scaled)
    for prepare in (Accelerator(cpu=True).prepare, fabric.setup_optimizers):
        optimizer = prepare(torch.optim.SGD(nn.Linear(3, 1).parameters()))
        with pytest.raises(ValueError, match="Wrap it first"):
            tc.Tracked(optimizer, tc.MeanVariance())
        assert "beta" not in optimizer.param_groups[0]


@methods("prox")
def test_every_group_has_a_weight_decay_that_acts(method):
    """Lightning's LearningRateMonitor reads it."""
    runs = [Run(method), Run(method)]
    assert runs[0].optimizer.param_groups[0]["weight_decay"] == 0
    runs[1].optimizer.param_groups[0]["weight_decay"] = 0.5
    start = runs[0].outcome()[0]
    plain, decayed = (run.train(1).outcome()[0] for run in runs)
    assert_same(decayed, [p - 0.02 * 0.5 * s for p, s in zip(plain, start, strict=True)], 1e-12)
