"""Let a config name ``torch_composition.Tracked`` around any torch optimizer.

``Tracked`` takes a finished optimizer, but the parameters don't exist while a config is parsed.
So a config is translated to ``TrackedOptimizer`` as it is loaded, and back as it is saved. That
class holds ``lr`` and ``weight_decay`` itself, as ``SCGD`` does, so one flag sets them for every
optimizer, and they carry over when a later config switches to another.
"""

import inspect
import json
import pydoc
import re
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import jsonargparse
import torch
import yaml
from lightning.pytorch.cli import LightningArgumentParser

import torch_composition as tc

from .methods import TrackedOptimizer

MODE = "fashion_yaml"
TRACKED = "torch_composition.Tracked"
STAND_IN = f"{TrackedOptimizer.__module__}.{TrackedOptimizer.__name__}"
SHARED_SETTINGS = ("lr", "weight_decay")
OPTIMIZER_FLAG = re.compile(
    r"--(model\.optimizer(?:\.help|\.class_path|(?:\.init_args)?\.optimizer(?:\.\w+)*)?)(?:=(.*))?",
    re.DOTALL,
)
# jsonargparse spells out every type that it tried, which buries the cause.
CLUTTER = {
    r'Parser key "config": |- Expected a path but .*? invalid - ': "",
    r"Type \S*Callable\[.*?\] expects a function or a callable class: ": "",
    r"\.* Got value: Namespace\(.*": "",
    r"Does not validate .*?Subtypes: \[(.*?)\] Errors: .*Given value:": r"Expected \1. Got value:",
    r"<class '(.*?)'>": r"\1",
    r'Parser key "(.*?)":': r"\1:",
    rf"\b{TrackedOptimizer.__name__}\b": "Tracked",
}


class ConfigError(ValueError):
    """A setting can't be used. The message is one line."""

    def __init__(self, cause: object) -> None:
        message = " ".join(str(cause).split())
        for clutter, replacement in CLUTTER.items():
            message = re.sub(clutter, replacement, message)
        super().__init__(message)


class Parser(LightningArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "parser_mode": MODE})

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:  # A nested class's parser, whose parent adds the key.
            super().error(message, ex)
        raise ConfigError(message) from ex


def with_optimizer_flags_as_configs(arguments: Sequence[str]) -> list[str]:
    """Flags that name ``Tracked``, or reach into it, need the translation that configs get."""
    translated, remaining = [], list(arguments)
    while remaining:
        argument = remaining.pop(0)
        flag = OPTIMIZER_FLAG.fullmatch(argument)
        if flag and (flag[2] is not None or remaining):
            text = remaining.pop(0) if flag[2] is None else flag[2]
            if flag[1].endswith(".help"):
                argument = f"--{flag[1]}={STAND_IN if _find(text) is tc.Tracked else text}"
            else:
                value = _read_yaml(text)
                for key in reversed(flag[1].split(".")):
                    value = {key: value}
                argument = f"--config={json.dumps(value)}"
        translated.append(argument)
    return translated


def _load(text: str) -> Any:
    config = _read_yaml(text)
    if isinstance(config, dict) and "class_path" in config:  # A file for one key alone.
        _to_stand_in(config)
    for model in _models(config):
        if isinstance(model["optimizer"], str) and _find(model["optimizer"]) is tc.Tracked:
            model["optimizer"] = STAND_IN
        elif isinstance(model["optimizer"], dict):
            _to_stand_in(model["optimizer"])
    return config


def _dump(config: dict[str, Any]) -> str:
    for model in _models(config):
        entry = model["optimizer"]
        if isinstance(entry, dict) and entry.get("class_path") == STAND_IN:
            _to_tracked(entry)
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _to_stand_in(entry: dict[str, Any]) -> None:
    if _find(entry.get("class_path")) is tc.Tracked:
        entry["class_path"] = STAND_IN
    settings = _settings(entry)
    wrapped = settings.get("optimizer")
    if not isinstance(wrapped, dict):
        wrapped = {"class_path": wrapped}
    wrapped_class, wrapped_settings = _find(wrapped.get("class_path")), _settings(wrapped)
    for name in SHARED_SETTINGS:
        if wrapped_class and name not in inspect.signature(wrapped_class).parameters:
            settings.setdefault(name, None)  # What an earlier config set doesn't carry over.
        elif name in wrapped_settings:
            settings.setdefault(name, wrapped_settings.pop(name))
    if wrapped in ({}, {"init_args": {}}):
        del settings["optimizer"]


def _to_tracked(entry: dict[str, Any]) -> None:
    entry["class_path"] = TRACKED
    settings = _settings(entry)
    if isinstance(wrapped := settings.get("optimizer"), dict):
        for name in SHARED_SETTINGS:
            if (value := settings.pop(name, None)) is not None:
                wrapped.setdefault("init_args", {})[name] = value


def _models(config: Any) -> Iterator[dict[str, Any]]:
    """The model's settings, which may stand alone or under a subcommand."""
    if not isinstance(config, dict):
        return
    sections = [section for section in (config, *config.values()) if isinstance(section, dict)]
    for model in (config, *(section.get("model") for section in sections)):
        if isinstance(model, dict) and "optimizer" in model:
            yield model


def _settings(entry: dict[str, Any]) -> dict[str, Any]:
    """jsonargparse lets an entry that names no class leave out ``init_args``."""
    if entry.get("class_path"):
        entry.setdefault("init_args", {})
    settings = entry.get("init_args", entry)
    return settings if isinstance(settings, dict) else {}


def _find(class_path: object) -> type | None:
    if not isinstance(class_path, str):
        return None
    found = getattr(torch.optim, class_path, None) or getattr(tc, class_path, None)
    found = found or pydoc.locate(class_path)
    return found if isinstance(found, type) else None


_read_yaml = jsonargparse.get_loader("yaml")
jsonargparse.set_loader(MODE, _load, exceptions=(yaml.YAMLError,))
jsonargparse.set_dumper(MODE, _dump)
