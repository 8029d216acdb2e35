"""A record goes when its gradient goes, in every way that a training loop can arrange that."""

import math
import warnings
import weakref
from contextlib import nullcontext

import pytest
import torch
from registry import BY_NAME, NoReads, Run, assert_same, batch_index, methods, mlp
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_composition as tc
from torch_composition._core import device
from torch_composition.estimators import base
from torch_composition.estimators.ledger import Record

pytestmark = pytest.mark.filterwarnings("error")

SCGD = BY_NAME["SCGD"]
# One of each way in which an estimator itself calls autograd.
KINDS = pytest.mark.parametrize(
    "method", [BY_NAME[name] for name in ("SCGD", "CSAGA", "VRSCPG", "SSD")], ids=lambda m: m.name
)


@pytest.fixture(params=["host", "device"])
def where(request, monkeypatch):
    if request.param == "device":
        monkeypatch.setattr(device, "on_host", lambda tensor: False)
    return request.param


def params(run):
    return list(run.model.parameters())


def backward(run, step):
    run.forward(batch_index(step)).backward()


def plain_loss(run):
    return run.losses(*run.data).mean()


def each_gradient(change):
    def apply(run):
        for p in params(run):
            p.grad = None if p.grad is None else change(p.grad)

    return apply


def through_data(gradient):
    gradient.data.zero_()
    return gradient


DROPS = {
    "optimizer": lambda run: run.optimizer.zero_grad(),
    "optimizer, kept": lambda run: run.optimizer.zero_grad(set_to_none=False),
    "model": lambda run: run.model.zero_grad(),
    "model, kept": lambda run: run.model.zero_grad(set_to_none=False),
    "another optimizer": lambda run: torch.optim.SGD(params(run)).zero_grad(),
    "new zeros": each_gradient(torch.zeros_like),
    "through data": each_gradient(through_data),
}


@methods()
def test_a_dropped_gradient_takes_its_record_along(method):
    run = Run(method)
    for step, drop in enumerate(DROPS.values()):
        backward(run, 50 + step)
        drop(run)
        backward(run, step)
        run.optimizer.step()
        drop(run)
    assert_same(run.everything(), Run(method).train(len(DROPS)).everything())


@pytest.mark.parametrize("drop", DROPS)
@pytest.mark.parametrize("then", ["step", "another loss", "a call made before the drop"])
def test_whatever_follows_the_drop(drop, then, where):
    if (where, drop) == ("device", "through data"):
        pytest.skip("Seeing this would mean waiting for the device in every micro-batch.")
    run = Run(SCGD, lr=0.0).train(2)
    DROPS[drop](run)
    backward(run, 50)
    loss = run.forward(batch_index(2))
    DROPS[drop](run)
    if then != "step":
        (plain_loss(run) if then == "another loss" else loss).backward()
    run.optimizer.step()
    expected = Run(SCGD, lr=0.0).train(3 if "call" in then else 2)
    assert_same(run.optimizer.estimate, expected.optimizer.estimate, 1e-12)


def scaled_loop(method, drop, forward_first):
    run = Run(method, dtype=torch.float32)
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    for step in (0, 1, 50, 51, 2, 3):
        if not forward_first:
            DROPS[drop](run)
        loss = run.forward(batch_index(step))
        if forward_first:
            DROPS[drop](run)
        scaler.scale(loss).backward()
        if step >= 50:
            run.model[0].weight.grad[0, 0] = math.inf
        scaler.step(run.optimizer)
        scaler.update()
    assert scaler.get_scale() == 64
    return run


@methods()
def test_a_step_that_gradscaler_skips_in_lightnings_order(method):
    expected = Run(method, dtype=torch.float32).train(4).everything()
    assert_same(scaled_loop(method, "model", forward_first=True).everything(), expected)


@pytest.mark.parametrize("drop", DROPS)
@pytest.mark.parametrize("forward_first", [False, True])
def test_a_step_that_gradscaler_skips_with_any_drop(drop, forward_first, where):
    expected = Run(SCGD, dtype=torch.float32).train(4).outcome()
    assert_same(scaled_loop(SCGD, drop, forward_first).outcome(), expected)


def cancel_last_layer(how):
    return lambda run: run.model[2].zero_grad(set_to_none=how == "none")


