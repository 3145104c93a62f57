import copy

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP

from rnamf_torch import ALC, DataWarning, RecursiveNonAdditiveModel, nested_design, rmse, suggest
from rnamf_torch.fitting import FitOptions, fit_level
from rnamf_torch.fitting.candidates import Candidate, ScaledRuns, UnitRuns
from rnamf_torch.fitting.objective import Objective
from rnamf_torch.fitting.parameters import Layout
from rnamf_torch.inference import Chain
from rnamf_torch.kernels.families import AVERAGED, families_of
from rnamf_torch.test_functions import currin, park
from tests.helpers import CASES, KERNELS, MODELS, case_model, fitted, points, runs_of, tensor

EVERY_MODEL = pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
FAMILIES = [*AVERAGED, *(families_of(kernel)[0] for kernel in KERNELS[1:])]


def log_likelihood(gp):
    mll = ExactMarginalLogLikelihood(gp.likelihood, gp).train()
    return mll(gp(*gp.train_inputs), gp.train_targets) * len(gp.train_targets)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("untidy", [True, False])
def test_analytic_gradient_agrees_with_differences(family, restricted, untidy):
    X, lower = points(12, 2) - 0.5, points(12, 1, seed=1) - 0.5
    y = torch.sin(4 * X.sum(1)) + lower[:, 0]
    noise, root = (0.01 * y.abs(), 0.05 * points(12, 3)) if untidy else (0 * y, None)
    runs = UnitRuns(X, lower, torch.cat([1 + 0 * lower, lower], 1), y, noise, root)
    data = ScaledRuns(None, runs, torch.arange(12), None, 0.0)
    kinds = [(False, False), (True, False), (False, True), (True, True)]
    candidates = [Candidate(family, data, *kind) for kind in kinds]
    layout = Layout.of(candidates, untidy)
    objective = Objective(candidates, layout, untidy, 1e-8, restricted, slopes=[0.8] * 4)
    row = points(1, layout.size, seed=2) - 1.5
    steps = 1e-5 * torch.eye(layout.size, dtype=torch.float64)
    gradients = objective(row.expand(4, -1), [0, 1, 2, 3])[1]
    for owner, gradient in enumerate(gradients):
        ahead, behind = (objective.values(row + s, [owner] * len(s)) for s in (steps, -steps))
        torch.testing.assert_close(gradient, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_maximum_likelihood_is_a_maximum_of_gpytorchs_likelihood(kernel):
    model = RecursiveNonAdditiveModel(*runs_of("franke", (25, 20, 15)), kernel=kernel)
    for gp in model.fit(method="mle").levels:
        ours = log_likelihood(gp).item()
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
        assert log_likelihood(gp).item() == pytest.approx(ours, abs=0.05)


@EVERY_MODEL
def test_each_level_trains_with_botorch_alone(options):
    model, X = RecursiveNonAdditiveModel(*runs_of("park"), **options), points(200, 4)
    for gp in model.levels:
        assert isinstance(gp, ExactGP)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    assert rmse(park.simulators[1](X), model.posterior(X).mean) < 0.15


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_level_predicts_as_gpytorch_does_in_the_users_units(kernel):
    case = CASES[f"currin-{kernel}"]
    model, X = case_model(case), tensor(case["X_test"])
    theirs, ours = model.levels[0](X), model.posterior(X, level=0)
    torch.testing.assert_close(theirs.mean, ours.mean[:, 0])
    torch.testing.assert_close(theirs.covariance_matrix, ours.distribution.covariance_matrix)
    assert model.levels[1].train_inputs[0].shape[1] == 3


@EVERY_MODEL
def test_fit_is_deterministic_and_a_warm_start_stays_at_the_optimum(options):
    model, X = fitted("branin", **options), points(50, 2)
    expected = model.moments(X)
    again = RecursiveNonAdditiveModel(*runs_of("branin"), **options)
    assert torch.equal(again.fit().moments(X).mean, expected.mean)
    for source in (True, model):
        torch.testing.assert_close(
            again.fit(warm_start=source).moments(X), expected, rtol=0.03, atol=0.3
        )


@pytest.mark.parametrize(
    "options", [*MODELS.values(), {"kernel": "matern32", "trend": "zero"}, {"infer_noise": True}]
)
def test_hyperparameters_read_back_rebuild_the_model(options):
    model, X = fitted("currin", **options), points(20, 2)
    rebuilt = RecursiveNonAdditiveModel(
        *runs_of("currin"), **options, hyperparameters=model.hyperparameters
    )
    torch.testing.assert_close(rebuilt.moments(X), model.moments(X), rtol=1e-5, atol=1e-8)


def test_given_hyperparameters_come_back_in_the_users_units():
    case = CASES["offset-rbf"]
    for ours, given in zip(case_model(case).hyperparameters, case["hyperparameters"]):
        assert ours.keys() == given.keys()
        assert all(ours[key] == pytest.approx(given[key]) for key in given)


@EVERY_MODEL
@pytest.mark.parametrize("change", ["in place", "through data", "state", "outputs"])
def test_no_cache_survives_a_change(options, change):
    X, (train_X, train_Y) = points(5, 2), runs_of("currin")
    model = fitted("currin", **options)
    criterion = ALC(model, [1, 3], 1, points(30, 2, seed=1))
    before, _ = model.moments(X).variance, criterion(X[:, None])
    gp = model.levels[0]
    gp(X)
    if change == "in place":
        gp.covar_module.lengthscale = 0.7 * gp.covar_module.lengthscale
    elif change == "through data":
        gp.covar_module.log_lengthscale.data -= 0.3
    elif change == "state":
        other = RecursiveNonAdditiveModel(*runs_of("currin", seed=5), **options)
        model.load_state_dict(other.fit().state_dict())
    else:
        train_Y[0] = train_Y[0] + train_X[0][:, 0]
        gp.set_train_data(targets=train_Y[0])
    fresh = RecursiveNonAdditiveModel(train_X, train_Y, **options).eval()
    fresh.load_state_dict(model.state_dict())
    assert not torch.allclose(model.moments(X).variance, before)
    torch.testing.assert_close(model.moments(X), fresh.moments(X))
    torch.testing.assert_close(model.levels[0](X).mean, fresh.levels[0](X).mean)
    expected = ALC(fresh, [1, 3], 1, criterion.mc_points)(X[:, None])
    torch.testing.assert_close(criterion(X[:, None]), expected)


@pytest.mark.parametrize("kernel", [None, *KERNELS])
@pytest.mark.parametrize("costly", [3, 4])
def test_a_linear_link_is_found_from_a_few_costly_runs(kernel, costly):
    X, test = nested_design([60, costly], currin.bounds), points(200, 2)
    cheap = currin.simulators[0]
    with pytest.warns(DataWarning, match="too few to trust"):
        model = RecursiveNonAdditiveModel(X, [cheap(X[0]), 2 * cheap(X[1]) + 3], kernel=kernel)
    mean, variance = model.fit().moments(test)
    assert model.hyperparameters[1]["slope"] == pytest.approx(2)
    torch.testing.assert_close(mean[:, 1], 2 * mean[:, 0] + 3)
    torch.testing.assert_close(variance[:, 1], 4 * variance[:, 0], rtol=1e-3, atol=1e-12)


def test_one_level_is_a_plain_gp():
    X, Y = runs_of("park")
    alone, test = RecursiveNonAdditiveModel(X[:1], Y[:1]).fit(), points(10, 4)
    torch.testing.assert_close(
        alone.moments(test).mean[:, 0], fitted("park").moments(test).mean[:, 0]
    )
    assert suggest(alone, park.bounds, [1], criterion="almc").level == 0


def test_801_runs_work_like_800_whatever_gpytorchs_settings():
    X, test, errors = points(801, 2), points(100, 2, seed=1), []
    Y = currin.evaluate([X, X[:30]])
    values = fitted("currin", kernel="matern52").hyperparameters
    with (
        gpytorch.settings.max_cholesky_size(5),
        gpytorch.settings.fast_computations(True, True, True),
    ):
        for n in (800, 801):
            model = RecursiveNonAdditiveModel(
                [X[:n], X[:30]], [Y[0][:n], Y[1]], kernel="matern52", hyperparameters=values
            )
            errors.append(rmse(currin.simulators[0](test), model.posterior(test, level=0).mean))
        assert (model.posterior(test).rsample() - model.posterior(test).mean).abs().max() < 2
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
    assert errors[1] < 0.01


def test_a_large_level_is_fitted_with_one_kernel():
    X, test = points(450, 4), points(200, 4, seed=1)
    model = RecursiveNonAdditiveModel([X, X[:200]], park.evaluate([X, X[:200]])).fit()
    assert model.hyperparameters[0]["weight"] == 1
    assert rmse(park.simulators[1](test), model.posterior(test).mean) < 0.005


def test_the_ridge_kernel_finds_a_diagonal_kink():
    def valley(X):
        return (X[:, 0] - X[:, 1]).abs()

    (X,), test = nested_design([40], currin.bounds), points(300, 2)
    models = (RecursiveNonAdditiveModel([X], [valley(X)], kernel=k) for k in (None, "matern52"))
    ours, aligned = (rmse(valley(test), model.fit().posterior(test).mean) for model in models)
    assert ours < 0.7 * aligned


def test_global_state_is_left_alone():
    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            gpytorch.settings.min_variance.value(torch.float64),
            gpytorch.settings.cholesky_jitter.value(torch.float64),
        )

    before = state()
    model = RecursiveNonAdditiveModel(*runs_of("currin")).fit()
    constraint = [([0, 1], [1.0, 1.0], 1.0)]
    suggest(model, currin.bounds, [1, 3], raw_samples=16, equality_constraints=constraint)
    suggest(model, currin.bounds, [1, 3], raw_samples=16)
    assert state() == before


