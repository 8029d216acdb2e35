"""PartialAUC beside LibAUC's pAUC_DRO_Loss with SOPAs: the time of a step, and the result."""

import itertools
import statistics
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

import torch_composition as tc

from .interleave import Step, compare, training_step
from .networks import mlp

BATCH, POSITIVES, STEPS, MAX_FALSE_POSITIVE_RATE = 128, 32, 150, 0.3
Split = tuple[Tensor, Tensor]


def digits(seed: int) -> list[Split]:
    """Noisy 28 × 28 digits, where 3, 8 and 9 are positive: training, validation and test parts."""
    data, generator = load_digits(), torch.Generator().manual_seed(seed)
    images = torch.tensor(data.images, dtype=torch.float32)[:, None] / 16
    images = nn.functional.interpolate(images, 28, mode="bilinear").flatten(1)
    # Without noise every method scores above 0.99, which would compare nothing.
    images = images - images.mean() + torch.randn(images.shape, generator=generator)
    labels = torch.isin(torch.tensor(data.target), torch.tensor([3, 8, 9])).long()
    parts = torch.randperm(len(labels), generator=generator).split([900, 400, 497])
    return [(images[part], labels[part]) for part in parts]


def batches(train: Split, count: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """With a fixed number of positives, as LibAUC's sampler gives."""
    x, label = train
    pools = [(label.nonzero()[:, 0], POSITIVES), ((1 - label).nonzero()[:, 0], BATCH - POSITIVES)]
    draws = [
        torch.cat([pool[torch.randperm(len(pool))[:n]] for pool, n in pools]) for _ in range(count)
    ]
    return [(x[index], label[index], index) for index in draws]


def ours(
    model: nn.Module, data: list[Any], size: int, lr: float, beta: float, fused: bool = False
) -> Step:
    objective = tc.PartialAUC(lambda x: model(x).sigmoid(), num_samples=size)
    optimizer = tc.Tracked(torch.optim.Adam(model.parameters(), lr, fused=fused), objective, beta)
    return training_step(optimizer, lambda x, label, index: objective(x, label, index=index), data)


def libauc(model: nn.Module, data: list[Any], size: int, lr: float, beta: float) -> Step:
    from libauc.losses import pAUC_DRO_Loss
    from libauc.optimizers import SOPAs

    loss = pAUC_DRO_Loss(size, gamma=beta, margin=1.0, Lambda=1.0)
    optimizer = SOPAs(model.parameters(), lr=lr, mode="adam", weight_decay=0, verbose=False)
    return training_step(optimizer, lambda x, *rest: loss(model(x).sigmoid(), *rest), data)


def quality(method: Callable[..., Step], seed: int) -> float:
    """The test score of the setting that does best on the validation part."""
    train, *held_out = digits(seed)
    results = []
    for lr, beta in itertools.product((1e-4, 3e-4, 1e-3, 3e-3, 1e-2), (0.1, 0.9)):
        torch.manual_seed(seed)
        model = mlp(1)
        step = method(model, batches(train, STEPS), len(train[0]), lr, beta)
        for _ in range(STEPS):
            step()
        scores = [(label, model(x).detach()[:, 0]) for x, label in held_out]
        results.append([roc_auc_score(*pair, max_fpr=MAX_FALSE_POSITIVE_RATE) for pair in scores])
    return max(results)[1]


def measure(seconds: float, seeds: int = 10) -> None:
    if find_spec("libauc") is None:
        print("\nPartialAUC: skipped. To compare it, run: pip install --no-deps libauc==2.0.1")
        return
    train, model = digits(0)[0], mlp(1)
    data = batches(train, 8)

    def cross_entropy(x: Tensor, label: Tensor, _: Tensor) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(model(x)[:, 0], label.float())

    methods = {"LibAUC": libauc, "PartialAUC with Tracked(Adam)": ours}
    steps = {
        name: method(model, data, len(train[0]), 1e-6, 0.9) for name, method in methods.items()
    }
    steps["the same with Adam(fused=True)"] = ours(model, data, len(train[0]), 1e-6, 0.9, True)
    steps["Adam on cross-entropy"] = training_step(
        torch.optim.Adam(model.parameters(), 1e-6), cross_entropy, data
    )
    compare("partial AUC on the mlp", steps, seconds)
    scores = {
        name: [quality(each, seed) for seed in range(seeds)] for name, each in methods.items()
    }
    scores["the difference, seed by seed"] = [b - a for a, b in zip(*scores.values(), strict=True)]
    for name, own in scores.items():
        error = statistics.stdev(own) / seeds**0.5
        print(f"  {name:<38}test partial AUC {statistics.mean(own):.4f} ± {error:.4f}")
