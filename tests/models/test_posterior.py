import copy

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler

from rnamf_torch import RecursiveNonAdditiveModel
from rnamf_torch.test_functions import currin
from tests.helpers import KERNELS, MODELS, PlainGP, fitted, points, runs_of, tensor, three_levels

EVERY_MODEL = pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
NEARBY = tensor([[0.9, 0.1], [0.8, 0.15], [0.95, 0.4], [0.2, 0.9]])


def draw(mean, covariance, count):
    root = torch.linalg.cholesky(covariance + 1e-12 * torch.eye(mean.shape[-1]))
    return mean + (root @ torch.randn(count, mean.shape[-1], 1, dtype=mean.dtype))[..., 0]


def chain_draws(model, X, count=40_000):
    draws = [draw(*PlainGP(model, 0)(X), count)]
    for level in range(1, model.num_levels):
        Z = torch.cat([X.expand(count, -1, -1), draws[-1][..., None]], -1)
        draws.append(draw(*PlainGP(model, level)(Z), count))
    return draws


def assert_same_covariance(ours, draws, atol):
    scale = draws.std(0)[:, None] * draws.std(0)
    torch.testing.assert_close(ours / scale, draws.T.cov() / scale, atol=atol, rtol=0)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("slope", [0.0, 0.8])
def test_covariance_matches_monte_carlo_of_the_chain(kernel, slope):
    model = three_levels(kernel, slope)
    # From the third level on, moment matching is itself an approximation.
    for level, (draws, atol) in enumerate(zip(chain_draws(model, NEARBY), (0.03, 0.03, 0.08))):
        covariance = model.posterior(NEARBY, level=level).distribution.covariance_matrix
        assert_same_covariance(covariance, draws, atol)
    assert draws.T.corrcoef()[0, 1] > 0.5


def test_covariance_counts_the_trends_uncertainty():
    model = fitted("currin", kernel="matern52")
    covariance = model.posterior(NEARBY).distribution.covariance_matrix
    assert_same_covariance(covariance, chain_draws(model, NEARBY)[1], 0.03)


def test_an_average_has_the_covariance_of_its_mixture():
    X, Y = runs_of("franke")
    model = RecursiveNonAdditiveModel(X[:1], Y[:1]).fit()
    heaviest = model.hyperparameters[0]
    draws = []
    for values in (heaviest, *heaviest.pop("others")):
        member = RecursiveNonAdditiveModel(X[:1], Y[:1], hyperparameters=[values])
        draws.append(member.posterior(NEARBY).rsample(torch.Size([int(1e5 * values["weight"])])))
    assert len(draws) > 1
    covariance = model.posterior(NEARBY).distribution.covariance_matrix
    assert_same_covariance(covariance, torch.cat(draws)[..., 0], 0.03)


def test_covariance_across_levels_matches_monte_carlo():
    model, levels = three_levels("rbf", 0.8), [2, 0, 1, 2]
    X = torch.cat([NEARBY, tensor(model.fidelities)[levels, None]], -1)
    draws = chain_draws(model, NEARBY)
    mixed = torch.stack([draws[level][:, i] for i, level in enumerate(levels)], -1)
    assert_same_covariance(
        model.fidelity_view().posterior(X).distribution.covariance_matrix, mixed, 0.08
    )


@pytest.mark.parametrize("kernel", [None, *KERNELS])
@pytest.mark.parametrize("nested", [True, False])
def test_draws_are_reparameterised_even_at_repeated_and_training_points(kernel, nested):
    model, sampler = (
        fitted("currin", nested, kernel=kernel),
        SobolQMCNormalSampler(torch.Size([8]), seed=0),
    )
    X, direction = NEARBY.clone().requires_grad_(), points(4, 2)
    (gradient,) = torch.autograd.grad(sampler(model.posterior(X)).square().sum(), X)
    above, below = (
        sampler(model.posterior(NEARBY + s * direction)).square().sum() for s in (1e-5, -1e-5)
    )
    torch.testing.assert_close(
        (gradient * direction).sum(), (above - below) / 2e-5, rtol=1e-3, atol=0
    )

    X = torch.cat([NEARBY[:1], NEARBY[:1], model.train_X[1]]).requires_grad_()
    draws = sampler(model.posterior(X))[..., 0]
    assert (draws[:, 0] - draws[:, 1]).abs().max() < 0.1 * draws[:, 0].std()
    assert (draws[:, 2:] - model.train_Y[1]).abs().max() < 0.01
    assert torch.autograd.grad(draws.sum(), X)[0].isfinite().all()


