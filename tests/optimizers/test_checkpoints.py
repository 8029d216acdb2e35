import copy
from functools import cache

import pytest
import released
import torch
import torch.distributed.checkpoint as dcp
from registry import (
    BY_NAME,
    CASES,
    METHODS,
    Run,
    assert_same,
    leaves,
    methods,
    mlp,
    through_a_file,
    undisturbed,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)

import torch_composition as tc
from torch_composition.optimizers.checkpoint import FORMAT_VERSION, decode


def resumed(saved, *args, **options):
    run = Run(*args, **options)
    run.model.load_state_dict(saved[0])
    run.optimizer.load_state_dict(saved[1])
    return run


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("steps", [0, 4])
def test_resuming_is_bit_identical(case, steps):
    saved = through_a_file(Run(*CASES[case]).train(steps).everything())
    untouched = copy.deepcopy(saved)
    run = resumed(saved, *CASES[case]).train(steps, 8)
    assert_same(run.everything(), undisturbed(case, 8).everything)
    assert_same(saved, untouched)


def test_the_table_of_the_outer_terms_is_saved():
    class Drawn(tc.FiniteSumObjective):
        def __init__(self, loss_fn):
            super().__init__(loss_fn, lambda y, j: (y - j / 10).square(), num_terms=5)

        def forward(self, *batch, index):
            return super().forward(*batch, index=index, term_index=index[:3] % 5)

    saved = through_a_file(Run(BY_NAME["CSAGA"], Drawn).train(4).everything())
    run = resumed(saved, BY_NAME["CSAGA"], Drawn).train(4, 8)
    assert_same(run.everything(), Run(BY_NAME["CSAGA"], Drawn).train(8).everything())


@methods("prox")
def test_a_prox_stays_with_its_optimizer(method):
    options = {"prox": lambda x, step_size: x.clamp(-0.3, 0.3)}
    saved = through_a_file(Run(method, **options).train(3).everything())
    assert_same(
        resumed(saved, method, **options).train(3, 6).outcome(),
        Run(method, **options).train(6).outcome(),
    )


@methods()
def test_bfloat16_parameters_keep_a_wide_state(method):
    def risk(loss_fn):
        return tc.CompositionalObjective(lambda *batch: loss_fn(*batch), torch.square)

    options = {"dtype": torch.bfloat16, "risk": risk}
    original = Run(method, **options).train(4)
    run = resumed(through_a_file(original.everything()), method, **options)
    assert run.optimizer.estimate.dtype == torch.float32
    for key in run.optimizer._point_keys():
        assert {entry[key].dtype for entry in run.optimizer.state.values()} == {torch.float32}
    assert_same(run.train(4, 7).everything(), original.train(4, 7).everything())


@methods()
@pytest.mark.parametrize("option", [None, "flatten_optimizer_state_dict", "full_state_dict"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_the_distributed_checkpoint_api(method, option, tmp_path):
    def model():
        made = mlp()
        made[0].weight.requires_grad_(False)
        return made

    def states(run):
        found = get_state_dict(run.model, run.optimizer, options=options)
        return dict(zip(["model", "optimizer"], found, strict=True))

    options = StateDictOptions(**{option: True} if option else {})
    settings = {"model": model} | ({"prox": tc.prox.L2Ball(0.5)} if "prox" in method.traits else {})
    original, run = Run(method, **settings).train(4), Run(method, **settings)
    dcp.save(states(original), checkpoint_id=tmp_path)
    start, loaded = run.outcome(), states(run)
    assert_same(run.outcome(), start)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(
        run.model,
        run.optimizer,
        model_state_dict=loaded["model"],
        optim_state_dict=loaded["optimizer"],
        options=options,
    )
    assert_same(run.train(4, 8).outcome(), original.train(4, 8).outcome())


def newer(method):
    state = Run(method).train(2).optimizer.state_dict()
    group = state["param_groups"][0]
    group["tracking"] = FORMAT_VERSION + 1, group["tracking"][1]
    return state


def state_of(*args, **options):
    return Run(*args, **options).train(2).optimizer.state_dict()


def wider():
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))


