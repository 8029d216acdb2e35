"""Two ranks hold the same y, and follow one process on the joined batches."""

import fair
import pytest
import ranks
import torch
from processes import run_together
from registry import BY_NAME, Run, assert_same, entropic, every_reduction, methods

import torch_composition as tc

needs_fsdp = pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch can't run FSDP2 on a CPU"
)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_together(*([ranks.__file__, rank, folder] for rank in range(2)))
    both = [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]

    def result(name, same=True):
        results = [each[name] for each in both]
        for each in results:
            if isinstance(each, Exception):
                raise each
        if not same:
            return results
        assert_same(*results)
        return results[0]

    return result


@pytest.mark.parametrize("case", ranks.DDP_CASES)
def test_ddp_equals_one_process(found, case):
    assert_same(found(f"ddp/{case}"), ranks.train(Run(*ranks.DDP_CASES[case])).outcome(), 1e-10)


@pytest.mark.parametrize("case", ranks.DDP_CASES)
def test_a_nan_on_one_rank_skips_the_step_on_both(found, case):
    assert_same(found(f"nan/{case}"), found(f"ddp/{case}"))


@pytest.mark.parametrize("case", ranks.AUTOMATIC)
def test_the_automatic_memory_equals_that_of_one_process(found, case):
    alone = ranks.train(Run(*ranks.DDP_CASES[case], lr=1e-3), ranks.LONG)
    assert_same(found(f"long/{case}"), alone.outcome(), 1e-9)


@pytest.mark.parametrize(("name", "memory"), ranks.FAIR)
def test_a_fixed_memory_gives_the_plain_gradient_of_as_many_joined_batches(found, name, memory):
    gradient, expected = found(f"fair/{name}/{memory}"), fair.plain_gradient(name, memory)
    assert fair.mismatch(name, gradient, expected) < (1e-9 if memory == 2 else 0.05)


@methods("fsdp")
@needs_fsdp
def test_a_formula_under_fsdp_equals_one_process(found, method):
    alone = ranks.train(Run(method, every_reduction))
    assert_same(found(f"fsdp_formula/{method.name}"), alone.outcome(), 1e-10)


@methods()
def test_accumulation_under_no_sync(found, method):
    assert_same(found(f"no_sync/{method.name}"), ranks.accumulate(Run(method)).outcome(), 1e-10)


@methods()
def test_batch_norm_and_the_search_for_unused_parameters(found, method):
    assert found(f"batch_norm/{method.name}")[1] == ranks.STEPS


@pytest.mark.parametrize("name", ["SCGD", "ASCPG", "Tracked-AdamW-corrected"])
def test_tracking_costs_one_small_all_reduce(found, name):
    for sizes in found(f"collectives/{name}"):
        assert len(sizes) == 1
        assert sizes[0] <= 6


@pytest.mark.parametrize("name", ["CSAGA", "VRSCPG"])
def test_each_rank_may_give_its_share_of_the_data(found, name):
    run = Run(BY_NAME[name], entropic)
    run.optimizer.initialize(*[] if name == "VRSCPG" else [[run.data]])
    assert_same(found(f"split_data/{name}"), ranks.train(run).outcome(), 1e-10)


def test_a_process_group_limits_the_pooling(found):
    for rank, outcome in enumerate(found("separate_groups", same=False)):
        alone = ranks.train(
            Run(BY_NAME["SCGD"]), share=lambda i, rank=rank: i.split([10, 20])[rank]
        )
        assert_same(outcome, alone.outcome())


@methods("fsdp")
@needs_fsdp
def test_fsdp_equals_one_process(found, method):
    assert_same(found(f"fsdp/{method.name}"), ranks.train(Run(method, entropic)).outcome(), 1e-10)


@needs_fsdp
def test_fsdp_projects_the_whole_parameter(found):
    run = Run(BY_NAME["ASCPG"], entropic, prox=tc.prox.Simplex())
    assert_same(found("fsdp_prox"), ranks.train(run).outcome(), 1e-10)


@methods("fsdp")
@pytest.mark.parametrize("full", [False, True])
@needs_fsdp
def test_fsdp_resumes_bit_for_bit(found, method, full):
    assert_same(found(f"fsdp_resume/{method.name}/{full}"), found(f"fsdp/{method.name}"))


@methods(lacking="fsdp")
def test_fsdp_is_refused_by_the_rest(found, method):
    assert "FSDP" in found(f"refusal/{method.name}")


@needs_fsdp
def test_a_second_pass_refuses_weights_that_are_already_gathered(found):
    assert "enclosing FSDP module" in found("enclosing")


def test_partial_auc_with_a_rank_that_has_no_positive(found):
    moves, estimate = found("partial_auc")
    assert moves[:24].max() <= 0 <= moves[24:].min()
    assert moves[24:].sum() > 0
    assert not estimate[:24].any()
