"""The program of two gloo ranks on loopback, for test_shapes_on_ranks."""

import datetime
import gc
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from shaped import STATISTICS, Tokens
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import torch_composition as tc

CASES = [("Tracked-SGD-corrected", name) for name in STATISTICS]
CASES += [(m, name) for m in ("SCGD-auto", "ASCPG") for name in ("cov of tokens", "var", "nested")]


def steps(method):
    return 14 if "auto" in method else 3  # The automatic memory starts at the tenth.


def trained(method, name, sizes, **options):
    """The ranks pad to different lengths."""
    run = Tokens(method, name, pad=lambda x: 2 * dist.get_rank(), **options)
    run.model = DistributedDataParallel(run.model)
    return run.accumulate(
        steps(method), lambda index: [index.split(sizes)[dist.get_rank()]]
    ).outcome()


def extreme_data(dtype):
    """Two constant columns, and one whose mean is a million times its spread."""
    generator = torch.Generator().manual_seed(0)
    noise, weights = torch.randn(12, generator=generator), torch.rand(12, generator=generator)
    values = torch.tensor([0.1, 0.7, 1e6], dtype=dtype) + noise[:, None] * torch.eye(3)[2]
    return values, weights.to(dtype)


def extremes(dtype):
    shift, found = torch.zeros((), dtype=dtype, requires_grad=True), []

    def formula(E, v, w):
        found[:] = E.var(v + shift, w), E.corr(v + shift, weights=w)
        return found[1].sum()

    objective = tc.Formula(formula)
    optimizer = tc.SCGD([shift], objective, 0.0, 0.5)
    for cut in (5, 3, 10):
        optimizer.zero_grad()
        own = (t.tensor_split([cut])[dist.get_rank()] for t in extreme_data(dtype))
        objective(*own).backward()
        optimizer.step()
    return [each.detach() for each in found]


def gradients(objective, steps, *, cuts=None):
    """Each step lists its micro-batches. With ``cuts``, this rank takes its side of each one's."""
    x, found = torch.tensor([1.0, 0.5], dtype=torch.float64, requires_grad=True), []
    optimizer = tc.SCGD([x], objective, 0.0)
    for batches, cut in zip(steps, cuts or steps, strict=True):
        optimizer.zero_grad()
        for rows in batches:
            objective(x, rows.tensor_split([cut])[dist.get_rank()] if cuts else rows).backward()
        if cuts:
            dist.all_reduce(x.grad.div_(2))
        found.append(x.grad.clone())
        optimizer.step()
    return torch.stack(found)


def shares(E, x, v):
    return E.mean_by(v, (v > 0).long(), 2, (x[0] * v).sigmoid(), return_shares=True)[1][0].square()


def uneven_cases():
    """For each: the objective, its steps, and where the ranks cut each step's batches."""
    eight, many = torch.arange(8.0).double() - 2.5, torch.linspace(0, 2, 9000).double().square()
    masked = tc.Formula(lambda E, x, v: E.batch_mean(x[0] * v, v > -5))
    return {
        "learnt shares": (tc.Formula(shares), [[eight]], [3]),
        "empty micro-batches": (masked, [[eight - 20, eight], [eight, eight]] * 2, [4, 1, 7, 4]),
        "many sorted rows": (tc.CVaR(lambda x, v: x[0] * v + x[1], 0.25), [[many]], [4000]),
    }


def main(rank, folder):
    gc.freeze()  # As in conftest.py.
    warnings.simplefilter("error", UserWarning)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    found = {case: trained(*case, [4, 8]) for case in CASES}
    found |= {dtype: extremes(dtype) for dtype in (torch.float32, torch.float64)}
    for name, (objective, batches, cuts) in uneven_cases().items():
        found[name] = gradients(objective, batches, cuts=cuts)
    found["empty"] = trained("SCGD", "cov", [0, 12])
    for reentrant in (False, True):
        wrap = partial(checkpoint, use_reentrant=reentrant)
        found["checkpointed", reentrant] = trained("SCGD", "nested", [4, 8], wrap=wrap)
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
