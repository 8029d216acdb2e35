import random

import numpy as np
import pytest
import torch
import trainers
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from processes import run_together
from registry import (
    BY_NAME,
    CASES,
    Run,
    assert_same,
    batch_index,
    entropic,
    make_data,
    methods,
    mlp,
)
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from trainers import dataset, loader, module, trainer

import torch_composition as tc
from torch_composition.lightning import TrackingErrorCallback

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
packages = pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])


def validation():
    return DataLoader(TensorDataset(*make_data()), 48)


def errors_by_hand(method, steps):
    run, errors = Run(method), []
    for step in range(steps):
        losses = run.losses(*run.data).detach()
        exact = torch.stack([losses.mean(), losses.square().mean()])
        error = (run.train(step, step + 1).optimizer.estimate - exact).norm()
        errors.append((step, error.item(), (error / exact.norm()).item()))
    return run, errors


@methods()
@packages
def test_the_trainer_and_the_callback_match_the_plain_loop(method, package):
    made, callback = module(method, package), TrackingErrorCallback(DataLoader(dataset(), 7), 2)
    fitted = trainer(package, callbacks=[callback], val_check_interval=2)
    fitted.fit(made, loader(6), validation())
    run, errors = errors_by_hand(method, 6)
    assert_same(made.run.everything(), run.everything())
    logged = [v for e in callback.history for k, v in e.items() if k not in ("beta", "memory")]
    assert all(("beta" in entry) == ("beta" in method.traits) for entry in callback.history)
    assert logged == pytest.approx([value for entry in errors[1::2] for value in entry], rel=1e-9)
    assert fitted.callback_metrics["tracking_error"].item() == pytest.approx(errors[-1][1])


@methods()
def test_resuming_from_ckpt_path_is_bit_identical(method, tmp_path):
    def fit(epochs, **options):
        powers = (0.5, 0.25 * ("beta" in method.traits))
        made = module(method, scheduler=lambda optimizer: tc.schedules.PowerLaw(optimizer, *powers))
        fitted = trainer(max_epochs=epochs)
        fitted.fit(made, loader(4), **options)
        return fitted, made.run.everything()

    fit(1)[0].save_checkpoint(tmp_path / "half.ckpt")
    assert_same(fit(2, ckpt_path=tmp_path / "half.ckpt", weights_only=True)[1], fit(2)[1])


@pytest.mark.filterwarnings("error:.*biased")
def test_validate_needs_no_optimizer():
    made = module(BY_NAME["CSAGA"])
    (metrics,) = trainer().validate(made, validation(), verbose=False)
    assert metrics["risk"] == pytest.approx(made.risk.evaluate([made.run.data]).item())


@methods()
def test_sixteen_bit_training_skips_steps_cleanly(method):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**22)  # So high that it must back off.
    made, callback = module(method, dtype=torch.float32), TrackingErrorCallback(every_n_steps=1)
    plugin = MixedPrecision("16-mixed", "cpu", scaler)
    trainer(plugins=[plugin], callbacks=[callback], gradient_clip_val=5.0).fit(
        made, loader(16, dtype=torch.float32)
    )
    skipped = 22 - int(np.log2(scaler.get_scale()))
    assert made.run.optimizer._steps == len(callback.history) == 16 - skipped > 0
    assert skipped or "perturbed" in method.traits  # Its backward pass has no 16-bit step.
    assert made.run.optimizer.estimate.isfinite().all()


@methods()
def test_accumulation_matches_the_plain_loop(method):
    made, run = module(method), Run(method)
    trainer(accumulate_grad_batches=2).fit(made, loader(6))
    for step in range(6):
        (run.forward(batch_index(step)) / 2).backward()
        if step % 2:
            run.optimizer.step()
            run.optimizer.zero_grad()
    assert_same(made.run.outcome(), run.outcome())


class Augmented(torch.utils.data.Dataset):
    def __len__(self):
        return 48

    def __getitem__(self, position):
        x, target = (column[position] for column in make_data())
        return x + 0.1 * (random.random() + np.random.rand() + torch.rand(())), target


@pytest.mark.parametrize("source", ["subset", "the training loader"])
@pytest.mark.parametrize("own_generator", [False, True])
def test_training_is_bit_identical_with_the_callback(source, own_generator):
    def fit(watched):
        random.seed(0)
        np.random.seed(0)
        made = module(BY_NAME["ASCPG"], model=lambda: mlp(nn.BatchNorm1d(4), nn.Dropout(0.3)))
        generator = torch.Generator().manual_seed(0) if own_generator else None
        data = DataLoader(Augmented(), 8, shuffle=True, generator=generator)
        callback = TrackingErrorCallback(None if source == "subset" else data, 1, max_samples=20)
        trainer(max_epochs=2, callbacks=[callback] * watched).fit(made, data)
        assert len(callback.history) == 12 * watched
        return made.run.everything()

    assert_same(fit(True), fit(False))


def test_the_subset_has_an_honest_standard_error():
    data = 3 * torch.randn(20_000, 1, dtype=torch.float64)
    made = module(BY_NAME["SCGD"])
    made.risk = tc.CompositionalObjective(lambda x: x + 0 * made.model[0].bias, torch.sum)
    callback = TrackingErrorCallback(every_n_steps=1, max_samples=1600)
    trainer(callbacks=[callback], max_steps=1).fit(made, DataLoader(TensorDataset(data), 100))
    # Each of the 4 components has the deviation 3 / 40. Sixteen parts give that to about 18%.
    expected = 2 * 3 / 40 * (1 - 1600 / 20_000) ** 0.5
    assert callback.history[0]["tracking_error_standard_error"] == pytest.approx(expected, rel=0.5)
    assert sum(len(x) for (x,) in callback._subset.batches) == 1600


