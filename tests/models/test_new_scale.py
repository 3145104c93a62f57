"""A kind of scale is one subclass, which gives its map. All the rest of the package follows."""

import pytest
import torch

from rnamf_torch import ALC, RecursiveNonAdditiveModel, analysis, nested_design, rmse
from rnamf_torch.fitting import candidates
from rnamf_torch.scales import Scale, scale_from
from tests.flawed import SQUARE, TEST, truth
from tests.helpers import tensor


class Sinh(Scale):
    """`y = unit * sinh(z)`, whose moments are known in closed form but not given."""

    code, neutral = 1000, (1.0, 0.0)
    description = "modelled by their inverse hyperbolic sine"

    def __call__(self, values):
        return (values / self.stored[..., 1]).asinh()

    def inverse(self, latent):
        return latent.sinh() * self.stored[..., 1]

    def log_jacobian(self, values):
        return -(values**2 + self.stored[..., 1] ** 2).log() / 2


SCALE, X = Sinh(tensor([1000, 2, 0])), nested_design([30, 10], SQUARE, seed=1)


def response(x, gain=4.0):
    return SCALE.inverse(gain * truth(x))


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "_output_scales", lambda *_: [SCALE])
        return RecursiveNonAdditiveModel(X, [response(X[0], 3.5), response(X[1])]).fit()


def test_moments_come_by_quadrature_also_beside_other_kinds():
    mean, covariance = tensor([0.3, -1.0]), tensor([[0.5, 0.2], [0.2, 0.8]])
    variance = covariance.diagonal()
    expected_mean = 2 * mean.sinh() * (variance / 2).exp()
    growth = ((variance + variance[:, None]) / 2).exp()
    products = covariance.exp() * (mean + mean[:, None]).cosh()
    products = 2 * growth * (products - (-covariance).exp() * (mean - mean[:, None]).cosh())
    expected = products - expected_mean.outer(expected_mean)
    torch.testing.assert_close(SCALE.covariance(mean, covariance), expected)
    torch.testing.assert_close(SCALE.moments(mean, variance), (expected_mean, expected.diagonal()))
    back = SCALE.latent_moments(*SCALE.moments(mean, variance / 4))
    torch.testing.assert_close(back, (mean, variance / 4), rtol=1e-4, atol=0)
    mixed = scale_from(tensor([[1000, 2, 0], [0, 0, 0]])).moments(mean, variance)
    torch.testing.assert_close(mixed[0], torch.stack([expected_mean[0], mean[1]]))


def test_a_model_on_it_predicts_draws_and_answers_questions(model):
    assert rmse(response(TEST), model.predict(TEST).mean) < 0.01 * response(TEST).std()
    posterior = model.posterior(tensor([[1.3, 0.5], [0.2, -0.4], [1.2, 1.2]]))
    draws = posterior.rsample_from_base_samples(
        torch.Size([10**5]), torch.randn(10**5, 3, generator=torch.Generator().manual_seed(0))
    )
    assert ((draws.mean(0) - posterior.mean).abs() < 0.02 * posterior.variance.sqrt()).all()
    paths = model.sample_paths(4, seed=0)
    torch.testing.assert_close(paths(X[1]), response(X[1]).expand(4, -1))
    assert ALC(model, [1, 3], 1, TEST[:20])(TEST[20:23, None]).isfinite().all()
    assert model.leave_one_out()[1].coverage > 0.7
    probability = analysis.probability(model, SQUARE, above=1.0).mean
    assert probability == pytest.approx(float((response(TEST) > 1).double().mean()), abs=0.05)
    assert Sinh.description in model.summary()


def test_a_model_on_it_is_stored_whole(model, tmp_path):
    model.save(tmp_path / "model.pt")
    given = {"hyperparameters": model.hyperparameters}
    for other in (
        RecursiveNonAdditiveModel.load(tmp_path / "model.pt"),
        RecursiveNonAdditiveModel(model.train_X, model.train_Y, **given),
    ):
        torch.testing.assert_close(other.predict(TEST), model.predict(TEST), rtol=1e-3, atol=1e-5)


def test_an_unknown_kind_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="no scale of kind 999. Upgrade"):
        scale_from(tensor([999, 0, 0]))
