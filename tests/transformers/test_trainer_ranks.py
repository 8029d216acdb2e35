"""RiskTrainer on two ranks, against the joined rows in plain torch."""

import pytest
import torch
import trainer_on_a_rank
from processes import run_together
from tiny_models import LR, decoder, mixture, one_by_one, unpadded
from torch.utils.data import default_collate
from trainer_on_a_rank import GROUPS, LOSSES, TEXTS, TOKENS, WEIGHTS


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_together(*([trainer_on_a_rank.__file__, folder, rank] for rank in (0, 1)))
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def mean_std(h, weights=None):
    shares = torch.ones_like(h) / len(h) if weights is None else weights / weights.sum()
    return shares @ h + (shares @ (h - shares @ h).square()).sqrt()


EXACT = {
    "accumulated": torch.mean,
    "MeanStd": mean_std,
    "weighted": lambda h: mean_std(h, WEIGHTS),
    "WorstGroup": lambda h: (
        0.1 * torch.stack([10 * h[k == GROUPS].mean() for k in (0, 1)]).logsumexp(0)
    ),
    "Formula": lambda h: h.square().mean() / h.mean(),
}


@pytest.mark.parametrize("name", EXACT)
def test_rows_that_are_dealt_unevenly_get_the_gradient_of_the_joined_batch(ranks, name):
    wanted = len(LOSSES) * torch.func.grad(EXACT[name])(LOSSES)
    for found in ranks:
        torch.testing.assert_close(found[name], wanted, rtol=0, atol=1e-5)


def test_a_ranks_router_loss_counts_by_its_rows(ranks):
    model = mixture()
    for rows in (TEXTS[:4], TEXTS[4:]):
        (model(**default_collate(rows)).loss * len(rows) / len(TEXTS)).backward()
    torch.optim.SGD(model.parameters(), LR).step()
    for found in ranks:
        torch.testing.assert_close(found["router"], model.state_dict(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("objects", [False, True])
@pytest.mark.parametrize("count", [12, 13, 16], ids=["no repeats", "one row left", "four left"])
def test_eval_loss_counts_each_sequence_once(ranks, count, objects):
    wanted = mean_std(one_by_one(decoder(), unpadded(count))).item()
    assert [found[count, objects] for found in ranks] == pytest.approx([wanted] * 2, rel=1e-5)


def test_predictions_come_with_the_exact_risk(ranks):
    model = decoder()
    wanted = mean_std(one_by_one(model, [{"input_ids": row} for row in TOKENS.tolist()]))
    for loss, logits in (found["predicted"] for found in ranks):
        assert loss == pytest.approx(wanted.item(), rel=1e-5)
        torch.testing.assert_close(logits, model(TOKENS).logits)


def test_unequal_numbers_of_batches_are_refused_on_every_rank(ranks):
    assert all("even_batches=False" in found["uneven"] for found in ranks)
