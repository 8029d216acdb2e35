"""The program of two gloo ranks on loopback. Each saves what it found, for test_gathered."""

import datetime
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from in_turn import Holder, coupled, data, gradients, in_turn, network
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel as DDP

import torch_composition as tc

ROWS, STEPS, CHUNK = 14, 3, 3
CUTS = {"even": 7, "uneven": 3, "none on rank 0": 0, "none on rank 1": ROWS}
RUNS_FSDP = hasattr(torch.cpu.Stream, "record_event")


def own(x, cut=3):
    return x.tensor_split([cut])[dist.get_rank()]


class Experts(nn.Module):
    """A row uses one expert. Only the last rows, so no rank's first chunk, use the second."""

    def __init__(self):
        super().__init__()
        self.experts, self.idle = nn.ModuleList([network(), network()]), network()

    def forward(self, x):
        z = x.new_zeros(len(x), 3)
        for expert, rows in zip(self.experts, (x[:, 0] < 5, x[:, 0] >= 5), strict=True):
            if rows.any():
                z[rows] = expert(x[rows])
        return z


def batch(step):
    x = data(ROWS, step)
    x[-2:, 0] = 5
    return x


def train(model, encode, share=lambda x: x, towers=1):
    """The loss has a parameter of its own, which all ranks must move alike."""
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([*model.parameters(), scale], lr=0.01)
    for step in range(STEPS):
        optimizer.zero_grad()
        z = tc.gathered([encode(share(batch(step + tower))) for tower in range(towers)])
        coupled(scale * torch.cat(z)).backward()
        optimizer.step()
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return [p.detach() for p in (*whole, scale)]


def under_ddp(cut=3, model=network, wrap=lambda ddp: ddp, towers=1, **options):
    ddp, reductions = DDP(model(), **options), []

    def counted(state, bucket):
        reductions.append(bucket.index())
        return allreduce_hook(state, bucket)

    ddp.register_comm_hook(None, counted)
    weights = train(ddp, tc.chunked(wrap(ddp), CHUNK), partial(own, cut=cut), towers)
    return weights, len(reductions)


def ddp_outside():
    ddp = DDP(tc.chunked(network(), CHUNK))
    return train(ddp, ddp, own)


def with_buffers():
    return network(nn.BatchNorm1d(6))


def compiled(reach):
    """Its buffers would be broadcast for each chunk, if the compiled code hid DDP."""
    return under_ddp(
        model=lambda: with_buffers().eval(),
        wrap=lambda ddp: torch.compile(reach(ddp), backend="eager"),
    )


def frozen_statistics():
    """Rank 1 starts each pass with wrong buffers, which DDP's broadcast must set right."""
    ddp = DDP(with_buffers().eval())

    def encode(x):
        ddp.module[1].running_mean.add_(dist.get_rank())
        return tc.chunked(ddp, CHUNK)(x)

    return train(ddp, encode, own)


def batch_norm():
    ddp = DDP(with_buffers())
    loss = coupled(tc.gathered(tc.chunked(ddp, CHUNK)(own(batch(0)))))
    return gradients(loss, ddp), ddp.module[1].num_batches_tracked


def batch_norm_alone():
    model = with_buffers()
    return gradients(coupled(in_turn(model, CHUNK)(batch(0))), model)


def accumulated(model, encode, no_sync):
    with no_sync():
        coupled(encode(batch(0))).backward()
    coupled(encode(batch(1))).backward()
    return [p.grad for p in model.parameters()]


def without_sync():
    ddp = DDP(network())
    return accumulated(ddp, lambda x: tc.gathered(tc.chunked(ddp, CHUNK)(own(x))), ddp.no_sync)


def sharded(model):
    mesh = init_device_mesh("cpu", (2,))
    for part in (model[0], model[-1], model):
        fully_shard(part, mesh=mesh)
    return model


def under_fsdp(cut=3, towers=1):
    model = sharded(network())
    # The operation after the model needs its activations before FSDP knows of the backward pass.
    encode = tc.chunked(lambda x: model(x).sin(), CHUNK)
    return train(model, encode, partial(own, cut=cut), towers)


