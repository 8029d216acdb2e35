"""Write docs/api.md from the docstrings: python docs/build_api.py."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch_composition
import torch_composition.lightning
import torch_composition.transformers

PAGE = Path(__file__).with_name("api.md")
HEADER = """# API reference

Made from the docstrings by `python docs/build_api.py`. The examples assume `import torch` and
`import torch_composition as tc`. Only the names on this page are public.
"""


def signature(name: str, function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def markdown(docstring: str) -> Iterator[str]:
    for block in re.split(r"\n\n(?=\S)", inspect.cleandoc(docstring).replace("``", "`")):
        title, _, body = block.partition("\n")
        if title in ("Args:", "Attributes:"):
            yield re.sub(r"(?m)^(\S+): ", r"- `\1`: ", textwrap.dedent(body))
        elif title == "Example:":
            words, prompt, code = textwrap.dedent(body).partition(">>>")
            yield f"{words}```pycon\n{prompt}{code}\n```"
        else:
            yield block.replace("::\n", ":\n")


def methods(cls: type, described: set[Any]) -> Iterator[str]:
    """The documented methods that no earlier class has shown."""
    for owner in reversed(cls.__mro__):
        if not owner.__module__.startswith("torch_composition"):
            continue
        for name, member in vars(owner).items():
            if name.startswith("_") or not isinstance(
                member, (property, classmethod, type(methods))
            ):
                continue
            # Torch wraps `step` anew in each class that has had an instance.
            original = inspect.unwrap(member) if inspect.isfunction(member) else member
            if member.__doc__ and original not in described:
                described.add(original)
                label = (
                    name if isinstance(member, property) else signature(name, getattr(cls, name))
                )
                yield f"**`{label}`**: " + "\n\n".join(markdown(member.__doc__))


def section(module: Any, prefix: str, described: set[Any]) -> Iterator[str]:
    yield f"## `{prefix}`"
    if module is not torch_composition:
        yield from markdown(module.__doc__)
    members = [(name, getattr(module, name)) for name in module.__all__]
    # Base classes come first, so that what they share is described under them.
    first = ("CompositionalObjective", "Expectation", "SCGD", "SSD", "Layer")
    for name, member in sorted(members, key=lambda pair: (pair[0] not in first, pair[0])):
        if isinstance(member, dict):
            yield f"### `{name}`"
            yield "\n".join(
                f"- `{key}`: {value[0]:.3g}, {value[1]:.3g}" for key, value in member.items()
            )
        elif callable(member):
            yield f"### `{name}`"
            called = member.__init__ if inspect.isclass(member) else member
            yield f"`{prefix}.{signature(name, called)}`"
            yield from markdown(member.__doc__)
            if inspect.isclass(member):
                yield from methods(member, described)


def page() -> str:
    described: set[Any] = set()
    blocks = [HEADER.strip(), *section(torch_composition, "tc", described)]
    extras = ("lightning", "transformers")
    for name in ("checks", "layers", "prox", "schedules", *extras):
        prefix = f"torch_composition.{name}" if name in extras else f"tc.{name}"
        blocks += section(getattr(torch_composition, name), prefix, described)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
