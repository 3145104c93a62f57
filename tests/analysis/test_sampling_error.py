"""Sampling is not what limits an answer, and a campaign buys no runs to make up for it."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from rnamf_torch import ActiveLearner, DataWarning, Threshold, analysis
from rnamf_torch.acquisition import Region
from rnamf_torch.data import OutputLabels, Schema, Space
from tests.helpers import tensor

QUICK = {"num_restarts": 1, "raw_samples": 32, "kernel": "rbf"}


class Exact:
    """An emulator that is the function itself, so that all the error is the sampling's."""

    def __init__(self, function, dim):
        self.function, self.schema = function, Schema(dim, outputs=(OutputLabels(1),))
        self.train_X = [tensor([[-99] * dim, [99] * dim])]

    def predict(self, X):
        return self.function(X), torch.full_like(X[:, 0], 1e-9)

    def sample_paths(self, count, **options):
        return lambda X: self.function(X).expand(count, -1)


def cube(dim):
    return tensor([[0] * dim, [1] * dim])


def normals(dim):
    return [stats.norm()] * dim


def within(bounds, **options):
    return Region(tensor(bounds), **options).distribution


def first(X):
    return X[:, 0]


def total(X):
    return X.sum(1)


AT_MOST_ONE = {"inequality_constraints": [([0, 1], [-1, -1], -1)]}
# The function, the number of inputs, how they vary, the limit, and the probability of passing it.
CASES = {
    "a plane": (total, 2, normals(2), 2**0.5 * stats.norm.isf(1e-5), 1e-5),
    "a plane in ten inputs": (total, 10, normals(10), 10**0.5 * stats.norm.isf(1e-3), 1e-3),
    "a ring": (lambda X: X.square().sum(1), 2, normals(2), stats.chi2.isf(1e-4, 2), 1e-4),
    "eight faces": (lambda X: X.abs().amax(1), 4, normals(4), 4, 1 - stats.chi2.cdf(16, 1) ** 4),
    "a small disc": (lambda X: -(X - 0.4).square().sum(1), 2, cube(2), -1e-5 / math.pi, 1e-5),
    "a corner": (total, 6, cube(6), 5.5, 0.5**6 / 720),
    "nearly certain": (first, 2, normals(2), -4.5, stats.norm.cdf(4.5)),
    "a gamma's tail": (first, 1, [torch.distributions.Gamma(2.0, 1.0)], 16, stats.gamma.sf(16, 2)),
    "a whole number": (total, 2, within([[0, 1], [1, 5]], space=Space(integers=(1,))), 5.999, 2e-4),
    "a constraint": (first, 2, within([[0, 0], [1, 1]], **AT_MOST_ONE), 0.99, 1e-4),
    "a Dirichlet": (first, 3, stats.dirichlet([1, 1, 1]), 0.8, 0.04),
    "a mixture": (
        first,
        3,
        within(cube(3), equality_constraints=[([0, 1, 2], [1] * 3, 1)]),
        0.6,
        0.16,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_an_exact_emulator_gives_a_probability_to_three_percent(name):
    function, dim, inputs, limit, probability = CASES[name]
    found = analysis.probability(Exact(function, dim), inputs, above=limit, paths=2)
    rarer = min(probability, 1 - probability)
    assert abs(found.mean - probability) < max(4 * found.sd, 1e-3 * rarer)
    assert found.upper - found.lower < 2 * 0.033 * rarer


def test_the_interval_holds_the_answer_as_often_as_it_says():
    model, limit = Exact(total, 5), 5**0.5 * stats.norm.isf(1e-3)
    options = {"above": limit, "paths": 2, "samples": 2048}
    found = np.array(
        [analysis.probability(model, normals(5), seed=s, **options) for s in range(40)]
    )
    assert np.mean((found[:, 2] <= 1e-3) & (found[:, 3] >= 1e-3)) > 0.8
    assert found[:, 0].mean() == pytest.approx(1e-3, rel=0.01)


def test_a_tail_beyond_a_density_estimates_draws_is_not_ruled_out():
    estimate = stats.gaussian_kde([0.3, 0.4, 0.5, 0.6, 0.7])
    limit = 0.7 + 5 * estimate.covariance[0, 0] ** 0.5
    found = analysis.probability(Exact(first, 1), [estimate], above=limit, paths=2, samples=1024)
    assert found.lower <= estimate.integrate_box_1d(limit, np.inf) <= found.upper < 1e-5


@pytest.mark.parametrize(
    ("bounds", "options", "goal", "probability"),
    [
        ([[-6, -6], [6, 6]], {"mc_points": normals(2)}, Threshold(4), stats.norm.sf(4)),
        (
            [[-6, -6], [6, 6]],
            {"mc_points": normals(2)},
            Threshold(4, side="below"),
            stats.norm.cdf(4),
        ),
        ([[0, 1], [1, 5]], {"integer_dims": [1]}, Threshold(4.57), 0.01),
        ([[0, 0], [1, 1]], AT_MOST_ONE, Threshold(0.78), 0.0025),
    ],
)
def test_no_runs_are_bought_to_shrink_a_sampling_error(bounds, options, goal, probability):
    def margin(X):
        return 0.6 * X[:, 0] + 0.8 * X[:, 1]

    learner = ActiveLearner([margin], bounds, [1], goal=goal, **options, **QUICK)
    assert learner.run(20, target_precision=0.1, progress=False).stop_reason == "target"
    assert abs(learner.standing().value - probability) < 0.1 * min(probability, 1 - probability)


def test_a_fine_target_gets_more_draws():
    options = {"goal": Threshold(3.5), "mc_points": normals(3), "initial_sizes": [20], **QUICK}
    learner = ActiveLearner([total], [[-6] * 3, [6] * 3], [1], **options)
    assert learner.run(30, target_precision=0.01, progress=False).stop_reason == "target"
    value, lower, upper = learner.standing()
    assert max(upper - value, value - lower) < 0.01 * value
    assert value == pytest.approx(stats.norm.sf(3.5 / 3**0.5), rel=0.01)


@pytest.mark.parametrize(("limit", "reason"), [(0.98, "sampling"), (1.5, "budget")])
def test_a_table_that_cannot_give_the_precision_is_named(limit, reason):
    """While no row passes the limit, runs may yet find where some do."""
    draws = np.random.default_rng(0).random((2000, 1))
    options = {"goal": Threshold(limit), "mc_points": draws, **QUICK}
    learner = ActiveLearner([first], [[0], [1]], [1], **options)
    with pytest.warns(DataWarning, match="target_precision=0.1. The 2,000 rows"):
        learner.run(8, target_precision=0.1, progress=False)
    assert learner.stop_reason == reason and (learner.spent < 8) == (reason == "sampling")
