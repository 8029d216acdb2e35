"""RiskTrainer against a plain loop written by hand."""

import copy
import importlib
import sys
from contextlib import nullcontext

import pytest
import torch
from tiny_models import (
    LR,
    InOrder,
    RowWeights,
    assert_same,
    cut,
    language_model,
    losses_of,
    make,
    row_weights,
    sequence_losses,
    sequences,
)
from torch.utils.data import default_collate

import torch_composition as tc
from torch_composition.transformers import RiskTrainer

pytestmark = pytest.mark.filterwarnings("error:::torch_composition")


@pytest.mark.parametrize("risk", [tc.CVaR(None, 0.3), tc.MeanStd(), tc.EVaR(None, 0.3)], ids=str)
@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_training_equals_a_loop_by_hand(risk, beta, tmp_path):
    data, model, twin = sequences(), language_model(), language_model()
    optimizer = tc.Tracked(torch.optim.SGD(twin.parameters(), LR), risk, beta)
    for group in cut(data, 12) * 2:
        optimizer.zero_grad()
        for rows in cut(group, 4):
            (risk(losses_of(twin, rows)) / len(cut(group, 4))).backward()  # They have weights.
        optimizer.step()

    risk = copy.deepcopy(risk)
    own = None if beta == "auto" else tc.SCGD(model.parameters(), risk, LR, beta=beta)
    trainer = make(tmp_path, model, risk, data, optimizers=(own, None))
    trainer.train()
    assert_same(model, twin)
    torch.testing.assert_close(trainer.optimizer.optimizer.estimate, optimizer.estimate)


@pytest.mark.parametrize("takes_kwargs", [True, False])
def test_for_the_mean_a_group_steps_as_its_joined_batch_does(takes_kwargs, tmp_path):
    data, model, twin = sequences(), language_model(), language_model()
    optimizer, values = torch.optim.SGD(twin.parameters(), LR), []
    for group in cut(data, 12) * 2:
        optimizer.zero_grad()
        values.append(losses_of(twin, group).values.mean())
        values[-1].backward()
        optimizer.step()

    model.accepts_loss_kwargs = takes_kwargs
    trainer = make(
        tmp_path,
        model,
        tc.CVaR(tail_fraction=1),
        data,
        settings={"num_train_epochs": 1},
        sample_losses=lambda outputs, labels: sequence_losses(outputs, labels).values,
    )
    trainer.train()
    trainer.train()  # A second call must not wrap the optimizer again.
    assert_same(model, twin)


TOKENS = torch.arange(10.0).double() % 3 + 1
# The objective, which is a mean of the losses; its arguments; and the weights that it gives them.
MEANS = {
    "no weights": (tc.MeanVariance(None, 0), lambda h, w: h, TOKENS**0),
    "a Sample": (tc.MeanVariance(None, 0), lambda h, w: tc.Sample(h, weights=w), TOKENS),
    "a mask": (
        tc.Formula(lambda E, h, mask: E.mean(h, mask, dim=(0, 1))),
        lambda h, w: (h[:, None].expand(-1, 3), torch.arange(3) < w[:, None]),
        TOKENS,
    ),
    "one group": (
        tc.WorstGroup(num_groups=1),
        lambda h, w: tc.Sample(h, keys=0 * w.long(), weights=w),
        TOKENS,
    ),
    "an outer mean": (
        tc.Formula(lambda E, h, w: E.batch_mean(h, w > 0)),
        lambda h, w: (h, w),
        TOKENS**0,
    ),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_row_counts_by_its_weight_in_a_micro_batch_of_any_size(name, tmp_path):
    """Of 8 rows and 2. A second discount for the size would make a fourfold difference."""
    (risk, given, weights), model = copy.deepcopy(MEANS[name]), RowWeights(torch.ones(10).double())
    optimizer, gradients = tc.SCGD(model.parameters(), risk, 0.0, beta=0.01), []
    optimizer.register_step_pre_hook(lambda *_: gradients.append(model.sums.grad.clone()))
    make(
        tmp_path,
        model,
        risk,
        [{"row": i, "labels": i} for i in range(10)],
        settings={"per_device_train_batch_size": 8, "num_train_epochs": 20},
        sample_losses=lambda outputs, labels: given(outputs, TOKENS[labels]),
        optimizers=(optimizer, None),
    ).train()
    # The first micro-batch can't know the second one's weight, which is a fortieth of the memory's.
    torch.testing.assert_close(gradients[-1], weights / weights.sum(), rtol=0.05, atol=0)


def test_a_step_that_the_scaler_skips_leaves_no_trace(tmp_path):
    x = torch.randn(48, 3)
    targets = x.sum(1)
    targets[21] = 300.0  # A finite loss, whose scaled gradient overflows float16.

    def train(kept):
        torch.manual_seed(0)
        model = torch.nn.Linear(3, 1)
        model.forward = torch.autocast("cpu", torch.float16)(model.forward)
        trainer = make(
            tmp_path,
            model,
            tc.MeanStd(),
            [{"input": x[i], "labels": targets[i]} for i in kept],
            settings={"label_names": ["labels"], "num_train_epochs": 1},
            sample_losses=lambda outputs, labels: (outputs[:, 0].float() - labels).square(),
        )
        # Where fp16=True puts one on a GPU.
        trainer.accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)
        trainer.train()
        return model, trainer.optimizer.optimizer.estimate, trainer.accelerator.scaler.get_scale()

    model, estimate, scale = train(range(48))
    twin, expected, twin_scale = train([*range(12), *range(24, 48)])
    assert (scale, twin_scale) == (512, 1024)
    assert_same(model, twin, 0)
    torch.testing.assert_close(estimate, expected, rtol=0, atol=0)