def fsdp_extra_chunks():
    model = sharded(with_buffers())
    with mock.patch.object(model[1], "momentum", None):
        z = tc.chunked(model, CHUNK)(own(batch(0)))
        loss = coupled(tc.gathered(z))
        loss.backward()
    found = [p.grad.full_tensor() for p in model.parameters()]
    with torch.no_grad():
        rows = len(tc.chunked(model.eval(), CHUNK)(own(batch(0))))
    return [loss.detach(), *found], model[1].num_batches_tracked, rows


def tracked(wrap=lambda model: model, share=lambda x: x, chunks=lambda function: function):
    model = wrap(network(outputs=1))
    risk = tc.MeanStd(chunks(lambda x: model(x).square()))
    optimizer = tc.ASCPG(model.parameters(), risk, lr=0.01, beta=0.5)
    for step in range(STEPS):
        optimizer.zero_grad()
        risk(share(batch(step))).backward()
        optimizer.step()
    return optimizer.estimate


def containers():
    x = batch(0)
    sample = tc.Sample(own(x), keys=own(torch.arange(ROWS)), weights=own(x[:, 0] > 0))
    return tc.gathered({"sample": sample, "other": own(x.T, 1), "rank": dist.get_rank()})


def own_losses():
    """Each rank scores its own rows against all, and penalises the gradient of that."""
    x = own(batch(0)).clone().requires_grad_()
    loss = (x @ tc.gathered(x).T).logsumexp(1).sum()
    (slope,) = torch.autograd.grad(loss, x, create_graph=True)
    return slope.detach(), torch.autograd.grad(slope.square().sum(), x)[0]


def a_rank_without_gradient():
    x = batch(0).requires_grad_()
    coupled(tc.gathered(x if dist.get_rank() else torch.empty(0, 4, dtype=x.dtype))).backward()
    return x.grad


def groups():
    alone = [dist.new_group([rank]) for rank in range(2)]
    x = own(batch(0))
    return tc.gathered(x, process_group=alone[dist.get_rank()]), refusal(
        x, process_group=alone[1 - dist.get_rank()]
    )


def refusal(values, **options):
    try:
        tc.gathered(values, **options)
    except (TypeError, ValueError) as error:
        return str(error)


def refusals():
    x, rank = batch(0), dist.get_rank()
    return [
        refusal(values[rank])
        for values in [(x, x[:, :2]), (x, x.float()), ([x], [x, x]), (x, x.sum()), ("a", "b")]
    ]


SCENARIOS = {
    **{f"ddp/{name}": partial(under_ddp, cut) for name, cut in CUTS.items()},
    "ddp/closure": partial(under_ddp, wrap=lambda ddp: lambda x: ddp(x)),
    "ddp/hidden": partial(under_ddp, wrap=Holder),
    "ddp/inside a module": partial(under_ddp, wrap=nn.Sequential),
    "ddp/static graph": partial(under_ddp, static_graph=True),
    "ddp/bucket views": partial(under_ddp, gradient_as_bucket_view=True),
    "towers": partial(under_ddp, towers=2),
    "experts/plain": partial(under_ddp, model=Experts, find_unused_parameters=True),
    "experts/nested": partial(
        under_ddp,
        model=Experts,
        wrap=lambda ddp: Holder(tc.chunked(lambda x: ddp(x), 2)),
        find_unused_parameters=True,
    ),
    "compiled/module": partial(compiled, lambda ddp: ddp),
    "compiled/closure": partial(compiled, lambda ddp: lambda x: ddp(x)),
    "tracked/ddp": partial(tracked, DDP, own, partial(tc.chunked, chunk_size=CHUNK)),
    **{
        function.__name__: function
        for function in [
            *(ddp_outside, frozen_statistics, batch_norm, without_sync, containers),
            *(own_losses, a_rank_without_gradient, groups, refusals),
        ]
    },
}
if RUNS_FSDP:
    SCENARIOS |= {f"fsdp/{name}": partial(under_fsdp, cut) for name, cut in CUTS.items()} | {
        "fsdp_towers": partial(under_fsdp, towers=2),
        "fsdp_extra_chunks": fsdp_extra_chunks,
        "tracked/fsdp": partial(tracked, sharded, own, partial(tc.chunked, chunk_size=CHUNK)),
    }


def main(rank, folder):
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "A chunked function")
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    found = {}
    for name, scenario in SCENARIOS.items():
        try:
            found[name] = scenario()
        except Exception:
            found[name] = RuntimeError(traceback.format_exc())
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
