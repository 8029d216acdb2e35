"""The checkpoint format, and the steps around torch's own saving and loading.

All that has no parameter of its own is in ``param_groups[0]["tracking"]``: a pair of the format
version and a uint8 tensor, which holds a ``torch.save`` of a dict. In that form torch neither
casts nor aliases it. And the distributed checkpoint API, which loads only what a fresh optimizer
already has, finds the same two entries whatever the dict holds.
"""

import io
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from .._core.device import at_least_float32, fitted
from .beta import Automatic
from .migrations import migrated

FORMAT_VERSION = 3
KEY = "tracking"
FOREIGN = "wrapped"

StateDict = dict[str, Any]


class Owner(Protocol):
    """What a checkpoint needs of an optimizer."""

    param_groups: Any
    state: Any
    _objectives: Any

    def _all_params(self) -> list[Tensor]: ...

    def _point_keys(self) -> set[str]: ...

    def _identity(self) -> StateDict:
        """What a checkpoint must share with this optimizer."""

    def _contents(self) -> StateDict: ...

    def _restore(self, contents: StateDict) -> None: ...


def library_name(instance: object) -> str:
    """The nearest class of this package, so that renaming a subclass breaks no checkpoint."""
    classes = type(instance).__mro__
    return next(c.__name__ for c in classes if c.__module__.startswith("torch_composition."))


def save(owner: Owner, holder: Optimizer, pack: Callable[[], StateDict]) -> StateDict:
    """``pack`` is torch's ``state_dict`` of ``holder``. The user's hooks see the whole state."""

    def complete(_: Optimizer, packed: StateDict) -> None:
        for group, live in zip(packed["param_groups"], owner.param_groups, strict=True):
            if group.get("prox") is not None:
                # A callable would not load with weights_only=True, so only its name is kept.
                group["prox"] = getattr(live["prox"], "__name__", type(live["prox"]).__name__)
            group.update({k: float(v) for k, v in group.items() if isinstance(v, Automatic)})
            for number, p in zip(group["params"], live["params"], strict=True):
                if p.requires_grad:
                    packed["state"].setdefault(number, {})
        params = owner._all_params()
        shapes = [tuple(p.shape) for p in params]
        contents = {**owner._identity(), **owner._contents(), "shapes": shapes}
        contents["samplers"] = [
            each._sampler_state if each._sampler is None else each._sampler._save()
            for each in owner._objectives
        ]
        packed["param_groups"][0][KEY] = FORMAT_VERSION, _encode(contents).to(params[0].device)

    with holder.register_state_dict_post_hook(complete, prepend=True):
        packed = pack()
        if packed.get("param_groups", [{}])[0].get(KEY):
            return packed
        # Such as Lookahead, whose state_dict is not torch's. It is kept whole, beside ours.
        return {**Optimizer.state_dict(holder), FOREIGN: packed}


def load(
    owner: Owner,
    holder: Optimizer,
    unpack: Callable[[StateDict], None],
    state_dict: StateDict,
) -> None:
    """``unpack`` is torch's ``load_state_dict`` of ``holder``."""
    params, keys = owner._all_params(), owner._point_keys()
    proxes = [group.get("prox") for group in owner.param_groups]
    contents: dict[str, Any] = {}
    points: dict[Tensor, dict[str, Tensor]] = {}

    def split(_: Optimizer, packed: StateDict) -> StateDict:
        contents.update(_checked(owner, packed))
        numbers = [number for group in packed["param_groups"] for number in group["params"]]
        state = dict(packed.get("state", {}))  # Flattening drops it if all its entries are empty.
        for number, p in zip(numbers, params, strict=True):
            entry = dict(state.pop(number, {}))
            points[p] = {key: _point(key, entry.pop(key), p) for key in sorted(keys & entry.keys())}
            if entry:
                state[number] = tree_map_only(Tensor, Tensor.clone, entry)
        groups = [{**group, KEY: None} for group in packed["param_groups"]]
        return {**packed, "state": state, "param_groups": groups}

    def restore(_: Optimizer) -> None:
        for group, prox in zip(owner.param_groups, proxes, strict=True):
            if "prox" in group:
                group["prox"] = prox
        for p, entry in points.items():
            if entry:
                owner.state[p].update(entry)
        owner._restore(contents)
        for objective, saved in zip(owner._objectives, contents.get("samplers", ()), strict=False):
            if objective._sampler is None:  # Lightning builds its loaders after it has loaded.
                objective._sampler_state = saved
            elif saved is not None:
                objective._sampler._load(saved)

    if FOREIGN in state_dict:
        split(holder, state_dict)
        unpack(state_dict[FOREIGN])
        return restore(holder)
    with (
        holder.register_load_state_dict_pre_hook(split),
        holder.register_load_state_dict_post_hook(restore, prepend=True),
    ):
        unpack(state_dict)


def _encode(contents: dict[str, Any]) -> Tensor:
    file = io.BytesIO()
    torch.save(contents, file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8).clone()


def decode(encoded: Tensor, like: Tensor) -> dict[str, Any]:
    """The contents, on the device of ``like``."""
    file = io.BytesIO(bytes(len(encoded)))
    torch.frombuffer(file.getbuffer(), dtype=torch.uint8).copy_(encoded)
    return fitted(torch.load(file, map_location="cpu", weights_only=True), like)


def _checked(owner: Owner, packed: StateDict) -> dict[str, Any]:
    groups = packed.get("param_groups") or [{}]
    if not groups[0].get(KEY):
        raise ValueError(
            "state_dict is not that of a torch_composition optimizer. To start from a plain torch "
            "optimizer's state, load it into that optimizer, and then wrap it in tc.Tracked."
        )
    version, encoded = groups[0][KEY]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_composition."
        )
    contents = migrated(decode(encoded, owner._all_params()[0]), version)
    for name, own in owner._identity().items():
        _require_equal(name, contents[name], own)
    _require_equal(
        "group sizes",
        [len(group["params"]) for group in groups],
        [len(group["params"]) for group in owner.param_groups],
    )
    for shape, p in zip(contents["shapes"], owner._all_params(), strict=True):
        _require_equal("a parameter of shape", shape, tuple(p.shape))
    for saved, live in zip(contents["estimators"], owner._contents()["estimators"], strict=True):
        for level, own in zip(saved["levels"], live["levels"], strict=False):
            if "y" in level and "y" in own:
                _require_equal("a y of shape", tuple(level["y"].shape), tuple(own["y"].shape))
    for objective, saved in zip(owner._objectives, contents.get("samplers", ()), strict=False):
        if objective._sampler is not None and saved is not None:
            objective._sampler._check_state(saved)
    return contents


def _point(key: str, saved: Tensor, p: Tensor) -> Tensor:
    _require_equal(f"a {key} of shape", tuple(saved.shape), tuple(p.shape))
    return saved.to(p.device, at_least_float32(p.dtype), copy=True)


def _require_equal(name: str, saved: Any, own: Any) -> None:
    if saved != own:
        raise ValueError(
            f"state_dict has {name} {saved}, where this optimizer has {own}. Build the model, the "
            "objective and the optimizer as they were when it was saved."
        )
