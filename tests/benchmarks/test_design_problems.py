"""The true answers of the benchmarks' problems, against published and closed-form values."""

import numpy as np
import pytest
import torch

from benchmarks.problems import fronts, inverse, systems, tolerances


def test_the_front_of_zdt1_has_its_closed_form_volume():
    problem = fronts.generate(fronts.NAMES.index("ZDT1") * len(fronts.KINDS))
    assert problem.volume == pytest.approx(1.1**2 - 1 / 3, rel=0.01)
    assert problem.missing_share(torch.tensor([[-0.25, -0.5]])) == pytest.approx(0.42, abs=0.01)


def test_youn_and_chois_published_design_is_three_sigma_reliable_for_each_limit():
    part = tolerances.PARTS["Youn-Choi"](None)
    (mean,), (reliability,) = part.assess((np.array([[3.439, 3.287]]) - 1) / 8)
    assert mean == pytest.approx(6.726, abs=1e-3)
    assert 1 - reliability == pytest.approx(2 * 0.00135, rel=0.15)


def test_the_four_branches_fail_as_often_as_is_published():
    assert systems.generate(0)[1].target == pytest.approx(4.46e-3, rel=0.05)


def test_the_exact_posterior_of_a_linear_simulator_is_the_normal_one():
    slopes, truth = np.array([[1, 2, 0], [1, 1.5, 1.0]]), np.array([0.4, 0.6])
    problem = inverse.Inverse([lambda U: U @ slopes], truth, 0.01, measured=truth[None] @ slopes)
    covariance = 0.01**2 * np.linalg.inv(slopes @ slopes.T)
    draws = np.random.default_rng(0).multivariate_normal(truth, covariance, 20_000)
    exact = problem.exact_posterior()
    assert inverse.distance(draws, exact) < 0.03
    shifted = draws + [covariance[0, 0] ** 0.5, 0]
    assert inverse.distance(shifted, exact) == pytest.approx(1, abs=0.03)
