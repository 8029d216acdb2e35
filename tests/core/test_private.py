"""What the library takes each private torch API to mean. A failure here says torch has changed."""

import ast
import copy
import math
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torch_composition as tc
from torch_composition._core import private


def seen_in_backward(look, run=lambda loss, x: loss.backward()):
    x, seen = torch.ones(2, requires_grad=True), []
    middle = x * 2
    middle.register_hook(lambda _: seen.append(look()))
    run(middle.sum(), x)
    return seen[0]


def test_backward_pass():
    first, second = (seen_in_backward(private.backward_pass) for _ in range(2))
    assert len({first, second, private.NO_PASS}) == 3
    assert private.backward_pass() == private.NO_PASS


@pytest.mark.parametrize("reentrant", [False, True])
def test_backward_pass_tells_the_rerun_of_a_checkpointed_block(reentrant):
    def block(x):
        seen.append(private.backward_pass() != private.NO_PASS)
        return x.sin()

    seen = []
    checkpoint(block, torch.ones((), requires_grad=True), use_reentrant=reentrant).backward()
    assert seen == [False, True]


def test_backward_stores_all():
    look = private.backward_stores_all
    assert seen_in_backward(look)
    assert not seen_in_backward(look, torch.autograd.grad)
    assert not seen_in_backward(look, lambda loss, x: loss.backward(inputs=[x]))


def halving(module, **options):
    """DDP whose reduction shows, as it halves each gradient."""

    def halve(_, bucket):
        future = torch.futures.Future()
        future.set_result(bucket.buffer() / 2)
        return future

    ddp = DistributedDataParallel(module, **options)
    ddp.register_comm_hook(None, halve)
    return ddp


def test_after_backward(one_rank):
    layer, seen = nn.Linear(1, 1), []
    ddp = halving(layer)
    loss = ddp(torch.ones(1)).sum()
    loss.register_hook(
        lambda _: private.after_backward(lambda: seen.append(layer.bias.grad.item()))
    )
    loss.backward()
    assert seen == [0.5]


def test_version():
    layer = nn.Linear(1, 1)
    changes = [
        lambda: layer(torch.ones(1)).backward(),
        lambda: nn.utils.clip_grad_norm_(layer.parameters(), 0.1),
        lambda: torch._foreach_mul_([layer.bias.grad], 2),
        lambda: layer.zero_grad(set_to_none=False),
    ]
    changes[0]()
    for change in changes:
        before = private.version(layer.bias.grad)
        layer.bias.grad.norm()
        assert private.version(layer.bias.grad) == before
        change()
        assert private.version(layer.bias.grad) > before
    with torch.inference_mode():
        assert private.version(torch.ones(1)) == 0


def test_versions():
    fresh, changed = torch.ones(1), torch.ones(1).add_(1)
    with torch.inference_mode():
        frozen = torch.ones(1)
    assert private.versions([fresh, changed]) == [0, 1]
    assert private.versions([fresh, frozen, changed]) == [0, 0, 1]


def test_own_parametrization_cache():
    layer = torch.nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))
    with torch.nn.utils.parametrize.cached():
        outer = layer.weight
        with private.own_parametrization_cache():
            assert layer.weight is layer.weight is not outer
        assert layer.weight is outer


