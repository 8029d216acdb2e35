"""Tiny models, their data, and a RiskTrainer around them."""

import torch
import torch.nn.functional as F
import transformers
from torch.utils.data import SequentialSampler, default_collate
from transformers import GPT2Config, GPT2LMHeadModel, TrainingArguments

import torch_composition as tc
from torch_composition.transformers import RiskTrainer

LR = 0.1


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


def arguments(folder, settings=()):
    defaults = {
        **{"optim": "sgd", "learning_rate": LR, "lr_scheduler_type": "constant"},
        **{"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3},
        **{"num_train_epochs": 2, "max_grad_norm": 0, "save_strategy": "no"},
        **{"use_cpu": True, "disable_tqdm": True, "report_to": []},
    }
    return TrainingArguments(str(folder), **{**defaults, **dict(settings)})


def make(folder, model, risk, data, kind=InOrder, settings=(), **options):
    options.setdefault("sample_losses", sequence_losses)
    return kind(model, arguments(folder, settings), train_dataset=data, risk=risk, **options)


def cut(rows, size):
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def assert_same(model, other, tolerance=1e-12):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=tolerance)


def decoder(kind="Llama", **options):
    torch.manual_seed(0)
    sizes = {"vocab_size": 11, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2}
    config = getattr(transformers, f"{kind}Config")(
        **sizes, **heads, initializer_range=0.5, use_cache=False, **options
    )
    return getattr(transformers, f"{kind}ForCausalLM")(config)


def mixture(kind="Mixtral", **options):
    options = options or {"router_aux_loss_coef": 0.5}
    return decoder(kind, num_local_experts=4, output_router_logits=True, **options)


def unpadded(count=14):
    generator = torch.Generator().manual_seed(2)
    lengths = torch.randint(2, 7, (count,), generator=generator).tolist()
    return [{"input_ids": torch.randint(11, (n,), generator=generator).tolist()} for n in lengths]


def one_by_one(model, rows):
    """The model's own loss of each sequence."""
    tokens = [torch.tensor([row["input_ids"]]) for row in rows]
    return torch.stack([model(each, labels=each).loss for each in tokens])


def packed_losses(outputs, labels):
    """The collators give each sequence's first token the label -100."""
    logits, targets = outputs.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten()
    tokens = F.cross_entropy(logits, targets, reduction="none")
    sequence = ((labels == -100).flatten().cumsum(0) - 1).view_as(labels)[:, 1:].flatten()
    return tokens.new_zeros(sequence[-1] + 1).index_add(0, sequence, tokens) / (
        sequence[targets != -100].bincount()
    )


class RowWeights(torch.nn.Module):
    """One parameter a row, so the parameters add up the gradient that each row got."""

    def __init__(self, losses):
        super().__init__()
        self.losses, self.sums = losses, torch.nn.Parameter(torch.zeros_like(losses))

    def forward(self, row, input_ids=None, labels=None):
        return self.losses[row] + self.sums[row] - self.sums[row].detach()


def row_weights(folder, risk, losses, lengths, settings, sample_losses=None):
    """The gradient that a run gives to each row's loss, as a multiple of a plain mean's."""
    data = [{"row": i, "labels": i, "input_ids": [0] * n} for i, n in enumerate(lengths)]
    model = RowWeights(losses.double())
    make(
        folder,
        model,
        risk,
        data,
        RiskTrainer,
        settings,
        data_collator=lambda rows: {
            k: torch.tensor([r[k] for r in rows]) for k in ("row", "labels")
        },
        sample_losses=sample_losses or (lambda outputs, labels: outputs),
    ).train()
    return -model.sums.detach() * len(data) / LR
