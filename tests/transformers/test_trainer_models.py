"""RiskTrainer on encoder-decoders, mixtures of experts and packed sequences.

With the mean for a risk, the reference is transformers' own Trainer.
"""

import re

import pytest
import torch
import torch.nn.functional as F
import transformers
from processes import ROOT
from tiny_models import (
    LR,
    arguments,
    assert_same,
    cut,
    decoder,
    make,
    mixture,
    one_by_one,
    packed_losses,
    sequence_losses,
    sequences,
    unpadded,
)
from torch.utils.data import default_collate
from transformers import DataCollatorWithFlattening
from transformers.models.mixtral.modeling_mixtral import load_balancing_loss_func

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error:::torch_composition")

TOKENS = torch.randint(3, 11, (2, 8, 5), generator=torch.Generator().manual_seed(1))
TEXTS = [{"input_ids": row, "labels": row} for row in TOKENS[0]]
PAIRS = [{"input_ids": source, "labels": target} for source, target in zip(*TOKENS, strict=True)]
ONE_BATCH_A_STEP = {"gradient_accumulation_steps": 1, "num_train_epochs": 1}


def mean():
    return tc.CVaR(tail_fraction=1)


def target_losses(outputs, labels):
    return F.cross_entropy(outputs[0].transpose(1, 2), labels, reduction="none").mean(1)


def translator(kind, **options):
    torch.manual_seed(0)
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 8}
    sizes = {f"{side}_{k}": v for side in ("encoder", "decoder") for k, v in sizes.items()}
    config = getattr(transformers, f"{kind}Config")(vocab_size=11, d_model=8, **sizes, **options)
    return getattr(transformers, f"{kind}ForConditionalGeneration")(config)


