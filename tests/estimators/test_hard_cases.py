"""Data on which the automatic rule once gave a wrong gradient, or none."""

import math
from itertools import chain, islice, repeat

import pytest
import torch

import torch_composition as tc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("weighted", [False, True])
def test_a_sampled_log_means_gradient_is_the_whole_datas(weighted):
    """One loss carries most of the risk, so the sampler draws it often and weights it down."""
    h = torch.cat([torch.linspace(-2, 4, 127), torch.tensor([10.0])]).double()
    weights = (torch.arange(128) % 5 / 2).double() if weighted else torch.ones_like(h)
    w, gradients = torch.ones((), dtype=torch.float64, requires_grad=True), []
    risk = tc.EntropicRisk(lambda i: tc.Sample(h[i] * w, weights=weights[i] if weighted else None))
    optimizer, sampler = tc.SCGD([w], risk, lr=0.0), tc.RiskSampler(risk, 128, 4)
    for index in islice(chain.from_iterable(repeat(sampler)), 1000):
        optimizer.zero_grad()
        risk(index, index=index).backward()
        optimizer.step()
        gradients.append(w.grad.item())
    exact = (h + weights.log()).softmax(0) @ h
    assert sum(gradients[500:]) / 500 == pytest.approx(exact.item(), rel=0.15)


@pytest.mark.parametrize("options", [{}, {"memory": 60}, {"beta": 0.03}], ids=str)
def test_a_column_that_most_batches_leave_empty_skips_no_step(options):
    """As a late risk set of Cox's loss does. A skipped step would warn."""
    w, logs = torch.zeros(2, requires_grad=True), []
    objective = tc.Formula(
        lambda E, member: E.logmeanexp(w.expand(4, 2).where(member, -math.inf)).clamp(min=-30).sum()
    )
    optimizer = tc.Tracked(torch.optim.SGD([w], lr=0.0), objective, **options)
    for rows in torch.arange(4 * 400).view(400, 4):
        optimizer.zero_grad()
        objective(torch.stack([rows >= 0, rows % 16 == 15], 1)).backward()
        optimizer.step()
        assert w.grad.isfinite().all()
        logs.append(optimizer.estimate)
    assert torch.stack(logs[-40:]).exp().mean(0).tolist() == pytest.approx([1, 1 / 16], rel=0.02)


SPREADS = {
    "mean": lambda E, e: E.mean(e.square()),
    "weights": lambda E, e: E.mean(e.square(), torch.ones_like(e)),
    "groups": lambda E, e: E.mean_by(e.square(), torch.zeros(2, dtype=torch.long), 1)[0],
    "variance": lambda E, e: E.var(e),
    "covariance": lambda E, e: E.cov(e),
}


@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.parametrize("options", [{}, {"memory": 40}], ids=str)
def test_the_correction_keeps_a_mean_of_squares_from_going_negative(name, options):
    """The parameter falls tenfold, just as a large sample comes. The plain correction is −99."""
    w = torch.ones((), dtype=torch.float64, requires_grad=True)
    objective = tc.Formula(lambda E, x: (SPREADS[name](E, w * x) + 1e-8).sqrt())
    optimizer = tc.Tracked(torch.optim.SGD([w], 0.0), objective, estimator="corrected", **options)
    for step in range(61):
        if step == 60:
            w.data /= 10
        optimizer.zero_grad()
        (value := objective(w.new_tensor([1, -1]) * (10 if step == 60 else 1))).backward()
        optimizer.step()
    # Before this batch, the mean square would now be 0.01. This batch's is 1.
    assert 0.1 < value < 1
    assert optimizer.estimate > 0


def correlations(E, a, b):
    """Barlow Twins, from plain means. It ignores the features' scale."""
    mean_a, mean_b, square_a, square_b = E.mean(torch.stack([a, b, a * a, b * b], 1))
    covariance = E.mean(a[:, :, None] * b[:, None]) - mean_a[:, None] * mean_b
    variances = [(s - m * m).relu() + 1e-6 for s, m in ((square_a, mean_a), (square_b, mean_b))]
    found = covariance / torch.outer(*variances).sqrt()
    return (found - torch.eye(len(found))).square().sum()


def twins(options, lr=0.01, steps=600):
    """The whole data's loss and the features' spread. With no options, it is plain training."""
    torch.manual_seed(0)
    x, model = torch.randn(1024, 8) @ torch.randn(8, 8) / 3, torch.nn.Linear(8, 6)
    views = x + 0.3 * torch.randn(2, *x.shape)
    objective = tc.Formula(lambda E, index: correlations(E, *model(views[:, index])))
    optimizer = torch.optim.Adam(model.parameters(), lr)
    optimizer = optimizer if options is None else tc.Tracked(optimizer, objective, **options)
    objective.train(options is not None)
    for index in torch.randint(1024, (steps, 4)):
        optimizer.zero_grad()
        objective(index).backward()
        optimizer.step()
    return objective.evaluate([torch.arange(1024)]).item(), model(x).std(0).mean().item()


