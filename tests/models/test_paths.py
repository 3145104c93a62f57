"""Sample paths are functions, and have the model's distribution."""

import copy
import itertools
import pickle
from functools import cache

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

from rnamf_torch import Factor, nested_design
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.flawed import CHOICES, SQUARE, chosen, noise, truth, wavy
from tests.helpers import KERNELS, PlainGP, fitted, points, tensor, three_levels

X = points(12, 2, seed=3)
VALUES = [
    {"lengthscale": [0.1, 0.15], "outputscale": 1.0, "mean": 0.5},
    {"lengthscale": [1.0, 1.0, 2.0], "outputscale": 1.0, "mean": 0.0, "slope": 1.0},
]


def coded(X):
    return torch.column_stack([X[:, 0], (3 * X[:, 1]).floor()])


def outputs(X, count, level):
    places = torch.linspace(0, 1, count, dtype=X.dtype)
    return (2 * X[:, :1] + places).sin() + (1 + 0.2 * level) * X[:, 1:] ** 2 * places


@cache
def model_of(name):
    runs = nested_design([40, 12], SQUARE, seed=0)
    if name in CHOICES:
        return chosen(name)
    if name in KERNELS:
        return three_levels(name, slope=0.5)
    if name == "unnested":
        return fitted("currin", nested=False)
    if name == "well resolved":
        runs = nested_design([80, 25], SQUARE, seed=0)
        return Model(runs, [truth(runs[0]), truth(runs[1]) ** 2 + runs[1][:, 0]]).fit()
    if name == "noisy":
        Y = [wavy(runs[0]) + 0.1 * noise(40), wavy(runs[1]) ** 2 + 0.05 * noise(12, 1)]
        return Model(runs, Y, [0.01, None], infer_noise=[False, True], kernel="rbf").fit()
    if name == "categories":
        runs = [coded(x) for x in runs]
        return Model(runs, [wavy(runs[0]), wavy(runs[1]) ** 2], cat_dims=[1], kernel="rbf").fit()
    if name == "large":
        runs = [points(2100, 2), points(15, 2, seed=1)]
        values = [{**VALUES[0], "approximate": True}, VALUES[1]]
        return Model(runs, [wavy(x) for x in runs], kernel="matern32", hyperparameters=values)
    Y = [outputs(x, 2 if name == "two outputs" else 30, level) for level, x in enumerate(runs)]
    return Model(runs, Y, kernel="matern52").fit()


OTHERS = ("unnested", "well resolved", "noisy", "categories", "large", "two outputs", "field")
EVERY_MODEL = pytest.mark.parametrize("name", [*CHOICES, *KERNELS, *OTHERS])


@EVERY_MODEL
def test_paths_have_the_moments_of_predict_and_pass_through_the_runs(name):
    model, at = model_of(name), coded(X) if name == "categories" else X
    paths = model.sample_paths(1500, seed=0)
    values, (mean, sd, _, _) = paths(at), model.predict(at)
    assert values.shape == (1500, *mean.shape)
    assert ((values.mean(0) - mean).abs() < 0.15 * sd).all()
    assert ((values.std(0) / sd - 1).abs() < 0.2).all()
    if name != "noisy":
        kept = model.train_Y[-1][:5].abs().reshape(5, -1).amax(1) < 1e9
        runs, y = model.train_X[-1][:5][kept], model.train_Y[-1][:5][kept]
        assert (paths(runs) - y).abs().max() < 1e-3 * y.std()


@pytest.mark.parametrize("name", ["matern32", "unnested", "categories", "field"])
def test_paths_have_the_correlations_of_the_posterior(name):
    model, near = model_of(name), 0.4 + 0.3 * X
    near = coded(near) if name == "categories" else near
    last = [model.num_outputs - 1]
    covariance = model.posterior(near, last).distribution.covariance_matrix
    expected = covariance / covariance.diag().sqrt().outer(covariance.diag().sqrt())
    values = model.sample_paths(1500, seed=1, output_indices=last)(near)
    assert (values.T.corrcoef() - expected).abs().max() < 0.15


