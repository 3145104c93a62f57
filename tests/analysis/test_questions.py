"""Answers agree with closed forms where the emulator is exact, and with joint draws where not."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from rnamf_torch import DataWarning, analysis, nested_design
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.flawed import SQUARE
from tests.helpers import points, three_levels

NORMALS = {"b": stats.norm(), "a": torch.distributions.Normal(0.0, 1.0)}
QUICK = {"paths": 16, "samples": 4096}


@cache
def exact():
    """Three polynomials of two inputs, resolved over six standard deviations."""
    X = nested_design([40, 25], [[-6, -6], [6, 6]], seed=0)
    frames = [pd.DataFrame(x.numpy(), columns=["a", "b"]) for x in X]
    Y = [
        scale * pd.DataFrame({"line": 3 * x.a + 4 * x.b, "bowl": x.a**2, "mixed": x.a * (1 + x.b)})
        for scale, x in zip((0.9, 1), frames)
    ]
    return Model(frames, Y, kernel="rbf").fit()


@pytest.mark.parametrize("probability", [0.3, 1e-5])
@pytest.mark.parametrize("output", ["line", "bowl"])
def test_a_probability_is_that_of_the_closed_form(output, probability):
    """The bowl fails in two regions, far apart."""
    limit = {"above": stats.chi2.isf(probability, 1)}
    if output == "line":
        limit = {"below": stats.norm.ppf(probability, scale=5)}
    found = analysis.probability(exact(), NORMALS, output=output, **limit, **QUICK)
    assert found.lower <= probability <= found.upper
    assert found.upper - found.lower < (0.05 if probability > 0.1 else 2) * probability


def test_the_interval_is_that_of_joint_draws_with_a_common_error():
    model, X = three_levels(), torch.quasirandom.SobolEngine(2).draw(512).double()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        posterior = model.posterior(X)
        errors = 0.75**0.5 * (posterior.sample(torch.Size([1000])) - posterior.mean)
        errors += 0.5 * torch.randn(1000, 1, 1) * posterior.variance.sqrt()
        probabilities = (posterior.mean + errors > 0.5).double().mean((1, 2))
    found = analysis.probability(model, SQUARE, above=0.5, paths=400, samples=1024)
    expected = [
        probabilities.mean(),
        probabilities.std(),
        *np.quantile(probabilities, [0.025, 0.975]),
    ]
    np.testing.assert_allclose(found, expected, atol=0.4 * probabilities.std())


def test_a_table_counts_its_own_sampling_error():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(800, 2)), columns=["b", "a"])
    share = (3 * table.a + 4 * table.b > 4).mean()
    found = analysis.probability(exact(), table, above=4, output=0, **QUICK)
    assert abs(found.mean - share) < 0.002
    assert 0.5 < found.sd / (share * (1 - share) / 800) ** 0.5 < 1.5
    never = analysis.probability(exact(), table, above=100, output=0, **QUICK)
    assert never.mean == never.lower == 0 and never.upper == pytest.approx(3 / 800, rel=0.01)


def test_a_limit_out_of_reach_has_a_small_upper_bound():
    found = analysis.probability(three_levels(), SQUARE, above=100, paths=4, samples=128)
    assert found.mean == 0 < found.upper < 1e-6


def test_statistics_are_those_of_the_closed_form():
    found = analysis.statistics(exact(), NORMALS, quantiles=[0.1, 0.5], output="line", **QUICK)
    for estimate, expected in zip(found, (0, 5, stats.norm.ppf([0.1, 0.5], scale=5))):
        assert np.all(abs(estimate.mean - expected) < 4 * estimate.sd)
        assert np.all(estimate.upper - estimate.lower < 0.3)
    with pytest.warns(DataWarning, match="too few for a quantile"):
        analysis.statistics(exact(), NORMALS, quantiles=1e-4, output=0, paths=2, samples=128)


def test_sobol_indices_are_those_of_the_closed_form():
    found = analysis.sensitivity(exact(), NORMALS, output="mixed", **QUICK)
    assert found.names == ["a", "b"] and "a      0.5" in str(found).replace("0.4", "0.5")
    for estimate, expected in ((found.first, [0.5, 0]), (found.total, [1, 0.5])):
        np.testing.assert_allclose(estimate.mean, expected, atol=0.03)
        assert np.all((estimate.lower <= expected) & (expected <= estimate.upper))


def test_a_category_has_an_index_and_a_probability():
    frames = [
        pd.DataFrame(
            {"x": points(n)[:n].numpy(), "metal": pd.Categorical(["tin", "zinc"] * (n // 2))}
        )
        for n in (16, 10)
    ]
    model = Model(frames, [f.x + (f.metal == "zinc") for f in frames], kernel="rbf").fit()
    inputs = {"x": (0, 1), "metal": {"tin": 0.8, "zinc": 0.2}}
    found = analysis.sensitivity(model, inputs, **QUICK)
    np.testing.assert_allclose(
        found.first.mean, np.array([1 / 12, 0.16]) / (1 / 12 + 0.16), atol=0.02
    )
    assert analysis.probability(model, inputs, above=1.95, **QUICK).mean == pytest.approx(0.01, 0.2)


def test_a_seed_fixes_the_answer_and_global_state_is_left_alone():
    model, state = three_levels(), torch.get_rng_state()
    answers = [
        analysis.probability(model, SQUARE, above=0.5, paths=4, samples=128, seed=seed)
        for seed in (1, 1, 2)
    ]
    assert answers[0] == answers[1] != answers[2]
    assert torch.equal(state, torch.get_rng_state())


def test_suspect_inputs_get_a_warning():
    model, small = three_levels(), {"paths": 2, "samples": 128}
    with pytest.warns(DataWarning, match="outside the runs.*'x1'"):
        analysis.statistics(model, [(0, 1), stats.norm(3, 1)], quantiles=0.5, **small)
    with pytest.warns(DataWarning, match="rank correlation"):
        analysis.sensitivity(model, points(100, 1).expand(-1, 2), **small)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": None}, "one limit"),
        ({"below": 1}, "one limit"),
        ({"above": float("nan")}, "finite"),
        ({"output": None}, "'line', 'bowl'"),
        ({"output": 3}, "from 0 to 2"),
        ({"coverage": 95}, "between 0 and 1"),
        ({"samples": 10}, "samples must"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        analysis.probability(exact(), NORMALS, **{"above": 0, "output": 0, **options})


def fitted_to(function, sizes, bounds=SQUARE, seed=0):
    X = nested_design(sizes, bounds, seed=seed)
    return Model(X, [1.1 * function(X[0]), function(X[1])]).fit()


@pytest.mark.parametrize(
    ("response", "limit", "probability"),
    [
        (lambda X: (X.sum(1) - 1.5).clamp_min(0), {"above": 0}, 0.125),
        (lambda X: (X.sum(1) - 1.5).clamp_min(0), {"below": 0}, 0),
        (
            lambda X: (0.5 + X.norm(dim=1) / 1.6).clamp_max(1) / 1.1,
            {"below": 1 / 1.1},
            np.pi * 0.16,
        ),
        (lambda X: (X.sum(1) - 0.8).clamp_min(0.1).float().double(), {"above": 0.1}, 0.595),
    ],
)
def test_a_plateau_at_the_limit_does_not_pass_it(response, limit, probability):
    with pytest.warns(DataWarning, match="equal the limit"):
        found = analysis.probability(fitted_to(response, [60, 24]), SQUARE, **limit, **QUICK)
    assert (
        found.lower - 0.01 <= probability <= found.upper + 0.01
        and abs(found.mean - probability) < 0.05
    )


def test_an_output_that_does_not_vary_is_sensitive_to_nothing():
    constant = fitted_to(lambda X: 0 * X[:, 0] + 41.7, [12, 6])
    with pytest.warns(DataWarning, match="41.7 in every"):
        found = analysis.sensitivity(constant, SQUARE, **QUICK)
    assert not np.any(found.total) and not np.any(found.first)
    ramp = fitted_to(lambda X: (X.sum(1) - 1.2).clamp_min(0), [40, 16])
    with pytest.warns(DataWarning, match="mostly describe that error"):
        analysis.sensitivity(ramp, [[0, 0], [0.4, 0.4]], paths=4, samples=128)


def test_dependence_is_found_where_no_pair_of_inputs_correlates_much():
    rng, small = np.random.default_rng(0), {"paths": 2, "samples": 128}
    fractions, curve = rng.dirichlet(np.ones(7), 2000), rng.random((2000, 7)) / 2
    model = Model([curve[:30]], [curve[:30].sum(1)], kernel="rbf").fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        for rows in (30, 200, 2000):
            analysis.sensitivity(model, curve[:rows], **small)
    curve[:, 1] = 8 * (curve[:, 0] - 0.25) ** 2
    for inputs in (fractions, stats.dirichlet(np.ones(7)), curve):
        with pytest.warns(DataWarning, match="independent inputs"):
            analysis.sensitivity(model, inputs, **small)