@pytest.mark.parametrize("step", [21, 22], ids=["between epochs", "within an epoch"])
def test_a_run_resumes_bit_for_bit(step, tmp_path):
    def train(checkpoint):
        settings = {"optim": "adamw_torch", "lr_scheduler_type": "linear", "max_grad_norm": 1.0}
        settings |= {"save_strategy": "steps", "save_steps": step, "num_train_epochs": 8}
        model, risk = language_model(dropout=0.1), tc.CVaR(tail_fraction=0.3)
        trainer = make(tmp_path, model, risk, sequences(), RiskTrainer, settings)
        trainer.train(checkpoint)
        return model, trainer.optimizer.optimizer.estimate

    # By then the automatic memory is longer than one step.
    whole, resumed = train(None), train(str(tmp_path / f"checkpoint-{step}"))
    assert_same(whole[0], resumed[0], 0)
    assert torch.equal(whole[1], resumed[1])


@pytest.mark.parametrize(("size", "objects"), [(1, False), (4, False), (30, False), (29, True)])
def test_eval_loss_is_the_risk_of_the_whole_set(size, objects, tmp_path):
    data, model = sequences(), language_model()
    sample = losses_of(model, data)
    worst = sample.values[sample.weights].topk(5).values.mean().item()  # Of 25 rows with targets.
    settings = {"per_device_eval_batch_size": size, "eval_use_gather_object": objects}
    trainer = make(tmp_path, model, tc.CVaR(tail_fraction=0.2), data, settings=settings)
    assert trainer.evaluate(data)["eval_loss"] == pytest.approx(worst, rel=1e-10)
    found = trainer.predict(data)
    assert found.metrics["test_loss"] == pytest.approx(worst, rel=1e-10)
    assert found.predictions.shape == (30, 6, 11)


def test_a_bare_tensor_is_predicted_whole(tmp_path):
    model, x = torch.nn.Linear(3, 2), torch.randn(5, 3)
    data = [{"input": row, "labels": 0} for row in x]
    options = {"sample_losses": lambda outputs, labels: outputs[:, 0]}
    trainer = make(
        tmp_path, model, tc.CVaR(), data, settings={"label_names": ["labels"]}, **options
    )
    torch.testing.assert_close(torch.tensor(trainer.predict(data).predictions), model(x))


