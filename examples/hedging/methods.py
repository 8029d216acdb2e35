"""Three ways to minimise the expected shortfall, each through pfhedge's own ``Hedger.fit``."""

import torch
from pfhedge.nn import ExpectedShortfall, Hedger
from pfhedge.nn.modules.loss import OCE
from torch import Tensor
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LinearLR

import torch_composition as tc

from .criterion import RiskCriterion
from .market import Problem, network_hedger

PLAIN, LEARNT, TRACKED = "ExpectedShortfall", "learnt threshold", "tracked CVaR"
STEPS, LARGE_BATCH = 2000, 2048


def set_up(
    method: str, tail_fraction: float, lr: float, threshold_lr: float | None = None
) -> tuple[Hedger, Optimizer]:
    """``threshold_lr`` is the learnt threshold's own step size, and by default ``lr``."""
    if method == TRACKED:
        risk = tc.CVaR(tail_fraction=tail_fraction)
        hedger = network_hedger(RiskCriterion(risk))
        return hedger, tc.Tracked(Adam(hedger.parameters(), lr, fused=True), risk)
    if method == PLAIN:
        hedger = network_hedger(ExpectedShortfall(tail_fraction))
        return hedger, Adam(hedger.parameters(), lr, fused=True)
    if method == LEARNT:
        # With this utility, OCE is Rockafellar and Uryasev's w + E (loss − w)₊ / α.
        def utility(profit: Tensor) -> Tensor:
            return profit.clamp(max=0) / tail_fraction

        hedger = network_hedger(OCE(utility))
        threshold = {"params": hedger.criterion.parameters(), "lr": threshold_lr or lr}
        return hedger, Adam([{"params": hedger.model.parameters()}, threshold], lr, fused=True)
    raise ValueError(f"method is {method!r}. Pass {PLAIN!r}, {LEARNT!r} or {TRACKED!r}.")


def train(
    problem: Problem,
    method: str,
    batch_size: int,
    steps: int,
    seed: int,
    lr: float,
    threshold_lr: float | None = None,
    progress: str | None = None,
) -> Hedger:
    """A seed gives each method the same first weights and, at one batch size, the same paths.

    ``progress`` is the title of a progress bar.
    """
    torch.manual_seed(seed)
    hedger, optimizer = set_up(method, problem.tail_fraction, lr, threshold_lr)
    # fit takes no scheduler, so the optimizer steps it.
    schedule = LinearLR(optimizer, start_factor=1.0, end_factor=0.0, total_iters=steps)
    optimizer.register_step_post_hook(lambda *_: schedule.step())
    hedger.fit(
        problem.option(),
        n_epochs=steps,
        n_paths=batch_size,
        optimizer=optimizer,
        validation=False,  # It would double the paths, for a figure that a small batch biases.
        verbose=progress is not None,
        tqdm_kwargs={"desc": progress, "unit": "step"},
    )
    return hedger
