import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, PeriodicKernel, RBFKernel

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


@pytest.mark.parametrize("seed", [1, 2])
def test_a_step_that_breaks_a_sum_of_kernels_is_taken_back(seed):
    X = torch.rand(8, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    Y = torch.sin(6 * X[:, 0])
    model = RecursiveNonAdditiveModel([X], [Y], kernel=PeriodicKernel() + LinearKernel()).fit()
    assert torch.allclose(model.predict(X).mean, Y, atol=1e-4)