def test_a_stream_is_measured_on_its_first_batches():
    made, callback = module(BY_NAME["SCGD"]), TrackingErrorCallback(every_n_steps=4, max_samples=24)
    trainer(callbacks=[callback]).fit(made, iter(loader(4)))
    run = Run(BY_NAME["SCGD"]).train(3)
    exact = run.risk.inner_mean(loader(2))
    error = (run.train(3, 4).optimizer.estimate - exact).norm().item()
    assert callback.history[0]["tracking_error"] == pytest.approx(error)


@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("SCGD/")])
def test_every_form_of_y_has_an_error(case, tmp_path):
    method, risk = CASES[case]
    made, callback = module(method, risk=risk), TrackingErrorCallback(every_n_steps=3)
    trainer(callbacks=[callback], logger=CSVLogger(tmp_path, version=0)).fit(made, loader(1, 4, 1))
    run = Run(method, risk).train(1, 3)
    exact = run.risk.inner_mean(loader(1, 4))
    used = run.train(3, 4).optimizer.estimate
    pairs = zip(used, exact, strict=True) if isinstance(used, tuple) else [(used, exact)]
    norms = [(y - mean).nan_to_num().norm().item() for y, mean in pairs]
    (entry,) = callback.history
    assert entry["tracking_error"] == pytest.approx(np.linalg.norm(norms))
    assert [value for name, value in entry.items() if "level" in name] == pytest.approx(
        norms * (len(norms) > 1)
    )
    assert "tracking_error" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()


@pytest.mark.parametrize("options", [{"beta": "auto"}, {"beta": "auto", "memory": 6}, {}], ids=str)
def test_the_memory_is_logged_unless_beta_is_a_number(options):
    """For f(y) = y, a step's value shows the weight of its batch, which is 1 / memory."""
    made, callback = module(BY_NAME["SCGD"]), TrackingErrorCallback(None, 1)
    made.risk = tc.CompositionalObjective(lambda *batch: made.run.losses(*batch), torch.clone)
    made.configure_optimizers = lambda: BY_NAME["SCGD"](
        made.parameters(), made.risk, lr=0.0, **options
    )
    worth = []

    def training_step(batch, *_):
        past, value = made.optimizers().estimate, made.risk(*batch)
        own = made.run.losses(*batch[:2]).mean()
        worth.append(1.0 if past is None else ((own - past) / (value - past)).item())
        return value

    made.training_step = training_step
    trainer(callbacks=[callback]).fit(made, loader(30))
    logged = [entry["memory"] for entry in callback.history if "memory" in entry]
    assert logged == pytest.approx(worth if options else [])
    assert worth[-1] > 2


def test_each_objective_logs_the_one_memory_that_its_reductions_share():
    made, callback = module(BY_NAME["SCGD"]), TrackingErrorCallback(validation(), 60)
    risks = [tc.MeanSemideviation(made.run.losses), tc.CVaR(made.run.losses)]
    made.configure_optimizers = lambda: tc.SCGD(made.parameters(), risks, 0.01, memory=4)
    made.training_step = lambda batch, *_: sum(risk(*batch) for risk in risks)
    trainer(callbacks=[callback]).fit(made, loader(60))
    logged = {k: v for k, v in callback.history[0].items() if k.startswith("memory")}
    assert logged == pytest.approx({"memory/0": 4, "memory/1": 4})


def test_a_criterion_needs_to_arguments():
    def fit(**options):
        made = module(BY_NAME["SCGD"], risk=lambda _: tc.MeanVariance(risk_aversion=0.1))
        made.training_step = lambda batch, *_: made.risk(made.run.losses(*batch[:2]))
        callback = TrackingErrorCallback(validation(), 2, **options)
        trainer(callbacks=[callback]).fit(made, loader(2))
        return callback.history[0]["tracking_error"]

    with pytest.raises(ValueError, match="to_arguments"):
        fit()
    error = fit(to_arguments=lambda made, batch: made.run.losses(*batch))
    assert error == pytest.approx(errors_by_hand(BY_NAME["SCGD"], 2)[1][-1][1])


def test_manual_optimization_reads_through_lightnings_wrapper():
    made, callback = module(BY_NAME["SSD"]), TrackingErrorCallback(validation(), 3)

    def training_step(batch, *_):
        optimizer = made.optimizers()
        optimizer.zero_grad()
        made.manual_backward(made.risk(*batch))
        optimizer.step()

    made.automatic_optimization, made.training_step = False, training_step
    made.on_train_end = lambda: made.optimizers().load_average()
    trainer(callbacks=[callback]).fit(made, loader(3))
    run, errors = errors_by_hand(BY_NAME["SSD"], 3)
    run.optimizer.load_average()
    assert_same(made.run.outcome(), run.outcome())
    assert callback.history[0]["tracking_error"] == pytest.approx(errors[-1][1])


def test_the_callback_needs_an_optimizer_that_tracks():
    made = module(lambda params, *_: torch.optim.SGD(params))
    with pytest.raises(ValueError, match="configure_optimizers"):
        trainer(callbacks=[TrackingErrorCallback()]).fit(made, loader(1))


def test_strategy_ddp_equals_one_process(tmp_path):
    run_together([trainers.__file__, tmp_path], cwd=tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_same(first, second)
    assert len(first["accumulated"][1]) == 2
    for name in trainers.DDP_METHODS:
        made, callback = (
            module(BY_NAME[name], risk=entropic),
            TrackingErrorCallback(validation(), 2),
        )
        trainer(callbacks=[callback]).fit(made, loader(4))
        assert_same(first[name][0], made.run.outcome(), 1e-10)
        assert first[name][1][-1] == pytest.approx(callback.history[-1])
