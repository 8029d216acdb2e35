"""The Bellman residual."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_composition import CompositionalObjective, Sample, checks, prox


class BellmanResidual(CompositionalObjective):
    """``E_s (min_a E[c + γ V(s') | s, a] − V(s))²``, from one next state for each action.

    Descent on the squared TD error also penalises the variance of the next value, and so finds
    the wrong ``V``. Here each state's expected error is tracked, with no double sampling, and the
    transitions may come from a single trajectory.

    Call it as ``objective(state, cost, next_state, done=None, key=None)``:

    - To evaluate a policy, ``cost`` has shape ``(batch,)``. Rewards work as well as costs.
    - To choose the action of least cost, ``cost``, ``next_state`` and ``done`` have a second
      dimension with one entry for each action.
    - ``key`` numbers the states from 0. It defaults to ``state``, which must then be integers.

    Args:
        value_fn: ``V``: takes a batch of states and returns one value for each.
        discount: ``γ`` in [0, 1].
        num_states: The number of distinct keys.
        smoothing: ``ε ≥ 0``, in the units of the costs. The minimum is
            ``min_p ⟨p, q⟩ + ε (‖p‖² − 1) / 2`` over the simplex, which for ``ε > 0`` is smooth, and
            exact where the best action leads by ``ε`` or more.

    Example:
        >>> V = torch.tensor([2.0, 0.0])
        >>> objective = tc.BellmanResidual(lambda s: V[s], discount=1.0, num_states=2)
        >>> state, cost, next_state = torch.tensor([0, 0]), torch.ones(2), torch.tensor([0, 1])
        >>> objective.evaluate([(state, cost, next_state)])
        tensor(0.)
    """

    statistics_depend_on = ("discount",)

    def __init__(
        self,
        value_fn: Callable[[Tensor], Tensor],
        discount: float,
        num_states: int,
        smoothing: float = 0.0,
    ) -> None:
        super().__init__(num_keys=checks.count("num_states", num_states))
        checks.function("value_fn", value_fn, "a function from states to values")
        self.value_fn = value_fn
        self.discount = checks.number("discount", discount, at_least=0, at_most=1)
        self.smoothing = checks.number("smoothing", smoothing, at_least=0)

    def inner(
        self,
        state: Tensor,
        cost: Tensor,
        next_state: Tensor,
        done: Tensor | None = None,
        key: Tensor | None = None,
    ) -> Sample:
        if key is None and (state.ndim != 1 or state.is_floating_point()):
            raise ValueError("key is missing, and state can't stand in. Pass each state's number.")
        if cost.ndim not in (1, 2) or len(cost) != len(state):
            raise ValueError(
                f"cost has shape {tuple(cost.shape)}. Pass ({len(state)},), or "
                f"({len(state)}, actions) with one cost for each action."
            )
        for name, given, shape in (
            ("next_state", next_state, cost.shape + state.shape[1:]),
            ("done", done, cost.shape),
        ):
            if given is not None and given.shape != shape:
                raise ValueError(
                    f"{name} has shape {tuple(given.shape)}. Pass {tuple(shape)}, to match cost."
                )
        states = torch.cat([state, next_state.flatten(0, cost.ndim - 1)])
        values = checks.one_per_sample(self.value_fn(states), "value_fn")
        here, there = values[: len(state)], values[len(state) :].view(cost.shape)
        if done is not None:
            there = there.masked_fill(done.bool(), 0)
        errors = cost + self.discount * there - (here if cost.ndim == 1 else here[:, None])
        return Sample(errors, keys=state if key is None else key)

    def outer(self, y: Tensor) -> Tensor:
        if y.ndim == 2 and not self.smoothing:
            y = y.amin(1)
        elif y.ndim == 2:
            # The minimiser's own derivative drops out of the gradient, so it can be detached.
            policy = prox.Simplex(dim=1)(-y.detach() / self.smoothing, 0.0)
            y = (policy * y).sum(1) + self.smoothing / 2 * (policy.square().sum(1) - 1)
        return y.square().mean()
