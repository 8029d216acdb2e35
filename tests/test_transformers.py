"""RiskTrainer against a plain loop written by hand."""

import copy
import importlib
import sys

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import SequentialSampler, default_collate
from transformers import GPT2Config, GPT2LMHeadModel, TrainingArguments

import torch_composition as tc
from torch_composition.transformers import RiskTrainer

LR = 0.1
pytestmark = pytest.mark.filterwarnings("error:::torch_composition")


def language_model(dropout=0.0):
    torch.manual_seed(0)
    rates = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], dropout)
    sizes = {"vocab_size": 11, "n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 6}
    return GPT2LMHeadModel(GPT2Config(**sizes, **rates, bos_token_id=0, eos_token_id=0)).double()


def sequences(count=30):
    """In batches of 4 and groups of 3, the last group has batches of 4 and 2."""
    generator = torch.Generator().manual_seed(1)
    tokens = torch.randint(11, (count, 6), generator=generator)
    present = torch.arange(6) < torch.randint(2, 7, (count, 1), generator=generator)
    present[1] = present[12:16] = False  # One row, and one whole micro-batch, are all padding.
    return [
        {"input_ids": row, "attention_mask": mask.long(), "labels": row.masked_fill(~mask, -100)}
        for row, mask in zip(tokens, present, strict=True)
    ]


def sequence_losses(outputs, labels):
    logits, targets = outputs.logits[:, :-1].transpose(1, 2), labels[:, 1:]
    counts = (targets != -100).sum(1)
    totals = F.cross_entropy(logits, targets, reduction="none").sum(1)
    return tc.Sample(totals / counts.clamp(min=1), weights=counts > 0)


def losses_of(model, rows):
    batch = default_collate(rows)
    labels = batch.pop("labels")
    return sequence_losses(model(**batch), labels)


class InOrder(RiskTrainer):
    def _get_train_sampler(self, *_):
        return SequentialSampler(self.train_dataset)


def make(folder, model, risk, data, kind=InOrder, settings=(), **options):
    defaults = {
        **{"optim": "sgd", "learning_rate": LR, "lr_scheduler_type": "constant"},
        **{"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3},
        **{"num_train_epochs": 2, "max_grad_norm": 0, "save_strategy": "no"},
        **{"use_cpu": True, "disable_tqdm": True, "report_to": []},
    }
    arguments = TrainingArguments(str(folder), **{**defaults, **dict(settings)})
    options.setdefault("sample_losses", sequence_losses)
    return kind(model, arguments, train_dataset=data, risk=risk, **options)


def cut(rows, size):
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def assert_same(model, other, tolerance=1e-12):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("risk", [tc.CVaR(None, 0.3), tc.MeanStd(), tc.EVaR(None, 0.3)], ids=str)
@pytest.mark.parametrize("beta", ["auto", 0.3])
def test_training_equals_a_loop_by_hand(risk, beta, tmp_path):
    data, model, twin = sequences(), language_model(), language_model()
    optimizer = tc.Tracked(torch.optim.SGD(twin.parameters(), LR), risk, beta)
    for group in cut(data, 12) * 2:
        optimizer.zero_grad()
        for rows in cut(group, 4):
            (risk(losses_of(twin, rows)) * len(rows) / len(group)).backward()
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


@pytest.mark.parametrize("size", [1, 4, 30])
def test_eval_loss_is_the_risk_of_the_whole_set(size, tmp_path):
    data, model = sequences(), language_model()
    sample = losses_of(model, data)
    worst = sample.values[sample.weights].topk(5).values.mean().item()  # Of 25 rows with targets.
    settings = {"per_device_eval_batch_size": size}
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
        ({"settings": {"label_names": []}}, "names no labels"),
        ({"settings": {"label_names": ["scores"]}}, "no 'scores'"),
    ],
)
def test_bad_input_is_refused(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        make(tmp_path, language_model(), data=sequences(), **{"risk": tc.CVaR(), **options}).train()


def test_the_extra_is_optional(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("torch_composition")]:
        monkeypatch.delitem(sys.modules, name)
    for name in ("accelerate", "transformers"):
        monkeypatch.setitem(sys.modules, name, None)
    importlib.import_module("torch_composition")
    with pytest.raises(ImportError, match="'transformers' extra"):
        importlib.import_module("torch_composition.transformers")