TOUCHES = {
    "clip": lambda run: nn.utils.clip_grad_norm_(params(run), 1e-3),
    "clamp out of place": each_gradient(lambda gradient: gradient.clamp(-1e-3, 1e-3)),
    "last layer to none": cancel_last_layer("none"),
    "last layer to zero": cancel_last_layer("zero"),
    "add another loss": lambda run: plain_loss(run).backward(),
    "measure another loss": lambda run: torch.autograd.grad(plain_loss(run), params(run)),
}


def accumulated(touch):
    run = Run(SCGD, lr=0.0)
    for step in range(3):
        run.model.zero_grad()
        for index in batch_index(step).split(4):
            run.forward(index).backward()
            touch(run)
        run.optimizer.step()
    return run


@pytest.mark.parametrize("touch", TOUCHES)
def test_work_on_the_gradients_keeps_the_records(touch, where):
    run = accumulated(TOUCHES[touch])
    assert run.model[0].weight.grad.any()
    assert_same(run.optimizer.estimate, Run(SCGD, lr=0.0).train(3).optimizer.estimate, 1e-12)


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_batch_below_the_tail_survives_clipping(set_to_none, where):
    """Its gradient is all zeros, and dropping it would raise the threshold."""

    def train(clip):
        w, dead = torch.ones(1, dtype=torch.float64, requires_grad=True), 0
        risk = tc.CVaR(lambda h: h * w, 0.05)
        optimizer = tc.SCGD([w], risk, lr=0.0, beta=0.05)
        for pair in torch.randn(30, 2, 4, generator=torch.Generator().manual_seed(0)):
            optimizer.zero_grad(set_to_none)
            for h in pair:
                risk(h).backward()
                if clip:
                    nn.utils.clip_grad_norm_([w], 1.0)
            dead += not w.grad.any()
            optimizer.step()
        assert dead > 5
        return optimizer.estimate

    assert_same(train(clip=True), train(clip=False))


def test_clipping_and_long_accumulation_read_no_value(monkeypatch):
    monkeypatch.setattr(device, "on_host", lambda tensor: False)
    run = Run(SCGD).train(1)
    with NoReads():
        for _ in range(2):
            run.model.zero_grad()
            for step in range(18):
                backward(run, step)
            nn.utils.clip_grad_norm_(params(run), 1e-3)
            run.optimizer.step()
    assert run.optimizer._steps == 3


def test_a_loss_on_another_head_does_not_revive_a_dropped_record():
    trunk, heads = nn.Linear(3, 3), [nn.Linear(3, 1), nn.Linear(3, 1)]
    model, x = nn.ModuleList([trunk, *heads]), torch.randn(8, 3)
    risk = tc.MeanVariance(lambda x: heads[1](trunk(x))[:, 0])
    optimizer = tc.SCGD(model.parameters(), risk, lr=0.1)
    risk(x).backward()
    model.zero_grad()
    heads[0](trunk(x)).sum().backward()
    optimizer.step()
    assert optimizer.estimate is None


def input_gradient(run):
    index = batch_index(50)
    x = run.data[0][index].requires_grad_()
    torch.autograd.grad(run.risk(x, run.data[1][index], index=index), x)


def parameter_gradient(run, step=50):
    return torch.autograd.grad(run.forward(batch_index(step)), params(run))


@KINDS
@pytest.mark.parametrize("measure", [input_gradient, parameter_gradient])
def test_a_gradient_that_is_only_looked_at_is_not_recorded(method, measure):
    run = Run(method)
    for step, drop in enumerate(["model", "model, kept", "model"]):
        backward(run, 51)
        measure(run)
        DROPS[drop](run)
        measure(run)
        backward(run, step)
        measure(run)
        nn.utils.clip_grad_norm_(params(run), math.inf)
        run.optimizer.step()
    assert_same(run.everything(), Run(method).train(3).everything())


@pytest.mark.parametrize("drop", ["model", "model, kept"])
def test_a_look_alone_leaves_y(drop):
    run = Run(SCGD).train(2)
    expected = run.outcome()[1]
    parameter_gradient(run)
    DROPS[drop](run)
    run.optimizer.step()
    assert_same(run.optimizer.estimate, expected)


def assign(run, step):
    for p, gradient in zip(params(run), parameter_gradient(run, step), strict=True):
        p.grad = gradient


def copy_in(run, step):
    for p, gradient in zip(params(run), parameter_gradient(run, step), strict=True):
        p.grad = gradient if p.grad is None else p.grad.copy_(gradient)


