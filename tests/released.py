"""Every objective under every method, written with public names alone, as a user's program is.

As a program, it saves the checkpoints of the current format. Run it once for each new format.
"""

from itertools import chain, islice, repeat
from pathlib import Path

import torch
from registry import METHODS, SAMPLES, Run, every_reduction, weighted

import torch_composition as tc

SAVED = Path(__file__).parent / "checkpoints"


def groups(x):
    return (x[:, 0] > 0).long() + 2 * (x[:, 1] > 1.2)


def by_group(temperature):
    class ByGroup(tc.WorstGroup):
        def inner(self, x, target):
            return super().inner(x, target, group=groups(x))

    return lambda losses: ByGroup(losses, num_groups=5, temperature=temperature)


def bellman(losses, actions=1):
    class Transitions(tc.BellmanResidual):
        def inner(self, x, target):
            following = torch.stack([x.roll(k + 1, 1) for k in range(actions)], 1).squeeze(1)
            cost = torch.stack([target * (-1) ** k for k in range(actions)], 1).squeeze(1)
            return super().inner(x, cost, following, key=groups(x))

    return Transitions(lambda x: losses(x, 2.0).sqrt(), 0.5, 5, smoothing=0.3)


def partial_auc(losses):
    class Labelled(tc.PartialAUC):
        def forward(self, x, target, index):
            return super().forward(x, target > 0.3, index=index)

    return Labelled(lambda x: losses(x, 1.0).sigmoid(), num_samples=SAMPLES)


def finite_sum(losses):
    class Drawn(tc.FiniteSumObjective):
        def forward(self, *batch, index):
            return super().forward(*batch, index=index, term_index=index[:3] % 5)

    return Drawn(losses, lambda y, j: (y - j / 10).square(), num_terms=5)


def with_context(losses, **fields):
    def inner(x, target):
        h = losses(x, target)
        return tc.Sample(h, context=h, **{name: make(x) for name, make in fields.items()})

    return inner


def nested(shared_samples):
    return lambda losses: tc.NestedObjective(
        with_context(losses),
        lambda mean, h: h + (h - mean).square(),
        outer=lambda y: y.square(),
        shared_samples=shared_samples,
    )


OBJECTIVES = {
    "MeanVariance": lambda losses: tc.MeanVariance(losses, 0.1),
    "MeanStd": tc.MeanStd,
    "SharpeRatio": tc.SharpeRatio,
    "MeanSemideviation": tc.MeanSemideviation,
    "MeanSemideviation-1": lambda losses: tc.MeanSemideviation(losses, order=1),
    "EntropicRisk": lambda losses: tc.EntropicRisk(losses, 3.0),
    "CVaR": lambda losses: tc.CVaR(losses, 0.3),
    "EVaR": lambda losses: tc.EVaR(losses, 0.3),
    "SpectralRisk": tc.SpectralRisk,
    "WorstGroup": by_group(0.5),
    "WorstGroup-0": by_group(0.0),
    "BellmanResidual": bellman,
    "BellmanResidual-actions": lambda losses: bellman(losses, actions=2),
    "PartialAUC": partial_auc,
    "FiniteSumObjective": finite_sum,
    "plain": lambda losses: tc.CompositionalObjective(losses, torch.square),
    "context": lambda losses: tc.CompositionalObjective(
        with_context(losses), lambda y, h: (y * h).mean()
    ),
    "keyed-log": lambda losses: tc.CompositionalObjective(
        with_context(losses, keys=groups, log=lambda x: True),
        lambda rows, h: (rows.square() + h).mean(),
        num_keys=5,
    ),
    "layer": lambda losses: tc.CompositionalObjective(
        lambda x, t: torch.stack([losses(x, t), losses(x, -t)], 1), tc.layers.Max()
    ),
    "weighted": weighted,
    "formula": every_reduction,
    "nested": nested(False),
    "nested-shared": nested(True),
}
PAIRS = {
    f"{method.name}/{name}": (method, objective)
    for method in METHODS
    for name, objective in OBJECTIVES.items()
}


def tiny():
    """Few tensors, so that the saved file is small."""
    return torch.nn.Sequential(torch.nn.Linear(3, 1, bias=False), torch.nn.Tanh())


def start(pair):
    return Run(*PAIRS[pair], model=tiny)


def with_a_sampler(steps, state=None):
    """Long enough, at 70 steps, to fill the automatic memory and the sampler's queue."""
    run = start("SCGD-auto/CVaR")
    if state is not None:
        run.model.load_state_dict(state[0])
        run.optimizer.load_state_dict(state[1])
    sampler = tc.RiskSampler(run.risk, SAMPLES, 4)
    for index in islice(chain.from_iterable(repeat(sampler)), steps):
        run.optimizer.zero_grad()
        run.forward(torch.tensor(index)).backward()
        run.optimizer.step()
    return run


def slowly(name, steps, state=None):
    """Under "auto", so slowly that 400 steps leave a long memory."""
    run = Run(*PAIRS[f"SCGD-auto/{name}"], model=tiny, lr=1e-4)
    if state is not None:
        run.model.load_state_dict(state[0])
        run.optimizer.load_state_dict(state[1])
    return run.train(*steps)


def save_long(path):
    """For each objective: the state and the outcome after 400 steps, and the outcome after 408."""
    kept = {}
    for name in OBJECTIVES:
        run = slowly(name, [400])
        kept[name] = run.everything(), run.outcome(), run.train(400, 408).outcome()
    with open(path, "xb") as file:
        torch.save(kept, file)


def save(path):
    """For each pair that runs: the state after 4 steps, and the outcome after 8."""
    kept = {}
    for pair in PAIRS:
        try:
            run = start(pair).train(4)
        except ValueError as error:
            assert "can't take" in str(error)
            continue
        kept[pair] = run.everything(), run.train(4, 8).outcome()
    with open(path, "xb") as file:
        torch.save(kept, file)


if __name__ == "__main__":
    from torch_composition.optimizers.checkpoint import FORMAT_VERSION

    save(SAVED / f"format_{FORMAT_VERSION}_pairs.pt")
    save_long(SAVED / f"format_{FORMAT_VERSION}_long.pt")
    with open(SAVED / f"format_{FORMAT_VERSION}_sampler.pt", "xb") as file:
        torch.save((with_a_sampler(70).everything(), with_a_sampler(120).outcome()), file)
