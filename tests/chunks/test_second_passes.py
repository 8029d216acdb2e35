"""The second pass repeats the first and leaves no trace, or else it says so."""

import random

import numpy as np
import pytest
import torch
from in_turn import Holder, assert_equal, coupled, data, gradients, in_turn, network
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.nn.utils.parametrizations import spectral_norm

import torch_composition as tc
from torch_composition.chunks import conditions

pytestmark = pytest.mark.filterwarnings("error:A chunked function")


class OtherStreams(nn.Module):
    def forward(self, x):
        return x * random.random() + torch.from_numpy(np.random.rand(*x.shape))


class Drifting(nn.Module):
    """It replaces its buffer, and computes from it."""

    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(6))

    def forward(self, x):
        self.centre = (self.centre + x.detach().mean(0)) / 2
        return x - self.centre


class Differentiating(nn.Module):
    """It needs its activations in the first pass, and goes on to change more state."""

    def __init__(self):
        super().__init__()
        self.first, self.then = (nn.Sequential(nn.BatchNorm1d(6), nn.Dropout()) for _ in range(2))

    def forward(self, x):
        (slope,) = torch.autograd.grad(self.first(x).sin().sum(), x, create_graph=True)
        return self.then(x + slope)


class GrowingCache(nn.Module):
    def __init__(self):
        super().__init__()
        self.length = 1
        self.register_buffer("table", torch.arange(1.0))

    def forward(self, x):
        if self.length < x.shape[1]:
            self.length, self.table = x.shape[1], torch.arange(x.shape[1])
        return x * self.table[: x.shape[1]].view(x.shape[1])


LAYERS = {
    "dropout": nn.Dropout,
    "python and numpy": OtherStreams,
    "batch norm": lambda: nn.BatchNorm1d(6),
    "cumulative batch norm": lambda: nn.BatchNorm1d(6, momentum=None),
    "lazy batch norm": lambda: nn.LazyBatchNorm1d(),
    "spectral norm": lambda: spectral_norm(nn.Linear(6, 6)),
    "replaced buffer": Drifting,
    "a gradient inside": Differentiating,
    "growing cache": GrowingCache,
}


def training(wrap, layer, after_step=lambda: None):
    """All that three steps of two towers leave behind."""
    torch.default_generator.manual_seed(0), random.seed(0), np.random.seed(0)
    model, trace = network(layer()), []
    function, optimizer = wrap(model), torch.optim.SGD(model.parameters(), lr=0.05)
    for step in range(3):
        z = torch.cat([function(data(seed=step)), function(data(6, seed=9))])
        trace.append(gradients(coupled(z) * torch.rand(()), model))
        optimizer.step()
        after_step()
    return trace, model.state_dict(), torch.rand(3), random.random(), np.random.rand()


@pytest.mark.parametrize("reach", [lambda model: model, Holder], ids=["module", "hidden"])
@pytest.mark.parametrize("layer", LAYERS)
def test_training_equals_the_chunks_in_turn(layer, reach):
    expected = training(lambda model: in_turn(model, 4), LAYERS[layer])
    assert_equal(training(lambda model: tc.chunked(reach(model), 4), LAYERS[layer]), expected)


def test_the_stream_of_a_device_that_only_the_model_is_on(monkeypatch):
    class Device:
        state = 0

        def get_rng_state(self, device):
            return self.state

        def set_rng_state(self, state, device):
            self.state = state

    def draw(*_):
        draws.append(device.state)
        device.state += 1

    model, device, draws = network().to("meta"), Device(), []
    model.register_forward_hook(draw)
    monkeypatch.setattr(conditions, "NO_STREAM_OF_THEIR_OWN", ["cpu"])
    monkeypatch.setattr(torch, "get_device_module", lambda _: device)
    holder = Holder(model)
    tc.chunked(lambda x: holder(x.to("meta")), 4)(data()).sum().backward()
    assert (draws, device.state) == ([0, 1, 2, 1, 0], 3)


def test_batch_norm_counts_each_chunk_once_and_keeps_its_buffers():
    model = network(nn.BatchNorm1d(6))
    buffers = list(model.buffers())
    coupled(tc.chunked(model, 4)(data())).backward()
    assert model[1].num_batches_tracked == 3
    assert all(now is before for now, before in zip(model.buffers(), buffers, strict=True))


