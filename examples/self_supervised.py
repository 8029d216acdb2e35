"""Learn features of handwritten digits without their labels, by VICReg at batch 8.

    python examples/self_supervised.py
    python examples/self_supervised.py --methods plain corrected large

VICReg asks two distorted views of an image for the same embedding, and the batch's embeddings to be
spread out and uncorrelated. Eight images say little about a 64 × 64 covariance. The score is the
accuracy of a linear classifier on the frozen features, on images that training never saw.

The digits are E. Alpaydin and C. Kaynak's, and come with scikit-learn. VICReg is by Bardes, Ponce
and LeCun.
"""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

try:
    import torch
    import torch.nn.functional as F
    from matplotlib.figure import Figure
    from outputs import folder_fault, format_fault
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from torch import Tensor, nn
    from tqdm import tqdm

    import torch_composition as tc
except ImportError as missing:
    sys.exit(f"{missing}. From the checkout, run: pip install '.[examples]'")

BATCH, LARGE, SAMPLES = 8, 128, 65_536
# What benchmarks/batch_size.py finds.
LR = {
    "plain": 0.002,
    "accumulated": 0.004,
    "tracked": 0.001,
    "corrected": 0.001,
    "chunked": 0.004,
    "large": 0.004,
}
METHODS = tuple(LR)

Digits = tuple[Tensor, Tensor]  # Images, (image, 1, 8, 8), and labels.


def penalty(cov: Tensor) -> Tensor:
    """For features that vary too little, or together."""
    variances = cov.diagonal()
    spread = (1 - (variances + 1e-4).sqrt()).relu().mean()
    return 12.5 * spread + (cov.square().sum() - variances.square().sum()) / len(cov)


def vicreg(a: Tensor, b: Tensor) -> Tensor:
    """The usual loss, of two views' embeddings."""
    return 25 * (a - b).square().mean() + penalty(a.T.cov()) + penalty(b.T.cov())


def tracked_vicreg(E: tc.Expectation, a: Tensor, b: Tensor) -> Tensor:
    return 25 * E.batch_mean((a - b).square(), dim=None) + penalty(E.cov(a)) + penalty(E.cov(b))


def network() -> nn.Sequential:
    """An encoder, and a head that only the loss sees. BatchNorm would mix the batch's images."""
    encoder = nn.Sequential(nn.Linear(64, 256), nn.LayerNorm(256), nn.ReLU(), nn.Linear(256, 64))
    return nn.Sequential(encoder, nn.LayerNorm(64), nn.ReLU(), nn.Linear(64, 64))


def trainer(
    method: str, model: nn.Module, lr: float, batch: int
) -> tuple[torch.optim.Optimizer, Callable[[Tensor], None]]:
    """The optimizer, and one step of it. This is all that differs between the methods."""
    optimizer: torch.optim.Optimizer = torch.optim.Adam(model.parameters(), lr, fused=True)
    forward = tc.chunked(model, batch) if method == "chunked" else model
    loss: Callable[[Tensor], Tensor]
    if method in ("tracked", "corrected"):
        # The model runs inside the formula, as "corrected" repeats it at the last step's weights.
        loss = tc.Formula(lambda E, views: tracked_vicreg(E, *model(views).unbind(1)))
        optimizer = tc.Tracked(
            optimizer, loss, estimator="corrected" if method == "corrected" else "average"
        )
    else:
        loss = lambda views: vicreg(*forward(views).unbind(1))  # noqa: E731

    def step(views: Tensor) -> None:
        optimizer.zero_grad()
        if method == "accumulated":
            for part in views.split(batch):
                (loss(part) * len(part) / len(views)).backward()
        else:
            loss(views).backward()
        optimizer.step()

    return optimizer, step


def train(
    method: str, data: Digits, lr: float, batch: int = BATCH, samples: int = SAMPLES, seed: int = 0
) -> Iterator[tuple[int, nn.Sequential]]:
    """After each step, yield the number of images seen so far, and the network."""
    torch.manual_seed(seed)
    model = network()
    optimizer, step = trainer(method, model, lr, batch)
    size = LARGE if method in ("accumulated", "chunked", "large") else batch
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, samples // size)
    for k, each in enumerate(batches(data, size, samples), 1):
        step(*each)
        schedule.step()
        yield k * size, model


