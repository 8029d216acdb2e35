"""RiskSampler in Lightning, on one rank and on two."""

import pytest
import sampled_trainer
import torch
from processes import run_together
from registry import assert_same
from sampled_trainer import RETURNS, SIZE, STOP
from trainers import trainer

from torch_composition.lightning import TrackingErrorCallback


@pytest.fixture(scope="module", params=[1, 2])
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    if request.param == 1:
        return [sampled_trainer.runs(folder)[1]]
    run_together([sampled_trainer.__file__, folder], cwd=folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_the_ranks_share_the_first_pass_and_hold_the_same_scores(ranks):
    drawn = torch.stack([straight[0] for straight, _, _ in ranks], 1).flatten()
    assert sorted(drawn[:SIZE].tolist()) == list(range(SIZE))
    for first, last in zip(ranks[0], ranks[-1], strict=True):
        assert_same(first[1:], last[1:])


def test_a_checkpoint_from_the_middle_of_an_epoch_resumes_bit_for_bit(ranks):
    for straight, resumed, _ in ranks:
        assert_same(resumed, (straight[0][STOP:], straight[1][STOP:], straight[2]))


def test_the_gradient_is_that_of_all_the_data(ranks):
    x = torch.tensor([0.9, 0.5, -0.2], dtype=torch.float64)
    shares = (-RETURNS @ x).softmax(0)
    indices, gradients, _ = ranks[-1][2]
    assert shares[indices].mean() > 3 / SIZE
    assert (gradients[20:].mean(0) + shares @ RETURNS).norm() < 0.03 * (shares @ RETURNS).norm()


def test_the_callback_measures_on_the_data_and_not_on_what_is_drawn():
    module, callback = sampled_trainer.Module(None, 0.0, True), TrackingErrorCallback(None, 20)
    trainer(max_epochs=5, callbacks=[callback]).fit(module)
    exact = (-RETURNS @ module.x.detach()).exp().mean().log()
    error = abs(module.optimizers().estimate - exact).item()
    assert callback.history[-1]["tracking_error"] == pytest.approx(error)
