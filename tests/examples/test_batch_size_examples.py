"""The segmentation and self-supervised examples compare what they say they do."""

import batch_size
import pytest
import segmentation
import self_supervised
import torch

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error:::torch_composition")
EXAMPLES = [segmentation, self_supervised]


def gradient(example, method, batch):
    torch.manual_seed(0)
    model = example.network().double()
    _, step = example.trainer(method, model, 0.0, example.BATCH)
    step(*(x.double() if x.is_floating_point() else x for x in batch))
    return torch.cat([p.grad.flatten() for p in model.parameters()])


def test_the_structures_are_rare_and_the_hemispheres_mirror_each_other():
    (_, left), (_, right) = batch_size.data(segmentation)
    for label in range(1, 7):
        a, b = left == label, right == label
        assert 0 < a.float().mean() < 0.01
        assert 0.6 < 2 * (a & b).sum() / (a.sum() + b.sum()) < 0.95


def test_oversampling_puts_a_structure_in_every_other_patch():
    training, _ = batch_size.data(segmentation)
    ((_, labels),) = segmentation.batches(training, 256, 256, oversample=True)
    holds_one = labels.flatten(1).any(1)
    assert holds_one[1::2].all() and holds_one[::2].float().mean() < 0.6


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_batch_size_sees_the_same_samples(example):
    def seen(size):
        torch.manual_seed(0)
        return torch.cat([x for x, *_ in example.batches(batch_size.data(example)[0], size, 256)])

    assert torch.equal(seen(example.BATCH), seen(example.LARGE))


@pytest.mark.parametrize("loss", segmentation.LOSSES)
def test_the_formula_over_pairs_is_monais_loss_of_the_whole_batch(loss):
    ((_, labels),) = segmentation.batches(batch_size.data(segmentation)[0], 64, 64)
    logits = torch.randn(64, 7, 32, 32) + 5 * (labels == torch.arange(7)[:, None, None])
    pairs = list(zip(logits.split(2), labels.split(2), strict=True))
    monai = segmentation.monai_loss(loss)
    whole = monai(logits, labels)
    torch.testing.assert_close(tc.Formula(segmentation.LOSSES[loss][1]).evaluate(pairs), whole)
    assert sum(monai(*pair) for pair in pairs) / len(pairs) > whole + 0.1


def test_the_formula_over_small_batches_is_vicreg_of_the_whole_batch():
    a = 0.5 * torch.randn(2048, 64)
    b = a + 0.1 * torch.randn_like(a)
    parts = list(zip(a.split(8), b.split(8), strict=True))
    # The usual loss divides a covariance by n − 1, and E.cov by n.
    whole = pytest.approx(self_supervised.vicreg(a, b).item(), rel=1e-3)
    assert tc.Formula(self_supervised.tracked_vicreg).evaluate(parts).item() == whole


@pytest.mark.parametrize("example", EXAMPLES)
def test_chunks_give_the_large_batchs_gradient_and_accumulation_does_not(example):
    (batch,) = example.batches(batch_size.data(example)[0], example.LARGE, example.LARGE)
    large = gradient(example, "large", batch)
    torch.testing.assert_close(gradient(example, "chunked", batch), large)
    assert (gradient(example, "accumulated", batch) - large).norm() > 1e-3 * large.norm()


@pytest.mark.parametrize(
    ("example", "methods"),
    [(segmentation, ["tracked", "chunked"]), (self_supervised, self_supervised.METHODS)],
)
def test_the_script_runs_and_plots(example, methods, tmp_path, capsys):
    plot = tmp_path / "plot.png"
    curves = example.main(["--samples", "128", "--plot", str(plot), "--methods", *methods])
    assert list(curves) == list(methods)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "nan" not in capsys.readouterr().out


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("argv", [["--samples", "0"], ["--samples", "33"], ["--plot", "plot.txt"]])
def test_a_bad_option_is_refused_before_training(example, argv, capsys):
    with pytest.raises(SystemExit):
        example.main(argv)
    assert f"error: {argv[0]}" in capsys.readouterr().err


def test_the_search_reads_no_test_score_and_no_final_seed(tmp_path, monkeypatch):
    seeds = []

    def measure(contender, lr, seed):
        seeds.append(seed)
        return {"tuning": -abs(lr - 0.016), "score": -lr}

    monkeypatch.setattr(batch_size, "measure", measure)
    contender, cache = batch_size.Contender("vicreg", "plain", 8), tmp_path / "runs.jsonl"
    assert batch_size.tune(cache, contender) == 0.016
    assert set(seeds).isdisjoint(batch_size.SEEDS)
    seeds.clear()
    assert batch_size.tune(cache, contender) == 0.016 and not seeds
