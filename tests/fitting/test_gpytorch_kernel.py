import numpy as np
import pytest
from gpytorch.kernels import PeriodicKernel, RBFKernel

from rnamf_torch import RecursiveNonAdditiveModel, nested_design


@pytest.mark.parametrize(("period", "seed"), [(360.0, 0), (86400.0, 1), (0.01, 2)])
def test_a_fixed_period_may_be_in_any_units(period, seed):
    def response(X):
        angle = 2 * np.pi * X[:, 0] / period
        return np.cos(angle) * (1 + X[:, 1]) + 0.4 * np.sin(2 * angle)

    periodic = PeriodicKernel(active_dims=[0])
    periodic.period_length = period
    periodic.raw_period_length.requires_grad_(False)
    X = [x.numpy() for x in nested_design([30, 10], [[0, 0], [period, 1]], seed=seed)]
    Y = [0.9 * response(X[0]) + 0.2 * X[0][:, 1], response(X[1])]
    model = RecursiveNonAdditiveModel(X, Y, kernel=periodic * RBFKernel(active_dims=[1])).fit()
    new = np.array([[-period / 12, 0.5], [11 * period / 12, 0.5]])
    assert model.predict(new).mean == pytest.approx(response(new), abs=0.02)
