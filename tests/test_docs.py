"""The manual's code runs, and its tables and links agree with the package."""

import ast
import re

import build_api
import pytest
from processes import ENVIRONMENT, ROOT
from registry import BY_NAME

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The calls that give a warning, and the arguments by which they pass on another's message.
WARNS = re.compile(r"\b(warn|warn_once|doubts\.add)$")
PASSED_ON = {"message", "self.ledger.doubts.pop()"}


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", text(page))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error:::torch_composition")
def test_the_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # What torchrun would set for a single rank. Port 0 takes any free port, on loopback.
    for name, value in {**ENVIRONMENT, "RANK": "0", "WORLD_SIZE": "1", "MASTER_PORT": "0"}.items():
        if page.name == "distributed.md":
            monkeypatch.setenv(name, value)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_the_api_reference_is_up_to_date():
    assert text(build_api.PAGE) == build_api.page(), "run: python docs/build_api.py"


def test_the_support_table_is_what_the_tests_check():
    rows = re.findall(r"(?m)^\|[^|]+\|((?: (?:yes|no) \|)+)$", text(ROOT / "docs/choosing.md"))
    columns = [
        ["SCGD", "Tracked-AdamW"],
        ["ASCGD", "ASCPG", "Tracked-AdamW-corrected", "Tracked-AdamW-extrapolated"],
        ["CSAGA"],
        ["VRSCPG"],
        ["SSD", "NSSD"],
    ]
    for trait, row in zip(
        ["formula", "entropic", "log", "nested", "cvar", "keys", "criterion", "fsdp"],
        rows,
        strict=True,
    ):
        for names, cell in zip(columns, row.replace("|", "").split(), strict=True):
            assert {trait in BY_NAME[name].traits for name in names} == {cell == "yes"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", text(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def strings(node, constants):
    """The literal text in an expression, and in the constants that it names."""
    for each in ast.walk(node):
        if isinstance(each, ast.Constant) and isinstance(each.value, str):
            yield each.value
        elif isinstance(each, ast.Name) and each.id in constants:
            yield from strings(constants[each.id], {})


def warnings_in(module, modules):
    constants = {
        ast.unparse(node.targets[0]): node.value
        for each in (*modules, module)
        for node in each.body
        if isinstance(node, ast.Assign)
    }
    for node in ast.walk(module):
        warns = isinstance(node, ast.Call) and WARNS.search(ast.unparse(node.func))
        if warns and ast.unparse(node.args[0]) not in PASSED_ON:
            yield " ".join(strings(node.args[0], constants))


def test_the_troubleshooting_page_quotes_every_warning_and_no_other():
    modules = [ast.parse(text(path)) for path in (ROOT / "torch_composition").rglob("*.py")]
    messages = [message for module in modules for message in warnings_in(module, modules)]
    quotes = re.findall("“(.*?)”", text(ROOT / "docs/troubleshooting.md"))
    # A phrase that two messages share stands for neither.
    telling = [quote for quote in quotes if sum(quote in each for each in messages) == 1]
    assert messages and not [m for m in messages if not any(quote in m for quote in telling)]
    everything = "\n".join(each for module in modules for each in strings(module, {}))
    assert not [quote for quote in quotes if quote not in everything]


def test_the_architecture_names_paths_that_exist():
    paths = re.findall(r"`(?:python )?([\w./]+(?:/|\.py))`", text(ROOT / "docs/architecture.md"))
    folders = ROOT, ROOT / "torch_composition"
    assert paths and not [p for p in paths if not any((each / p).exists() for each in folders)]


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"\.venv/bin/pytest.*", text(ROOT / "README.md"))[0]
    assert command in text(ROOT / ".ci/run").splitlines()
