"""Two ranks, in chunks, follow one process on the joined batch."""

import contextlib

import chunk_ranks
import pytest
import torch
from chunk_ranks import CUTS, ROWS, SCENARIOS, STEPS, Experts, batch, train, with_buffers
from in_turn import assert_equal, coupled, gradients, network
from processes import run_together

import torch_composition as tc

needs_fsdp = pytest.mark.skipif(
    not chunk_ranks.RUNS_FSDP, reason="this torch can't run FSDP2 on a CPU"
)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_together(*([chunk_ranks.__file__, rank, folder] for rank in range(2)))
    both = [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]

    def results(name):
        for each in both:
            if isinstance(each[name], Exception):
                raise each[name]
        return [each[name] for each in both]

    return results


def alone(model, **options):
    return train(model, model, **options)


def test_without_a_process_group_it_returns_its_argument():
    values = {"z": torch.ones(3)}
    assert tc.gathered(values) is values


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name.startswith("ddp/")])
def test_ddp_equals_one_process_with_one_reduction_a_step(found, name):
    assert_equal(found(name), [(alone(network()), STEPS)] * 2)


def test_two_towers_share_the_one_reduction(found):
    assert_equal(found("towers"), [(alone(network(), towers=2), STEPS)] * 2)


@pytest.mark.parametrize("way", ["plain", "nested"])
def test_parameters_that_only_a_later_chunk_uses(found, way):
    assert_equal(found(f"experts/{way}"), [(alone(Experts()), STEPS)] * 2)


@pytest.mark.parametrize("way", ["module", "closure"])
def test_compiled_ddp(found, way):
    assert_equal(found(f"compiled/{way}"), [(alone(with_buffers().eval()), STEPS)] * 2)


def test_ddp_around_a_chunked_module(found):
    assert_equal(found("ddp_outside"), [alone(network())] * 2)


def test_both_passes_use_the_buffers_that_ddp_broadcast(found):
    assert_equal(found("frozen_statistics"), [alone(with_buffers().eval())] * 2)


def test_batch_norm_on_ranks_with_different_numbers_of_chunks(found):
    expected = chunk_ranks.batch_norm_alone()
    assert_equal(found("batch_norm"), [(expected, torch.tensor(chunks)) for chunks in (1, 4)])


def test_accumulation_under_no_sync(found):
    model = network()
    expected = chunk_ranks.accumulated(model, model, contextlib.nullcontext)
    assert_equal(found("without_sync"), [expected] * 2)


@needs_fsdp
@pytest.mark.parametrize(
    ("name", "towers"), [*((f"fsdp/{cut}", 1) for cut in CUTS), ("fsdp_towers", 2)]
)
def test_fsdp_equals_one_process(found, name, towers):
    model = network()
    assert_equal(found(name), [train(model, lambda x: model(x).sin(), towers=towers)] * 2)


@needs_fsdp
def test_the_chunks_that_keep_fsdp_in_step_leave_no_trace(found):
    expected = chunk_ranks.batch_norm_alone()
    assert_equal(
        found("fsdp_extra_chunks"),
        [(expected, torch.tensor(chunks), rows) for chunks, rows in [(1, 3), (4, 11)]],
    )


@pytest.mark.parametrize("wrapper", ["ddp", pytest.param("fsdp", marks=needs_fsdp)])
def test_a_second_point_on_two_ranks(found, wrapper):
    assert_equal(found(f"tracked/{wrapper}"), [chunk_ranks.tracked()] * 2, 1e-10)


def test_containers_and_dtypes(found):
    x = batch(0)
    for rank, each in enumerate(found("containers")):
        sample = each["sample"]
        assert_equal(
            (sample.values, sample.keys, sample.weights, each["other"], each["rank"]),
            (x, torch.arange(ROWS), x[:, 0] > 0, x.T, rank),
        )


def test_losses_that_differ_by_rank_and_their_second_derivatives(found):
    x = batch(0).requires_grad_()
    (slope,) = torch.autograd.grad((x @ x.T).logsumexp(1).sum(), x, create_graph=True)
    expected = [slope, torch.autograd.grad(slope.square().sum(), x)[0]]
    assert_equal([torch.cat(rows) for rows in zip(*found("own_losses"), strict=True)], expected)


def test_a_rank_whose_empty_tensor_needs_no_gradient_still_takes_part(found):
    x = batch(0).requires_grad_()
    assert_equal(found("a_rank_without_gradient"), [None, 2 * gradients(coupled(x), x)[1]])


def test_a_process_group_of_its_own(found):
    for (rows, message), expected in zip(found("groups"), batch(0).split([3, 11]), strict=True):
        assert_equal(rows, expected)
        assert "process_group does not hold this rank" in message


def test_all_ranks_refuse_together(found):
    expected = [
        "shape (14, 4) on rank 0, and torch.float64 of shape (14, 2) on rank 1",
        "and torch.float32",
        "Pass the same structure",
        "values is a scalar on rank 1",
        "values must hold a tensor",
    ]
    for messages in found("refusals"):
        for words, message in zip(expected, messages, strict=True):
            assert words in message
