"""The likelihood, against dense normals built from the model's own posterior, and quadrature."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import MultivariateNormal

from rnamf_torch import analysis
from rnamf_torch.analysis import InverseProblem, Observations
from tests.calibration.helpers import BOX, TIMES, curve, few, growth, measure, model_of, one
from tests.helpers import points, tensor

NONE = torch.empty(1, 0, dtype=torch.float64)


def problem_of(model, measured, **options):
    return InverseProblem(model, Observations(measured, **options), BOX)


def noise_covariance(sd, correlation):
    places = np.arange(len(sd))
    return tensor(correlation ** abs(places - places[:, None]) * np.outer(sd, sd))


@pytest.mark.parametrize("correlation", [0, 0.7])
@pytest.mark.parametrize("simulator", [one, few, curve])
def test_experiments_with_blanks_have_the_joint_normal_of_the_posterior(simulator, correlation):
    model, settings = model_of(simulator, log_outputs=False), tensor([0.8, 0.15, 0.8, 0.3])
    Y = model.predict(torch.column_stack([0.4 + 0 * settings, settings])).mean.reshape(4, -1)
    sd = 0.02 * model.train_Y[-1].reshape(7, -1).std(0).expand_as(Y)
    Y = Y + sd * points(*Y.shape)
    Y[1, 0] = torch.nan
    given = ~Y.isnan().flatten()
    noise = noise_covariance(sd.flatten(), correlation)
    errors = {"covariance": noise} if correlation else {"sd": sd}
    problem = problem_of(model, Y, controls={"b": settings}, **errors)
    likelihood = problem.changed(caution=1.0, unshared=0.0).likelihood
    for a in (0.1, 0.45):
        joint = model.posterior(torch.column_stack([a + 0 * settings, settings])).distribution
        covariance = (joint.covariance_matrix + noise)[given][:, given]
        expected = MultivariateNormal(joint.mean.flatten()[given], covariance)
        found = likelihood(tensor([[a]]), NONE)
        assert float(found) == pytest.approx(float(expected.log_prob(Y.flatten()[given])), rel=1e-4)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_a_field_takes_the_power_mean_over_its_shrunk_covariance(correlation):
    model, y = model_of(curve), tensor([*measure(curve, 0.4, 0.6).values()])
    noise = noise_covariance(np.full(21, 0.02), correlation)
    errors = {"covariance": noise} if correlation else {"sd": 0.02}
    likelihood, x = problem_of(model, y, **errors).likelihood, tensor([[0.42, 0.55]])
    joint, a = model.posterior(x).distribution, likelihood.caution
    assert a == 2.5
    error = 0.95 * joint.covariance_matrix + 0.05 * joint.variance[0].diag()
    # A normal density to the power a is another one, whose integral against the error is known.
    constant = (2 * torch.pi * noise / a).logdet() / 2 - a * (2 * torch.pi * noise).logdet() / 2
    expected = (MultivariateNormal(joint.mean[0], noise / a + error).log_prob(y) + constant) / a
    assert float(likelihood(x, NONE)) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize(
    ("y", "sd"), [(5.0, 1e-3), (5.0, 0.3), (5.0, 5.0), (9.0, 0.1), (-0.5, 3.0)]
)
def test_the_log_scale_agrees_with_quadrature(y, sd):
    model = model_of(one, (6, 5), log_outputs=True)
    likelihood = problem_of(model, y, sd=sd).likelihood
    for x in points(5, 1, 2):
        posterior = model.posterior(x)
        mean, spread = float(posterior.latent_mean), float(posterior.latent_variance.sqrt())
        z = np.linspace(mean - 40 * spread, mean + 40 * spread, 400_001)
        logs = stats.norm.logpdf(z, mean, spread) + stats.norm.logpdf(y, np.exp(z), sd)
        exact = np.log(integrate.trapezoid(np.exp(logs - logs.max()), z)) + logs.max()
        if exact > -50:
            assert float(likelihood(x, NONE)) == pytest.approx(
                exact, abs=0.1, rel=0.01 if y > 0 else 0.03
            )


def test_a_field_on_the_log_scale_with_small_noise_is_log_normal():
    model = model_of(growth, log_outputs=True)
    chosen, x = [0, 7, 20], tensor([[0.45, 0.62]])
    measured = {t: y for t, y in measure(growth, 0.4, 0.6).items() if t in TIMES[chosen]}
    likelihood = problem_of(model, measured, sd=1e-7).changed(caution=1.0, unshared=0.0).likelihood
    joint, y = model.posterior(x, chosen).on_scale().distribution, tensor([*measured.values()])
    expected = MultivariateNormal(joint.mean[0], joint.covariance_matrix).log_prob(y.log())
    assert float(likelihood(x, NONE)) == pytest.approx(float(expected - y.log().sum()), rel=1e-3)


def test_a_discrepancy_adds_its_kernels_in_the_control_and_along_the_curve():
    model, settings = model_of(curve), tensor([0.2, 0.5])
    Y = model.predict(torch.column_stack([0.4 + 0 * settings, settings])).mean + 0.1
    problem = problem_of(model, Y, sd=0.05, discrepancy=0.2, controls={"b": settings})
    found = problem.changed(is_exact=True).likelihood(tensor([[0.4]]), tensor([[0.5, 0.25]]))
    r = 5**0.5 * 0.3 / float(np.ptp(torch.cat(model.train_X)[:, 1].numpy())) / 0.5
    matern = (1 + r + r**2 / 3) * np.exp(-r)
    along = np.exp(-(((TIMES - TIMES[:, None]) / 2 / 0.25) ** 2) / 2)
    covariance = 0.2**2 * np.kron([[1, matern], [matern, 1]], along) + 0.05**2 * np.eye(42)
    expected = stats.multivariate_normal(np.zeros(42), covariance).logpdf(np.full(42, 0.1))
    assert float(found) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("simulator", "options"),
    [(one, {"log_outputs": True}), (few, {}), (curve, {}), (growth, {"log_outputs": True})],
)
def test_the_log_density_has_the_gradient_of_its_values(simulator, options):
    model, prior = model_of(simulator, **options), [stats.beta(2, 3), (0, 1)]
    measured = measure(simulator, 0.4, 0.6)
    found = analysis.calibrate(model, measured, prior=prior, discrepancy=True, samples=128)
    X, nuisance = found.samples[:2], torch.column_stack([*found.nuisance.values()])[:2]
    arguments = X.clone().requires_grad_(), nuisance.log().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda X, logs: found.log_density(X, logs.exp()), arguments, eps=1e-5, atol=0.02, rtol=0.02
    )
    assert found.log_density(X[0], nuisance[0]).shape == ()
    assert found.log_density([[0.5, 1.01]], nuisance[0]) == -torch.inf
    with pytest.raises(ValueError, match="nuisance must hold a value for each of"):
        found.log_density(X)