def test_is_mapped():
    x, seen = torch.ones(2, requires_grad=True), []
    torch.vmap(lambda row: seen.append(private.is_mapped(row)) or row)(x)
    y = x * 2
    y.register_hook(lambda slope: seen.append(private.is_mapped(slope)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(y, x, torch.ones(2))
    assert seen == [True, True, False]


def test_assert_on_device():
    private.assert_on_device(torch.tensor(True), "unsaid")
    private.assert_on_device(torch.tensor(False, device="meta"), "a read would raise here")
    with pytest.raises(RuntimeError, match="our words"):
        private.assert_on_device(torch.tensor(False), "our words")


def test_sparse_values():
    table = nn.Embedding(3, 1, sparse=True)
    table(torch.tensor([1, 1])).sum().backward()
    values = private.sparse_values(table.weight.grad)
    assert values.tolist() == [[1], [1]]
    values.zero_()
    assert not table.weight.grad.to_dense().any()


def test_accelerator():
    found = private.accelerator()
    assert isinstance(found, torch.device)
    if torch.accelerator.is_available():
        assert found.type == torch.accelerator.current_accelerator().type
    else:  # It may name the one that torch was built for.
        assert found.type == "cpu" or not torch.get_device_module(found).is_available()


def test_buffers():
    norm, other = nn.BatchNorm1d(1), torch.ones(1)
    assert list(private.buffers(norm)) == [name for name, _ in norm.named_buffers()]
    private.buffers(norm)["running_mean"] = other
    assert norm.running_mean is other


def test_is_built():
    assert private.is_built(nn.Tanh())
    assert not private.is_built(nn.Tanh.__new__(nn.Tanh))


def test_uncompiled():
    layer = nn.Linear(1, 1)
    assert private.uncompiled(torch.compile(layer, backend="eager")) is layer
    assert private.uncompiled(layer) is layer


def test_set_module_hook():
    model, seen = nn.Sequential(nn.Tanh()), []
    private.set_module_hook(lambda *_: seen.append("replaced"))
    private.set_module_hook(lambda module, _: seen.append(module))
    try:
        model(torch.ones(1))
    finally:
        private.set_module_hook(None)
    model(torch.ones(1))
    assert seen == [model, model[0]]


def test_no_automatic_dynamic_shapes():
    def graphs():
        torch.compiler.reset()
        made = []
        compiled = torch.compile(lambda x: x + 1, backend=lambda g, _: made.append(g) or g)
        for size in (2, 3, 4):
            compiled(torch.ones(size))
        return len(made)

    with private.no_automatic_dynamic_shapes():
        assert graphs() == 3
    assert graphs() == 2


def test_find_unused_parameters(one_rank):
    class Heads(nn.ModuleList):
        def forward(self, x):
            return self[0](x)

    heads = Heads(nn.Linear(1, 1) for _ in range(3))
    ddp = halving(heads, find_unused_parameters=True)
    outputs = [ddp(torch.ones(1)), heads[1](torch.ones(1))]
    private.find_unused_parameters(ddp, outputs)
    sum(outputs).backward()
    assert [head.bias.grad for head in heads] == [0.5, 0.5, None]


def test_forget_iterator():
    loader = DataLoader(range(4), num_workers=1, persistent_workers=True)
    under_way = iter(loader)
    assert next(under_way) == 0
    twin = copy.copy(loader)
    private.forget_iterator(twin)
    assert not any(value is under_way for value in vars(twin).values())
    assert list(twin) == [0, 1, 2, 3]
    assert list(under_way) == [1, 2, 3]


class Wrapper(torch.optim.Optimizer):
    def __init__(self, inner):
        self.inner = inner
        self.__setstate__({"defaults": {}, "state": {}, "param_groups": inner.param_groups})
        for name in private.STEP_HOOKS + private.STATE_HOOKS:
            vars(self).pop(name)
        private.add_hook_tables(self, private.STEP_HOOKS + private.STATE_HOOKS)

    @private.with_own_hooks_only
    def step(self, closure=None):
        self.inner.step()
        return closure


def sgd():
    return torch.optim.SGD([torch.ones(1, requires_grad=True)])


def test_add_hook_tables():
    tables = {name for name in vars(sgd()) if name.endswith("_hooks")}
    assert tables == {*private.STEP_HOOKS, *private.STATE_HOOKS}
    wrapper, seen = Wrapper(sgd()), []
    for name in (
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        getattr(wrapper, f"register_{name}_hook")(lambda *_, name=name: seen.append(name))
    wrapper.load_state_dict(wrapper.state_dict())
    assert len(set(seen)) == 4


def test_with_own_hooks_only():
    from torch.optim.optimizer import register_optimizer_step_post_hook

    wrapper, seen = Wrapper(sgd()), []
    wrapper.register_step_pre_hook(lambda _, args, kwargs: (args, {"closure": "replaced"}))
    wrapper.register_step_post_hook(lambda optimizer, *_: seen.append(optimizer))
    with register_optimizer_step_post_hook(lambda optimizer, *_: seen.append(optimizer)):
        assert wrapper.step() == "replaced"
    assert seen == [wrapper.inner, wrapper]


@pytest.mark.parametrize("gradient", [1.0, math.inf])
def test_sees_grad_scaler(gradient):
    class Watching(private.SeesGradScaler, torch.optim.SGD):
        def _step_is_due(self):
            seen.append("due")

        def step(self):
            seen.append(x.grad.item())

    x, seen = torch.ones((), requires_grad=True), []
    optimizer, scaler = Watching([x]), torch.amp.GradScaler("cpu")
    scaler.scale(x * gradient).backward()
    scaler.unscale_(optimizer)
    assert not seen
    scaler.step(optimizer)
    assert seen == ["due", 1.0][: 1 + math.isfinite(gradient)]


def test_torch_dispatch_mode():
    class Watching(private.TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append((func.overloadpacket.__name__, args[0].shape))
            return func(*args, **kwargs or {})

    x, seen = torch.ones(2, 3), []
    with Watching():
        torch.vmap(torch.sin)(x)
    assert ("sin", (2, 3)) in seen


def test_each_of_them_has_a_test():
    tree = ast.parse(Path(private.__file__).read_text(encoding="utf-8"))
    defined = [n.name for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef)]
    tested = {name.replace("_", "") for name in globals()}
    assert not [name for name in defined if f"test{name.replace('_', '').lower()}" not in tested]


def private_names(source):
    """Those that it defines, and those that it reaches for: by a dot, an import or a string."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                defined.add(name)
            case ast.Attribute(_, name):
                used.add(name)
            case ast.Import(names) | ast.ImportFrom(_, names, 0):
                paths = [f"{getattr(node, 'module', '')}.{each.name}" for each in names]
                used.update(part for path in paths for part in path.split("."))
            case (
                ast.Call(ast.Name("getattr" | "hasattr" | "setattr"), [_, ast.Constant(name), *_])
                | ast.Subscript(ast.Call(ast.Name("vars")), ast.Constant(name))
                | ast.Compare(ast.Constant(name), _, [ast.Call(ast.Name("vars"))])
            ):
                used.add(name)
    return defined, {name for name in used if name[:1] == "_" and not name.endswith("__")}


def test_the_search_finds_each_way_to_a_private_name():
    source = "from torch._a import _b\nimport torch._c\nx._d\ngetattr(x, '_e')\n'_f' in vars(x)"
    assert private_names(source)[1] == {"_a", "_b", "_c", "_d", "_e", "_f"}


def test_no_other_file_uses_one():
    root = Path(tc.__file__).parent
    files = [path for path in root.rglob("*.py") if path != Path(private.__file__)]
    found = {path: private_names(path.read_text(encoding="utf-8")) for path in files}
    ours = set().union(*(defined for defined, _ in found.values()))
    of_named_tuples = {"_replace", "_fields", "_asdict", "_make"}
    of_lightning = {"_strategy", "_on_before_batch_transfer"}
    allowed = ours | of_named_tuples | of_lightning | {"_pytree"}
    assert not [
        f"{path.relative_to(root)}: {name}"
        for path, (_, used) in found.items()
        for name in used - allowed
        if not name.startswith("_foreach_")
    ]
