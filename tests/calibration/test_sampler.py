"""The sampler and the priors, against distributions that are known exactly."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from rnamf_torch import data
from rnamf_torch.analysis.calibration.prior import read_prior
from rnamf_torch.analysis.calibration.smc import Sampler, effective_size
from tests.helpers import points, tensor


def in_cube(x):
    return torch.where(((x > 0) & (x < 1)).all(1), 0.0, -math.inf).double()


def bell(x, mean, sd):
    return Normal(tensor(mean), tensor(sd)).log_prob(x).sum(1)


def sample(log_likelihood, dim, seed=0):
    def checked(x):
        assert in_cube(x).isfinite().all()
        return log_likelihood(x)

    sampler = Sampler(in_cube, checked, torch.ones(dim, dtype=torch.bool), seed)
    particles, log_evidence = sampler.run(data.unit_points(4096, dim, seed), 2048, 4096)
    return particles.points, log_evidence


@pytest.mark.parametrize(("dim", "second_sd"), [(1, 0.02), (2, 0.005), (20, 0.02)])
def test_separate_modes_get_their_weights_and_the_evidence_is_right(dim, second_sd):
    def log_likelihood(x):
        first = bell(x[:, :1], 0.25, 0.02) + bell(x[:, 1:], 0.5, 0.02) + math.log(0.8)
        second = bell(x[:, :1], 0.75, second_sd) + bell(x[:, 1:], 0.5, second_sd) + math.log(0.2)
        return torch.logaddexp(first, second)

    X, log_evidence = sample(log_likelihood, dim)
    assert (X[:, 0] > 0.5).double().mean() == pytest.approx(0.2, abs=0.035)
    assert log_evidence == pytest.approx(0, abs=0.2 * dim**0.5)


@pytest.mark.parametrize(("dim", "thickness"), [(2, 1e-4), (10, 3e-3)])
def test_a_narrow_curved_ridge_is_covered_evenly(dim, thickness):
    def across(x):
        return x[:, 1:2] - 0.2 - 2 * (x[:, :1] - 0.5) ** 2

    X, _ = sample(lambda x: bell(across(x), 0, thickness) + bell(x[:, 2:], 0.5, 0.03), dim)
    assert stats.kstest(X[:, 0], "uniform").statistic < 0.06
    assert across(X).std() == pytest.approx(thickness, rel=0.06)
    assert effective_size(X) > 500


def test_a_posterior_against_the_edge_of_its_prior():
    X, log_evidence = sample(lambda x: -30 * x.sum(1), 3)
    assert X.mean(0).tolist() == pytest.approx([1 / 30] * 3, rel=0.08)
    assert log_evidence == pytest.approx(-3 * math.log(30), abs=0.2)


def test_a_likelihood_may_be_undefined_in_places_but_not_everywhere():
    X, log_evidence = sample(lambda x: (0.25 - x[:, 0]).sqrt() * 0, 2)
    assert X[:, 0].max() < 0.25 and log_evidence == pytest.approx(math.log(0.25), abs=0.02)
    with pytest.raises(ValueError, match="not finite at any draw"):
        sample(lambda x: math.nan * x[:, 0], 2)


def test_the_effective_size_counts_copies_once():
    assert effective_size(points(4096, 1)) > 2500
    assert 128 < effective_size(points(256, 1).repeat_interleave(16, dim=0)) < 400


def prior_of(given, dim, correlation=None):
    return read_prior(given, correlation, data.Schema(dim), list(range(dim)))


@pytest.mark.parametrize(
    "marginal",
    [
        stats.uniform(1000, 2),
        stats.norm(-3e-9, 2e-9),
        stats.lognorm(1.5),
        stats.beta(2, 5),
        stats.loguniform(1e-3, 10),
        stats.t(3),
    ],
    ids=lambda marginal: marginal.dist.name,
)
def test_a_marginals_log_density_and_its_gradient_are_scipys(marginal):
    x = marginal.ppf(np.linspace(0.01, 0.99, 21))
    X = tensor(x)[:, None].requires_grad_()
    (found := prior_of([marginal], 1).log_density(X)).sum().backward()
    np.testing.assert_allclose(found.detach(), marginal.logpdf(x), atol=1e-4)
    step = 1e-5 * np.gradient(x)
    slopes = (marginal.logpdf(x + step) - marginal.logpdf(x - step)) / (2 * step)
    np.testing.assert_allclose(X.grad[:, 0], slopes, rtol=0.02, atol=0.02 / np.ptp(x))


def test_discrete_and_bounded_priors_give_other_values_no_density():
    prior = prior_of([{1: 0.2, 2: 0.5, 7: 0.3}, (0, 4)], 2)
    found = prior.log_density(tensor([[1, 1], [7, 3.999], [3, 1], [2, 4.01]])).exp()
    assert found.tolist() == pytest.approx([0.05, 0.075, 0, 0], abs=1e-3)


def test_a_joint_normal_and_a_copula_have_their_density():
    joint = stats.multivariate_normal([1, 50], [[1, 8], [8, 100]])
    X = tensor(joint.rvs(50, random_state=0))
    copula = prior_of([stats.norm(1, 1), stats.norm(50, 10)], 2, {(0, 1): 0.8})
    for prior in (prior_of(joint, 2), copula):
        np.testing.assert_allclose(prior.log_density(X), joint.logpdf(X), atol=0.1)


def test_a_table_is_smoothed_but_keeps_its_modes_ties_and_whole_numbers():
    rng = np.random.default_rng(0)
    side = rng.random(3000) < 0.3
    a = rng.normal(4 * side, 0.3)
    b = a * (1 - 2 * side) + rng.normal(0, 0.1, 3000)
    table = np.column_stack([a, b, 2 - a + 3 * b, np.full(3000, 0.1), rng.integers(3, size=3000)])
    prior = prior_of(table, 5)
    a, b, tied, fixed, whole = prior.parameters(prior.draw(4096, 0)).T
    assert prior.free == [0, 1, 4] and len(a.unique()) == 4096
    assert (a > 2).double().mean() == pytest.approx(0.3, abs=0.03)
    assert ((a - 2).abs() < 0.7).double().mean() < 0.002
    assert (a - b)[a < 1].abs().median() == pytest.approx(0.0674, rel=0.3)
    torch.testing.assert_close(tied, 2 - a + 3 * b)
    assert {*fixed.tolist()} == {0.1} and {*whole.tolist()} == {0, 1, 2}


def test_a_joint_map_keeps_the_coordinate_of_a_fixed_parameter():
    rows = tensor([[5, 0], [5, 1], [5, 2], [5, 3]])
    listed = data.MappedInputs(2, lambda unit: rows[(4 * unit[:, 0]).long()], is_independent=False)
    prior = prior_of(listed, 2)
    assert prior.by_parameter(prior.draw(64, 0)).flatten().long().bincount().tolist() == [16] * 4


def test_fractions_still_add_up_to_one():
    prior = prior_of(joint := stats.dirichlet([2, 3, 5]), 3)
    X = prior.parameters(prior.draw(4096, 0))
    assert X.min() > 0 and (X.sum(1) - 1).abs().max() < 1e-9
    np.testing.assert_allclose(X.var(0), joint.var(), rtol=0.1)