def test_a_short_memory_does_not_shrink_features_whose_scale_is_free():
    plain_loss, plain_spread = twins(None)
    for options in ({}, {"memory": 2}):
        loss, spread = twins(options)
        assert loss < plain_loss
        assert spread > plain_spread / 2
    # The problem can show the fault: the papers' weight has it.
    assert twins({"beta": 0.9})[1] < plain_spread / 2


@pytest.mark.parametrize("present", [0.05, 0.2, 1.0])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_steady_mean_keeps_a_long_memory_however_rare_its_mask(present, noise):
    """At most it is a tenth of the steps, which is 70 in the middle of those that count."""
    x, lengths = torch.ones((), requires_grad=True), []
    objective = tc.Formula(lambda E, v, mask: E.mean(x * v, mask).square())
    optimizer = tc.SCGD([x], objective, lr=0.0)
    for v, chance in zip(0.7 + noise * torch.randn(900, 1), torch.rand(900, 1), strict=True):
        optimizer.zero_grad()
        objective(v, chance < present).backward()
        optimizer.step()
        lengths.append(1 / optimizer.param_groups[0]["beta"])
    assert sum(lengths[500:]) / 400 > 35


@pytest.mark.parametrize(
    "means", [lambda E, v, keys: E.mean_given(v, keys, 4), lambda E, v, k: E.mean_by(v, k, 4)[k]]
)
def test_a_mean_of_conditional_means_gets_a_memory(means):
    """Without one, the noise of a key's few samples would more than double the gradient."""
    torch.manual_seed(0)
    w, found = torch.ones((), requires_grad=True), []
    loss = tc.Formula(lambda E, x, keys: E.mean(means(E, w * x, keys).square()))
    optimizer = tc.SCGD([w], loss, lr=0.0)
    for keys in torch.randint(4, (1000, 4)):
        optimizer.zero_grad()
        loss(torch.randn(4) + keys / 4, keys).backward()
        optimizer.step()
        found.append((w.grad.item(), optimizer.param_groups[0]["beta"]))
    gradient, beta = torch.tensor(found[500:]).T
    assert beta.median() < 1 / 10
    assert gradient.mean() == pytest.approx(2 * (0 + 1 + 4 + 9) / 16 / 4, abs=0.15)


def test_a_mean_whose_parameter_starts_frozen_is_found_to_be_reused():
    """A resumed run looks afresh, so it is a twin that never saw the parameter frozen."""

    def outcome(resume_at):
        torch.manual_seed(0)
        a, b = (torch.ones((), requires_grad=True) for _ in range(2))
        loss = tc.Formula(lambda E, x: E.mean((b * a * x - E.mean(a * x)).relu().square()))
        optimizer = tc.SCGD([a, b], loss, lr=0.01, beta=0.1)
        for step, x in enumerate(torch.randn(12, 2).exp()):
            if step == resume_at:
                state, optimizer = optimizer.state_dict(), tc.SCGD([a, b], loss, lr=0.01, beta=0.1)
                optimizer.load_state_dict(state)
            a.requires_grad_(step > 0)
            optimizer.zero_grad()
            loss(x).backward()
            optimizer.step()
        return a.item(), b.item()

    assert outcome(None) == outcome(1)


def test_a_mean_that_uses_a_rarely_masked_one_gets_a_memory():
    torch.manual_seed(0)
    w, betas = torch.ones((), requires_grad=True), []
    loss = tc.Formula(lambda E, x, mask: E.mean((w * x - E.mean(w * x, mask)).relu().square()))
    optimizer = tc.SCGD([w], loss, lr=0.0)
    for x, mask in zip(torch.randn(1000, 16), torch.rand(1000, 16) < 0.01, strict=True):
        optimizer.zero_grad()
        loss(x, mask).backward()
        optimizer.step()
        betas.append(optimizer.param_groups[0]["beta"])
    assert torch.tensor(betas[500:]).median() < 1 / 10


@pytest.mark.parametrize("method", [tc.SSD, tc.NSSD])
def test_dual_methods_take_steps_without_weights_for_steps_with_ones(method):
    def outcome(before):
        torch.manual_seed(0)
        w = torch.ones((), dtype=torch.float64, requires_grad=True)
        risk = tc.MeanVariance(lambda x, mask: tc.Sample((x - w).square(), weights=mask))
        optimizer = method([w], risk, lr=0.01)
        for mask in [before] * 20 + [torch.arange(8) < 1, torch.arange(8) < 6]:
            optimizer.zero_grad()
            risk(torch.randn(8).double(), mask).backward()
            optimizer.step()
        return w.item()

    assert outcome(None) == pytest.approx(outcome(torch.ones(8)), rel=1e-9)
