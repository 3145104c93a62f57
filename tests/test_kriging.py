"""The conditioned process, against dense algebra and refits."""

import pytest
import torch

from rnamf_torch.kriging import Kriging, RandomSlopeKriging
from tests.helpers import points

N, P, FLAT = 12, 3, 1e7  # A trend with this prior variance is all but flat.
close = torch.testing.assert_close


def case(kind, seed, unit=1.0):
    """A process of `P` outputs, with each output's residual and dense covariance."""
    X, Y, covariates = (
        points(N, 2, seed=seed),
        points(P, N, seed=seed + 1) / unit**0.5,
        points(P, N, seed=seed + 2),
    )
    K = ((-3 * torch.cdist(X, X)).exp() + 0.01 * torch.eye(N)) / unit
    factor, H = torch.linalg.cholesky(K), torch.stack([X[:, 0] ** 0, X[:, 1]])
    if kind == "random slopes":
        variance, mean = X.new_tensor(0.7 / unit), X.new_tensor(0.4 / unit**0.5)
        covariances = K + variance * covariates[:, None] * covariates[..., None]
        kriging = RandomSlopeKriging(factor, Y, covariates, variance, mean)
        return kriging, Y - mean * covariates, covariances
    if kind == "universal":
        return Kriging(factor, Y, H), Y, (K + FLAT / unit * H.T @ H).expand(P, N, N)
    return Kriging(factor, Y), Y, K.expand(P, N, N)


def refit(y, covariance, held):
    """The errors and variances of the held runs, given the others."""
    weights = torch.linalg.solve(covariance[~held][:, ~held], covariance[~held][:, held])
    variance = covariance[held][:, held] - covariance[held][:, ~held] @ weights
    return y[held] - y[~held] @ weights, variance.diagonal()


KINDS = pytest.mark.parametrize("kind", ["simple", "universal", "random slopes"])


@KINDS
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("seed", range(3))
def test_held_out_errors_are_those_of_refits(kind, seed, unit):
    kriging, Y, covariances = case(kind, seed, unit)
    masks = points(P, N, seed=seed + 3).argsort() <= torch.arange(P)[:, None]  # Of 1, 2 and 3 runs.
    errors, variances = kriging.precision().held_out(masks)
    for j, held in enumerate(masks):
        expected = refit(Y[j], covariances[j], held)
        close((errors[j, held], variances[j, held]), expected, rtol=1e-4, atol=0)
    assert not errors[~masks].any() and not variances[~masks].any()
    single = [part.expand(P, N)[0, masks[0]] for part in kriging.precision().leave_one_out()]
    close(single, [errors[0, masks[0]], variances[0, masks[0]]], rtol=1e-8, atol=0)


@KINDS
def test_the_worst_runs_are_those_that_refits_find_one_after_another(kind):
    kriging, Y, covariances = case(kind, 0)
    rest = list(range(N))
    for worst in kriging.precision().worst_first(4):
        scores = {}
        for j in range(P):
            for row in rest:
                held = torch.tensor(rest) == row
                error, variance = refit(Y[j, rest], covariances[j][rest][:, rest], held)
                scores[row, j] = float(error.abs() / variance.sqrt())
        assert (worst.row, worst.output) == max(scores, key=scores.get)
        assert worst.score == pytest.approx(max(scores.values()), rel=1e-4)
        rest.remove(worst.row)


@KINDS
def test_the_log_likelihood_differs_from_the_normal_density_by_a_constant(kind):
    gaps = []
    for seed, outputscale in enumerate(points(3, 1)[:, 0] + 0.5):
        kriging, Y, covariances = case(kind, seed)
        normal = torch.distributions.MultivariateNormal(0 * Y, outputscale * covariances)
        gap = kriging.log_likelihood(outputscale) - normal.log_prob(Y).mean()
        gaps.append(gap - kriging.num_terms * outputscale.log() / 2)
    close(gaps[1:], gaps[:-1], rtol=0, atol=1e-4)


def test_predictions_solve_the_kriging_system():
    X, Y = points(N + 4, 2), points(P, N, seed=1)
    K, H = (-3 * torch.cdist(X, X)).exp(), torch.stack([X[:, 0] ** 0, X[:, 1]])
    kriging = Kriging(torch.linalg.cholesky(K[:N, :N]), Y, H[:, :N])
    system = torch.block_diag(K[:N, :N], 0 * K[:2, :2])
    system[N:, :N], system[:N, N:] = H[:, :N], H[:, :N].T
    right = torch.cat([K[:N, N:], H[:, N:]])
    solution = torch.linalg.solve(system, right)
    close(torch.cat(kriging.solve(K[N:, :N], H[:, N:].T), dim=1), solution.T)
    features = kriging.features(K[N:, :N], H[:, N:].T)
    close(features @ kriging.targets().T, solution[:N].T @ Y.T)
    close(features**2 @ kriging.signs(), (solution * right).sum(0))