def test_the_mode_may_change_before_backward():
    model = network(nn.Dropout(), nn.BatchNorm1d(6))
    torch.default_generator.manual_seed(0)
    expected = gradients(coupled(in_turn(model, 4)(data())), model)
    torch.default_generator.manual_seed(0)
    loss = coupled(tc.chunked(model, 4)(data()))
    assert_equal(gradients(loss, model.eval()), expected)
    assert not any(module.training for module in model.modules())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_adds_the_chunks_gradients_in_full_precision(dtype):
    model, x = network().float(), data(200).float()
    with torch.autocast("cpu", dtype, cache_enabled=False):
        expected = in_turn(model, 2)(x)
    with torch.autocast("cpu", dtype):
        z = tc.chunked(model, 2)(x)
    assert z.dtype == dtype
    assert_equal(
        *(gradients(each.float().logsumexp(0).sum(), model) for each in (z, expected)), 1e-6
    )


def test_backward_under_an_autocast_that_forward_did_not_have():
    model, x = network().float(), data().float()
    losses = [coupled(wrap(model, 4)(x)) for wrap in (tc.chunked, in_turn)]
    with torch.autocast("cpu", torch.bfloat16):
        assert_equal(*(gradients(loss, model) for loss in losses))


def test_a_grad_scaler_skips_and_steps_as_without_chunks():
    def scaled(wrap):
        model, scaler = network().float(), torch.amp.GradScaler("cpu", init_scale=2.0**16)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
        for step in range(12):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.float16, cache_enabled=False):
                z = wrap(model, 4)(data(seed=step).float())
            scaler.scale(coupled(z.float())).backward()
            scaler.step(optimizer)
            scaler.update()
        assert 2.0**4 < scaler.get_scale() < 2.0**16  # Some steps overflowed, and not all.
        return model.state_dict(), scaler.get_scale()

    assert_equal(scaled(tc.chunked), scaled(in_turn), 1e-6)


def in_place(model, **options):
    model.compile(**options)
    return tc.chunked(model, 4)


COMPILED = {
    "model": lambda model, **options: tc.chunked(torch.compile(model, **options), 4),
    "in place": in_place,
    "closure": lambda model, **o: tc.chunked(torch.compile(lambda x: model(x), **o), 4),
    "dynamic": lambda model, **o: tc.chunked(torch.compile(model, dynamic=True, **o), 4),
    "around": lambda model, **o: torch.compile(lambda x: 1 * tc.chunked(model, 4)(x), **o),
}


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.dropout = nn.BatchNorm1d(6), nn.Dropout()

    def forward(self, x):
        return self.dropout(self.norm(x)).view(len(x), 2, 3).softmax(2).flatten(1)


class Network(nn.Module):
    """Torch compiles none of its own containers in place."""

    def __init__(self, layers):
        super().__init__()
        self.layers = layers

    def forward(self, x):
        return self.layers(x)


@pytest.mark.parametrize("way", COMPILED)
def test_compiled_code_with_shorter_last_chunks(way):
    torch.compiler.reset()
    # aot_eager saves tensors as inductor does, but takes a while to compile.
    counter = CompileCounterWithBackend("aot_eager" if way == "model" else "eager")
    frames = []
    found = training(
        lambda model: COMPILED[way](Network(model), backend=counter),
        Block,
        lambda: frames.append(counter.frame_count),
    )
    assert_equal(found, training(lambda model: in_turn(model, 4), Block))
    assert frames[0] == frames[-1] > 0  # Only the first step compiles.


def test_a_second_pass_runs_the_compiled_graph_of_its_first():
    def backend(graph, _):
        return lambda *inputs: (ran.append(graph), graph(*inputs))[1]

    torch.compiler.reset()
    model, ran = network(), []
    tc.chunked(torch.compile(Network(model), backend=backend), 4)(data()).sum().backward()
    assert [graph is ran[0] for graph in ran] == [True, True, False, True, True]


