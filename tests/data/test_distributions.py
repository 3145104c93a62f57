"""Every way to say how the inputs vary gives draws with the right distribution."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D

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