WRONG = {
    "format version": newer,
    "method": lambda method: state_of(METHODS[4 if method.name.startswith("SCGD") else 0]),
    "objectives": lambda method: state_of(method, tc.MeanStd),
    "shape": lambda method: state_of(method, model=wider),
    "group sizes": lambda method: state_of(method, params=lambda model: model[0].parameters()),
    "not that of": lambda method: torch.optim.SGD(mlp().parameters()).state_dict(),
}


@methods()
@pytest.mark.parametrize("problem", WRONG)
def test_a_wrong_state_is_refused_before_anything_changes(method, problem):
    state, run = WRONG[problem](method), Run(method).train(3)
    with pytest.raises(ValueError, match=problem):
        run.optimizer.load_state_dict(state)
    assert_same(run.train(3, 5).everything(), undisturbed(method.name, 5).everything)


def test_a_table_of_another_size_is_refused():
    with pytest.raises(ValueError, match="num_samples"):
        Run(BY_NAME["CSAGA"]).optimizer.load_state_dict(state_of(BY_NAME["CSAGA"], num_samples=60))


@cache
def on_file(name):
    return torch.load(released.SAVED / name, weights_only=True)


def test_the_first_releases_own_checkpoints_load():
    for case, (state, expected) in on_file("format_1.pt").items():
        assert_same(resumed(state, *CASES[case]).train(4, 8).outcome(), expected, 1e-9)


@cache
def from_the_start(pair):
    return released.start(pair).train(8).outcome()


def gap(first, second):
    pairs = zip(leaves(first), leaves(second), strict=True)
    return max((a - b).abs().max() for a, b in pairs if a.numel())


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_sampled_run_of_every_format_resumes(version):
    state, expected = on_file(f"format_{version}_sampler.pt")
    saved, loaded = (
        decode(each["param_groups"][0]["tracking"][1], torch.ones(1))["samplers"]
        for each in (state[1], released.with_a_sampler(0, state).optimizer.state_dict())
    )
    assert_same(loaded, saved)
    outcome = released.with_a_sampler(50, state).outcome()
    if version == FORMAT_VERSION:
        assert_same(outcome, expected, 1e-9)
    else:  # "auto" was another rule.
        assert gap(outcome[0], expected[0]) < gap(list(state[0].values()), expected[0]) / 2


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", released.OBJECTIVES)
def test_a_long_automatic_memory_of_every_format_carries_over(version, name):
    """It goes on far closer to the run that saved it than one that loads the model alone."""
    state, at_the_save, expected = on_file(f"format_{version}_long.pt")[name]
    run, afresh = released.slowly(name, [0], state), released.slowly(name, [0])
    assert_same(run.outcome(), at_the_save, 1e-12)
    beta = state[1]["param_groups"][0]["beta"]
    assert run.train(400, 401).optimizer.param_groups[0]["beta"] == pytest.approx(beta, rel=0.25)
    afresh.model.load_state_dict(state[0])
    outcomes = run.train(401, 408).outcome(), afresh.train(400, 408).outcome(), expected
    for ours, lost, old in zip(*outcomes, strict=True):
        assert gap(ours, old) <= gap(lost, old) / 3


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", released.OBJECTIVES)
def test_every_pair_of_every_format_resumes_and_reruns_to_its_own_numbers(version, name):
    kept = {
        k: v for k, v in on_file(f"format_{version}_pairs.pt").items() if k.endswith("/" + name)
    }
    assert kept or (version == 1 and name in ("weighted", "formula", "EVaR", "SpectralRisk"))
    for pair, (state, expected) in kept.items():
        method, objective = released.PAIRS[pair]
        # Format 1 took the finite difference of the pairs' losses, and now it is the scores'.
        moved = version == 1 and "perturbed" in method.traits and name == "PartialAUC"
        tolerance = 1e-5 if moved else 1e-9
        run = resumed(state, method, objective, model=released.tiny)
        assert_same(run.train(4, 8).outcome(), expected, tolerance)
        if version > 1 or "parts" not in method.traits:  # Their default dual steps were all 1.
            assert_same(from_the_start(pair), expected, tolerance)