def test_it_follows_the_device_and_stays_in_float64():
    model, X = fitted("currin"), points(5, 2)
    expected = model.moments(X)
    torch.testing.assert_close(model.to(torch.float32).moments(X), expected, rtol=0, atol=0)
    assert model.posterior(X.float()).mean.dtype == torch.float64
    moved = model.to("meta")
    tensors = [*moved.parameters(), *moved.buffers(), *moved.members.run_tensors()]
    assert {tensor.device.type for tensor in tensors} == {"meta"}


def test_a_prediction_in_inference_mode_does_not_spoil_later_gradients():
    model, X = fitted("currin"), points(3, 2)
    criterion = ALC(model, [1, 3], 1, points(20, 2, seed=1))
    with torch.inference_mode():
        criterion(X[:, None])
        inside = RecursiveNonAdditiveModel(*runs_of("currin")).fit()
        torch.testing.assert_close(inside.moments(X), model.moments(X))
    criterion(X.requires_grad_()[:, None]).sum().backward()
    assert X.grad.isfinite().all()


@pytest.mark.parametrize("family", AVERAGED, ids=lambda family: family.name)
def test_the_information_is_that_of_differences_of_the_covariance(family):
    X, lower, codes = points(12, 3) - 0.5, points(12, 1, seed=1) - 0.5, 0 * points(12, 3)
    X[:, 2], codes[:, 2] = 0, torch.arange(12) % 3
    y, trend = torch.sin(4 * X.sum(1)) + lower[:, 0], torch.cat([1 + 0 * lower, lower], 1)
    runs = UnitRuns(X, lower, trend, y, 0 * y, None, codes)
    candidates = [Candidate(family, ScaledRuns(None, runs, torch.arange(12), None, 0.0), True)]
    objective = Objective(candidates, Layout.of(candidates, False), False, 1e-8, True)
    row = points(1, objective.layout.size, seed=2) - 1.5
    at = objective.profile(row, [0])
    # The precision P changes by -P K' P, and the outputscale takes up any change along y.
    steps = 1e-5 * torch.eye(row.shape[1], dtype=torch.float64)
    ahead, behind = (objective.profile(row + s, [0] * len(s)) for s in (steps, -steps))
    changes = sum(s * p.weights * p.outputscale[:, None] for s, p in ((1, ahead), (-1, behind)))
    changes = changes / 2e-5 / at.outputscale
    along_y = changes @ y
    expected = changes @ torch.linalg.pinv(at.precision[0], rtol=1e-10) @ changes.T
    expected -= along_y.outer(along_y) / (at.weights[0] @ y)
    torch.testing.assert_close(at.information[0], expected / 2, rtol=1e-4, atol=1e-6)


def test_a_fit_changes_nothing_until_it_is_written():
    model = fitted("currin")
    levels, before = model.components.levels, copy.deepcopy(model.state_dict())
    options = FitOptions(True, False, 1, True, model.choices[0]._replace(log_outputs=False))
    result = fit_level(levels, Chain(), options, levels[0])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    result.write(levels[0])
    assert "log_outputs" not in model.hyperparameters[0]
