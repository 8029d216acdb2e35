"""The deep-learning examples, on the digits and on small idx files."""

import csv
import gzip
import math
import pydoc
import runpy
import struct
import sys
from pathlib import Path
from urllib.error import URLError

import custom_objective
import fashion_mnist
import pytest
import regression
import torch
import yaml
from fashion.data import ImbalancedImages
from fashion.files import DataError, read_fashion_mnist
from fashion.methods import MeanLoss
from fashion.model import SCORE_TEMPERATURE, SmallCNN, scores
from fashion.plot import plot_tracking_error
from torch.nn.functional import cross_entropy

import torch_composition as tc

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs" / "fashion"
METHOD_CONFIGS = ("mean", "reweighted", "minibatch", "group_dro", "tracked")
DOWNLOADER = "torchvision.datasets.mnist.download_and_extract_archive"
IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"

pytestmark = pytest.mark.filterwarnings(
    "ignore:::lightning", "error:.*has no optimizer attached", "error:A batch gave a NaN"
)


@pytest.fixture(autouse=True)
def _sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(DOWNLOADER, lambda *_, **__: pytest.fail("unexpected download"))
    monkeypatch.setattr(sys, "argv", ["example"])
    # LightningCLI seeds through the environment, which later tests would inherit.
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(name, "0")


@pytest.fixture(scope="module")
def digits():
    return ImbalancedImages(dataset="digits")


def idx(values):
    header = struct.pack(f">HBB{values.ndim}I", 0, 8, values.ndim, *values.shape)
    return header + values.byte().numpy().tobytes()


def fake_files(per_class=6):
    files = {}
    for prefix, size in (("train", 10 * per_class), ("t10k", 20)):
        files[f"{prefix}-images-idx3-ubyte"] = torch.randint(256, (size, 28, 28)).byte()
        files[f"{prefix}-labels-idx1-ubyte"] = torch.arange(size) % 10
    return files


def write(folder, files, zipped=False):
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in files.items():
        content = gzip.compress(idx(values)) if zipped else idx(values)
        (folder / (f"{name}.gz" if zipped else name)).write_bytes(content)
    return folder


def assert_holds(splits, files):
    found = [tensor for split in splits for tensor in split]
    torch.testing.assert_close(found, list(files.values()), rtol=0, atol=0)


def one_line(raised):
    message = str(raised.value)
    assert "\n" not in message
    return message


def fit(*configs, flags=("--data.dataset=digits",), epochs=1):
    paths = [f"--config={CONFIGS / name}.yaml" for name in configs]
    quiet = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
    trainer = [f"--trainer.max_epochs={epochs}", "--trainer.accelerator=cpu", *quiet]
    return fashion_mnist.main(["fit", *paths, *trainer, *flags])


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("inside", ["", "FashionMNIST/raw"])
def test_a_folder_is_read_and_left_as_it_was(tmp_path, zipped, inside):
    files = fake_files()
    write(tmp_path / inside, files, zipped)
    before = sorted(tmp_path.rglob("*"))
    assert_holds(read_fashion_mnist(tmp_path), files)
    assert sorted(tmp_path.rglob("*")) == before


def test_without_a_folder_the_files_are_downloaded_once(monkeypatch):
    files, fetched = fake_files(), []

    def download(url, download_root, filename, md5):
        name = filename.removesuffix(".gz")
        fetched.append(name)
        write(Path(download_root), {name: files[name]})

    monkeypatch.setattr(DOWNLOADER, download)
    for _ in range(2):
        assert_holds(read_fashion_mnist(), files)
    assert sorted(fetched) == sorted(files)


@pytest.mark.parametrize("failure", [URLError("no route"), ConnectionResetError("no route")])
def test_a_failed_download_says_what_to_do(monkeypatch, failure):
    def download(*_, **__):
        raise failure

    monkeypatch.setattr(DOWNLOADER, download)
    with pytest.raises(DataError) as raised:
        read_fashion_mnist()
    assert "no route" in one_line(raised)
    assert "name a folder" in one_line(raised)


@pytest.mark.parametrize("name", list(fake_files()))
def test_a_missing_file_is_named(tmp_path, name):
    (write(tmp_path, fake_files()) / name).unlink()
    with pytest.raises(DataError) as raised:
        read_fashion_mnist(tmp_path)
    assert f"neither {name} nor" in one_line(raised)


