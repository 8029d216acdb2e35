import pytest
import torch
from registry import BY_NAME, CASES, Run, assert_same, mlp

import torch_composition as tc


def test_it_matches_the_closed_form_of_mean_variance():
    """A batch's variance, drawn without replacement, falls short by (n − B) / (B (n − 1))."""
    n, data = 240, torch.randn(240, 3, dtype=torch.float64)
    w = torch.tensor([0.5, -1.0, 2.0], dtype=torch.float64, requires_grad=True)
    risk = tc.MeanVariance(lambda batch: batch @ w, risk_aversion=0.5)
    report = tc.minibatch_bias(risk, data.split(50), [1, 4, 16, 240], epochs=20)
    covariance = data.T.cov(correction=0)
    variance, gradient = (w @ covariance @ w).item(), covariance @ w
    assert report.value == pytest.approx((data @ w).mean().item() + 0.5 * variance)
    assert report.gradient_norm == pytest.approx((data.mean(0) + gradient).norm().item())
    for row in report.rows:
        shortfall = (n - row.batch_size) / (row.batch_size * (n - 1))
        assert (
            abs(row.value_bias + 0.5 * variance * shortfall) <= 4 * row.value_standard_error + 1e-9
        )
        assert (
            abs(row.gradient_bias - shortfall * gradient.norm())
            <= 3 * row.gradient_standard_error + 1e-9
        )
        assert row.value_standard_error <= 0.15 * abs(row.value_bias) + 1e-9
    assert [line.split()[0] for line in str(report).splitlines()[1:]] == [
        "batch",
        "1",
        "4",
        "16",
        "240",
    ]


@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("SCGD/")])
def test_the_whole_data_set_has_no_bias(case):
    run = Run(*CASES[case])
    batches = list(zip(*(column.split(10) for column in run.data), strict=True))
    report = tc.minibatch_bias(run.risk, batches, [48], epochs=2)
    assert report.gradient_norm > 0.1
    assert (report.rows[0].value_bias, report.rows[0].gradient_bias) == pytest.approx(
        (0, 0), abs=1e-12
    )


def test_it_changes_no_state():
    run = Run(
        BY_NAME["ASCPG"], model=lambda: mlp(torch.nn.BatchNorm1d(4), torch.nn.Dropout())
    ).train(2)

    def state():
        return (
            run.everything(),
            [p.grad.clone() for p in run.model.parameters()],
            torch.get_rng_state().tolist(),
        )

    before = state()
    tc.minibatch_bias(run.risk, [run.data], [8])
    assert_same(state(), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_sizes": [49]}, "48 samples"),
        ({"epochs": 1}, "epochs"),
        ({"params": []}, "parameter"),
    ],
)
def test_bad_input(options, message):
    run = Run(BY_NAME["SCGD"])
    with pytest.raises(ValueError, match=message):
        tc.minibatch_bias(run.risk, [run.data], **{"batch_sizes": [8], **options})


@pytest.mark.parametrize("refilled", [False, True])
def test_batches_may_be_refilled_or_changed_in_place(refilled):
    x, data, buffer = torch.ones((), requires_grad=True), torch.arange(8.0), torch.zeros(4)
    batches = (buffer.copy_(rows) if refilled else rows.clone() for rows in data.split(4))
    report = tc.minibatch_bias(tc.MeanVariance(lambda v: x * v.div_(2)), batches, [8])
    assert report.gradient_norm == pytest.approx(3.5 / 2 + 2 * 5.25 / 4)
    assert report.rows[0].gradient_bias < 1e-5


@pytest.mark.parametrize(
    "params", [lambda x: x, lambda x: [("x", x)], lambda x: [torch.ones(2, requires_grad=True)]]
)
def test_params_that_would_show_no_bias_are_refused(params):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises((TypeError, ValueError), match="params"):
        tc.minibatch_bias(tc.MeanVariance(lambda v: v @ x), [torch.eye(2)], [1], params=params(x))
