"""The emulator as a PyTorch module, and each level as a BoTorch model."""

import copy

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel
from torch.autograd.functional import hessian, jacobian

from rnamf_torch import ALC, nested_design, rmse, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.test_functions import currin
from tests.flawed import chosen
from tests.helpers import KERNELS, fitted, normal_rule, points, runs_of, tensor, three_levels

X = points(3, 2, seed=4)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("nested", [True, False])
def test_gradients_reach_the_hyperparameters_and_the_runs(kernel, nested):
    train_X, train_Y = runs_of("currin", (6, 4), nested=nested)
    values = [
        {"lengthscale": [0.3, 0.5], "outputscale": 9, "mean": 7, "uncertain_terms": 1},
        {"lengthscale": [0.6, 0.8, 6], "outputscale": 4, "mean": 1, "slope": 0.7, "noise": 0.01},
    ]
    model = Model(train_X, train_Y, kernel=kernel, hyperparameters=values, differentiable=True)
    names, parameters = zip(*model.named_parameters())

    def by_parameters(*values):
        result = torch.func.functional_call(model, dict(zip(names, values)), X)
        return result.mean, result.covariance_matrix

    def by_runs(shift, cheap, costly):
        inputs = [x * shift for x in train_X]
        other = Model(
            inputs, [cheap, costly], kernel=kernel, hyperparameters=values, differentiable=True
        )
        return tuple(other.moments(X))

    runs = [part.clone().requires_grad_() for part in (tensor([1.0, 0.9]), *train_Y)]
    for function, inputs in ((by_parameters, parameters), (by_runs, runs)):
        assert torch.autograd.gradcheck(function, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", ["log", "smooth link"])
def test_the_default_trains_end_to_end(name):
    model, target = chosen(name), 1 + X.sum(1)
    model.differentiable = True
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.002), []
    for _ in range(4):
        optimizer.zero_grad()
        loss = (model.posterior(X).mean[:, 0] - target).square().sum()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses == sorted(losses, reverse=True) and losses[-1] < losses[0]
    model.differentiable = False
    assert not model.posterior(X).mean.requires_grad


def test_gradients_reach_a_feature_map_through_new_runs():
    (train_X, train_Y), model = runs_of("currin"), fitted("currin", kernel="matern32")
    model.differentiable = True

    def predict(weights):
        model.set_train_data([x @ weights for x in train_X], train_Y)
        return model.posterior(X @ weights).mean

    assert torch.autograd.gradcheck(
        predict, tensor([[1, 0.1], [0.2, 1]]).requires_grad_(), atol=1e-4
    )
    with pytest.raises(ValueError, match="2 levels and 2 inputs"):
        model.set_train_data(train_X[:1], train_Y[:1])


def test_runs_that_require_gradients_are_copied_unless_it_is_differentiable():
    train_X, train_Y = runs_of("currin")
    model = Model([2 * x.requires_grad_() for x in train_X], train_Y, kernel="rbf").fit()
    assert not copy.deepcopy(model).posterior(X).mean.requires_grad


