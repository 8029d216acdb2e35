"""Other libraries' losses, models and containers, unchanged."""

import pytest
import torch
from in_turn import assert_equal, coupled, data, gradients, network
from torch import nn

import torch_composition as tc


def assert_chunks_match_the_batch(model, x, loss, tolerance=1e-12):
    """``loss`` takes the outputs, and a function that picks the same rows of its targets."""
    whole = gradients(loss(model(x), slice(None)), model)
    assert_equal(gradients(loss(tc.chunked(model, 5)(x), slice(None)), model), whole, tolerance)
    halves = slice(0, len(x) // 2), slice(len(x) // 2, None)
    accumulated = gradients(sum(loss(model(x[half]), half) for half in halves) / 2, model)
    assert (accumulated[1] - whole[1]).norm() > 0.01 * whole[1].norm()


@pytest.mark.parametrize("name", ["DiceLoss", "DiceCELoss", "TverskyLoss"])
def test_monai(name):
    loss = getattr(pytest.importorskip("monai.losses"), name)(sigmoid=True, batch=True)
    model = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 1, 1)).double()
    images = torch.randn(12, 1, 8, 8, dtype=torch.float64)
    masks = (images > torch.linspace(0, 3, 12).view(-1, 1, 1, 1)).double()
    assert_chunks_match_the_batch(model, images, lambda z, rows: loss(z, masks[rows]))


@pytest.mark.parametrize("name", ["NTXentLoss", "SupConLoss", "MultiSimilarityLoss"])
def test_pytorch_metric_learning(name):
    loss = getattr(pytest.importorskip("pytorch_metric_learning.losses"), name)()
    labels = torch.arange(18) % 3
    assert_chunks_match_the_batch(network(), data(18), lambda z, rows: loss(z, labels[rows]))


def test_torchsurv():
    cox = pytest.importorskip("torchsurv.loss.cox").neg_partial_log_likelihood
    event, time = torch.arange(18) % 3 > 0, torch.rand(18)
    assert_chunks_match_the_batch(
        network(outputs=1), data(18), lambda z, rows: cox(z, event[rows], time[rows])
    )


@pytest.mark.parametrize("unpacked", [False, True])
def test_a_tokenizers_output_goes_in_and_a_models_output_class_comes_out(unpacked):
    pytest.importorskip("transformers.models")  # Without the package, tests/transformers is found.
    import transformers

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "b", "c"]
    tokenizer = transformers.BertTokenizer(vocab={word: i for i, word in enumerate(words)})
    tokens = tokenizer(["a", "b c a", "c c", "b", "a b c a"], padding=True, return_tensors="pt")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes)
    model = transformers.BertModel(config).double().eval()

    def encode(batch):
        assert type(batch) is type(tokens) and len(batch.input_ids) <= 2
        return model(**batch, output_hidden_states=True)

    whole = model(**tokens, output_hidden_states=True)
    if unpacked:
        found = tc.chunked(model, 2)(**tokens, output_hidden_states=True)
    else:
        found = tc.chunked(encode, 2)(tokens)
    assert type(found) is type(whole) and found.attentions is None
    assert found.pooler_output is found["pooler_output"]
    assert_equal(dict(found), dict(whole))
    assert_equal(*(gradients(coupled(each.pooler_output), model) for each in (found, whole)))