def test_each_level_takes_the_path_below_and_keeps_its_skew():
    runs = [tensor([[0.0], [0.5], [1.0]]), torch.linspace(0, 1, 3, dtype=torch.float64)[:, None]]
    values = [
        {"lengthscale": [0.15], "outputscale": 0.5, "mean": 0.0},
        {"lengthscale": [100.0, 2.0], "outputscale": 10.0, "mean": 4.0},
    ]
    Y = [tensor([-1, 0, 1]), tensor([1, 0, 1])]
    model, x = (
        Model(runs, Y, kernel="rbf", trend="constant", hyperparameters=values),
        tensor([[0.3]]),
    )
    lower, top = (model.sample_paths(4000, level=level, seed=0)(x)[:, 0] for level in (0, 1))
    mean, variance = PlainGP(model, 1).marginals(x[0], lower)
    assert abs(((top - mean) ** 2 / variance).mean() - 1) < 0.2
    gap = mean - mean.mean()
    third = (gap**3 + 3 * gap * variance).mean()
    assert third > top.std() ** 3
    assert abs(((top - top.mean()) ** 3).mean() / third - 1) < 0.25


@pytest.mark.parametrize("name", ["shared solver noise", "unnested", "large", "field"])
def test_a_path_is_one_differentiable_function(name):
    paths = model_of(name).sample_paths(3, seed=0)
    whole = paths(torch.cat([X, points(2100, 2)]))[:, :12]
    torch.testing.assert_close(paths(X[5:6]), whole[:, 5:6])
    torch.testing.assert_close(paths(X.view(3, 4, 2)).flatten(1, 2), whole)
    assert paths(X[:0]).shape[:2] == (3, 0)
    x, direction = X[:3].clone().requires_grad_(), points(3, 2)
    (gradient,) = torch.autograd.grad(paths(x).sum(), x)
    difference = (paths(X[:3] + 1e-5 * direction) - paths(X[:3] - 1e-5 * direction)).sum() / 2e-5
    torch.testing.assert_close((gradient * direction).sum(), difference, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["rbf", "two outputs", "field"])
def test_a_seed_fixes_the_paths_and_later_changes_leave_them_alone(name):
    model, state = copy.deepcopy(model_of(name)), torch.get_rng_state()
    with torch.inference_mode():
        paths = model.sample_paths(4, seed=7)
    values = paths(X.clone().requires_grad_()).detach()
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(model.sample_paths(4, seed=7)(X), values)
    assert not torch.equal(model.sample_paths(4)(X), model.sample_paths(4)(X))
    last = model.sample_paths(4, seed=7, output_indices=[model.num_outputs - 1])(X.numpy())
    torch.testing.assert_close(tensor(last), values.reshape(4, 12, -1)[..., -1])
    model.set_train_data(model.train_X, [y + 1 for y in model.train_Y])
    torch.testing.assert_close(pickle.loads(pickle.dumps(paths))(X), values)


def test_the_views_have_the_models_paths():
    model = model_of("log")
    low, high = (model.sample_paths(4, level=level, seed=0)(X) for level in (0, 1))
    is_top = torch.arange(12) % 2 == 0
    table = torch.column_stack([X, torch.where(is_top, 1.0, 0.5)])
    torch.testing.assert_close(
        model.fidelity_view().sample_paths(4, seed=0)(table), high.where(is_top, low)
    )
    torch.testing.assert_close(model.normal_view().sample_paths(4, seed=0)(X), high.log())


@pytest.mark.parametrize("name", ["rbf", "unnested", "large", "field"])
def test_botorch_gives_each_path_its_own_inputs(name):
    model, own = model_of(name), points(5, 2, 3, 4, 2)
    paths = draw_matheron_paths(model, torch.Size([2, 3]))
    several = (slice(None),) * 3 + (None,) * (model.num_outputs > 1)
    values = paths(own[several])
    assert values.shape == (5, 2, 3, *[30] * (name == "field"), 4)
    torch.testing.assert_close(values[4, 1, 2], paths(own[4, 1, 2])[1, 2])


