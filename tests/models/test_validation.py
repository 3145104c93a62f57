"""Error bars that hold, and validation that says so only if they do."""

import re

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import qmc

from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.emulators.validation import LeaveOneOut
from rnamf_torch.fitting.candidates import UnitRuns
from rnamf_torch.fitting.widening import hold_out_slices, redundant_runs
from rnamf_torch.kriging import Precision
from tests.flawed import TEST, noise, truth
from tests.helpers import points, runs_of


def smooth(x):
    return np.sin(3 * x[:, 0]) + (x[:, 1:] ** 2).sum(1)


def rippled(x):
    return smooth(x) + 0.03 * np.sin(211 * x.sum(1) + 97 * x[:, 0] ** 2)


def coverage(model, X, y):
    *_, lower, upper = model.predict(X)
    return float(((lower <= y) & (y <= upper)).sum()) / len(y)


@pytest.mark.parametrize(("dim", "sizes"), [(1, (30, 8)), (2, (40, 10))])
def test_a_fine_ripple_is_in_the_error_bars(dim, sizes):
    test, covered = np.random.default_rng(0).random((500, dim)), []
    for seed in range(6):
        x = qmc.Halton(dim, seed=seed).random(sizes[0])
        cheap = 0.9 * smooth(x) + 0.2 * x[:, 0] + 0.09 * np.sin(173 * x.sum(1))
        model = Model([x, x[: sizes[1]]], [cheap, rippled(x[: sizes[1]])]).fit()
        covered.append(coverage(model, test, rippled(test)))
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize(("options", "method"), [({}, "map"), ({"kernel": "rbf"}, "mle")])
def test_validation_is_a_fit_that_never_saw_the_run(options, method):
    X, Y = runs_of("currin", (9, 6))
    scores = Model(X, Y, **options).fit(method=method).cross_validate()
    for row in (0, 4):
        keep = [(x != scores.X[row]).any(1) for x in X]
        runs = ([part[k] for part, k in zip(parts, keep)] for parts in (X, Y))
        expected = Model(*runs, **options).fit(method=method).predict(scores.X[row, None])
        ours = scores.mean[row], scores.variance[row].sqrt(), *(e[row] for e in scores.interval)
        torch.testing.assert_close(torch.stack(ours), torch.cat(list(expected)), rtol=1e-4, atol=0)


def test_given_hyperparameters_are_validated_as_they_are():
    model = Model(*runs_of("currin"), kernel="rbf").fit()
    given = Model(*runs_of("currin"), kernel="rbf", hyperparameters=model.hyperparameters)
    torch.testing.assert_close(given.cross_validate().mean, model.cross_validate(refit=False).mean)
    assert "10 runs allow an RMSE from" in given.summary()


def test_the_ranges_hold_the_truth_as_often_as_they_say():
    held = []
    for seed in range(300):
        y = noise(10, seed)
        scores = LeaveOneOut(y[:, None], y, 0 * y, 0 * y + 0.25)
        (low, high), (least, most) = scores.rmse_range, scores.coverage_range
        held.append([low < 1 < high, least < 2 * stats.norm.cdf(0.98) - 1 < most])
    assert (np.mean(held, axis=0) > 0.92).all() and high < 4 * low


def test_the_calibration_is_reported_apart_from_the_estimates():
    x = points(30, 2, seed=3)
    runs = [x], [truth(x) + 0.1 * noise(30)]
    model = Model(*runs, kernel="rbf", infer_noise=True).fit()
    (values,), gp = model.hyperparameters, model.levels[0]
    # The restricted estimate of the variances leaves a mean squared whitened residual of 1.
    covariance = gp.covar_module.forward(x, x).detach() / values["calibration"]
    residual = runs[1][0] - values["mean"]
    squared = residual @ torch.linalg.solve(covariance + values["noise"] * torch.eye(30), residual)
    assert values["calibration"] > 1.2 and squared.item() == pytest.approx(29, rel=1e-4)
    assert f"standard deviation {values['noise'] ** 0.5:.3g}," in model.summary()


def test_on_a_grid_whole_slices_are_held_out():
    X = torch.cartesian_prod(*[torch.linspace(0, 1, 4).double()] * 2)
    covariance, y = (-3 * torch.cdist(X, X)).exp().numpy(), truth(X).numpy()
    precision, expected = np.linalg.inv(covariance), []
    for values in X.T.numpy():
        rest = values != values[5]
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, 5])
        expected.append([(y[5] - weights @ y[rest]) ** 2, 1 - weights @ covariance[rest, 5]])
    precision = Precision(*map(torch.from_numpy, (precision, y[None] @ precision)))
    ours = torch.stack(hold_out_slices(precision, X))[:, 5]
    np.testing.assert_allclose(ours, np.mean(expected, axis=0))


def surplus(X, codes=None):
    return redundant_runs(UnitRuns(X, *[X[:, 0]] * 4, None, codes))


@pytest.mark.parametrize("dim", [2, 6])
def test_a_crowd_counts_once_and_a_random_design_almost_in_full(dim):
    even = torch.from_numpy(qmc.Halton(dim, rng=0).random(20))
    X = torch.cat([even, even[0] + 1e-3 * points(20, dim)])
    assert surplus(even) == 0
    assert np.mean([surplus(points(40, dim, seed=seed)) for seed in range(20)]) < 4
    assert surplus(X) == pytest.approx(20 - 0.15 * 40, abs=2)
    assert surplus(X, codes=torch.arange(40.0)[:, None]) == 0


def test_runs_that_fill_little_of_their_ranges_are_no_crowd():
    unit = torch.from_numpy(qmc.Halton(2, rng=0).random(60))
    assert surplus((unit @ points(2, 14)).sin()) < 6


def test_error_bars_hold_away_from_a_crowd_of_runs():
    def response(X):
        return X[:, 0] + (X[:, 1] - 0.5).abs()

    shares = []
    for seed in range(8):
        X = torch.cat([points(8, 2, seed=seed), 0.2 + 0.05 * points(12, 2, seed=seed)])
        shares.append(coverage(Model([X], [response(X)]).fit(), TEST, response(TEST)))
    assert np.mean(shares) >= 0.85


@pytest.mark.parametrize("size", [12, 30])
def test_error_bars_hold_between_the_points_of_a_grid(size):
    def response(X):
        return truth(X) + (X[:, 0] - 0.37).abs() ** 1.5 + (9 * X[:, 1]).sin().abs()

    X = torch.cartesian_prod(*[torch.linspace(0, 1, size).double()] * 2)
    assert coverage(Model([X], [response(X)]).fit(), TEST, response(TEST)) >= 0.85


def test_the_summary_shows_the_models_own_sd_where_no_costly_run_hit_a_front():
    def front(X, place):
        return ((X[:, 0] - place) / 0.02).tanh() + 0.3 * X[:, 1]

    X = points(60, 2)
    costly = X[(X[:, 0] - 0.5).abs() > 0.1][:14]
    model = Model([X, costly], [front(X, 0.48), front(costly, 0.5)]).fit()
    text, expected = model.summary(), model.predict(TEST).sd.square().mean().sqrt().item()
    assert expected > 3 * model.cross_validate().rmse and "Trust this larger figure" in text
    assert float(re.search(r"model's sd +(\S+)", text)[1]) == pytest.approx(expected, rel=0.3)
