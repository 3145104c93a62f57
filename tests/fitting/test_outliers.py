"""Telling a run that diverged from a real peak."""

import warnings

import pytest
import torch

from rnamf_torch import DataWarning, nested_design, rmse
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.fitting import outliers
from rnamf_torch.fitting.candidates import UnitRuns
from rnamf_torch.kriging import Precision
from tests.flawed import SQUARE, TEST, noise, truth
from tests.helpers import points

PEAKS = {
    "gaussian": lambda X: truth(X) + 12 * (-(X - 0.4).square().sum(1) / 0.012).exp(),
    "lorentzian": lambda X: truth(X) + 0.04 / ((X - 0.6).square().sum(1) + 0.003),
}


@pytest.mark.parametrize("seed", range(4))
def test_a_moderate_divergence_at_both_levels_is_ignored_at_both(seed):
    X = nested_design([40, 14], SQUARE, seed=seed)
    Y = [0.8 * truth(X[0]), truth(X[1])]
    Y[0][4] += 8.3
    Y[1][4] += 9.1
    with pytest.warns(DataWarning, match="ignores row 4 ") as caught:
        model = Model(X, Y).fit()
    assert [str(warning.message)[:7] for warning in caught] == ["Level 0", "Level 1"]
    assert rmse(truth(TEST), model.posterior(TEST).mean) < 0.005


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", PEAKS)
def test_a_peak_with_a_skirt_is_kept(name, seed):
    X = nested_design([40, 14], SQUARE, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        model = Model(X, [0.9 * PEAKS[name](0.98 * X[0]), PEAKS[name](X[1])]).fit()
    y = PEAKS[name](X[1])
    torch.testing.assert_close(model.posterior(X[1]).mean[:, 0], y, rtol=0, atol=1e-2)


@pytest.mark.parametrize("side", [1, -1])
def test_only_a_few_values_beyond_a_gap_are_remote(side):
    y, ignored = torch.linspace(0, 1, 20, dtype=torch.float64), torch.zeros(20, dtype=torch.bool)
    assert not outliers.remote_outputs(side * y, ignored).any()
    y[[3, 7]] = y.new_tensor([2.0, 2.1])
    assert outliers.remote_outputs(side * y, ignored).nonzero()[:, 0].tolist() == [3, 7]
    y[8:16] += 2
    assert not outliers.remote_outputs(side * y, ignored).any()


def peak_score_of_first(X, y, covariance):
    """Under a constant trend, whose coefficient is integrated out."""
    inverse = torch.linalg.inv(covariance)
    precision = inverse - inverse.sum(0).outer(inverse.sum(0)) / inverse.sum()
    runs = UnitRuns(X, X[:, :0], torch.ones_like(X[:, :1]), y, torch.zeros_like(y), None)
    return outliers.peak_scores(
        Precision(precision, y[None] @ precision), runs, torch.arange(len(y)) == 0
    ).item()


def test_the_peak_score_is_about_standard_normal_by_chance_and_large_for_a_peak():
    chance, peak = [], []
    for seed in range(200):
        X = points(30, 2, seed=seed)
        squares = torch.cdist(X, X) ** 2
        covariance = (-squares / 0.2).exp() + 1e-3 * torch.eye(30)
        y = torch.linalg.cholesky(covariance) @ noise(30, seed=1000 + seed)
        chance.append(peak_score_of_first(X, y + 20 * (torch.arange(30) == 0), covariance))
        bump = 20 * (-squares[0] / squares[0, 1:].min()).exp()
        peak.append(peak_score_of_first(X, y + bump, covariance))
    chance, peak = torch.tensor(chance), torch.tensor(peak)
    assert abs(chance.mean()) < 0.4 and 0.7 < chance.std() < 1.3
    assert peak.quantile(0.1) > chance.quantile(0.99)
