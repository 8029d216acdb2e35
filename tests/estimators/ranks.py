"""The program of two gloo ranks on loopback. Each saves what it found, for test_distributed."""

import contextlib
import datetime
import gc
import sys
import traceback
import warnings
from pathlib import Path
from unittest import mock

import fair
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from registry import (
    BY_NAME,
    CASES,
    METHODS,
    Run,
    batch_index,
    entropic,
    every_reduction,
    make_data,
    mlp,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

import torch_composition as tc

STEPS = 5
LONG = range(44)  # Enough for the automatic memory to lengthen.
AUTOMATIC = [case for case in CASES if case.startswith("SCGD-auto/")]
FAIR = [*((name, 2) for name in fair.STATISTICS), ("weighted covariance", 4), ("log-mean", 4)]
SHARDED = [method.name for method in METHODS if "fsdp" in method.traits]


def with_context(loss_fn):
    def inner(x, target):
        losses = loss_fn(x, target)
        return tc.Sample(losses, context=losses.sqrt())

    return tc.CompositionalObjective(inner, lambda y, roots: (y * roots).mean())


DDP_CASES = CASES | {f"{m.name}/context": (m, with_context) for m in METHODS}


def batch(step):
    """Of 30 rows, cut 10 to 20: unequal, and whole multiples of the 2 or 5 parts that SSD deals."""
    return batch_index(step, size=30)


def own(index):
    return index.split([10, 20])[dist.get_rank()]


def train(run, steps=range(STEPS), share=lambda index: index):
    for step in steps:
        run.optimizer.zero_grad()
        run.forward(share(batch(step))).backward()
        run.optimizer.step()
    return run


def accumulate(run, share=lambda index: index, no_sync=contextlib.nullcontext):
    for step in range(STEPS):
        run.optimizer.zero_grad()
        with no_sync():
            run.forward(share(batch(step))).backward()
        run.forward(share(batch(step + 10))).backward()
        run.optimizer.step()
    return run


def parallel(*args, ddp=None, **options):
    run = Run(*args, **options)
    run.model = DistributedDataParallel(run.model, **ddp or {})
    return run


def sharded(name, risk=entropic, **options):
    def model():
        made, mesh = mlp().double(), init_device_mesh("cpu", (2,))
        fully_shard(made[0], mesh=mesh)
        return fully_shard(made, mesh=mesh)

    return Run(BY_NAME[name], risk, model, **options)


def gathered(run):
    return [p.full_tensor().detach() for p in run.model.parameters()], run.optimizer.estimate


def without_sync(method):
    run = parallel(method)
    return accumulate(run, own, run.model.no_sync).outcome()


def batch_norm(method):
    ddp = {"find_unused_parameters": True}
    run = parallel(method, model=lambda: mlp(nn.BatchNorm1d(4)), ddp=ddp)
    return train(run, share=own).outcome(), run.model.module[1].num_batches_tracked


def nan_on_one_rank(case):
    run = train(parallel(*DDP_CASES[case]), range(2), own)
    run.spoiled_step(float("nan") if dist.get_rank() else 0.0)
    return train(run, range(2, STEPS), own).outcome()


def collectives(name, risk):
    run = train(parallel(BY_NAME[name], risk), range(2), own)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        train(run, range(1), own)
    return [call.args[0].numel() for call in spy.call_args_list]


def sharded_resume(name, folder, full):
    def states(run):
        model, optimizer = get_state_dict(run.model, run.optimizer, options=options)
        return {"model_state_dict": model, "optim_state_dict": optimizer}

    options = StateDictOptions(full_state_dict=full, broadcast_from_rank0=full)
    saved, run = states(train(sharded(name), range(2), own)), sharded(name)
    if not full:
        dcp.save(saved, checkpoint_id=folder / name)
        saved = states(run)
        dcp.load(saved, checkpoint_id=folder / name)
    set_state_dict(run.model, run.optimizer, **saved, options=options)
    return gathered(train(run, range(2, STEPS), own))


def split_data(name):
    """Each rank gives only its share of the data set to the table or the snapshot."""
    rows = torch.arange(48).split([20, 28])[dist.get_rank()].tolist()
    dataset = tc.IndexedDataset(torch.utils.data.TensorDataset(*make_data()))
    loader = torch.utils.data.DataLoader(dataset, 10, sampler=rows)
    run = parallel(BY_NAME[name], entropic, **{"batches": loader} if name == "VRSCPG" else {})
    run.optimizer.initialize(*[] if name == "VRSCPG" else [loader])
    return train(run, share=own).outcome()


def separate_groups():
    groups = [dist.new_group([rank]) for rank in range(2)]
    return train(Run(BY_NAME["SCGD"], process_group=groups[dist.get_rank()]), share=own).outcome()


def fair_gradient(name, memory):
    """Rank 0 has two rows of each batch, and rank 1 the other four. It averages as DDP would."""
    rows = [slice(2), slice(2, None)][dist.get_rank()]
    gradient = fair.mean_gradient(name, 2 if memory == 2 else 6, rows=rows, memory=memory)
    dist.all_reduce(gradient)
    return gradient / 2


def partial_auc():
    """Rank 0 has no positive at first, so the two ranks form their pairs in different ways."""
    scores, label = nn.Embedding(48, 1).double(), torch.arange(48) >= 24
    model = DistributedDataParallel(scores)
    objective = tc.PartialAUC(model, num_samples=48)
    optimizer = tc.SCGD(model.parameters(), objective, 0.1)
    start = scores.weight.detach().clone()
    for index in ([torch.arange(4), torch.arange(22, 26)][dist.get_rank()], own(batch(0))):
        optimizer.zero_grad()
        objective(index, label[index], index=index).backward()
        optimizer.step()
    return (scores.weight.detach() - start)[:, 0], optimizer.estimate


def gathered_by_an_enclosing_module():
    class Enclosing(nn.Module):
        def __init__(self):
            super().__init__()
            self.risk = tc.MeanVariance(nn.Linear(3, 1))

        def forward(self, x):
            return self.risk(x)

    model = Enclosing()
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    tc.ASCPG(model.parameters(), model.risk, 0.1)
    try:
        model(torch.ones(2, 3))
    except ValueError as error:
        return str(error)


def refusal(name):
    try:
        sharded(name)
    except ValueError as error:
        return str(error)


def scenarios(folder):
    for case, arguments in DDP_CASES.items():
        yield f"ddp/{case}", lambda a=arguments: train(parallel(*a), share=own).outcome()
        yield f"nan/{case}", lambda case=case: nan_on_one_rank(case)
    for method in METHODS:
        yield f"no_sync/{method.name}", lambda method=method: without_sync(method)
        yield f"batch_norm/{method.name}", lambda method=method: batch_norm(method)
        if method.name not in SHARDED:
            yield f"refusal/{method.name}", lambda method=method: refusal(method.name)
    for name in SHARDED:
        yield f"fsdp/{name}", lambda name=name: gathered(train(sharded(name), share=own))
        yield (
            f"fsdp_formula/{name}",
            lambda n=name: gathered(train(sharded(n, every_reduction), share=own)),
        )
        for full in (False, True):
            yield f"fsdp_resume/{name}/{full}", lambda n=name, f=full: sharded_resume(n, folder, f)
    yield "fsdp_prox", lambda: gathered(train(sharded("ASCPG", prox=tc.prox.Simplex()), share=own))
    for name in ("SCGD", "ASCPG", "Tracked-AdamW-corrected"):
        yield (
            f"collectives/{name}",
            lambda n=name: [collectives(n, r) for r in (tc.MeanStd, entropic)],
        )
    for name in ("CSAGA", "VRSCPG"):
        yield f"split_data/{name}", lambda name=name: split_data(name)
    for case in AUTOMATIC:
        yield (
            f"long/{case}",
            lambda a=CASES[case]: train(parallel(*a, lr=1e-3), LONG, own).outcome(),
        )
    for name, memory in FAIR:
        yield f"fair/{name}/{memory}", lambda n=name, m=memory: fair_gradient(n, m)
    yield "separate_groups", separate_groups
    yield "partial_auc", partial_auc
    yield "enclosing", gathered_by_an_enclosing_module


def main(rank, folder):
    gc.freeze()  # As in conftest.py.
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    found = {}
    for name, scenario in scenarios(folder):
        try:
            found[name] = tree_map_only(torch.Tensor, torch.clone, scenario())
        except Exception:
            found[name] = RuntimeError(traceback.format_exc())
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
