"""Formula: the same engine as inner and outer, exact evaluation, and bad input."""

import ast
import importlib.util
import inspect
import warnings
from pathlib import Path

import pytest
import torch
from registry import BY_NAME, Run, assert_same, batch_index, methods
from released import OBJECTIVES

import torch_composition as tc
from torch_composition.objectives import joining

H = torch.tensor([1.0, 3.0, 5.0, 7.0, 20.0, -2.0, 0.5], dtype=torch.float64)


def mean_variance(losses):
    def formula(E, *batch):
        h = losses(*batch)
        mean, square = E.mean(torch.stack([h, h * h], 1))
        return mean + (square - mean * mean)

    return tc.Formula(formula)


def two_means(losses):
    def formula(E, *batch):
        h = losses(*batch)
        mean = E.mean(h)
        return mean + (E.mean(h * h) - mean * mean)

    return tc.Formula(formula)


def semideviation(losses):
    def formula(E, *batch):
        h = losses(*batch)
        mean = E.mean(h)
        return mean + E.mean((h - mean).relu() ** 2).sqrt()

    return tc.Formula(formula)


def entropic(losses):
    return tc.Formula(lambda E, *batch: E.logmeanexp(losses(*batch)))


@methods("formula")
@pytest.mark.parametrize(
    ("formula", "built_in"),
    [
        (mean_variance, tc.MeanVariance),
        (semideviation, tc.MeanSemideviation),
        (entropic, tc.EntropicRisk),
    ],
)
def test_a_formula_takes_the_path_of_its_built_in(method, formula, built_in):
    paths = [Run(method, each, lr=0.005).train(30).outcome()[0] for each in (formula, built_in)]
    assert_same(*paths, 1e-9)


@pytest.mark.parametrize("name", ["SCGD", "ASCPG", "Tracked-SGD-corrected"])
@pytest.mark.parametrize("options", [{}, {"beta": "auto", "memory": 6}], ids=str)
def test_at_a_fixed_memory_it_does_not_matter_how_means_are_grouped(name, options):
    """The automatic rule averages the errors within a reduction, so there it may."""
    runs = [Run(BY_NAME[name], each, lr=0.005, **options) for each in (two_means, tc.MeanVariance)]
    assert_same(*(run.train(10).outcome()[0] for run in runs), 1e-9)


BUILT_IN = [name for name in OBJECTIVES if name[0].isupper() and name != "FiniteSumObjective"]