DAMAGE = {
    "empty": (IMAGES, lambda _: b""),
    "cut short": (IMAGES, lambda good: good[:-100]),
    "header only": (IMAGES, lambda good: good[:16]),
    "a web page": (IMAGES, lambda _: b"<html>Not found</html>"),
    "labels for images": (IMAGES, lambda _: idx(torch.arange(60) % 10)),
    "other image size": (IMAGES, lambda _: idx(torch.zeros(60, 8, 8))),
    "too few labels": (LABELS, lambda _: idx(torch.arange(50) % 10)),
    "unknown class": (LABELS, lambda _: idx(torch.arange(60) % 11)),
    "absent class": (LABELS, lambda _: idx(torch.arange(60) % 9)),
    "gzip empty": (f"{IMAGES}.gz", lambda _: b""),
    "gzip cut short": (f"{IMAGES}.gz", lambda good: good[:-100]),
    "gzip overwritten": (f"{IMAGES}.gz", lambda good: good[:10] + b"\xff" * 50 + good[60:]),
    "not gzip": (f"{IMAGES}.gz", gzip.decompress),
}


@pytest.mark.parametrize(("name", "damage"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_is_named(tmp_path, name, damage):
    path = write(tmp_path, fake_files(), zipped=name.endswith(".gz")) / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(DataError) as raised:
        read_fashion_mnist(tmp_path)
    assert one_line(raised).startswith(f"{path} is damaged")


def test_only_the_training_split_is_imbalanced_and_nothing_leaks(tmp_path):
    splits = ImbalancedImages(str(write(tmp_path, fake_files(per_class=48)))).splits
    assert splits.train.labels.bincount().tolist() == [2, 40] * 5
    assert splits.validation.labels.bincount().tolist() == [8] * 10
    assert splits.test.labels.bincount().tolist() == [2] * 10
    images = torch.cat([split.images for split in splits])
    assert len(images.unique(dim=0)) == len(images)


def test_scores_weigh_each_class_equally():
    labels = torch.tensor([0, 0, 0, 0, 1, 1])
    logits = torch.eye(2)[[0, 0, 0, 0, 0, 1]]
    right, wrong = math.log1p(math.exp(-1)), math.log1p(math.exp(1))
    tilted = [math.exp(loss / SCORE_TEMPERATURE) for loss in (right, (right + wrong) / 2)]
    assert scores(logits, labels) == pytest.approx(
        {
            "worst_class_accuracy": 0.5,
            "mean_accuracy": 0.75,
            "worst_class_loss": SCORE_TEMPERATURE * math.log(sum(tilted) / 2),
        }
    )


def test_reweighting_runs_from_the_plain_mean_to_the_mean_over_classes(digits):
    network, (images, labels) = SmallCNN(), digits.splits.train
    losses = cross_entropy(network(images), labels, reduction="none")
    by_class = torch.stack([losses[labels == label].mean() for label in range(10)])
    for reweighting, expected in ((0.0, losses.mean()), (1.0, by_class.mean())):
        loss = MeanLoss(network.sample_losses, reweighting)
        loss.weigh_classes(labels)
        torch.testing.assert_close(loss(images, labels, labels), expected)


@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIGS.glob("*.yaml")))
def test_every_config_trains_what_it_names(name):
    configs = [name] if name in METHOD_CONFIGS else ["tracked", name]
    cli = fit(*configs, epochs=3)
    built = {"objective": cli.model.objective, "optimizer": cli.model.optimizers().optimizer}
    for key, entry in yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())["model"].items():
        assert isinstance(built[key], pydoc.locate(entry["class_path"]))

    torch.manual_seed(0)
    untrained = SmallCNN()
    images, labels = cli.datamodule.splits.train
    trained_value = cli.model.objective.eval()(images, labels, labels)
    cli.model.network.load_state_dict(untrained.state_dict())
    assert trained_value < cli.model.objective(images, labels, labels)

    log = Path(cli.trainer.log_dir)
    assert (log / "tracking_error.png").exists() == ("tracked" in configs)
    with (log / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    errors = [float(row["tracking_error"]) for row in rows if row.get("tracking_error")]
    assert len(errors) == ("tracked" in configs) * cli.trainer.global_step // 50
    assert all(0 < error < math.inf for error in errors)
    assert (
        0 <= float(rows[-1]["test_worst_class_accuracy"]) <= float(rows[-1]["test_mean_accuracy"])
    )


RELEASED_CONFIGS = {
    "reweighted": """
model:
  objective:
    class_path: fashion_methods.MeanLoss
    init_args:
      reweighting: 1.22
  optimizer:
    class_path: fashion_methods.PlainAdamW
    init_args:
      lr: 0.00222
      weight_decay: 0.0066
trainer:
  callbacks: []
""",
    "tracked": """
model:
  objective:
    class_path: torch_composition.WorstGroup
    init_args:
      num_groups: 10
      temperature: 0.0889
  optimizer:
    class_path: fashion_methods.TrackedAdamW
    init_args:
      lr: 0.00146
      weight_decay: 0.194
      beta: 0.195
trainer:
  callbacks:
    - class_path: torch_composition.lightning.TrackingErrorCallback
      init_args:
        every_n_steps: 50
""",
}


RELEASED_SETTINGS = {
    "reweighted": "objective.reweighting=1.22 optimizer.lr=0.00222 optimizer.weight_decay=0.0066",
    "tracked": "objective.temperature=0.0889 optimizer.lr=0.00146 optimizer.weight_decay=0.194 "
    "optimizer.beta=0.195",
}


@pytest.mark.parametrize("name", RELEASED_CONFIGS)
def test_a_copy_of_a_released_config_trains_the_same_network(name):
    Path("copy.yaml").write_text(RELEASED_CONFIGS[name])
    released = fit(flags=["--config=copy.yaml", "--data.dataset=digits"]).model.network
    flags = [f"--model.{setting}" for setting in RELEASED_SETTINGS[name].split()]
    current = fit(name, flags=[*flags, "--data.dataset=digits"]).model.network
    torch.testing.assert_close(released.state_dict(), current.state_dict(), rtol=0, atol=0)


def optimizer_after(*configs, flags=""):
    short = ["--data.dataset=digits", "--trainer.max_steps=1", "--trainer.limit_test_batches=0"]
    return fit(*configs, flags=[*short, *flags.split()]).trainer.optimizers[0]


RMSPROP = """
model:
  objective:
    class_path: torch_composition.CVaR
    init_args: {tail_fraction: 0.5}
  optimizer:
    class_path: torch_composition.Tracked
    init_args:
      optimizer:
        class_path: torch.optim.RMSprop
        init_args: {lr: 2e-3, alpha: 0.9}
"""


def test_a_config_names_tracked_around_any_optimizer_and_is_saved_that_way():
    Path("rmsprop.yaml").write_text(RMSPROP)
    built = optimizer_after(flags="--config rmsprop.yaml --model.optimizer.lr 0.003")
    rmsprop = torch.optim.RMSprop(SmallCNN().parameters(), lr=0.003, alpha=0.9)
    by_hand = tc.Tracked(rmsprop, tc.CVaR(tail_fraction=0.5))
    assert type(built.optimizer) is torch.optim.RMSprop
    by_hand.defaults["beta"] = 1.0  # The automatic rate, once the first steps have been taken.
    assert built.defaults == by_hand.defaults

    (path,) = Path().glob("lightning_logs/*/config.yaml")
    saved = yaml.safe_load(path.read_text())["model"]["optimizer"]
    assert saved["class_path"] == "torch_composition.Tracked"
    assert saved["init_args"]["optimizer"]["init_args"]["lr"] == 0.003
    assert optimizer_after(flags=f"--config {path}").defaults == by_hand.defaults


@pytest.mark.parametrize(
    ("flags", "stepper", "changed"),
    [
        ("@.beta 0.01 @.lr 0.02", torch.optim.AdamW, {"beta": 0.01, "lr": 0.02}),
        ("@.init_args.weight_decay=0", torch.optim.AdamW, {"weight_decay": 0}),
        ("--config overlay.yaml", torch.optim.AdamW, {"lr": 0.03}),
        ("@.lr 0.02 @.optimizer.lr 0.04", torch.optim.AdamW, {"lr": 0.04}),
        ("@.optimizer.lr 0.04 @.lr 0.02", torch.optim.AdamW, {"lr": 0.02}),
        ("@.optimizer SGD @.optimizer.momentum=0.5", torch.optim.SGD, {"momentum": 0.5}),
        ("@.optimizer torch.optim.Rprop", torch.optim.Rprop, {"weight_decay": None}),
        ("@ optimizer.yaml", torch.optim.RMSprop, {"lr": 0.002, "alpha": 0.9}),
        ("@ torch_composition.SCGD", tc.SCGD, {}),
        ("@ fashion_methods.TrackedAdamW", torch.optim.AdamW, {}),
    ],
)
def test_a_flag_or_a_further_config_changes_only_what_it_names(flags, stepper, changed):
    Path("overlay.yaml").write_text("model: {optimizer: {init_args: {lr: 0.03}}}")
    Path("optimizer.yaml").write_text(yaml.dump(yaml.safe_load(RMSPROP)["model"]["optimizer"]))
    built = optimizer_after("tracked", flags=flags.replace("@", "--model.optimizer"))
    assert type(getattr(built, "optimizer", built)) is stepper
    model = yaml.safe_load((CONFIGS / "tracked.yaml").read_text())["model"]
    settings = model["optimizer"]["init_args"]
    expected = {**settings.pop("optimizer")["init_args"], **settings, **changed}
    assert {name: built.defaults.get(name) for name in expected} == expected


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("model: {optimizer: {beta: 2}}", "beta must be"),
        ("model: {optimizer: {lr: -1}}", "learning rate: -1"),
        ("model: {optimizer: {lr: fast}}", "model.optimizer: lr: Expected float"),
        ("model: {optimizer: {optimizer: {speed: 1}}}", "'speed'"),
        ("model: {optimizer: {optimizer: torch.optim.Adum}}", "'Adum'"),
        ("model: {optimizer: {optimizer: torch.optim.LBFGS}}", "L-BFGS"),
        ("model: {optimizer: fashion_methods.PlainAdamW}", "no optimizer that tracks"),
        ("model: {objective: {temperature: -1}}", "temperature must be"),
        ("model: {objective: {num_groups: 9}}", "num_groups"),
        ("trainer: {precision: 12}", "trainer.precision"),
        ("trainer: {val_check_interval: 1000}", "val_check_interval"),
        ("ckpt_path: absent.ckpt", "absent.ckpt"),
        ("model: [", "line 2"),
    ],
)
def test_a_bad_value_in_a_config_ends_with_one_line(setting, expected):
    Path("bad.yaml").write_text(f"{setting}\n")
    with pytest.raises(SystemExit) as raised:
        optimizer_after("tracked", flags="--config bad.yaml")
    assert expected in one_line(raised)
    assert "Namespace" not in one_line(raised)


