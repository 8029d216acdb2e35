"""One of two ranks that run RiskTrainer over loopback. It saves what it finds."""

import os
import sys
from pathlib import Path

import torch
from tiny_models import (
    decoder,
    make,
    mixture,
    packed_losses,
    row_weights,
    unpadded,
)
from transformers import DataCollatorWithFlattening

import torch_composition as tc

LOSSES = torch.rand(16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
WEIGHTS, GROUPS = (torch.arange(16) % 4).double(), (torch.arange(16) % 5 == 0).long()
LENGTHS = [4 + i * i for i in range(16)]  # So that batch_rebalance deals the rows unevenly.
TOKENS = torch.randint(11, (7, 5), generator=torch.Generator().manual_seed(1))
TEXTS = [{"input_ids": row, "labels": row} for row in TOKENS]
DDP = {"ddp_backend": "gloo", "ddp_find_unused_parameters": False, "max_steps": 1}
OBJECTIVES = {
    "MeanStd": (tc.MeanStd, None),
    "weighted": (tc.MeanStd, lambda h, labels: tc.Sample(h, weights=WEIGHTS[labels])),
    "WorstGroup": (
        lambda: tc.WorstGroup(num_groups=2),
        lambda h, labels: tc.Sample(h, keys=GROUPS[labels]),
    ),
    "Formula": (lambda: tc.Formula(lambda E, h: E.mean(h.square()) / E.mean(h)), None),
}


def dealt_unevenly(folder, risk, micro_batches, sample_losses=None):
    settings = {**DDP, "train_sampling_strategy": "batch_rebalance"}
    settings["per_device_train_batch_size"] = 8 // micro_batches
    settings["gradient_accumulation_steps"] = micro_batches
    return row_weights(folder, risk, LOSSES, LENGTHS, settings, sample_losses)


def with_router_loss(folder):
    """The ranks get four rows and three."""
    model = mixture()
    settings = {**DDP, "accelerator_config": {"even_batches": False}}
    make(folder, model, tc.CVaR(None, 1), TEXTS, settings=settings).train()
    return model.state_dict()


def evaluated(folder, count, **settings):
    settings |= {**DDP, "per_device_eval_batch_size": 3}
    options = {"data_collator": DataCollatorWithFlattening(), "sample_losses": packed_losses}
    trainer = make(folder, decoder(), tc.MeanStd(), None, settings=settings, **options)
    try:
        return trainer.evaluate(unpadded(count))["eval_loss"]
    except ValueError as error:
        return str(error)


def predicted(folder):
    settings = {**DDP, "per_device_eval_batch_size": 2}
    trainer = make(folder, decoder(), tc.MeanStd(), None, settings=settings)
    output = trainer.predict(TEXTS)
    return output.metrics["test_loss"], torch.tensor(output.predictions)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), sys.argv[2]
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    store = (folder / "store").as_uri()
    torch.distributed.init_process_group("gloo", store, rank=int(rank), world_size=2)
    found = {
        name: dealt_unevenly(folder, risk(), 1, values)
        for name, (risk, values) in OBJECTIVES.items()
    }
    found["accumulated"] = dealt_unevenly(folder, tc.MeanVariance(risk_aversion=0), 2)
    found["router"], found["predicted"] = with_router_loss(folder), predicted(folder)
    for count in (12, 13, 16):
        for objects in (False, True):
            found[count, objects] = evaluated(folder, count, eval_use_gather_object=objects)
    found["uneven"] = evaluated(folder, 9, accelerator_config={"even_batches": False})
    torch.save(found, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