def test_many_batches_give_the_same_covariance_as_one():
    model = fitted("currin")
    X = points(model.components.chain().chunk_size, 3, 2)
    together, alone = (model.posterior(x).distribution.covariance_matrix for x in (X, X[-1]))
    torch.testing.assert_close(together[-1], alone)


def test_draws_keep_their_scale_in_tiny_units():
    X, Y = runs_of("currin")
    posterior = RecursiveNonAdditiveModel(X, [1e-9 * y for y in Y]).fit().posterior(NEARBY)
    spread = posterior.rsample(torch.Size([20_000])).var(0)
    torch.testing.assert_close(spread, posterior.variance, rtol=0.05, atol=0)


def test_observation_noise_adds_the_levels_variance():
    model = RecursiveNonAdditiveModel(*runs_of("currin"), [0.04, 0.01]).fit()
    plain = model.posterior(NEARBY).distribution.covariance_matrix
    for noise, added in ((True, 0.01), (torch.full((4, 1), 0.5), 0.5)):
        noisy = model.posterior(NEARBY, observation_noise=noise).distribution.covariance_matrix
        torch.testing.assert_close(noisy, plain + added * torch.eye(4))


@EVERY_MODEL
@pytest.mark.parametrize("levels", [[0], [1], [0, 1], [1, 0]])
def test_conditioning_equals_a_rebuild(options, levels):
    model, new, test = fitted("currin", **options), points(2, 2, seed=3), points(20, 2)
    before, (X, Y), conditioned = model.moments(test), runs_of("currin"), model
    for level in levels:
        y = currin.simulators[level](new)
        conditioned = conditioned.condition_on_observations(new, y[:, None], level=level)
        X[level], Y[level] = torch.cat([X[level], new]), torch.cat([Y[level], y])
    rebuilt = RecursiveNonAdditiveModel(X, Y, **options)
    rebuilt.load_state_dict(model.state_dict())
    torch.testing.assert_close(conditioned.moments(test), rebuilt.moments(test))
    torch.testing.assert_close(
        conditioned.posterior(new, level=level).mean[:, 0], y, atol=1e-3, rtol=0
    )
    torch.testing.assert_close(model.moments(test), before)


@pytest.mark.parametrize("kernel", [None, "matern52"])
@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("nested", [True, False])
def test_each_fantasy_equals_conditioning_on_its_draw(kernel, level, nested):
    model, test = fitted("franke", nested, kernel=kernel), points(5, 2, seed=4)
    X = points(2, 3, 2, seed=5).requires_grad_()
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0), level=level)
    assert fantasy.batch_shape == (4, 2)
    posterior = fantasy.posterior(test)
    single = model.condition_on_observations(
        X[1].detach(), fantasy.train_Y[level][3, 1, -3:].detach(), level=level
    )
    expected = single.posterior(test)
    torch.testing.assert_close(posterior.mean[3, 1], expected.mean, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(
        posterior.distribution.covariance_matrix[3, 1],
        expected.distribution.covariance_matrix,
        rtol=1e-4,
        atol=1e-6,
    )
    assert torch.autograd.grad(posterior.mean.sum(), X)[0].isfinite().all()


def test_a_level_below_a_fantasy_is_unchanged_but_has_its_batch_shape():
    model, test = fitted("currin"), points(5, 2, seed=4)
    fantasy = model.fantasize(points(2, 1, 2), SobolQMCNormalSampler(torch.Size([3]), seed=0))
    before, after = (m.posterior(test, level=0) for m in (model, fantasy))
    torch.testing.assert_close(after.mean, before.mean.expand(3, 2, 5, 1))
    torch.testing.assert_close(fantasy.predict(test, level=0).mean, after.mean[..., 0])
    assert after.rsample(torch.Size([7])).shape == (7, 3, 2, 5, 1)


def test_a_fantasy_of_a_fantasy_and_of_mixed_fidelities():
    view, sampler = fitted("currin").fidelity_view(), SobolQMCNormalSampler(torch.Size([3]), seed=0)
    X = torch.cat([points(2, 2, 2), tensor([[[0.5], [1.0]], [[1.0], [1.0]]])], -1)
    test = torch.cat([NEARBY, torch.ones(4, 1)], -1)
    together = view.fantasize(X, sampler).posterior(test)
    for batch in range(2):
        alone = view.fantasize(X[batch], copy.deepcopy(sampler)).posterior(test)
        torch.testing.assert_close(together.mean[:, batch], alone.mean, rtol=1e-5, atol=1e-5)
    twice = view.fantasize(X[0], sampler).fantasize(
        test[:1], SobolQMCNormalSampler(torch.Size([2]))
    )
    assert twice.posterior(test).mean.shape == (2, 3, 4, 1)
    assert twice.posterior(test).variance[..., 0, 0].max() < 1e-5
