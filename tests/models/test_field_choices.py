"""A field's outliers and scales."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import curves
from rnamf_torch import DataWarning, RecursiveNonAdditiveModel, nested_design, rmse

X = [x.numpy() for x in nested_design([30, 10], [[0, 0], [1, 1]])]
TEST, PLACES = np.random.default_rng(0).random((200, 2)), np.linspace(0, 1, 40)


def wave(X, error):
    return (1 + X[:, 1:]) * np.sin((2 + 3 * X[:, :1]) * PLACES) + error * PLACES**2


def decay(X, error):
    return (1 + X[:, 1:]) * np.exp(-(1 + 6 * X[:, :1] + error) * PLACES)


def front(X, error):
    return (1 + X[:, 1:]) * np.tanh((PLACES - 0.2 - 0.6 * X[:, :1]) / (0.03 + error / 10))


def clipped(X, error):
    return (1.5 + 1.5 * X[:, :1] + X[:, 1:] + error - 2.2 * PLACES).clip(min=0)


def fit(Y):
    return RecursiveNonAdditiveModel(X, Y, kernel="rbf", ignore_outliers=True).fit()


def spoil(y, flaw):
    match flaw:
        case "spike":
            y[17] += 6
        case "slip":
            y[17] *= 1.2
        case "zeros":
            y[30:] = 0
        case "stuck":
            y[25:] = y[25]
        case "shifted":
            y += 1.5


@pytest.mark.parametrize(
    ("curve", "flaw", "level", "rows"),
    [
        (wave, "spike", 0, [20]),
        (wave, "spike", 1, [4]),
        (wave, "slip", 0, [3]),
        (wave, "zeros", 0, [*range(1, 30, 3)]),
        (wave, "stuck", 0, [20]),
        (wave, "shifted", 0, [20]),
        (decay, "zeros", 0, [20]),
        (front, "spike", 0, [12, 20]),
    ],
)
def test_a_flawed_curve_is_as_good_as_absent(curve, flaw, level, rows):
    Y = [curve(X[0], 0.3), curve(X[1], 0)]
    sound = [[np.delete(t, rows * (i == level), 0) for i, t in enumerate(T)] for T in (X, Y)]
    for row in rows:
        spoil(Y[level][row], flaw)
    with pytest.warns(DataWarning, match=f"Level {level} ignores rows? {rows[0]}"):
        model = fit(Y)
    assert [[int(run.row) for run in model.outliers(i)] for i in (level, 1 - level)] == [rows, []]
    expected = RecursiveNonAdditiveModel(*sound, kernel="rbf").fit().predict(TEST).mean
    truth = curve(TEST, 0)
    assert rmse(truth, model.predict(TEST).mean) < 1.2 * rmse(truth, expected)


@pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")
@pytest.mark.parametrize("curve", [front, clipped])
def test_fronts_and_true_zeros_are_no_flaws(curve):
    assert not fit([curve(X[0], 0.3), curve(X[1], 0)]).outliers(0)


@pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")
def test_a_spike_that_both_levels_have_is_real():
    Y = [wave(X[0], 0.3), wave(X[1], 0)]
    Y[0][4, 17] += 1.0
    Y[1][4, 17] += 1.1
    assert fit(Y).predict(X[1][4:5]).mean[0, 17] == pytest.approx(Y[1][4, 17], abs=0.05)


def quantities(X, error, count):
    signed = [np.sin((2 + k % 5 / 2) * X[:, 0] + k * X[:, 1] / 9) for k in range(count)]
    rates = np.exp(8 * X[:, 0] + error * X[:, 1]), -np.exp(-9 * X[:, 1] + error * X[:, 0])
    return np.column_stack([*rates, np.column_stack(signed) + error * X[:, 1:]])


@pytest.mark.parametrize("counts", [(7, 7), (30, 30), (2, 4)])
def test_outputs_over_decades_keep_the_log_scale_among_signed_ones(counts):
    Y = [quantities(x, error, count) for x, error, count in zip(X, (0.3, 0), counts)]
    mean, truth = (
        RecursiveNonAdditiveModel(X, Y).fit().predict(TEST).mean,
        quantities(TEST, 0, counts[1]),
    )
    assert np.median(abs(mean / truth - 1)[:, :2], axis=0).max() < 0.01
    assert (mean / truth)[:, :2].min() > 0 and rmse(truth[:, 2:], mean[:, 2:]) < 0.02


@pytest.mark.parametrize("count", [1, 9])
def test_a_warning_names_the_column(count, tmp_path):
    names = [f"q{k}" for k in range(count + 2)]
    Y = [pd.DataFrame(quantities(x, e, count), columns=names) for x, e in zip(X, (0.3, 0))]
    Y[0] = Y[0].add_suffix(" coarse")
    Y[0].iloc[20, 2] = 7.0
    with pytest.warns(DataWarning, match="row 20 .output 7.") as caught:
        model = RecursiveNonAdditiveModel(X, Y).fit()
    assert "'q2 coarse'" in str(caught[0].message) and "q0" not in str(caught[0].message)
    model.save(tmp_path / "model")
    assert RecursiveNonAdditiveModel.load(tmp_path / "model").outliers(0)[0].y == 7


def test_conditioning_on_the_other_sign_leaves_the_log_scale():
    model = RecursiveNonAdditiveModel(X[1:], [quantities(X[1], 0, 7)]).fit()
    new = quantities(TEST[:1], 0, 7) * [0, *[1] * 8]
    with pytest.warns(DataWarning, match="row 0, column 0. It was fitted again"):
        more = model.condition_on_observations(TEST[:1], new)
    assert model.predict(TEST).lower[:, 0].min() > 0
    assert more.predict(TEST[:1]).mean[0, 0] == pytest.approx(0, abs=5)


def test_the_far_tails_of_a_peak_are_no_reason_for_the_log_scale():
    def peak(X, width):
        return (
            np.exp(-(((PLACES - 0.3 - 0.4 * X[:, :1]) / (width + 0.1 * X[:, 1:])) ** 2))
            + PLACES / 10
        )

    model = RecursiveNonAdditiveModel(X, [peak(X[0], 0.1), peak(X[1], 0.08)]).fit()
    assert rmse(peak(TEST, 0.08), model.predict(TEST).mean) < 0.06


def test_error_bars_hold_with_about_as_many_costly_runs_as_inputs():
    case = curves.solved(curves.SHAPES, seed=2, sizes=(60, 15), dim=10)
    model = RecursiveNonAdditiveModel(case.train_X, case.train_Y).fit()
    _, _, lower, upper = model.predict(case.X_test)
    covered = ((lower <= case.y_test) & (case.y_test <= upper)).mean()
    assert covered > 0.85 and abs(model.cross_validate().coverage - covered) < 0.15


@pytest.mark.parametrize("is_useful", [True, False])
def test_the_summary_says_whether_the_cheap_runs_help(is_useful):
    def curve(X):
        return np.sin(9 * X[:, :1] + 4 * PLACES) * np.cos(7 * X[:, 1:] * PLACES)

    inputs = [x.numpy() for x in nested_design([60, 10], [[0, 0], [1, 1]])]
    cheap = 0.9 * curve(inputs[0]) if is_useful else np.random.default_rng(0).random((60, 40))
    model = RecursiveNonAdditiveModel(inputs, [cheap, curve(inputs[1])], kernel="rbf").fit()
    before, text = model.predict(TEST).mean, model.summary()
    assert "costly alone" in text and ("the cheap runs help" in text) == is_useful
    np.testing.assert_array_equal(model.predict(TEST).mean, before)
