"""Values and gradients are the joined batch's, in any container, and bad input is refused."""

import copy
import inspect
import pickle
from collections import OrderedDict, UserDict, defaultdict, namedtuple
from dataclasses import dataclass
from types import MappingProxyType

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from in_turn import assert_equal, coupled, data, gradients, network
from registry import assert_same
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_composition as tc

Pair = namedtuple("Pair", ["first", "second"])
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@dataclass(frozen=True)
class Frozen:
    first: object
    second: object


@quick
@given(st.integers(1, 20), st.integers(1, 24), st.booleans())
def test_any_cut_gives_the_joined_batchs_gradient(rows, chunk_size, input_needs_gradient):
    model, x, sizes = network(), data(rows).requires_grad_(input_needs_gradient), []
    expected = gradients(coupled(model(x)), model, x)
    model.register_forward_pre_hook(lambda _, args: sizes.append(len(args[0])))
    assert_equal(gradients(coupled(tc.chunked(model, chunk_size)(x)), model, x), expected)
    cut = [len(chunk) for chunk in x.split(chunk_size)]
    assert sizes == cut + cut[-2::-1]  # The last chunk runs once.


def keyed(kind):
    return lambda a, b: kind({"a": a, "b": b}), lambda pair: (pair["a"], pair["b"])


CONTAINERS = [
    (lambda a, b: (a, b), tuple),
    (lambda a, b: [a, b], tuple),
    (Pair, tuple),
    (Frozen, lambda pair: (pair.first, pair.second)),
    (lambda a, b: tc.Sample(a, context=b), lambda sample: (sample.values, sample.context)),
    *map(keyed, [dict, OrderedDict, UserDict, MappingProxyType, lambda d: defaultdict(list, d)]),
]


@quick
@given(st.lists(st.sampled_from(CONTAINERS), min_size=1, max_size=3), st.integers(1, 12))
def test_containers_keep_their_classes_on_the_way_in_and_out(nest, chunk_size):
    model, x, labels = network(), data(), torch.arange(11)

    def wrapped(core, labels):
        for level, (wrap, _) in enumerate(nest):
            core = wrap(core, labels if level % 2 else ["whole", None])
        return core

    def unwrapped(tree):
        kinds, others = [], []
        for _, unwrap in reversed(nest):
            kinds.append(type(tree))
            tree, other = unwrap(tree)
            others.append(other)
        return tree, kinds, others

    _, kinds, others = unwrapped(wrapped(x, labels))

    def function(batch, *, labels):
        rows, found, _ = unwrapped(batch)
        assert found == kinds and len(rows) == len(labels) <= chunk_size
        return wrapped(model(rows), labels)

    z, *rest = unwrapped(tc.chunked(function, chunk_size)(wrapped(x, labels), labels=labels))
    assert_same(rest, [kinds, others])
    assert_equal(gradients(coupled(z), model), gradients(coupled(model(x)), model))


def test_torchs_own_named_results():
    found = tc.chunked(lambda x: x.max(1), 4)(data())
    assert_equal((found.values, found.indices), tuple(data().max(1)))


def test_other_arguments_pass_whole():
    model, x, log = network(), data(), []
    scale = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)

    def function(x, scale, log, function, chunk_size):
        log.append(chunk_size)
        return scale * function(x)

    z = tc.chunked(function, 4)(x, scale, log, function=model, chunk_size="its own")
    assert log == ["its own"] * 3
    expected = gradients(coupled(scale * model(x)), model, scale)
    assert_equal(gradients(coupled(z), model, scale), expected)


def test_a_dict_may_be_changed_by_the_function_and_by_the_caller():
    model, batch = network(), {"x": data()}
    z = tc.chunked(lambda batch: model(batch.pop("x")), 4)(batch)
    x = batch.pop("x")
    assert_equal(gradients(coupled(z), model), gradients(coupled(model(x)), model))


def test_the_gradient_reaches_what_made_the_inputs_and_what_a_closure_holds():
    before, model, x = network(outputs=4), network(), data()

    def loss(wrap):
        shared = before(x).mean(0)
        return coupled(wrap(lambda h: model(h * shared))(before(x)))

    expected = gradients(loss(lambda f: f), before, model)
    assert_equal(gradients(loss(lambda f: tc.chunked(f, 3)), before, model), expected)


@pytest.mark.parametrize("shared", [False, True])
def test_two_towers(shared):
    left, a, b = network(), data(), data(7, seed=1)
    right = left if shared else network(nn.LayerNorm(6))
    expected = gradients(coupled(left(a) @ right(b).T), left, right)
    scores = tc.chunked(left, 4)(a) @ tc.chunked(right, 3)(b).T
    assert_equal(gradients(coupled(scores), left, right), expected)


def test_a_graph_can_be_retained_and_differentiated_twice():
    model, x = network(), data().requires_grad_()

    def penalised(function):
        loss = coupled(function(x))
        (slope,) = torch.autograd.grad(loss, x, create_graph=True)
        first = torch.autograd.grad(loss, list(model.parameters()), retain_graph=True)
        return first, gradients(loss + slope.square().sum(), model, x)

    assert_equal(penalised(tc.chunked(model, 4)), penalised(model))


