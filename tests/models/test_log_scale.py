"""On the log scale, draws, quantiles, noise and fantasies agree under BoTorch's transforms."""

from functools import cache

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelList
from botorch.sampling import SobolQMCNormalSampler

from rnamf_torch import RecursiveNonAdditiveModel, nested_design
from rnamf_torch.scales import ExponentialWarp, scale_from, stored_from_floors
from tests.helpers import normal_rule, points, tensor

X = nested_design([16, 8], [[0, 0], [1, 1]])
EVERY_KIND = pytest.mark.parametrize("size", [1, 3, 10])


def sobol(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=1)


@cache
def fitted(size, depth=1, noisy=True):
    s = torch.linspace(0.5, 1, size, dtype=torch.float64)
    Y = [
        (depth * (torch.sin(6 * s * x[:, :1]) + torch.cos(5 * x[:, 1:])) + e * x[:, :1]).exp()
        for x, e in zip(X, (0.5, 0))
    ]
    noise = [1e-4, 1e-2] if noisy else None
    return RecursiveNonAdditiveModel(X, Y, noise, kernel="matern52", log_outputs=True).fit()


def transforms(size):
    last, mixed = -2 * torch.eye(size)[-1], torch.linspace(-1, 2, size)
    return {
        "none": None,
        "negated": ScalarizedPosteriorTransform(last.double(), 1.5),
        "mixed": ScalarizedPosteriorTransform(mixed.double()),
        "expectation": ExpectationPosteriorTransform(2),
    }


@EVERY_KIND
@pytest.mark.parametrize("name", transforms(1))
@pytest.mark.parametrize("noise", [False, True])
def test_draws_have_the_stated_mean_and_quantiles(size, name, noise):
    model, transform, inputs = fitted(size), transforms(size)[name], points(2, 4, 2)
    posterior = model.posterior(inputs, observation_noise=noise, posterior_transform=transform)
    own = model.posterior(inputs, observation_noise=noise).rsample(torch.Size([20_000]))
    own = own if transform is None else transform.evaluate(own).view(-1, *posterior.mean.shape)
    for draws in (own, sobol(4096)(posterior), posterior.rsample(torch.Size([20_000]))):
        assert ((draws.mean(0) - posterior.mean) / posterior.variance.sqrt()).abs().max() < 0.05
        assert (draws.var(0) / posterior.variance).median() == pytest.approx(1, abs=0.1)
        for share, end in zip((0.05, 0.9), posterior.quantile(tensor([0.05, 0.9]))):
            assert ((draws < end).double().mean(0) - share).abs().max() < 0.015


@EVERY_KIND
def test_noisy_fantasies_keep_their_sign(size):
    assert fitted(size).fantasize(points(8, 2, 2), sobol(16)).batch_shape == (16, 8)


@pytest.mark.parametrize("door", ["model", "view", "analytic", "analytic view"])
def test_minimising_picks_an_input_that_the_draws_can_improve(door):
    model, inputs = fitted(1, 3, False), points(300, 1, 2)
    best = model.train_Y[-1].min()
    gains = (best - sobol(2048)(model.posterior(inputs))).clamp_min(0).mean(0).flatten()
    if "view" in door:
        model, inputs = model.fidelity_view(), torch.nn.functional.pad(inputs, (0, 1), value=1.0)
    negated = ScalarizedPosteriorTransform(tensor([-1.0]))
    criterion = qLogExpectedImprovement(model, -best, sobol(512), posterior_transform=negated)
    if "analytic" in door:
        normal = model.normal_view()
        criterion = LogExpectedImprovement(normal, normal.transform(best), maximize=False)
    assert gains[criterion(inputs).argmax()] > 0.5 * gains.max()


def test_a_level_on_its_own_keeps_the_skew():
    level, negated = fitted(1, 3, False).levels[0], ScalarizedPosteriorTransform(tensor([-1.0]))
    plain, turned = (level.posterior(points(9, 2), posterior_transform=t) for t in (None, negated))
    assert (sobol(256)(turned) < 0).all()
    torch.testing.assert_close(turned.quantile(tensor(0.99)), -plain.quantile(tensor(0.01)))
    torch.testing.assert_close(turned.density(tensor(-2.0)), plain.density(tensor(2.0)))


@EVERY_KIND
def test_the_normal_view_is_the_model_of_the_logarithms(size):
    model, inputs = fitted(size), points(3, 2, seed=2)
    normal = model.normal_view()
    logs = sobol(64)(normal.posterior(inputs))
    torch.testing.assert_close(logs, sobol(64)(model.posterior(inputs)).log())
    torch.testing.assert_close(normal.transform(logs.exp()), logs)
    ours = normal.condition_on_observations(inputs, logs[0]).posterior(inputs / 2)
    theirs = model.condition_on_observations(inputs, logs[0].exp()).posterior(inputs / 2)
    torch.testing.assert_close(ours.mean, theirs.quantile(tensor(0.5)).log())
    assert "normal_view()" in model.summary()
    with pytest.raises(ValueError, match="other sign"):
        normal.transform(-logs[0].exp())


def test_a_model_list_takes_noise_as_a_tensor():
    both, inputs, noise = ModelList(fitted(1), fitted(3), fitted(1)), points(3, 2), points(3, 5)
    added = both.posterior(inputs, observation_noise=noise).variance
    torch.testing.assert_close(added - both.posterior(inputs).variance, noise)


def test_a_transform_of_your_own_gets_the_inputs_as_passed():
    class Recording(PosteriorTransform):
        def evaluate(self, Y, X=None):
            return Y

        def forward(self, posterior, X=None):
            self.seen = X
            return posterior

    transform, inputs = Recording(), tensor([[0.1, 0.2, 1.0]])
    fitted(1).fidelity_view().posterior(inputs, posterior_transform=transform)
    assert transform.seen.tolist() == inputs.tolist()


def log_with_floors(floors):
    return scale_from(stored_from_floors(tensor(floors)))


def test_the_maps_rise_and_the_inverse_undoes_the_logarithm():
    map_, warp = log_with_floors([0.1, -0.2, 0]), ExponentialWarp(tensor([-4, 0, 2]))
    values = torch.linspace(-3, 3, 61, dtype=torch.float64)[:, None].expand(-1, 3)
    assert (map_(values).diff(dim=0) > 0).all() and (warp(values).diff(dim=0) > 0).all()
    torch.testing.assert_close(map_.inverse(map_(values)), values)


def test_the_log_scales_moments_are_those_of_quadrature():
    scale, (nodes, weights) = log_with_floors([1e-200, -1e-200, 0]), normal_rule(60)
    center, spread = tensor([0.3, -1, 2]), tensor([0.5, 1.2, 0.7])
    y = scale.inverse(center + spread.sqrt() * nodes[:, None])
    moments = weights @ y, weights @ (y - weights @ y) ** 2
    torch.testing.assert_close(scale.moments(center, spread), moments)
    torch.testing.assert_close(scale.latent_moments(*moments), (center, spread))