@pytest.mark.parametrize("name", [name for name in OBJECTIVES if name[0].islower()])
def test_eval_mode_on_all_the_data_is_evaluate(name):
    run = Run(BY_NAME["SCGD"], OBJECTIVES[name])
    assert_same(run.risk.evaluate([run.data]), run.risk.eval()(*run.data), 1e-12)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_runs_as_a_copy_outside_the_package(name, tmp_path, monkeypatch):
    """It may import only public names, and reach no private one of another object."""
    run = Run(BY_NAME["SCGD"], OBJECTIVES[name])
    built_in = next(c for c in type(run.risk).__mro__ if c.__module__.startswith("torch_comp"))
    source = Path(inspect.getfile(built_in)).read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            if node.module.startswith("torch_composition"):
                public = importlib.import_module(node.module).__all__
                assert {alias.name for alias in node.names} <= set(public)
        if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            assert node.attr in own or node.attr == "__init__"
    inherited = dir(tc.Risk(outer=torch.sum))
    assert {name for name in own if name != "__init__" and name[0] == "_"}.isdisjoint(inherited)
    (tmp_path / "copied.py").write_text(source, encoding="utf-8")
    spec = importlib.util.spec_from_file_location("copied", tmp_path / "copied.py")
    spec.loader.exec_module(copied := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(tc, built_in.__name__, getattr(copied, built_in.__name__))
    made = importlib.reload(importlib.import_module("released")).OBJECTIVES[name]
    twin = Run(BY_NAME["SCGD"], made)
    monkeypatch.undo()
    importlib.reload(importlib.import_module("released"))
    assert not isinstance(twin.risk, built_in)
    assert_same(twin.train(5).outcome(), run.train(5).outcome())


class Counted(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


def written_in_place(E, h):
    centred = h.clone()
    centred -= E.mean(h)
    return E.mean(centred**2)


@pytest.mark.parametrize(
    ("formula", "expected", "passes"),
    [
        (lambda E, h: E.mean(h * h) - E.mean(h) ** 2 + 0 * E.quantile(h, 0.5), H.var(False), 1),
        (lambda E, h: E.mean((h - E.mean(h).detach()) ** 2), H.var(False), 2),
        (lambda E, h: E.mean((h - E.mean(h).item()) ** 2), H.var(False), 2),
        (written_in_place, H.var(False), 2),
        (lambda E, h: E.mean(h, h > E.quantile(h, 0.5)), H[H > 3].mean(), 2),
        (lambda E, h: E.mean(h, (h - E.mean(h)).exp()), H.softmax(0) @ H, 2),
        (
            lambda E, h: E.mean(((h - (m := E.mean(h))) / E.mean((h - m) ** 2).sqrt()) ** 3),
            ((H - H.mean()) / H.std(False)).pow(3).mean(),
            3,
        ),
    ],
)
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.filterwarnings("error")
def test_evaluate_takes_one_pass_for_each_level_of_dependence(formula, expected, passes, size):
    batches = Counted(H.split(size))
    assert_same(tc.Formula(formula).evaluate(batches), expected, 1e-12)
    assert batches.passes == passes
    assert_same(tc.Formula(formula).evaluate(iter(H.split(size))), expected, 1e-12)


def test_a_formula_that_uses_a_batch_outside_its_reductions_is_not_called_exact():
    objective = tc.Formula(lambda E, h: E.mean(h) + h.max())
    with pytest.warns(UserWarning, match="depend on how the data is cut"):
        objective.evaluate(H.split(3))
    with pytest.raises(ValueError, match="only once"):
        objective.evaluate(iter(H.split(3)))
    assert objective.evaluate([H]) == H.mean() + 20


def test_data_that_changes_between_passes_is_refused():
    class Draining:
        batches = iter(H.split(2))

        def __iter__(self):
            yield from self.batches
            yield H

    with pytest.raises(ValueError, match="same data"):
        tc.Formula(lambda E, h: E.mean((h - E.mean(h)).abs())).evaluate(Draining())


KEYS = torch.tensor([0, 0, 1, 1, 2, 0, 1])
STAGED = {
    "the worst key": (
        tc.CompositionalObjective(lambda h, k: tc.Sample(h, keys=k), tc.layers.Max(), num_keys=3),
        20.0,
    ),
    "a deviation through the context": (
        tc.CompositionalObjective(
            lambda h, k: tc.Sample(h, context={"h": h}),
            lambda y, context: (context["h"] - y).square().mean().sqrt(),
        ),
        H.std(False).item(),
    ),
    "a stage of one row": (
        tc.NestedObjective(
            lambda h, k: tc.Sample(h, context=h),
            lambda mean, h: (h - mean).square().mean(0, keepdim=True),
            outer=lambda y: y,
        ),
        H.var(False).item(),
    ),
    "a context that is a batch's mean": (
        tc.CompositionalObjective(
            lambda h, k: tc.Sample(h, context=h.square().mean()), tc.layers.L1Norm()
        ),
        (H.mean() + H.square().mean()).item(),
    ),
}


@pytest.mark.parametrize("name", STAGED)
@pytest.mark.parametrize("size", [1, 2, 3, 7])
@pytest.mark.filterwarnings("error")
def test_evaluate_is_exact_when_outer_is_no_mean_over_rows(name, size):
    objective, expected = STAGED[name]
    batches = zip(H.split(size), KEYS.split(size), strict=True)
    assert objective.evaluate(batches).item() == pytest.approx(expected)


@pytest.mark.parametrize("name", STAGED)
def test_past_the_room_for_joining_it_is_exact_or_warns(name, monkeypatch):
    monkeypatch.setattr(joining, "NUMBERS_AT_ONCE", 6)
    objective, expected = STAGED[name]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = objective.evaluate(list(zip(H.split(2), KEYS.split(2), strict=True)))
    assert bool(said) != (found.item() == pytest.approx(expected))


class Switchable(tc.Formula):
    def __init__(self, losses):
        super().__init__()
        self.losses, self.last = losses, lambda E, h: E.mean(h * h)

    def formula(self, E, *batch):
        self.kept, h = E, self.losses(*batch)
        return E.mean(h) ** 2 + self.last(E, h)


ONES, ZEROS = torch.ones(12), torch.zeros(12, dtype=torch.long)


@pytest.mark.parametrize("name", ["SCGD", "ASCPG", "Tracked-AdamW-corrected", "SCGD-auto"])
@pytest.mark.parametrize(
    ("last", "message"),
    [
        (lambda E, h: E.mean(h, -ONES), "non-negative"),
        (lambda E, h: E.mean(h, ONES * torch.nan), "finite"),
        (lambda E, h: E.mean(h, ONES[:3]), r"weights must have shape \(12,\)"),
        (lambda E, h: E.mean(h, [1.0] * 12), "weights must be"),
        (lambda E, h: E.logmeanexp(h), "reduction 1 is logmeanexp, where it was mean"),
        (lambda E, h: h.sum(), "reduction 1 is missing"),
        (lambda E, h: E.mean(h) + E.mean(h), "reduction 2 is mean, where it was absent"),
        (lambda E, h: E.mean(torch.stack([h, h], 1)).sum(), "changed its shape"),
        (lambda E, h: E.mean(h.mean()), "already been averaged"),
        (lambda E, h: E.mean((h, h)), "torch.stack"),
        (lambda E, h: E.mean_by(h, ZEROS + 2, 2).sum(), r"groups must lie in \[0, 2\)"),
        (lambda E, h: E.mean_given(h, ZEROS - 1, 2).sum(), "keys must lie in"),
        (lambda E, h: E.quantile(h, 95), r"q must be in \[0, 1\]"),
        (lambda E, h: E.mean(h).expand(2), "formula must return a scalar"),
    ],
)
def test_bad_input_changes_no_state(name, last, message):
    run = Run(BY_NAME[name], Switchable).train(2)
    good, run.risk.last = run.risk.last, last
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        run.forward(batch_index(2))
    run.risk.last = good
    assert_same(run.train(2, 4).everything(), Run(BY_NAME[name], Switchable).train(4).everything())


@pytest.mark.parametrize("use", ["train", "eval", "evaluate"])
def test_e_is_of_no_use_after_its_call(use):
    run = Run(BY_NAME["SCGD"], Switchable)
    run.risk.train(use == "train")
    run.risk.evaluate([run.data]) if use == "evaluate" else run.forward(batch_index(0))
    with pytest.raises(RuntimeError, match="after its formula had returned"):
        run.risk.kept.mean(H)


def test_a_changed_sequence_is_refused_by_evaluate_too():
    objective = tc.Formula(lambda E, h: E.mean(h) if len(h) == 3 else E.logmeanexp(h))
    with pytest.raises(ValueError, match="known by their order"):
        objective.evaluate(H.split(3))


def test_a_compiled_formula_is_traced_once_and_takes_the_same_path():
    from torch._dynamo.testing import CompileCounterWithBackend

    torch.compiler.reset()
    backend, run = CompileCounterWithBackend("aot_eager"), Run(BY_NAME["SCGD-auto"], semideviation)
    run.risk = torch.compile(run.risk, backend=backend)
    frames = run.train(3) and backend.frame_count
    expected = Run(BY_NAME["SCGD-auto"], semideviation).train(50).outcome()
    assert_same(run.train(3, 50).outcome(), expected, 1e-10)
    assert backend.frame_count == frames > 0