def test_a_generator_of_its_own_gets_one_warning():
    model, generator = network(), torch.Generator().manual_seed(0)
    function = tc.chunked(lambda x: model(x + torch.rand(x.shape, generator=generator)), 4)
    with pytest.warns(UserWarning, match="other results in backward") as caught:
        for _ in range(2):
            coupled(function(data())).backward()
    assert len(caught) == 1


class Unseen(Drifting):
    def forward(self, x):
        self.centre.data.add_(1)
        return x - self.centre


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("layer", [Unseen, torch.ao.quantization.FusedMovingAvgObsFakeQuantize])
def test_a_buffer_that_changes_with_no_new_version_is_replayed(layer, on_host, monkeypatch):
    monkeypatch.setattr(conditions, "on_host", lambda _: on_host)
    model, twin = network(layer()).float(), network(layer()).float()
    function = tc.chunked(model, 4)
    for x in (data().float(), 3 * data(seed=1).float()):
        expected = gradients(coupled(in_turn(twin, 4)(x)), twin)
        assert_equal(gradients(coupled(function(x)), model), expected, 1e-5)


@pytest.mark.parametrize("reach", [lambda model: model, Holder])
@pytest.mark.parametrize("name", ["0.weight", "0.bias"])
def test_a_change_to_a_weight_that_autograd_has_not_saved_is_refused(name, reach):
    model = network()
    loss = coupled(tc.chunked(reach(model), 4)(data()))
    with torch.no_grad():
        model.get_parameter(name).add_(1)
    with pytest.raises(RuntimeError, match="before the optimizer's step"):
        loss.backward()


def test_a_weight_that_the_function_does_not_run_may_change():
    both = nn.ModuleList([network(), network()])
    expected = gradients(coupled(both[0](data())), both[0])
    loss = coupled(tc.chunked(lambda x: both[0](x), 4)(data()))
    with torch.no_grad():
        both[1][0].weight.add_(1)
    assert_equal(gradients(loss, both[0]), expected)


def test_a_sparse_buffer_is_not_compared():
    model = network()
    model.register_buffer("table", torch.eye(2).to_sparse_csr())
    expected = gradients(coupled(model(data())), model)
    assert_equal(gradients(coupled(tc.chunked(model, 4)(data())), model), expected)


def test_a_function_may_change_a_weight_itself():
    table = nn.Embedding(5, 3, max_norm=100.0).double()
    function, index = tc.chunked(lambda i: table(i).tanh(), 2), torch.arange(5)
    expected = gradients(coupled(table(index).tanh() + table(index.flip(0)).tanh()), table)
    assert_equal(gradients(coupled(function(index) + function(index.flip(0))), table), expected)


@pytest.mark.parametrize("later_call", [False, True])
def test_a_step_before_backward_is_refused(later_call):
    model = network()
    loss = coupled(tc.chunked(model, 4)(data()))
    if later_call:  # Then even the last chunk is recomputed.
        tc.chunked(model, 4)(data())
    with torch.no_grad():
        model[-1].weight.add_(1)
    with pytest.raises(RuntimeError, match="before the optimizer's step"):
        loss.backward()


def test_an_in_place_operation_that_autograd_refuses_is_still_refused():
    model = network()
    with pytest.raises(RuntimeError, match="changed in place"):
        tc.chunked(lambda x: model(x).sigmoid().mul_(2), 4)(data()).sum().backward()


def test_a_changed_argument_is_refused():
    model, x = network(), data()
    loss = coupled(tc.chunked(lambda x: model(x + 1), 4)(x))
    x.zero_()
    with pytest.raises(RuntimeError, match=r"args\[0\] of a chunked function was changed in place"):
        loss.backward()


def test_other_operations_are_refused_and_the_model_is_left_as_it_was():
    model, layers = network(nn.BatchNorm1d(6), nn.Dropout()), [torch.sin]
    loss = coupled(tc.chunked(lambda x: nn.Identity()(layers[0](model(x))), 4)(data()))
    before = [buffer.clone() for buffer in model.buffers()], torch.get_rng_state()
    layers[0] = torch.neg
    with pytest.raises(RuntimeError, match="other operations in backward"):
        loss.backward()
    assert_equal((list(model.buffers()), torch.get_rng_state()), before, 0)
