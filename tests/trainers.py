"""A LightningModule around a Run. As a program, it trains with strategy="ddp" on loopback."""

import gc
import importlib
import sys

import torch
from registry import BY_NAME, Run, batch_index, entropic, make_data
from torch.utils.data import DataLoader, TensorDataset

import torch_composition as tc
from torch_composition.lightning import TrackingErrorCallback

DDP_METHODS = ["SCGD", "ASCPG", "CSAGA", "VRSCPG", "Tracked-AdamW-corrected"]
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def dataset(dtype=torch.float64):
    return tc.IndexedDataset(TensorDataset(*make_data(dtype)))


def loader(*steps, dtype=torch.float64, share=slice(None)):
    order = [batch_index(step)[share].tolist() for step in range(*steps)]
    return DataLoader(dataset(dtype), batch_sampler=order)


def module(method, package="lightning.pytorch", scheduler=None, **options):
    class Module(importlib.import_module(package).LightningModule):
        def __init__(self):
            super().__init__()
            # The optimizer is built in configure_optimizers, as users do.
            self.run = Run(lambda *_: None, **options)
            self.model, self.risk = self.run.model, self.run.risk

        def training_step(self, batch):
            return self.risk(*batch)

        def validation_step(self, batch):
            self.log("risk", self.risk(*batch))

        def configure_optimizers(self):
            optimizer = self.run.optimizer = method(self.parameters(), self.risk, self.run.data)
            if scheduler is None:
                return optimizer
            return [optimizer], [{"scheduler": scheduler(optimizer), "interval": "step"}]

    return Module()


def trainer(package="lightning.pytorch", **options):
    return importlib.import_module(package).Trainer(**{"max_epochs": 1, **QUIET, **options})


def main(folder):
    gc.freeze()  # As in conftest.py.
    found = {}
    for name in DDP_METHODS:
        made = module(BY_NAME[name], risk=entropic)
        callbacks = [TrackingErrorCallback(each, 2) for each in (None, DataLoader(dataset(), 20))]
        ddp = trainer(
            strategy="ddp", devices=2, use_distributed_sampler=False, callbacks=callbacks[1:]
        )
        share = slice(6 * ddp.global_rank, 6 * ddp.global_rank + 6)
        ddp.fit(made, loader(4, share=share))
        found[name] = made.run.outcome(), callbacks[1].history
    # With Lightning's own sampler and accumulation, which uses no_sync.
    made = module(BY_NAME["ASCPG"], risk=entropic)
    ddp = trainer(strategy="ddp", devices=2, callbacks=callbacks[:1], accumulate_grad_batches=2)
    ddp.fit(made, DataLoader(dataset(), 3, shuffle=True))
    found["accumulated"] = made.run.outcome(), callbacks[0].history
    torch.save(found, f"{folder}/{ddp.global_rank}.pt")
    ddp.strategy.barrier()


if __name__ == "__main__":
    main(sys.argv[1])