def assign_after_another_gradient(run, step):
    """As gradient surgery does."""
    gradients = parameter_gradient(run, step)
    torch.autograd.grad(plain_loss(run), params(run))
    for p, gradient in zip(params(run), gradients, strict=True):
        p.grad = gradient


def look_then_backward(run, step):
    run.model.zero_grad()
    loss = run.forward(batch_index(step))
    torch.autograd.grad(loss, params(run), retain_graph=True)
    loss.backward(inputs=params(run))


@KINDS
@pytest.mark.parametrize(
    "store", [assign, copy_in, assign_after_another_gradient, look_then_backward]
)
def test_a_gradient_that_is_stored_by_hand_is_recorded(method, store):
    run = Run(method)
    for step in range(3):
        store(run, step)
        run.optimizer.step()
    assert_same(run.everything(), Run(method).train(3).everything())


def test_gradients_that_are_summed_by_hand_are_all_recorded():
    run = Run(SCGD, lr=0.0)
    for step in range(3):
        parts = [
            torch.autograd.grad(run.forward(index), params(run))
            for index in batch_index(step).split(4)
        ]
        for p, *gradients in zip(params(run), *parts, strict=True):
            p.grad = sum(gradients)
        run.optimizer.step()
    assert_same(run.optimizer.estimate, Run(SCGD, lr=0.0).train(3).optimizer.estimate, 1e-12)


@pytest.mark.parametrize("set_to_none", [True, False])
@pytest.mark.parametrize("cut", ["detach", "autograd.grad"])
def test_a_backward_pass_in_two_halves(cut, set_to_none):
    """As in gradient caching, or a pipeline."""
    run = Run(SCGD, risk=lambda _: tc.MeanVariance(None, 0.1))
    for step in range(4):
        run.model.zero_grad(set_to_none)
        losses = run.losses(*(column[batch_index(step)] for column in run.data))
        if cut == "detach":
            run.risk(leaf := losses.detach().requires_grad_()).backward()
            losses.backward(leaf.grad)
        else:
            losses.backward(torch.autograd.grad(run.risk(losses), losses))
        run.optimizer.step()
    assert_same(run.outcome(), Run(SCGD).train(4).outcome(), 1e-12)


@methods()
def test_two_calls_in_one_backward_commit_the_joined_batch(method):
    run = Run(method).train(2)
    run.optimizer.zero_grad()
    sum(run.forward(index) / 2 for index in batch_index(2).split(6)).backward()
    run.optimizer.step()
    assert_same(run.optimizer.estimate, Run(method).train(3).optimizer.estimate, 1e-12)


def test_a_step_that_is_taken_inside_backward():
    run, twin = (Run(SCGD, model=lambda: nn.Linear(3, 1, bias=False)) for _ in range(2))
    run.model.weight.register_post_accumulate_grad_hook(
        lambda _: run.optimizer.step() or run.optimizer.zero_grad()
    )
    for step in range(3):
        backward(run, step)
    assert_same(run.everything(), twin.train(3).everything())


def test_a_backward_pass_that_raises_is_not_recorded():
    def out_of_memory(_):
        raise MemoryError

    run = Run(SCGD).train(2)
    run.model.zero_grad()
    with run.model[0].weight.register_hook(out_of_memory), pytest.raises(MemoryError):
        backward(run, 50)
    run.model.zero_grad()
    backward(run, 2)
    run.optimizer.step()
    assert_same(run.everything(), Run(SCGD).train(3).everything())


