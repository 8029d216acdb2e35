"""Each sample's gradient, for any callable."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..._core.autograd import flat_gradient, leaves, row_gradients
from ..._core.sample import Call, Sample
from ..side_pass import SidePass

# Batched and per-sample kernels round differently, by up to a few bfloat16 steps under autocast.
# Samples that really interact differ by far more.
AGREEMENT = 0.05


class _Unmappable(RuntimeError):
    pass


class _Substitute(TorchFunctionMode):
    """Hands stand-ins for the parameters to every torch call, however the model reaches them."""

    def __init__(self, params: Sequence[Tensor], stand_ins: Sequence[Tensor]) -> None:
        super().__init__()
        self.stand_ins = {id(p): other for p, other in zip(params, stand_ins, strict=True)}

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)([self._swap(item) for item in value])
        return self.stand_ins.get(id(value), value)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = {name: self._swap(value) for name, value in (kwargs or {}).items()}
        if func is torch.nn.functional.embedding:
            kwargs["sparse"] = False  # vmap can't batch a sparse gradient.
        return func(*self._swap(args), **kwargs)


def differentiated(sample: Sample) -> Tensor:
    """What needs a gradient: a built-in risk's loss, or every component of ``g``."""
    if sample.losses is not None:
        return sample.losses
    return sample.values.reshape(len(sample.values), sample.values.shape[1:].numel())


def _agree(alone: Tensor, together: Tensor) -> bool:
    scale = together.nan_to_num(0, 0, 0).abs().max()
    return not ((alone - together).abs() > AGREEMENT * scale).any()


class PerSampleGradients:
    """By ``vmap``, at a cost linear in the batch size; failing that, from the batch's own graph."""

    def __init__(self, side: SidePass, draw: Callable[[Call], Sample]) -> None:
        self.side, self.draw = side, draw
        self.mappable = side.objective.runs_model
        self.checked = False

    def ahead(self, call: Call, params: list[Tensor]) -> Any:
        """The pass under ``vmap``, for ``__call__``. A failure waits: the batch may be at fault."""
        try:
            if self.mappable and not self.checked:
                try:
                    return self._vmap(call, params, "error")
                except RuntimeError as error:
                    if "randomness" not in str(error):
                        raise
                return self._vmap(call, params, "different")[0], None
            return (self._vmap(call, params, "different")[0], None) if self.mappable else None
        except Exception as error:
            return error

    def __call__(self, mapped: Any, sample: Sample, params: list[Tensor]) -> Tensor:
        """Shape ``(batch, [components,] parameters)``."""
        outputs = differentiated(sample)
        if isinstance(mapped, tuple):
            gradients, alone = mapped
            if alone is None or gradients.is_meta or _agree(alone.detach(), outputs.detach()):
                self.checked = True
                return gradients
            mapped = _Unmappable("a sample's value depends on the rest of its batch.")
        if mapped is not None:  # The whole batch has just run, so this is about vmap.
            self.mappable = False
            warnings.warn(
                "CSAGA can't run inner on one sample at a time, so a step's cost is quadratic "
                "in the batch size. Use small batches, or VRSCPG. The cause: "
                + str(mapped).partition("\n")[0],
                stacklevel=2,
            )
        basis = torch.eye(outputs.numel(), dtype=outputs.dtype, device=outputs.device)
        return row_gradients(outputs.reshape(-1), params, basis).view(*outputs.shape, -1)

    def _vmap(self, call: Call, params: list[Tensor], randomness: str) -> tuple[Tensor, Tensor]:
        size = len(call.sample_index)
        items, structure = tree_flatten(self.side.spares.of(call)[:2])
        mapped = [
            i for i, x in enumerate(items) if isinstance(x, Tensor) and x.shape[:1] == (size,)
        ]
        if not mapped:
            raise _Unmappable("no argument has one row for each sample.")

        def alone(*inputs: Tensor) -> Tensor:
            own = list(items)
            for position, row in zip(mapped, inputs[len(params) :], strict=True):
                own[position] = row.unsqueeze(0)
            single = Call(*tree_unflatten(own, structure))
            with _Substitute(params, inputs[: len(params)]):
                return differentiated(self.draw(single))[0]

        # Each sample gets its own view of the parameters, so one backward pass keeps them apart.
        copies = [p.detach().expand(size, *p.shape).requires_grad_() for p in params]
        with self.side.at({}, eager=True):
            outputs = torch.func.vmap(alone, randomness=randomness)(
                *copies, *(items[i] for i in mapped)
            )
        if not set(params).isdisjoint(leaves([outputs])):
            raise _Unmappable("it reaches a parameter through its arguments or a custom Function.")
        if outputs.ndim == 1:
            flat = flat_gradient(outputs, copies, torch.ones_like(outputs))
        else:
            basis = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
            flat = row_gradients(outputs.sum(0), copies, basis)
        pieces = [
            piece.unflatten(-1, (size, -1)) for piece in flat.split([c.numel() for c in copies], -1)
        ]
        return (pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)).movedim(-2, 0), outputs
