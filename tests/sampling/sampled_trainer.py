"""A LightningModule with a RiskSampler. As a program, it trains on two ranks over loopback."""

import sys
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader
from trainers import trainer

import torch_composition as tc

SIZE, BATCH, STOP = 203, 8, 45
RETURNS = 1.5 * torch.randn(SIZE, 3, generator=torch.Generator().manual_seed(1)).double()


class Module(pl.LightningModule):
    def __init__(self, folder, lr=0.01, scored=False):
        super().__init__()
        self.folder, self.lr, self.scored = folder, lr, scored
        self.x = torch.nn.Parameter(torch.tensor([0.9, 0.5, -0.2], dtype=torch.float64))
        self.risk = tc.EntropicRisk(self.losses)
        self.indices, self.gradients = [], []

    def losses(self, returns):
        return -returns @ self.x

    def train_dataloader(self):
        dataset = tc.IndexedDataset(RETURNS)
        self.sampler = tc.RiskSampler(self.risk, SIZE, BATCH * (1 + 7 * self.scored))
        if self.scored:
            own = range(self.global_rank, SIZE, self.trainer.world_size)
            self.sampler.score(DataLoader(dataset, 32, sampler=own))
        return DataLoader(dataset, batch_sampler=self.sampler)

    def training_step(self, batch):
        self.indices.append(batch[-1].position)
        return self.risk(*batch)

    def on_before_optimizer_step(self, optimizer):
        self.gradients.append(self.x.grad.clone())

    def on_train_batch_end(self, *_):
        if self.global_step == STOP and self.folder:
            self.trainer.save_checkpoint(self.folder / "middle.ckpt")

    def configure_optimizers(self):
        return tc.SCGD([self.x], self.risk, self.lr)


def runs(folder, **options):
    """Straight through, resumed from the middle of an epoch, and at fixed parameters."""
    modules = Module(folder), Module(None), Module(None, lr=0.0, scored=True)
    for module, path in zip(modules, (None, folder / "middle.ckpt", None), strict=True):
        fitter = trainer(max_epochs=-1, max_steps=70, use_distributed_sampler=False, **options)
        fitter.fit(module, ckpt_path=path)
    return fitter.global_rank, [
        (torch.stack(m.indices), torch.stack(m.gradients), m.sampler._stream.scores)
        for m in modules
    ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    rank, found = runs(Path(sys.argv[1]), strategy="ddp", devices=2)
    torch.save(found, Path(sys.argv[1]) / f"{rank}.pt")
