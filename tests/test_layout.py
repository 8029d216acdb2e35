"""Each folder imports only those above it in docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import torch_composition as tc

ROOT = Path(tc.__file__).parent
# From the top. The single files and chunks/ stand just below what they need.
ORDER = [
    {"_core"},
    {"averaging", "checks", "chunks", "layers", "prox", "schedules"},
    {"reductions"},
    {"objectives"},
    {"estimators", "bias"},
    {"optimizers"},
    {"sampling"},
    {"risks"},
    {"lightning", "transformers"},
]
PLACE = {name: place for place, names in enumerate(ORDER) for name in names}


def imports(path):
    """The names of this package that a file imports, each as its path within the package."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
            for each in node.names:
                name = f"{resolve_name(start, package)}.{each.name}" if start else each.name
                if name.startswith("torch_composition"):
                    yield name.split(".")[1:]


def folder_of(name):
    """A public name counts as of the folder that defines it."""
    return name if name in PLACE else getattr(tc, name).__module__.split(".")[1]


def test_each_folder_imports_only_those_above_it():
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), folder_of(name[0]), path.name)
        for path in ROOT.rglob("*.py")
        if path != ROOT / "__init__.py"
        for name in imports(path)
    }
    assert {own for own, *_ in edges} == set(PLACE)
    assert not [e for e in edges if e[0] != e[1] and PLACE[e[1]] >= PLACE[e[0]]]


def test_the_built_in_risks_use_public_names_alone():
    used = [name for path in (ROOT / "risks").glob("*.py") for name in imports(path)]
    assert used
    assert not [name for name in used if name[0] not in {*tc.__all__, "risks"}]
