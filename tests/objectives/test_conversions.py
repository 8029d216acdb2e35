"""Ten published losses, each written once, for ``E`` and for torch's own reductions."""

import pytest
import torch
from whole_data import assert_converted

EYE = torch.eye(3, dtype=torch.float64)


class Torch:
    """What the user had before. A mask picks rows."""

    def mean(self, v, mask=..., dim=0):
        return v[mask].mean(dim)

    def logmeanexp(self, v):
        return v.exp().mean().log()

    def var(self, v, mask=..., dim=0):
        return v[mask].var(dim, correction=0)

    def std(self, v):
        return v.std(correction=0)

    def cov(self, a, b=None, weights=...):
        if b is None:
            return a[weights].T.cov(correction=0)
        return torch.tensordot(a - a.mean(0), b - b.mean(0), ([0], [0])) / len(a)

    def corr(self, a, b):
        return torch.stack([a, b]).corrcoef()[0, 1]

    def mean_by(self, v, groups, num_groups):
        return torch.stack([v[groups == k].mean(0) for k in range(num_groups)])


# Each takes a model's output and a target or second view, both (batch, 3), and a bool group.
def coral(E, z, t, source):
    return (E.cov(z, weights=source) - E.cov(z, weights=~source)).square().sum() / (4 * 3**2)


def central_moment_discrepancy(E, z, t, source):
    def moments(z, own):
        mean = E.mean(z, own)
        return torch.stack([mean, *(E.mean((z - mean) ** k, own) for k in (2, 3))])

    return (moments(z.sigmoid(), source) - moments(z.sigmoid(), ~source)).norm(dim=1).sum()


def concordance(E, z, t, _):
    p, y = z[:, 0], t[:, 0]
    return 1 - 2 * E.cov(p, y) / (E.var(p) + E.var(y) + (E.mean(p) - E.mean(y)) ** 2)


def kling_gupta(E, z, t, _):
    p, y = z[:, 0] + 5, t[:, 0] + 5
    return (torch.stack([E.corr(p, y), E.std(p) / E.std(y), E.mean(p) / E.mean(y)]) - 1).norm()


def donsker_varadhan(E, z, t, _):
    joint, apart = ((z[:, 0] * t[:, k]).tanh() for k in (0, 1))
    return E.logmeanexp(apart) - E.mean(joint)


def risk_variance(E, z, t, environment):
    risks = E.mean_by((z - t).square().sum(1), environment.long(), 2)
    return risks.sum() + risks.var(correction=0)


def scale_invariant_log(E, z, t, _):
    gap, valid = z - t, t > -1
    dim = 0 if isinstance(E, Torch) else None  # A mask flattens.
    return (E.var(gap, valid, dim=dim) + 0.5 * E.mean(gap, valid, dim=dim) ** 2).sqrt()


def invariant_information(E, z, t, _):
    p, q = z.softmax(1), (z + t).softmax(1)
    joint = E.cov(p, q) + E.mean(p).outer(E.mean(q))
    joint = (joint + joint.T) / 2
    return -(joint * (joint / joint.sum(0) / joint.sum(1, keepdim=True)).log()).sum()


def canonical_correlation(E, z, t, _):
    left, right = (torch.linalg.cholesky(E.cov(v) + 1e-3 * EYE).inverse() for v in (z.tanh(), t))
    return -torch.linalg.svdvals(left @ E.cov(z.tanh(), t) @ right.T).sum()


def coding_rate_reduction(E, z, t, label):
    def rate(own):
        mean = E.mean(z, own)
        return (EYE + 3 / 0.5 * (E.cov(z, weights=own) + mean.outer(mean))).logdet() / 2

    z = torch.nn.functional.normalize(z)
    return sum(E.mean(own.double()) * rate(own) for own in (label, ~label)) - rate(label | ~label)


@pytest.mark.parametrize(
    "loss",
    [
        *(coral, central_moment_discrepancy, concordance, kling_gupta, donsker_varadhan),
        *(risk_variance, scale_invariant_log, invariant_information, canonical_correlation),
        coding_rate_reduction,
    ],
)
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_converted_loss_is_the_whole_datas(loss):
    rows, noise = torch.randn(2, 80, 3, dtype=torch.float64)
    group, x = torch.arange(80) % 2 == 0, (EYE + 0.5 * torch.randn(3, 3)).requires_grad_()
    rows = rows + group[:, None] * (1 + rows.roll(1, 1))
    data = rows, rows + noise, group
    assert_converted(
        loss, lambda *a: loss(Torch(), *a), lambda x, rows, *rest: (rows @ x, *rest), x, data
    )
