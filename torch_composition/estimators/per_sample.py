"""Each sample's gradient, for any callable."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._core.autograd import flat_gradient, leaves, row_gradients
from .._core.sample import Call, LossSample, Sample
from .side_pass import SidePass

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
    if isinstance(sample, LossSample):
        return sample.losses
    return sample.values.reshape(len(sample.values), -1)


class PerSampleGradients:
    """By ``vmap``, at a cost linear in the batch size; failing that, from the batch's own graph."""

    def __init__(self, side: SidePass) -> None:
        self.side = side
        self.mappable = side.objective._runs_model
        self.randomness: str | None = None  # Known once the first pass has been checked.

    def __call__(self, call: Call, sample: Sample, params: list[Tensor]) -> Tensor:
        """Shape ``(batch, [components,] parameters)``."""
        outputs = differentiated(sample)
        if self.mappable:
            try:
                return self._mapped(call, sample, params)
            except Exception as error:  # The whole batch has just run, so this is about vmap.
                self.mappable = False
                warnings.warn(
                    "CSAGA can't run inner on one sample at a time, so a step's cost is quadratic "
                    "in the batch size. Use small batches, or VRSCPG. The cause: "
                    + str(error).partition("\n")[0],
                    stacklevel=2,
                )
        basis = torch.eye(outputs.numel(), dtype=outputs.dtype, device=outputs.device)
        return row_gradients(outputs.reshape(-1), params, basis).view(*outputs.shape, -1)

    def _mapped(self, call: Call, sample: Sample, params: list[Tensor]) -> Tensor:
        if self.randomness is not None:
            return self._vmap(call, sample, params, self.randomness)[0]
        try:
            gradients, outputs = self._vmap(call, sample, params, "error")
        except RuntimeError as error:
            if "randomness" not in str(error):
                raise
            self.randomness = "different"
            return self._mapped(call, sample, params)
        if not gradients.is_meta:
            expected = differentiated(sample).detach()
            if ((outputs.detach() - expected).abs() > AGREEMENT * expected.abs().max()).any():
                raise _Unmappable("a sample's value depends on the rest of its batch.")
        self.randomness = "different"
        return gradients

    def _vmap(
        self, call: Call, sample: Sample, params: list[Tensor], randomness: str
    ) -> tuple[Tensor, Tensor]:
        objective, size = self.side.objective, len(sample.values)
        scalar = isinstance(sample, LossSample)
        items, structure = tree_flatten((call.args, call.kwargs))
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
                return objective._draw_losses(single) if scalar else objective._draw(single).values

        # Each sample gets its own view of the parameters, so one backward pass keeps them apart.
        copies = [p.detach().expand(size, *p.shape).requires_grad_() for p in params]
        with self.side.at({}, eager=True):
            outputs = torch.func.vmap(alone, randomness=randomness)(
                *copies, *(items[i] for i in mapped)
            )
        outputs = outputs.reshape(differentiated(sample).shape)
        if not set(params).isdisjoint(leaves([outputs])):
            raise _Unmappable("it reaches a parameter through its arguments or a custom Function.")
        if scalar:
            flat = flat_gradient(outputs, copies, torch.ones_like(outputs))
        else:
            basis = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
            flat = row_gradients(outputs.sum(0), copies, basis)
        parts = [
            part.unflatten(-1, (size, -1)) for part in flat.split([c.numel() for c in copies], -1)
        ]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).movedim(-2, 0), outputs