def test_evaluating_does_not_change_training(tmp_path):
    models, data = [language_model(), language_model()], sequences()
    for model, strategy in zip(models, ["no", "steps"], strict=True):
        settings = {"eval_strategy": strategy, "eval_steps": 1}
        make(tmp_path, model, tc.CVaR(), data, settings=settings, eval_dataset=data[:4]).train()
    assert_same(*models, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": tc.CVaR(sequence_losses)}, "no loss_fn"),
        ({"sample_losses": None}, "sample_losses must be callable"),
        ({"sample_losses": lambda outputs, labels: outputs.logits.mean()}, "already been averaged"),
        ({"sample_losses": lambda outputs, labels: outputs.logits.flatten()}, "for 4 rows"),
        ({"compute_loss_func": print}, "no effect"),
        ({"settings": {"label_smoothing_factor": 0.1}}, "no effect"),
        ({"risk": torch.mean}, "must be a Formula"),
        ({"risk": tc.WorstGroup(num_groups=2)}, "keys=group"),
        ({"sample_losses": lambda outputs, labels, domain: domain}, "no 'domain'"),
        ({"settings": {"optim": "adalomo"}}, "optim='adalomo'"),
        ({"settings": {"optim": "galore_adamw_layerwise"}}, "optim='galore_adamw_layerwise'"),
        ({"settings": {"label_names": []}}, "names no labels"),
        ({"settings": {"label_names": ["scores"]}}, "no 'scores'"),
    ],
)
def test_bad_input_is_refused(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        make(tmp_path, language_model(), data=sequences(), **{"risk": tc.CVaR(), **options}).train()


@pytest.fixture(scope="module")
def plain_run(tmp_path_factory):
    model = language_model()
    make(tmp_path_factory.mktemp("plain"), model, tc.MeanStd(), sequences()).train()
    return model


@pytest.mark.parametrize(
    "settings",
    [
        {"activation_checkpointing": True},
        {"average_tokens_across_devices": False},
        {"accelerator_config": {"split_batches": True, "even_batches": False}},
        {"accelerator_config": {"dispatch_batches": True}},
        {
            "gradient_accumulation_steps": 1,
            "accelerator_config": {"gradient_accumulation_kwargs": {"num_steps": 3}},
        },
    ],
    ids=str,
)
def test_a_setting_that_should_change_nothing_does_not(settings, plain_run, tmp_path):
    model = language_model()
    make(tmp_path, model, tc.MeanStd(), sequences(), settings=settings).train()
    assert_same(model, plain_run)


def test_each_model_from_model_init_starts_afresh(plain_run, tmp_path):
    trainer = make(tmp_path, None, tc.MeanStd(), sequences(), model_init=lambda: language_model())
    trainer.train()
    trainer.train()
    assert_same(trainer.model, plain_run)


def test_a_step_that_runs_out_of_memory_leaves_no_trace(plain_run, tmp_path):
    sizes = []

    def losses(outputs, labels):
        sizes.append(len(labels))
        if sizes == [5, 5]:
            raise RuntimeError("CUDA out of memory.")
        return sequence_losses(outputs, labels)

    model, settings = language_model(), {"auto_find_batch_size": True}
    settings["per_device_train_batch_size"] = 5
    make(
        tmp_path, model, tc.MeanStd(), sequences(), settings=settings, sample_losses=losses
    ).train()
    assert_same(model, plain_run)


def test_a_subclass_that_asks_for_the_outputs_gets_the_same_loss(plain_run, tmp_path):
    class Logging(InOrder):
        def compute_loss(self, model, inputs, num_items_in_batch):
            return super().compute_loss(model, inputs, True, num_items_in_batch)[0]

    model = language_model()
    make(tmp_path, model, tc.MeanStd(), sequences(), Logging).train()
    assert_same(model, plain_run)


def test_the_model_is_not_told_to_skip_its_logits(tmp_path):
    data = [{"input": x, "labels": 0} for x in torch.randn(4, 3)]
    model, settings = torch.nn.Linear(3, 1), {"label_names": ["labels"], "use_liger_kernel": True}
    options = {"settings": settings, "sample_losses": lambda outputs, labels: outputs}
    found = make(tmp_path, model, tc.CVaR(None, 0.25), data, **options).evaluate(data)
    assert found["eval_loss"] == pytest.approx(model(default_collate(data)["input"]).max().item())


@pytest.mark.parametrize(
    ("strategy", "micro_batches", "warns"),
    [
        ("random", 4, False),
        ("batch_rebalance", 1, False),
        ("batch_rebalance", 4, True),
        ("group_by_length", 1, True),
        ("sequential", 1, True),
    ],
)
def test_an_order_of_the_rows_trains_the_tail_or_warns(strategy, micro_batches, warns, tmp_path):
    lengths = torch.arange(1, 257)  # The longer a row, the greater its loss.
    settings = {"train_sampling_strategy": strategy, "gradient_accumulation_steps": micro_batches}
    settings |= {"per_device_train_batch_size": 32, "num_train_epochs": 4}
    with pytest.warns(match=f"'{strategy}'") if warns else nullcontext() as said:
        found = row_weights(tmp_path, tc.CVaR(None, 0.25), lengths, lengths.tolist(), settings)
    if warns:
        assert sum(strategy in str(each.message) for each in said) == 1
    else:
        assert found[-64:].sum() > 0.8 * found.sum()


def test_the_extra_is_optional(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("torch_composition")]:
        monkeypatch.delitem(sys.modules, name)
    for name in ("accelerate", "transformers"):
        monkeypatch.setitem(sys.modules, name, None)
    importlib.import_module("torch_composition")
    with pytest.raises(ImportError, match="'transformers' extra"):
        importlib.import_module("torch_composition.transformers")
