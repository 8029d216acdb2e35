"""Small models, where the library's own cost shows: CSAGA's step, growth with size, and memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torch_composition as tc

from .interleave import Step, compare, training_step

BATCH = 411


def portfolio(
    name: str, samples: int = 8312, assets: int = 20, batch: int = BATCH
) -> tuple[Step, Any]:
    returns = torch.randn(samples, assets)
    weights = torch.full((assets,), 1 / assets, requires_grad=True)
    risk = tc.MeanVariance(lambda rows: -rows @ weights, 0.5)
    further = {"CSAGA": [samples], "VRSCPG": [returns.split(4096)]}.get(name, [])
    optimizer = getattr(tc, name)([weights], risk, 1e-3, *further, prox=tc.prox.Simplex())
    batches = [(returns[index], index) for index in torch.randint(samples, (64, batch))]
    return training_step(optimizer, lambda rows, index: risk(rows, index=index), batches), optimizer


def keyed(keys: int) -> Step:
    x = torch.ones(20, requires_grad=True)
    objective = tc.CompositionalObjective(
        lambda rows, key: tc.Sample(rows @ x, keys=key), lambda y: y.square().mean(), num_keys=keys
    )
    batches = [(torch.randn(BATCH, 20), torch.randint(keys, (BATCH,))) for _ in range(64)]
    return training_step(tc.SCGD([x], objective, 1e-3), objective, batches)


def grouped(groups: int) -> Step:
    x = torch.ones(20, requires_grad=True)
    objective = tc.Formula(
        lambda E, rows, group: E.mean_by(rows @ x, group, groups).square().mean()
    )
    batches = [(torch.randn(BATCH, 20), torch.randint(groups, (BATCH,))) for _ in range(64)]
    return training_step(tc.SCGD([x], objective, 1e-3), objective, batches)


def measure_portfolio(seconds: float) -> None:
    names = ("SCGD", "ASCPG", "CSAGA", "VRSCPG", "SSD", "NSSD")
    steps = {name: portfolio(name)[0] for name in names}
    rows, weights = torch.randn(BATCH, 20), torch.ones(20)
    gradients: Callable[..., Any] = torch.func.vmap(
        torch.func.grad(lambda w, row: -row @ w), (None, 0)
    )
    steps["a bare vmap(grad)"] = lambda: gradients(weights, rows)
    compare(f"portfolio, {BATCH} samples × 20 assets", steps, seconds)


def measure_growth(seconds: float) -> None:
    for name in ("SCGD", "ASCPG", "CSAGA", "VRSCPG"):
        steps = {
            "5,000 samples, 500 parameters": portfolio(name, 5_000, 500)[0],
            "ten times the samples": portfolio(name, 50_000, 500)[0],
            "ten times the parameters": portfolio(name, 5_000, 5_000)[0],
        }
        compare(f"growth of {name}", steps, seconds / 4)
    steps = {"100,000 keys": keyed(10**5), "ten times the keys": keyed(10**6)}
    compare("growth of a keyed SCGD", steps, seconds / 4)
    steps = {"10 groups": grouped(10), "10,000 groups": grouped(10_000)}
    compare("growth of mean_by", steps, seconds / 4)


def measure_memory() -> None:
    print("\nstate, for 1,000 samples and 1,000 float32 parameters (4,000 bytes)")
    for name in ("SCGD", "ASCPG", "CSAGA", "VRSCPG", "SSD", "NSSD"):
        step, optimizer = portfolio(name, 1_000, 1_000)
        step()
        held = tree_leaves([list(optimizer.state.values()), optimizer._estimators[0].state])
        storages = {
            t.untyped_storage().data_ptr(): t.untyped_storage().nbytes()
            for t in held
            if isinstance(t, Tensor)
        }
        print(f"  {name:<38}{sum(storages.values()):>12,} bytes")