def test_an_error_in_mid_run_keeps_its_traceback(monkeypatch):
    def fail(_):
        raise ValueError("not a setting")

    monkeypatch.setattr("fashion.model.Classifier.on_train_epoch_end", fail)
    with pytest.raises(ValueError, match="not a setting"):
        fit("mean")


def test_a_checkpoint_trained_from_a_folder_gives_the_same_test_scores(tmp_path):
    folder = write(tmp_path / "files", fake_files(), zipped=True)
    trainer = fit("tracked", flags=[f"--data.folder={folder}"]).trainer
    config = Path(trainer.log_dir, "config.yaml")
    checkpoint = trainer.checkpoint_callback.best_model_path
    again = fashion_mnist.main(["test", f"--config={config}", f"--ckpt_path={checkpoint}"]).trainer
    assert "test_worst_class_loss" in again.callback_metrics
    assert again.callback_metrics == trainer.callback_metrics


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--data.folder=nowhere"], "nowhere is not a folder"),
        (["--data.folder=."], f"neither {IMAGES}"),
        (["--data.folder=.", "--data.dataset=digits"], "Leave out the folder"),
        (["--data.rare_fraction=0"], "rare_fraction must be"),
        (["--data.batch_size=0"], "batch_size must be"),
    ],
)
def test_bad_data_settings_end_with_one_line(flags, expected):
    with pytest.raises(SystemExit) as raised:
        fit("mean", flags=flags)
    assert expected in one_line(raised)