@pytest.mark.parametrize("kernel", [None, "matern52"])
def test_second_derivatives_where_a_coordinate_equals_a_run_s(kernel):
    model = fitted("currin", kernel=kernel)
    x = tensor([model.train_X[1][0, 0], 0.37])

    def mean(z):
        return model.posterior(z[None]).mean.sum()

    steps = 1e-5 * torch.eye(2, dtype=torch.float64)
    expected = torch.stack([jacobian(mean, x + s) - jacobian(mean, x - s) for s in steps]) / 2e-5
    for ours in (hessian(mean, x), torch.func.hessian(mean)(x)):
        torch.testing.assert_close(ours, expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("kernel", [None, "matern52"])
@pytest.mark.parametrize("nested", [True, False])
def test_torch_func_agrees_with_autograd_and_leaves_the_model_usable(kernel, nested, tmp_path):
    fitted("currin", nested, kernel=kernel).save(tmp_path / "model.pt")
    model = Model.load(tmp_path / "model.pt")

    def spread(x):
        posterior = model.posterior(x[None])
        return (posterior.mean + posterior.variance.sqrt()).sum()

    gradients = torch.func.vmap(torch.func.grad(spread))(X)
    with torch.inference_mode():
        values = torch.func.vmap(spread)(X)
    torch.testing.assert_close(values, torch.stack([spread(x) for x in X]))
    torch.func.grad(spread)(X[0])
    expected = torch.stack([jacobian(spread, x) for x in X])
    torch.testing.assert_close(gradients, expected, rtol=1e-4, atol=1e-5)
    run = suggest(model, currin.bounds, [1, 3], X_pending=X[:1], candidates=X / 2, mc_points=X)
    assert run.scores.isfinite().all()


def test_a_gpytorch_kernel_has_the_moments_of_quadrature():
    source, kernel = three_levels(), ScaleKernel(MaternKernel(1.5)) + LinearKernel()
    values = source.hyperparameters[:2]
    model = Model(source.train_X[:2], source.train_Y[:2], kernel=kernel, hyperparameters=values)
    (mean, variance), (nodes, weights) = model.moments(X), normal_rule(40)
    lower = mean[:, 0] + variance[:, 0].sqrt() * nodes[:, None]
    given = model.levels[1](torch.cat([X.expand(40, -1, -1), lower[..., None]], dim=-1))
    torch.testing.assert_close(mean[:, 0], model.levels[0](X).mean)
    torch.testing.assert_close(mean[:, 1], weights @ given.mean)
    torch.testing.assert_close(
        variance[:, 1], weights @ (given.variance + (given.mean - mean[:, 1]) ** 2)
    )


def test_a_periodic_kernel_is_fitted_stored_and_left_as_it_was_given(tmp_path):
    def cheap(x):
        return torch.sin(2 * torch.pi * x[:, 0] / 1.05).exp()

    kernel, inputs, far = PeriodicKernel(), nested_design([25, 10], [[0], [3]]), 3 + points(20, 1)
    kernel.period_length = 1.0
    Y = [cheap(inputs[0]), cheap(inputs[1]) ** 2]
    model = Model(inputs, Y, kernel=kernel).fit()
    assert rmse(cheap(far) ** 2, model.posterior(far).mean) < 0.05
    assert kernel.period_length.item() == pytest.approx(1)
    model.save(tmp_path / "model.pt")
    given = Model(inputs, Y, kernel=kernel, hyperparameters=model.hyperparameters)
    for other in (given, Model.load(tmp_path / "model.pt", kernel=kernel)):
        torch.testing.assert_close(
            other.moments(far).mean, model.moments(far).mean, atol=1e-4, rtol=0
        )
    assert ALC(model, [1, 3], 1, far)(far[:2, None]).isfinite().all()
    assert "PeriodicKernel" in model.summary()


@pytest.mark.parametrize("level", [0, 1])
def test_a_level_honours_the_arguments_that_it_inherits(level):
    gp = three_levels().levels[level]
    Z, noise = points(3, 2 + level, seed=5), tensor([[0.1], [0.2], [0.3]])
    plain = gp.posterior(Z)
    torch.testing.assert_close(
        gp.posterior(Z, observation_noise=noise).variance, plain.variance + noise
    )
    doubled = gp.posterior(Z, posterior_transform=ScalarizedPosteriorTransform(tensor([2.0])))
    torch.testing.assert_close(doubled.mean, 2 * plain.mean)
    with pytest.raises(ValueError, match="output_indices"):
        gp.posterior(Z, output_indices=[1])

    Y, covariance = points(2, 3, 1), plain.distribution.covariance_matrix
    gain = covariance @ torch.linalg.inv(covariance + noise[:, 0].diag())
    for after in (
        gp.condition_on_observations(Z, Y, noise=noise),
        gp.get_fantasy_model(Z, Y[..., 0], noise=noise[:, 0]),
    ):
        torch.testing.assert_close(after.posterior(Z).mean, plain.mean + gain @ (Y - plain.mean))
    torch.testing.assert_close(
        gp.condition_on_observations(Z, Y[0]).posterior(Z).mean, Y[0], atol=1e-4, rtol=0
    )
    torch.testing.assert_close(gp.posterior(Z).mean, plain.mean)