def differentiating(model):
    def slopes(x):
        x = x.detach().requires_grad_()
        value = model(x)
        return value + torch.autograd.grad(value.sum(), x, create_graph=True)[0][:, :3]

    return slopes


@pytest.mark.parametrize(
    "inside",
    [
        differentiating,
        lambda model: tc.chunked(model, 2),
        lambda model: lambda x: checkpoint(model, x, use_reentrant=False),
        lambda model: lambda x: checkpoint(model[1:], model[0](x), use_reentrant=True),
    ],
    ids=["autograd.grad", "chunked", "checkpoint", "reentrant checkpoint"],
)
def test_the_function_may_use(inside):
    model, x = network(), data()
    expected = gradients(coupled(inside(model)(x)), model)
    assert_equal(gradients(coupled(tc.chunked(inside(model), 5)(x)), model), expected)


def test_sparse_gradients():
    table, ids = nn.Embedding(6, 3, sparse=True).double(), torch.arange(11) % 6
    found = gradients(coupled(tc.chunked(table, 4)(ids)), table)[1]
    assert found.is_sparse
    assert_equal(found.to_dense(), gradients(coupled(table(ids)), table)[1].to_dense())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_grad_each_chunk_runs_once(mode):
    model, sizes = network(nn.BatchNorm1d(6)).eval(), []
    expected = model(data())
    model.register_forward_pre_hook(lambda _, args: sizes.append(len(args[0])))
    with mode():
        z = tc.chunked(model, 4)(data())
    assert sizes == [4, 4, 3] and not z.requires_grad
    assert_equal(z, expected)


def test_no_rows_give_no_rows_and_a_zero_gradient():
    model = network()
    z = tc.chunked(model, 4)(data(0))
    assert z.shape == (0, 3)
    assert not any(gradient.any() for gradient in gradients(z.sum(), model))
    with pytest.raises(RuntimeError, match=r"keep result\[:0\]"):
        tc.chunked(lambda x: model(x.view(len(x), -1)), 4)(data(0))


def test_it_runs_on_a_device_whose_values_cannot_be_read():
    model = network(nn.BatchNorm1d(6), nn.Dropout()).to("meta")
    coupled_rows = tc.chunked(model, 4)(data().to("meta")).logsumexp(0).sum()
    assert all(gradient.is_meta for gradient in gradients(coupled_rows, model))


def test_a_chunked_module_is_a_module():
    model = network()
    holder = nn.Sequential(tc.chunked(model, 4))
    assert list(holder.parameters()) == list(model.parameters())
    assert not holder.eval()[0].module.training
    for twin in (copy.deepcopy(holder), pickle.loads(pickle.dumps(holder))):
        found = gradients(coupled(twin(data())), twin)
        assert model[0].weight.grad is None
        reference = network()
        assert_equal(found, gradients(coupled(reference(data())), reference))


def test_it_has_the_functions_signature():
    def embed(x, *, scale=2.0):
        """Its own words."""

    wrapper, model = tc.chunked(embed, 2), nn.Bilinear(1, 1, 1)
    assert inspect.signature(wrapper) == inspect.signature(embed)
    assert (wrapper.__name__, wrapper.__doc__) == ("embed", "Its own words.")
    assert inspect.signature(tc.chunked(model, 2)) == inspect.signature(model.forward)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((data(), 2), TypeError, "function must be callable"),
        ((torch.sin, 0), ValueError, "chunk_size must be at least 1"),
        ((torch.sin, 2.5), TypeError, "chunk_size must be a whole number"),
        ((torch.sin, True), TypeError, "chunk_size must be a whole number"),
    ],
)
def test_bad_settings(arguments, error, words):
    with pytest.raises(error, match=words):
        tc.chunked(*arguments)


def test_bad_arguments_are_refused_before_the_function_runs():
    function = tc.chunked(lambda *args, **kwargs: pytest.fail("it ran"), 4)
    with pytest.raises(ValueError, match=r"args\[0\] has 11, kwargs\['extra'\]\['mask'\] has 5"):
        function(data(), data(), extra={"mask": torch.ones(5)})
    for arguments in [(), (["some", "text"],), (torch.tensor(1.0),)]:
        with pytest.raises(TypeError, match="no tensor with a first dimension"):
            function(*arguments)


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda x: x.mean(), ValueError, r"result has shape \(\) for a chunk of 5"),
        (lambda x: {"z": x, "loss": x.sum()}, ValueError, r"result\['loss'\] has shape \(\)"),
        (lambda x: tc.Sample(x, weights=x[0]), ValueError, r"result.weights has shape \(4,\)"),
        (lambda x: x[1:], ValueError, "one row for each sample"),
        (lambda x: x @ x.T, ValueError, r"rows of shape \(5,\) in one chunk and \(1,\)"),
        (lambda x: (x, x.sum().item()), ValueError, r"result\[1\], a float, differs"),
        (lambda x: (x, x.numpy()), ValueError, r"result\[1\], a ndarray, differs"),
        (lambda x: (x, x if len(x) == 5 else None), ValueError, r"result\[1\], a NoneType"),
        (lambda x: [x] * len(x), ValueError, "for some chunks only"),
        (lambda x: None, TypeError, "returned no tensor"),
    ],
)
def test_bad_results(function, error, words):
    with pytest.raises(error, match=words):
        tc.chunked(function, 5)(data())