def switch():
    torch.manual_seed(0)
    config = transformers.SwitchTransformersConfig(
        **{"vocab_size": 11, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_heads": 2, "num_experts": 4},
        **{"num_layers": 2, "num_decoder_layers": 2, "decoder_start_token_id": 0},
        **{"num_sparse_encoder_layers": 1, "num_sparse_decoder_layers": 1},
        **{"router_aux_loss_coef": 0.5, "router_z_loss_coef": 0.2},
    )
    return transformers.SwitchTransformersForConditionalGeneration(config)


@pytest.mark.parametrize(
    ("build", "data", "options"),
    [
        (lambda: translator("Bart"), PAIRS, {}),
        (lambda: translator("Bart"), PAIRS, {"return_dict": False}),
        (lambda: translator("M2M100"), PAIRS, {}),  # It shifts the labels only in forward.
        (switch, PAIRS, {"output_router_logits": True}),
        (mixture, TEXTS, {}),
        (lambda: mixture("JetMoe", aux_loss_coef=0.5, kv_channels=4), TEXTS, {}),
    ],
    ids=["BART", "BART with tuples", "M2M100", "Switch", "Mixtral", "JetMoE"],
)
def test_the_mean_trains_as_in_a_plain_trainer(build, data, options, tmp_path):
    model, twin = build(), build()
    shared = {"data_collator": lambda rows: default_collate(rows) | options}
    plain = arguments(tmp_path, {**ONE_BATCH_A_STEP, "train_sampling_strategy": "sequential"})
    transformers.Trainer(twin, plain, train_dataset=data, **shared).train()
    shared["sample_losses"] = target_losses if data is PAIRS else sequence_losses
    make(tmp_path, model, mean(), data, settings=ONE_BATCH_A_STEP, **shared).train()
    assert_same(model, twin, 1e-5)


def test_an_encoder_decoder_with_nothing_to_decode_is_refused(tmp_path):
    data = [{"input_ids": row["input_ids"], "targets": row["labels"]} for row in PAIRS]
    settings = {"label_names": ["targets"]}
    with pytest.raises(ValueError, match="decoder_input_ids"):
        make(tmp_path, translator("Bart"), mean(), data, settings=settings).train()


@pytest.mark.parametrize("by_hand", [False, True], ids=["added", "already in sample_losses"])
def test_the_router_loss_counts_once_in_a_step(by_hand, tmp_path):
    model, twin = mixture(), mixture()
    for rows in cut(TEXTS, 3):
        (twin(**default_collate(rows)).loss * len(rows) / len(TEXTS)).backward()
    torch.optim.SGD(twin.parameters(), LR).step()

    def losses(outputs, labels):
        values = sequence_losses(outputs, labels).values
        return values + 0.5 * outputs.aux_loss if by_hand else values

    settings = {"per_device_train_batch_size": 3, "max_steps": 1}
    make(tmp_path, model, mean(), TEXTS, settings=settings, sample_losses=losses).train()
    assert_same(model, twin, 1e-5)


class Regularised(torch.nn.Linear):
    def forward(self, input, labels=None):
        return {"logits": super().forward(input), "decay_loss": self.weight.square().sum()}


def test_an_auxiliary_loss_of_unknown_weight_gets_one_warning(tmp_path):
    data = [{"input": x, "labels": 0} for x in torch.randn(8, 3)]
    options = {"sample_losses": lambda outputs, labels: outputs["logits"]}
    with pytest.warns(match="decay_loss") as said:
        make(tmp_path, Regularised(3, 1), mean(), data, **options).train()
    assert sum("decay_loss" in str(each.message) for each in said) == 1


def test_an_auxiliary_loss_that_the_output_hides_gets_a_warning(tmp_path):
    model = decoder("Bamba", z_loss_coefficient=0.1, attn_layer_indices=[0, 1], mamba_n_heads=2)
    with pytest.warns(match="z_loss_coefficient"):
        make(tmp_path, model, mean(), TEXTS, settings={"max_steps": 1}).train()


def test_the_manuals_balance_is_each_layers_on_the_whole_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(transformers.Trainer, "train", lambda *_, **__: None)
    manual, page = {}, (ROOT / "docs/transformers.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)), manual)
    model, data = mixture(router_aux_loss_coef=0.0), sequences()
    batch = default_collate(data)
    labels, mask = batch.pop("labels"), batch["attention_mask"]
    outputs = model(**batch)
    losses = sequence_losses(outputs, labels)
    tail = losses.values[losses.weights].sort(descending=True).values  # A quarter of 25 is 6.25.
    risk = (tail[:6].sum() + 0.25 * tail[6]) / 6.25
    layers = [load_balancing_loss_func((each,), 4, 2, mask) for each in outputs.router_logits]
    wanted = risk + 0.01 * sum(layers) / len(layers)

    formula, options = tc.Formula(manual["balanced"]), {"sample_losses": manual["routed"]}
    found = make(tmp_path, model, formula, data, **options).evaluate(data)["eval_loss"]
    assert found == pytest.approx(wanted.item(), abs=2e-6)


MARKS = {
    "position_ids": {},
    "from 2": {"position_ids_start": 2},
    "seq_idx": {"return_seq_idx": True},
    "cu_seq_lens": {"return_flash_attn_kwargs": True},
}


@pytest.mark.parametrize("marks", MARKS)
def test_a_padding_free_batch_gives_the_risk_over_sequences(marks, tmp_path):
    data, model, twin, risk = unpadded(), decoder(), decoder(), tc.MeanStd()
    optimizer = tc.Tracked(torch.optim.SGD(twin.parameters(), LR), risk)
    for rows in cut(data, 5):
        (risk(one_by_one(twin, rows)) * len(rows) / len(data)).backward()
    optimizer.step()

    options = {"data_collator": DataCollatorWithFlattening(**MARKS[marks])}
    options["settings"] = {"per_device_train_batch_size": 5, "max_steps": 1}
    trainer = make(tmp_path, model, tc.MeanStd(), data, sample_losses=packed_losses, **options)
    trainer.train()
    assert_same(model, twin, 1e-5)
    losses = one_by_one(model, data)
    wanted = (losses.mean() + losses.std(correction=0)).item()
    assert trainer.evaluate(data)["eval_loss"] == pytest.approx(wanted, rel=1e-5)


def test_the_sequences_that_a_data_set_has_packed_count_one_by_one(tmp_path):
    model, pieces = decoder(), [row["input_ids"].tolist() for row in TEXTS]
    groups = [
        [{"input_ids": row[:cut]}, {"input_ids": row[cut:]}]
        for row, cut in zip(pieces, [2, 3] * 4, strict=True)
    ]
    data = [{k: v[0] for k, v in DataCollatorWithFlattening()(rows).items()} for rows in groups]
    options = {"settings": {"per_device_eval_batch_size": 3}, "sample_losses": packed_losses}
    found = make(tmp_path, model, tc.CVaR(None, 0.25), data, **options).evaluate(data)
    wanted = one_by_one(model, [row for rows in groups for row in rows]).topk(4).values.mean()
    assert found["eval_loss"] == pytest.approx(wanted.item(), rel=1e-5)


def test_one_loss_for_each_pack_is_warned_of_once_and_gives_the_risk_over_packs(tmp_path):
    """As in release 0.2. The packs hold different numbers of sequences, and count alike."""
    model, twin, lengths = decoder(), decoder(), [2, 3, 5, 5, 5, 2, 3, 2]
    data = [
        {**row, "position_ids": torch.arange(5) % n} for row, n in zip(TEXTS, lengths, strict=True)
    ]

    def losses(model):
        batch = default_collate(data)
        return sequence_losses(model(**batch), batch["labels"]).values

    losses(twin).mean().backward()
    torch.optim.SGD(twin.parameters(), LR).step()
    options = {"sample_losses": lambda outputs, labels: sequence_losses(outputs, labels).values}
    options["settings"] = {"per_device_train_batch_size": 3, "max_steps": 1}
    trainer = make(tmp_path, model, mean(), data, **options)
    with pytest.warns(match="over packs") as said:
        trainer.train()
        found = trainer.evaluate(data)["eval_loss"]
    assert sum("over packs" in str(each.message) for each in said) == 1
    assert_same(model, twin, 1e-5)
    assert found == pytest.approx(losses(model).mean().item(), rel=1e-5)


@pytest.mark.parametrize("mixed", [False, True])
def test_packed_micro_batches_under_two_kinds_of_mean_get_a_warning(mixed, tmp_path, recwarn):
    def formula(E, h):
        ones = torch.ones_like(h)
        return E.mean(h, ones).square() + (E.batch_mean(h) if mixed else E.mean(h, ones))

    options = {"data_collator": DataCollatorWithFlattening(), "sample_losses": packed_losses}
    settings = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    make(tmp_path, decoder(), tc.Formula(formula), unpadded(), settings=settings, **options).train()
    assert sum("each packed micro-batch alike" in str(each.message) for each in recwarn) == mixed


def test_a_count_of_neither_sequences_nor_packs_is_refused(tmp_path):
    options = {"data_collator": DataCollatorWithFlattening()}
    options["sample_losses"] = lambda outputs, labels: packed_losses(outputs, labels)[1:]
    with pytest.raises(ValueError, match="each sequence is a row"):
        make(tmp_path, decoder(), mean(), unpadded(), **options).train()


def test_a_collator_that_marks_no_sequence_gets_a_warning(tmp_path):
    collator = DataCollatorWithFlattening(return_position_ids=False)
    with pytest.warns(match="return_position_ids=True"):
        make(tmp_path, decoder(), mean(), unpadded(), data_collator=collator).train()


def test_the_positions_of_padding_start_no_sequence(tmp_path):
    model, data = decoder(), sequences()
    placed = [{**row, "position_ids": torch.arange(6) * row["attention_mask"]} for row in data]
    trainer = make(tmp_path, model, tc.MeanStd(), data)
    assert trainer.evaluate(placed)["eval_loss"] == pytest.approx(
        trainer.evaluate(data)["eval_loss"]
    )
