"""Every way to say how the inputs vary gives draws with the right distribution."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D

from rnamf_torch import DataWarning
from rnamf_torch.data import Categories, Schema, Space, read_distribution
from tests.helpers import tensor

NAMES = ["a", "b"]
METALS = Categories({1: {"iron": 0.0, "tin": 1.0, "zinc": 2.0}})
UNIFORM = (stats.uniform(1, 2), stats.uniform(10, 10))
NORMAL = (stats.norm(1, 2), stats.norm(10, 10))
DRAWS = np.column_stack([d.ppf(np.arange(0.5, 2000) / 2000) for d in NORMAL])


def read(inputs, categories=None, names=NAMES, dim=2):
    return read_distribution(
        inputs, "inputs", Schema(dim, names, Space(categories or Categories()))
    )


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (tensor([[1, 10], [3, 20]]), UNIFORM),
        ([[1, 10], [3, 20]], UNIFORM),
        ({"b": (10, 20), "a": [1, 3]}, UNIFORM),
        ({"lower": [1, 10], "upper": [3, 20]}, UNIFORM),
        (pd.DataFrame({"low": [10, 1], "high": [20, 3]}, index=["b", "a"]), UNIFORM),
        (pd.DataFrame({"b": [10, 20], "a": [1, 3]}), UNIFORM),
        ([(1, 3), D.Uniform(10, 20)], UNIFORM),
        (list(NORMAL), NORMAL),
        ({"b": stats.Normal(mu=10, sigma=10), "a": D.Normal(1, 2)}, NORMAL),
        (pd.Series({"b": NORMAL[1], "a": NORMAL[0]}), NORMAL),
        (stats.norm([1, 10], [2, 10]), NORMAL),
        (D.Independent(D.Normal(tensor([1, 10]), tensor([2, 10])), 1), NORMAL),
        (stats.multivariate_normal([1, 10], [[4, 15], [15, 100]]), NORMAL),
        (D.MultivariateNormal(tensor([1, 10]), tensor([[4, 15], [15, 100]])), NORMAL),
        ([D.Gamma(2.0, 4.0), D.Beta(2.0, 3.0)], (stats.gamma(2, scale=0.25), stats.beta(2, 3))),
        (DRAWS, NORMAL),
        (pd.DataFrame({"b": DRAWS[:, 1], "a": DRAWS[:, 0]}), NORMAL),
        ({"b": DRAWS[:, 1], "a": DRAWS[:, 0]}, NORMAL),
        ({"b": DRAWS[:, 1], "a": NORMAL[0]}, NORMAL),
    ],
)
def test_each_column_has_its_distribution(inputs, expected):
    state = torch.get_rng_state()
    X = read(inputs).draw(1024)
    assert X.dtype == torch.float64 and torch.equal(state, torch.get_rng_state())
    for column, marginal in zip(X.T, expected):
        assert stats.kstest(column, marginal.cdf).statistic < 0.02


def test_dependence_is_kept_and_marked():
    joint = read(stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]))
    assert abs(joint.draw(1024).T.corrcoef()[0, 1] - 0.6) < 0.01 and not joint.is_independent
    assert read(DRAWS).draw(64).T.corrcoef()[0, 1] > 0.999


@pytest.mark.parametrize(
    ("inputs", "shares"),
    [
        ([[0, 0], [1, 2]], [1 / 3] * 3),
        ({"a": (0, 1), "b": (0, 2)}, [1 / 3] * 3),
        ({"a": (0, 1), "b": ["zinc", "iron"]}, [0.5, 0, 0.5]),
        ([(0, 1), ["zinc", "iron"]], [0.5, 0, 0.5]),
        ({"a": 0.5, "b": "tin"}, [0, 1, 0]),
        ({"a": (0, 1), "b": {"tin": 0.75, "zinc": 0.25}}, [0, 0.75, 0.25]),
        ([stats.norm(), D.Categorical(tensor([0.5, 0.25, 0.25]))], [0.5, 0.25, 0.25]),
        (pd.DataFrame({"a": [0, 1, 2, 3], "b": ["tin", "tin", "zinc", "tin"]}), [0, 0.75, 0.25]),
    ],
)
def test_categories_are_drawn_in_their_shares(inputs, shares):
    codes = read(inputs, METALS).draw(1024)[:, 1].long()
    np.testing.assert_allclose(codes.bincount(minlength=3) / 1024, shares, atol=0.01)


def test_one_input_needs_no_list():
    for inputs in (stats.uniform(1, 2), [1, 3], [(1, 3)], np.linspace(1, 3, 500)):
        assert abs(read(inputs, names=None, dim=1).draw(256).mean() - 2) < 0.01


def one_input(entry):
    return read([entry], names=None, dim=1)


TWO_NORMALS = D.MixtureSameFamily(
    D.Categorical(torch.tensor([0.3, 0.7])), D.Normal(torch.tensor([-4.0, 4.0]), 1.0)
)
TWO_GAMMAS = D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Gamma(torch.tensor([1.0, 5]), 1.0))


@pytest.mark.parametrize(
    ("entry", "tail"),
    [
        (D.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25).sf),
        (D.Chi2(3.0), stats.chi2(3).sf),
        (D.Gumbel(0.0, 0.3), stats.gumbel_r(0, 0.3).sf),
        (D.Beta(2.0, 3.0), stats.beta(2, 3).sf),
        (D.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2).sf),
        (D.FisherSnedecor(4.0, 9.0), stats.f(4, 9).sf),
        (D.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2).sf),
        (D.LogNormal(0.0, 0.5), stats.lognorm(0.5).sf),
        (TWO_NORMALS, lambda x: 0.3 * stats.norm.sf(x, -4) + 0.7 * stats.norm.sf(x, 4)),
        (TWO_GAMMAS, lambda x: (stats.gamma.sf(x, 1) + stats.gamma.sf(x, 5)) / 2),
        (stats.multivariate_normal(0.5, 0.01), stats.norm(0.5, 0.1).sf),
        (stats.multivariate_t(0.5, 0.01, df=4), stats.t(4, 0.5, 0.1).sf),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_distribution_without_icdf_keeps_its_tail(entry, tail):
    unit = tensor([[1e-8], [1e-3], [0.6], [1 - 1e-3], [1 - 1e-8]])
    beyond = np.sort(tail(one_input(entry).from_unit(unit)[:, 0].numpy()))
    np.testing.assert_allclose(beyond[:2], [1e-8, 1e-3], rtol=0.01)
    np.testing.assert_allclose(1 - beyond[3:], [1e-3, 1e-8], rtol=0.01)


@pytest.mark.parametrize(
    "entry",
    [
        D.Poisson(3.0),
        D.Binomial(9, 0.3),
        D.Bernoulli(0.2),
        D.Geometric(0.4),
        D.NegativeBinomial(3, 0.3),
        D.Categorical(logits=torch.tensor([0.0, 1, -1])),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_count_of_torchs_has_its_probabilities(entry):
    values, counts = one_input(entry).draw(2**14)[:, 0].unique(return_counts=True)
    np.testing.assert_allclose(counts / 2**14, entry.log_prob(values.float()).exp(), atol=2e-4)


def test_a_density_estimate_is_drawn_from():
    rows = np.random.default_rng(0).normal(size=(2, 40)) + [[0], [5]]
    both, second = stats.gaussian_kde(rows), stats.gaussian_kde(rows[1])
    np.testing.assert_allclose(read(both).draw(2**14).mean(0), rows.mean(1), atol=0.05)
    share = (one_input(second).draw(2**14) > 6).double().mean()
    assert share == pytest.approx(second.integrate_box_1d(6, np.inf), abs=0.003)


MEAN, SD = np.array([2e-3, 0.3, 2.1e11]), np.array([1e-4, 0.02, 1e10])
COVARIANCE = (0.3 + 0.7 * np.eye(3)) * np.outer(SD, SD)


@pytest.mark.parametrize(
    "joint",
    [
        D.MultivariateNormal(tensor(MEAN), tensor(COVARIANCE)),
        D.LowRankMultivariateNormal(
            tensor(MEAN), tensor(0.3**0.5 * SD[:, None]), tensor(0.7 * SD**2)
        ),
        stats.multivariate_normal(MEAN, COVARIANCE, allow_singular=True),
        stats.multivariate_normal(
            MEAN, stats.Covariance.from_cholesky(np.linalg.cholesky(COVARIANCE))
        ),
        stats.multivariate_t(MEAN, COVARIANCE * 28 / 30, df=30, allow_singular=True),
        D.TransformedDistribution(
            D.MultivariateNormal(tensor(MEAN) / 2, tensor(COVARIANCE) / 4), D.AffineTransform(0, 2)
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_correlated_inputs_keep_their_variance_in_si_units(joint):
    scores = (read(joint, names=None, dim=3).draw(2**13).numpy() - MEAN) / SD
    np.testing.assert_allclose(scores.T @ scores / len(scores), 0.3 + 0.7 * np.eye(3), atol=0.01)


@pytest.mark.parametrize("form", [list, tuple, set, np.array, lambda values: values[::-1]])
def test_equally_long_lists_give_every_combination_as_bounds_do(form):
    inputs = read({"a": form([1, 2, 5]), "b": form([10, 20, 30])})
    assert inputs.table is None and len(inputs.draw(256).unique(dim=0)) == 9


def test_what_has_two_readings_gets_a_warning():
    with pytest.warns(DataWarning, match="any combination"):
        assert len(read({"a": [8, 6, 12], "b": [1, 3, 2]}).draw(256).unique(dim=0)) == 9
    with pytest.warns(DataWarning, match="row of lower"):
        assert read([(0, 1), (3, 5)]).draw(256)[:, 0].max() > 2.9


@pytest.mark.parametrize("pairs", [[(0.2, 0.8), (0.2, 0.8)], [(0.2, 0.8), (0.1, 0.9)]])
def test_two_pairs_that_are_no_box_are_one_for_each_input(pairs):
    ends = torch.stack(read(pairs).draw(1024).aminmax(dim=0))
    np.testing.assert_allclose(ends.T, pairs, atol=1e-3)


def test_sorted_draws_stay_a_table_and_a_long_grid_of_round_numbers_does_not():
    with pytest.warns(DataWarning, match="rows stay whole"):
        assert len(read({"a": DRAWS[:, 0], "b": DRAWS[:, 1]}).table) == len(DRAWS)
    assert read({"a": np.linspace(0, 2, 21), "b": list(range(21))}).table is None


def test_a_series_of_shares_gives_probabilities_and_any_other_gives_values():
    values = pd.Series([4, 1, 1, 1])
    for entry in (values, values.value_counts(normalize=True)):
        assert read({"a": entry, "b": 0}).draw(256)[:, 0].mean() == pytest.approx(7 / 4)


def test_only_rows_of_draws_are_a_table():
    rows = [{"a": 1, "b": 2}] * 3
    tables = (DRAWS, tensor(DRAWS), rows, pd.DataFrame(rows), pd.DataFrame(rows).to_dict("list"))
    assert [len(read(table).table) for table in tables] == [2000, 2000, 3, 3, 3]
    assert read(NORMAL).table is read({"a": NORMAL[0], "b": 1}).table is None


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([stats.norm()], "has 1 entries"),
        ({"a": stats.norm(), "c": stats.norm()}, "Select or rename"),
        (stats.norm(), "distribution of 1 values"),
        ([stats.norm(0, -1), "tin"], "NaN or inf for the input 'a'"),
        ([stats.beta, "tin"], "valid parameters"),
        ([stats.norm([0, 1]), "tin"], "several values"),
        ({"a": (3, 1), "b": "tin"}, "lower one first"),
        ({"a": (0, 1), "b": ["tin", "lead"]}, "'lead'"),
        ({"a": (0, 1), "b": {"tin": -1}}, "probability from 0 up"),
        ([(0, 1), stats.norm()], "has the category"),
        ([[0.5, 1]], "has 1 rows"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(ValueError, match=message):
        read(inputs, METALS)