@pytest.mark.parametrize(
    ("script", "package"),
    [
        *(
            ("examples/fashion_mnist.py", package)
            for package in ("jsonargparse", "lightning", "matplotlib", "sklearn", "torchvision")
        ),
        ("benchmarks/imbalance.py", "torchvision"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, script, package):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in list(sys.modules):
        if name.startswith("fashion"):
            monkeypatch.delitem(sys.modules, name)
        elif name.partition(".")[0] == package:
            monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(SystemExit) as raised:
        runpy.run_path(str(ROOT / script))
    assert package in one_line(raised)
    assert "'examples' extra" in one_line(raised)


@pytest.mark.parametrize(("noise", "lines"), [(0.0, 1), (0.01, 2)])
def test_the_plot_shows_the_history(tmp_path, noise, lines):
    history = [
        {"step": step, "tracking_error": 1 / step, "tracking_error_standard_error": noise}
        for step in (2, 4)
    ]
    (axes,) = plot_tracking_error(history, tmp_path / "plot.png").axes
    assert len(axes.lines) == lines
    assert axes.lines[0].get_xydata().tolist() == [[2, 0.5], [4, 0.25]]


def test_mean_variance_regression_reaches_the_full_batch_optimum():
    objectives = regression.main()
    assert objectives["tracked risk"] == pytest.approx(objectives["optimum"], rel=0.01)
    assert objectives["least squares"] > 1.1 * objectives["optimum"]


def test_the_custom_objective_is_stationary_at_its_closed_form():
    data = tuple(column.double() for column in custom_objective.make_data())
    model = torch.nn.Linear(3, 1, bias=False).double()
    model.weight.data[0] = custom_objective.closed_form(data)
    objective = custom_objective.DecorrelatedRegression(model, custom_objective.PENALTY)
    objective.eval()(*data).backward()
    assert model.weight.grad.norm() < 1e-10


def test_only_tracking_reaches_the_closed_form():
    distances = custom_objective.main()
    assert distances["tracked"] < 0.05
    assert distances["minibatch"] > 0.15