def test_thompson_sampling_finds_the_top_of_a_well_resolved_response():
    model, grid = model_of("well resolved"), points(4000, 2)
    best = (truth(grid) ** 2 + grid[:, 0]).max()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        criterion = PathwiseThompsonSampling(model)
        x, _ = optimize_acqf(criterion, tensor(SQUARE), q=2, num_restarts=4, raw_samples=256)
        optima, values = get_optimal_samples(model, tensor(SQUARE), 3, 128, 2)
    found = torch.cat([x, optima])
    assert (truth(found) ** 2 + found[:, 0]).min() > best
    assert values.shape == (3, 1) and values.min() > best


class Cauchy(Factor):
    def value(self, gap):
        return 1 / (1 + gap**2)


class CauchyWithSpectrum(Cauchy):
    def log_spectrum(self, frequency):
        return -frequency


def test_a_kernel_needs_a_spectral_density():
    runs = nested_design([12, 6], SQUARE, seed=0)
    models = [
        Model(runs, [wavy(x) for x in runs], kernel=kernel, hyperparameters=VALUES)
        for kernel in (
            Cauchy(),
            PeriodicKernel(),
            CauchyWithSpectrum(),
            RBFKernel(),
            ScaleKernel(MaternKernel(1.5)),
        )
    ]
    for model in models[:2]:
        with pytest.raises(NotImplementedError, match="spectral density.*rsample"):
            model.sample_paths(2)
    for model in models[2:]:
        ratio = model.sample_paths(1500, seed=0)(X).std(0) / model.predict(X).sd
        assert (ratio - 1).abs().max() < 0.2


def test_bad_arguments_are_refused():
    model = model_of("rbf")
    for options in ({"count": 0}, {"seed": 0.5}, {"level": 3}, {"output_indices": [1]}):
        with pytest.raises(ValueError, match="must be"):
            model.sample_paths(**{"count": 2, **options})
    with pytest.raises(ValueError, match="fantasies"):
        model.condition_on_observations(X[:1], points(2, 1, 1)).sample_paths(2)
    with pytest.raises(RuntimeError, match="fit"):
        Model(model.train_X, model.train_Y).sample_paths(2)


@pytest.mark.parametrize("shape", [(3, 1), (1, 3), (2, 1, 2), (3,), ()])
@pytest.mark.parametrize("batch", [(), (3,), (1, 1), (2, 1, 1, 1), (4, 1, 1, 3)])
def test_each_member_of_a_batch_takes_its_own_botorch_path(shape, batch):
    batch = (*batch[:-1], shape[-1]) if batch[-1:] == (3,) and shape[-1:] == (2,) else batch
    paths, inputs = draw_matheron_paths(three_levels(), torch.Size(shape)), points(*batch, 5, 2)
    whole = torch.broadcast_shapes(shape, batch)
    found, inputs = paths(inputs), inputs.expand(*whole, 5, 2)
    for index in itertools.product(*map(range, whole)):
        torch.testing.assert_close(found[index], paths(inputs[index]).expand(*whole, 5)[index])


@pytest.mark.parametrize("is_run_below", [False, True])
def test_paths_have_the_predicted_spread_in_a_category_that_a_level_never_ran(is_run_below):
    def response(X):
        return (3 * X[:, 0]).sin() + 0.02 * tensor([2, 1, 0.7, 1.5])[X[:, 1].long()]

    costly, new = coded(points(18, 2)), tensor([[0.5, 3]])
    runs = [torch.cat([costly, new, new - tensor([0.3, 0])]), costly][not is_run_below :]
    Y = [response(x) + 0.01 * i * x[:, 1].square() for i, x in enumerate(runs)]
    model = Model(runs, Y, cat_dims={1: range(4)}).fit()
    sd = model.predict(new).sd.item()
    ratios = [model.sample_paths(200, seed=seed)(new).std().item() / sd for seed in range(4)]
    assert ratios == pytest.approx([1] * 4, abs=0.3)