def load() -> tuple[Digits, Digits]:
    """The first 1,200 images for training, and the other 597 for the test."""
    digits = load_digits()
    images, labels = torch.tensor(digits.images / 16).float()[:, None], torch.tensor(digits.target)
    return (images[:1200], labels[:1200]), (images[1200:], labels[1200:])


def two_views(images: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """(image, view, pixel), each view with its own warp, contrast and noise."""
    x = images.repeat_interleave(2, 0)
    warps = torch.eye(2, 3) + torch.empty(len(x), 2, 3).uniform_(-0.2, 0.2, generator=generator)
    grid = F.affine_grid(warps, list(x.shape), align_corners=False)
    x = F.grid_sample(x, grid, align_corners=False).view(len(images), 2, -1)
    contrast = torch.empty(len(x), 2, 1).uniform_(0.6, 1.4, generator=generator)
    return x * contrast + 0.1 * torch.randn(x.shape, generator=generator)


def batches(data: Digits, size: int, samples: int) -> Iterator[tuple[Tensor]]:
    """Distorted in blocks, which is faster and gives every batch size the same views."""
    for block in torch.randint(len(data[0]), (samples,)).split(4096):
        yield from zip(two_views(data[0][block]).split(size))


@torch.no_grad()
def probe(model: nn.Sequential, labelled: Digits, test: Digits) -> float:
    """The test accuracy of a logistic regression on the encoder's features."""
    classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    classifier.fit(model[0](labelled[0].flatten(1)).numpy(), labelled[1].numpy())
    return classifier.score(model[0](test[0].flatten(1)).numpy(), test[1].numpy())


@torch.no_grad()
def whole_loss(model: nn.Module, data: Digits) -> float:
    """VICReg of all the images as one batch, with four fixed pairs of views each."""
    views = two_views(data[0].repeat(4, 1, 1, 1), torch.Generator().manual_seed(0))
    return vicreg(*model(views).unbind(1)).item()


def plot(curves: dict[str, dict[int, tuple[float, float]]]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for k, label in enumerate(["Accuracy of the linear probe", "VICReg of the whole data"]):
        axes = figure.add_subplot(1, 2, k + 1, xlabel="Images seen", ylabel=label)
        for method, curve in curves.items():
            axes.plot(list(curve), [each[k] for each in curve.values()], marker="o", label=method)
    axes.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, dict[int, tuple[float, float]]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    default = "default: %(default)s"
    shown = ["plain", "tracked", "chunked"]
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=shown, help=default)
    parser.add_argument("--samples", type=int, default=SAMPLES, help=f"of each run; {default}")
    parser.add_argument("--seed", type=int, default=0, help=default)
    parser.add_argument("--plot", type=Path, default=Path("self_supervised.png"), help=default)
    args = parser.parse_args(argv)
    if args.samples <= 0 or args.samples % LARGE:
        parser.error(f"--samples must be a positive multiple of {LARGE}.")
    if fault := format_fault(args.plot) or folder_fault(args.plot):
        parser.error(f"--plot: {fault}")

    training, test = load()
    curves: dict[str, dict[int, tuple[float, float]]] = {method: {} for method in args.methods}
    for method, curve in curves.items():
        with tqdm(desc=method, total=args.samples, unit=" images") as bar:
            for seen, model in train(method, training, LR[method], BATCH, args.samples, args.seed):
                bar.update(seen - bar.n)
                if seen % 8192 == 0 or seen == args.samples:
                    curve[seen] = probe(model, training, test), whole_loss(model, training)
                    bar.set_postfix(accuracy=f"{curve[seen][0]:.3f}")
    print(f"\n{'':<12}{'accuracy':>10}{'loss':>10}")
    for method, curve in curves.items():
        print(f"{method:<12}{curve[args.samples][0]:10.3f}{curve[args.samples][1]:10.2f}")
    plot(curves).savefig(args.plot, dpi=120)
    print(f"\nWrote {args.plot}.")
    return curves


if __name__ == "__main__":
    main()