@pytest.mark.parametrize("drop", ["optimizer", "model", "model, kept"])
@pytest.mark.parametrize("micro_batches", [1, 12])
def test_sharpness_aware_training_tracks_its_second_pass(drop, micro_batches):
    run, y, mass = Run(SCGD), 0, 0
    for step in range(30 // micro_batches):
        parts = batch_index(step).chunk(micro_batches)
        DROPS[drop](run)
        for index in parts:
            run.forward(index).backward()
        moves = [0.05 * p.grad.sign() for p in params(run)]
        torch._foreach_add_([p.detach() for p in params(run)], moves)
        DROPS[drop](run)
        for index in parts:
            run.forward(index).backward()
        h = run.losses(*run.data).detach()[batch_index(step)]
        y, mass = 0.7 * y + 0.3 * torch.stack([h, h * h]).mean(1), 0.7 * mass + 0.3
        torch._foreach_sub_([p.detach() for p in params(run)], moves)
        run.optimizer.step()
    assert_same(run.optimizer.estimate, y / mass, 1e-12)


def plain_optimizer(chosen, set_to_none=True):
    def take_step(run, step):
        plain = torch.optim.SGD(chosen(run.model).parameters(), lr=0.01)
        plain.zero_grad(set_to_none)
        backward(run, step)
        plain.step()

    return take_step


def by_hand(run, step):
    for p, gradient in zip(params(run), parameter_gradient(run, step), strict=True):
        p.data -= 0.01 * gradient


def kept(records, record):
    records.add(record)
    return record


BYPASSES = {
    "plain optimizer": plain_optimizer(lambda model: model),
    "gradients kept": plain_optimizer(lambda model: model, set_to_none=False),
    "first layer alone": plain_optimizer(lambda model: model[0]),
    "last layer alone": plain_optimizer(lambda model: model[2]),
    "by hand": by_hand,
}


@pytest.mark.parametrize("bypass", BYPASSES)
def test_an_optimizer_that_is_bypassed_warns_once_and_lets_go(bypass, where, monkeypatch):
    run = Run(SCGD).train(3)
    records = weakref.WeakSet()
    monkeypatch.setattr(base, "Record", lambda **fields: kept(records, Record(**fields)))
    with pytest.warns(UserWarning, match="tc.Tracked") as caught:
        for step in range(40):
            BYPASSES[bypass](run, step)
    assert len(caught) == 1
    assert len(records) < 30
    run.model.zero_grad()
    assert_same(run.risk(*run.data).detach(), run.risk.evaluate([run.data]), 1e-12)


def test_long_accumulation_and_eval_mode_are_no_bypass(where):
    run = Run(SCGD).train(3)
    expected = run.outcome()[1]
    for step in range(40):
        backward(run, step)
    run.risk.eval()
    for step in range(40):
        BYPASSES["plain optimizer"](run, step)
    assert_same(run.optimizer.estimate, expected)


@methods()
def test_training_in_eval_mode_warns_once(method):
    run = Run(method).train(1)
    expected = run.outcome()[1]
    nn.ModuleList([run.model, run.risk]).eval()
    with pytest.warns(UserWarning, match=r"\.train\(\)") as caught:
        run.train(1, 4)
    assert len(caught) == 1
    assert_same(run.optimizer.estimate, expected)


@pytest.mark.parametrize("drop", DROPS)
def test_a_gradient_from_eval_mode_that_is_dropped_gives_no_warning(drop):
    run = Run(SCGD)
    run.risk.eval()(*run.data).backward()
    DROPS[drop](run)
    plain_loss(run).backward()
    run.optimizer.step()
    assert run.optimizer.estimate is None


def test_an_attack_in_eval_mode_leaves_training_alone():
    run = Run(SCGD)
    for step in range(3):
        run.model.zero_grad()
        run.risk.eval()
        input_gradient(run)
        run.risk.train()
        backward(run, step)
        run.optimizer.step()
    assert_same(run.everything(), Run(SCGD).train(3).everything())


def checkpointed(reentrant):
    class Checkpointed(nn.Sequential):
        def forward(self, x):
            return checkpoint(self[2], self[1](self[0](x)), use_reentrant=reentrant)

    return lambda: Checkpointed(*mlp())


def accumulate(run, call=Run.forward):
    for step in range(3):
        run.model.zero_grad()
        for index in batch_index(step).split(6):
            call(run, index).backward()
        run.optimizer.step()
    return run.outcome()


@methods(lacking="perturbed")
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_of_the_last_layer(method, reentrant):
    warnings.filterwarnings("ignore", "None of the inputs|CSAGA can't run inner")
    run = Run(method, model=checkpointed(reentrant))
    refused = reentrant and "beta" not in method.traits
    with pytest.raises(ValueError, match="use_reentrant=False") if refused else nullcontext():
        accumulate(run)
    assert_same(run.outcome(), Run(method).outcome() if refused else accumulate(Run(method)), 1e-11)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_of_the_risk_itself(reentrant):
    def call(run, index):
        losses = run.losses(*(column[index] for column in run.data))
        return checkpoint(run.risk, losses, use_reentrant=reentrant)

    run = Run(SCGD, risk=lambda _: tc.MeanStd())
    # A reentrant block's first run has no grad, so it gives the batch's own value.
    with pytest.warns(UserWarning, match="use_reentrant=False") if reentrant else nullcontext():
        assert_same(accumulate(run, call), accumulate(Run(SCGD, risk=tc.MeanStd)), 1e-12)
