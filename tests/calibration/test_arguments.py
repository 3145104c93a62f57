"""Every form of the measurements means the same, and bad ones are refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from rnamf_torch import DataWarning, RecursiveNonAdditiveModel, analysis
from rnamf_torch.analysis import InverseProblem, Observations
from rnamf_torch.data import OutputLabels, read_measured
from tests.calibration.helpers import BOX, TIMES, curve, few, model_of, one
from tests.helpers import points

NAN = float("nan")
Y, SD = {"lift": 0.6, "heat": 2e-4}, {"lift": 0.03, "heat": 1e-4}
VARIANCES = pd.DataFrame(np.diag([1e-8, 9, 9e-4]), *[["heat", "drag", "lift"]] * 2)
ROWS = pd.DataFrame({"heat": [2e-4, NAN, 1e-4], "lift": [0.6, 0.5, 0.4]})
B = [0.6, 0.4, 0.2]


def likelihood_of(simulator, measured, **options):
    problem = InverseProblem(model_of(simulator), Observations(measured, **options), None)
    X = points(5, problem.prior.dim)
    return problem.likelihood(X, X[:, :0])


@pytest.mark.parametrize(
    ("measured", "errors"),
    [
        ([0.6, None, 2e-4], {"sd": [0.03, NAN, 1e-4]}),
        (np.ma.masked_equal([0.6, 0, 2e-4], 0), {"sd": SD | {"drag": 1}}),
        (
            torch.tensor([[0.6, NAN, 2e-4]], dtype=torch.float64),
            {"sd": np.array([[0.03, 1, 1e-4]])},
        ),
        ({2: 2e-4, 0: 0.6}, {"sd": [1e-4, 0.03]}),
        (pd.Series(Y)[::-1], {"sd": pd.Series(SD)}),
        (pd.Series([0.6, NAN, 2e-4]), {"sd": pd.DataFrame([SD | {"drag": NAN}])}),
        (pd.DataFrame([Y]), {"covariance": VARIANCES}),
        ([Y], {"covariance": np.diag([9e-4, 1e-8])}),
        ([0.6, NAN, 2e-4], {"covariance": np.diag([9e-4, NAN, 1e-8])}),
        ([0.6, NAN, 2e-4], {"covariance": np.diag([9e-4, 1e-8])}),
        ([{"lift": 0.6}, {"heat": 2e-4}], {"sd": SD}),
    ],
)
def test_forms_of_one_experiment(measured, errors):
    torch.testing.assert_close(likelihood_of(few, measured, **errors), likelihood_of(few, Y, sd=SD))


@pytest.mark.parametrize(
    ("measured", "options"),
    [
        (ROWS.to_dict("list"), {"sd": [1e-4, 0.03], "controls": {1: B}}),
        (ROWS.to_dict("records"), {"sd": SD, "controls": [{"b": b} for b in B]}),
        (ROWS[::-1], {"sd": SD, "controls": pd.DataFrame({"b": B})[::-1]}),
        (ROWS, {"sd": 0 * ROWS + pd.Series(SD), "controls": pd.Series(B, name="b")}),
        (ROWS, {"covariance": VARIANCES, "controls": {"b": torch.tensor(B, dtype=torch.float64)}}),
        (ROWS, {"covariance": np.diag([1e-8, 9e-4] * 3), "controls": {"b": B}}),
    ],
)
def test_forms_of_several_experiments(measured, options):
    expected = likelihood_of(few, ROWS, sd=SD, controls={"b": B})
    torch.testing.assert_close(likelihood_of(few, measured, **options), expected)


def test_repeats_of_one_output_say_what_their_mean_says():
    repeats = likelihood_of(few, {"drag": [50, 60, 70, 80]}, sd=[8, 8, 8, 8])
    difference = repeats - likelihood_of(few, {"drag": 65}, sd=4)
    assert difference.std() < 1e-6
    torch.testing.assert_close(
        likelihood_of(one, pd.Series([4, 5], index=[7, 9]), sd=pd.Series([1, 2], index=[7, 9])),
        likelihood_of(one, [[4], [5]], covariance=np.diag([1, 4])),
    )


def test_part_of_a_curve_goes_by_its_labels():
    whole = np.full(21, NAN)
    whole[[0, 10, 20]] = 1, 0, -1
    part = pd.Series([-1, 1, 0], index=TIMES[[20, 0, 10]])
    torch.testing.assert_close(
        likelihood_of(curve, part, sd=0.1), likelihood_of(curve, whole, sd=0.1)
    )


def test_a_whole_number_between_the_labels_is_read_as_a_position_with_a_warning():
    with pytest.warns(DataWarning, match="has 3, which is no output's label"):
        found = read_measured({2: 1.0, 3: 1.0}, OutputLabels(4, [0, 2, 4, 6]), 1, None, None)
    assert found.columns == [2, 3]


@pytest.mark.parametrize(
    "prior",
    [(0.2, 0.7), [(0.2, 0.7)], {0: (0.2, 0.7)}, [[0.2, 0], [0.7, 1]], stats.uniform(0.2, 0.5)]
    + [{"b": (0, 1), "a": (0.2, 0.7)}, pd.DataFrame({"a": np.linspace(0.2, 0.7, 200), "b": 0.5})],
)
def test_the_prior_may_list_the_controls_or_not(prior):
    draws = InverseProblem(model_of(one), Observations(5, controls={"b": 0.5}), prior).prior_draws
    assert stats.kstest(draws[:, 0], "uniform", (0.2, 0.5)).statistic < 0.03


@pytest.mark.parametrize(
    ("measured", "options", "message"),
    [
        ({"lift": 1, "lfit": 1}, {}, "'lfit', which matches no output"),
        (pd.DataFrame({"b": B, "lift": B}), {}, "'b', which matches no output.*controls="),
        ({"lift": 1, 0: 2}, {}, "each of its outputs once"),
        ([1, 2], {}, r"shape \(2,\), but the top level has 3"),
        (np.ones((3, 2)), {}, r"shape \(3, 2\)"),
        (1.0, {}, "the top level has 3 outputs"),
        ({}, {}, "each of its outputs once"),
        ([NAN] * 3, {}, "holds no values"),
        ({"lift": [1, np.inf]}, {}, "infinite for 'lift' in row 1"),
        ({"lift": "0,6"}, {}, "holds text"),
        (Y, {"sd": {"lift": 1}}, "sd is missing for 'heat'"),
        (Y, {"sd": [1, 0]}, "sd is 0 for 'heat'"),
        (Y, {"sd": [1, NAN]}, "sd is missing for 'heat'"),
        (Y, {"sd": [1, 1, 1]}, r"sd has shape \(3,\)"),
        (Y, {"sd": "infer"}, "Leave it out to infer it"),
        (ROWS, {"sd": ROWS.fillna(1)[::-1]}, "another order"),
        (Y, {"sd": 1, "covariance": np.eye(2)}, "not both"),
        (Y, {"covariance": [[1, 2], [2, 1]]}, "not positive definite.*'heat'"),
        (Y, {"covariance": [[1, 1], [1, 1]]}, "not positive definite"),
        (Y, {"covariance": [[-1, 0], [0, 1]]}, "not positive definite.*'lift'"),
        (Y, {"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        (Y, {"covariance": [1, 1]}, "pass sd="),
        (Y, {"covariance": VARIANCES.iloc[:2, :2]}, "for each measured output"),
        (Y, {"discrepancy": -1}, "discrepancy is -1"),
        (Y, {"controls": [0.5]}, "which inputs were set"),
        (Y, {"controls": {"c": 0.5}}, "controls must give inputs"),
        (Y, {"controls": {"a": 0.5, "b": 0.5}}, "no parameter is left"),
        (Y, {"controls": {"b": B}}, "controls has 3 rows, but measured has 1"),
        (ROWS, {"controls": {"b": [0.1, NAN, 0.2]}}, "controls has NaN or inf in row 1"),
        (ROWS, {"controls": pd.DataFrame({"b": B})[::-1]}, "another order"),
        (Y, {"controls": {"b": 50}}, "outside the runs.*'b'"),
        (Y, {"prior": BOX | {"a": (100, 200)}}, "100% of the prior's draws lie outside.*'a'"),
        (Y, {"prior": {"a": 0.5, "b": 0.5}}, "fixes every parameter"),
        (Y, {"prior": points(6, 2)}, "too few to show a distribution"),
        (Y, {"samples": 10}, "samples must be a whole number from 128"),
    ],
)
def test_bad_input_is_refused(measured, options, message):
    with pytest.raises(ValueError, match=message):
        analysis.calibrate(model_of(few), measured, **options)


def test_a_prior_that_is_partly_outside_is_warned_of_and_a_model_must_be_fitted():
    with pytest.warns(DataWarning, match="outside the runs"):
        analysis.calibrate(model_of(few), Y, sd=SD, prior=BOX | {"a": (0, 3)}, samples=128)
    X = points(5, 2)
    with pytest.raises(RuntimeError, match="fit"):
        analysis.calibrate(RecursiveNonAdditiveModel([X], [one(X)]), 1.0)
    with pytest.raises(TypeError, match="fitted emulator"):
        analysis.calibrate(one, 1.0)
