"""Several ways to fail, correlated inputs and groups of inputs, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from rnamf_torch import ActiveLearner, DataWarning, Threshold, analysis, nested_design
from rnamf_torch import RecursiveNonAdditiveModel as Model

NAMES, NORMAL = ["a", "b", "c"], [stats.norm()] * 3
PHI = stats.norm.cdf


def outputs(X):
    a, b, c = X.T
    return {"u": 1e6 * a, "v": 1e-3 * b, "sum": a + b + 2 * c, "product": a * b + c}


@pytest.fixture(scope="module")
def model():
    (X,) = nested_design([50], [[-5] * 3, [5] * 3], seed=0)
    return Model([dict(zip(NAMES, X.T))], [outputs(X)], kernel="rbf").fit()


def assert_holds(found, truth, tolerance=0.05):
    assert found.mean == pytest.approx(truth, rel=tolerance)
    assert found.lower - 0.01 * truth <= truth <= found.upper + 0.01 * truth


@pytest.mark.parametrize(("first", "second"), [(0.2, 0.5), (1, 1.5), (3, 3.3), (4.3, 4)])
def test_any_failure_of_independent_outputs_in_unlike_units(model, first, second):
    safe = {"u": (None, 1e6 * first), 1: (-1e-3 * second, 1e-3 * second)}
    p, q = PHI(-first), 2 * PHI(-second)
    found = analysis.probability(model, NORMAL, outside=safe)
    assert_holds(found, p + q - p * q)
    assert found.shares == pytest.approx(
        {"u": p / (p + q - p * q), 1: q / (p + q - p * q)}, abs=0.03
    )
    assert len(found) == 4 and "shares" in repr(found)


def test_one_range_is_the_same_as_one_limit(model):
    found = analysis.probability(model, NORMAL, outside={"sum": (None, 5)})
    assert found == analysis.probability(model, NORMAL, above=5, output="sum")
    assert found.shares == {"sum": 1}


@pytest.mark.parametrize("rho", [-0.6, 0.8])
def test_correlated_inputs_fail_together_as_a_bivariate_normal_does(model, rho):
    safe, matrix = {"u": (None, 2.5e6), "v": (None, 2.8e-3)}, np.eye(3)
    matrix[0, 1] = matrix[1, 0] = rho
    truth = 1 - stats.multivariate_normal(cov=matrix[:2, :2]).cdf([2.5, 2.8])
    frame = pd.DataFrame(matrix, NAMES, NAMES).loc[["c", "a", "b"], ["b", "c", "a"]]
    forms = [matrix, {("b", "a"): rho}, {(0, 1): rho}, frame]
    found = [analysis.probability(model, NORMAL, outside=safe, correlation=form) for form in forms]
    assert_holds(found[0], truth)
    assert all(other == found[0] for other in found)


def test_a_copula_keeps_any_marginals(model):
    marginals = [stats.lognorm(0.4), stats.uniform(-1, 3), stats.gumbel_r(0, 0.4)]
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 10**6)
    y = np.column_stack([m.ppf(PHI(z)) for m, z in zip(marginals, scores.T)]) @ [1, 1, 2]
    options = {"output": "sum", "correlation": matrix}
    assert_holds(analysis.probability(model, marginals, above=6, **options), (y > 6).mean())
    assert_holds(analysis.statistics(model, marginals, **options).sd, y.std(), 0.01)


def test_a_group_has_the_interactions_within_it_as_its_own(model):
    found = analysis.sensitivity(model, NORMAL, output="product", groups={"pair": ["a", 1]})
    assert found.names == ["pair", "c"] and "pair" in str(found)
    np.testing.assert_allclose([found.first.mean, found.total.mean], 0.5, atol=0.02)
    found = analysis.sensitivity(
        model, NORMAL, output="product", groups={"x": ["a", "c"], "y": "b"}
    )
    np.testing.assert_allclose(
        [found.first.mean, found.total.mean], [[0.5, 0], [1, 0.5]], atol=0.02
    )


@pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")
def test_inputs_of_one_group_may_depend_on_each_other(model):
    options = {"output": "sum", "correlation": {("a", "b"): 0.9}}
    found = analysis.sensitivity(model, NORMAL, groups={"pair": ["b", "a"]}, **options)
    np.testing.assert_allclose(found.first.mean, [3.8 / 7.8, 4 / 7.8], atol=0.02)
    with pytest.warns(DataWarning, match="groups="):
        analysis.sensitivity(model, NORMAL, groups={"pair": ["a", "c"]}, **options)


def test_a_campaign_finds_both_ways_to_fail_under_correlation():
    def top(X):
        return {"stress": (X[:, 0] / 2).exp(), "gap": 3 - X[:, 1] - 0.05 * X[:, 1] ** 3}

    safe = {"stress": (None, np.exp(1.1)), "gap": (3 - 2 - 0.4, None)}
    learner = ActiveLearner(
        [lambda X: {k: 1.1 * y + 0.1 * X[:, 0].sin() for k, y in top(X).items()}, top],
        [[-5, -5], [5, 5]],
        [0.1, 1],
        goal=Threshold(outside=safe, correlation=[[1, 0.8], [0.8, 1]]),
        mc_points=NORMAL[:2],
        num_restarts=2,
        raw_samples=64,
    ).run(30, target_precision=0.1, progress=False)
    truth = 1 - stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).cdf([2.2, 2])
    assert learner.stop_reason == "target"
    standing, shares = learner.standing(), {"stress": PHI(-2.2) / truth, "gap": PHI(-2) / truth}
    assert standing.value == pytest.approx(truth, rel=0.1)
    assert standing.shares == pytest.approx(shares, abs=0.05)


SAFE = {"outside": {"u": (0, None)}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (SAFE | {"above": 1}, "one limit"),
        (SAFE | {"output": "u"}, "Leave output out"),
        ({"outside": {}}, "finite end"),
        ({"outside": {"u": (None, None)}}, "finite end"),
        ({"outside": {"w": (0, 1)}}, "name among"),
        ({"outside": {"u": 3}}, r"\(lower, upper\)"),
        ({"outside": (0, 1)}, "must map"),
        (SAFE | {"correlation": np.eye(2)}, "a row and a column"),
        (SAFE | {"correlation": 0.5}, "a row and a column"),
        (SAFE | {"correlation": 2 * np.eye(3)}, "not covariances"),
        (SAFE | {"correlation": np.eye(3) + np.eye(3, k=1) / 2}, "'a' with 'b'.*across"),
        (SAFE | {"correlation": {("a", "b"): 1}}, "strictly between"),
        (SAFE | {"correlation": {("a", "b"): np.nan}}, "strictly between"),
        (SAFE | {"correlation": {("a", "a"): 0.5}}, "different inputs"),
        (SAFE | {"correlation": {("a", "b"): 0.5, ("b", "a"): 0.4}}, "two values"),
        (SAFE | {"correlation": {(0, 1): 0.9, (0, 2): 0.9, (1, 2): -0.9}}, "positive definite"),
        (SAFE | {"correlation": np.eye(3), "inputs": torch.zeros(9, 3)}, "a table"),
    ],
)
def test_mistaken_questions_are_explained(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        analysis.probability(model, **{"inputs": NORMAL} | options)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"x": ["a"], "y": ["a", "b"]}, "Put it in one"),
        ({"x": []}, "empty"),
        ({"x": ["d"]}, "among"),
        ({"a": ["b"]}, "Rename"),
        ([["a"], ["b"]], "must map"),
    ],
)
def test_mistaken_groups_are_explained(model, groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        analysis.sensitivity(model, NORMAL, output="sum", groups=groups)


@pytest.mark.parametrize("options", [{}, {"limit": 1} | SAFE, {"side": "below"} | SAFE])
def test_a_threshold_takes_a_limit_or_ranges(options):
    with pytest.raises(ValueError, match="or else ranges"):
        Threshold(**options)
