"""Levels that predict from blocks. The blocks are made small, so that the tests are quick."""

import io
import sys

import pytest
import torch
from gpytorch.kernels import MaternKernel

from rnamf_torch import ALC, DataWarning, rmse, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.fitting import FitOptions, rules
from rnamf_torch.fitting.large import refine_on_blocks
from rnamf_torch.fitting.task import FitTask
from rnamf_torch.inference import Chain, Partition, blocks, predictor
from rnamf_torch.levels import level
from tests.flawed import SQUARE, TEST, wavy
from tests.helpers import points, tensor

X, FEW = points(600, 2, seed=1), TEST[:6]
VALUES = [
    {"lengthscale": [0.2, 0.2], "outputscale": 1.0, "mean": 0.0},
    {"lengthscale": [0.4, 0.4, 3.0], "outputscale": 1.0, "mean": 0.0, "slope": 1.0},
]
APPROXIMATE = [{**VALUES[0], "approximate": True}]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(level, "_BLOCK_RUNS", (150, 150))


@pytest.fixture
def small_subsets(monkeypatch):
    sizes = {"LARGE": 300, "FIRST_SUBSET": 40, "SUBSET": 120, "EDGE_RUNS": 8, "CLUSTERS": 3}
    for name, value in {**sizes, "CLUSTER_RUNS": 15}.items():
        monkeypatch.setattr(rules, name, value)


def costly(x):
    return wavy(x) ** 2 + x[:, 0]


def both(upper):
    runs = [X, upper], [wavy(X), costly(upper)]
    values = ([{**v, "approximate": flag} for v in VALUES] for flag in (True, False))
    return [Model(*runs, kernel="matern32", hyperparameters=own) for own in values]


UPPER = {"few": X[:20], "not nested": points(20, 2, seed=2), "large too": X[:300]}


@pytest.mark.parametrize("data", [points(500, 3), (4 * points(500, 3)).floor()])
def test_a_block_has_its_own_box_and_the_landmarks(data):
    partition = Partition(data, 100, data[:5])
    boxes = partition.box_of(data)
    assert boxes.bincount().max() <= 75 and len(partition) <= 12
    for box in range(len(partition)):
        rows, is_own = partition.block(box)
        assert len(rows) == 100 and rows[is_own].equal((boxes == box).nonzero()[:, 0])
        assert (data[rows, None] == data[:5]).all(-1).any(0).all()


@pytest.mark.parametrize(
    ("count", "size"), [(2000, 0), (2001, 2000), (5000, 2000), (8000, 1250), (200_000, 1000)]
)
def test_blocks_shrink_as_a_level_grows(monkeypatch, count, size):
    monkeypatch.undo()
    model = Model([X], [wavy(X)], kernel="matern32", hyperparameters=APPROXIMATE)
    assert model.components.levels[0].block_size_for(count) == size


@pytest.mark.parametrize("upper", UPPER)
def test_blocks_predict_as_all_the_runs_do(upper):
    ours, exact = both(UPPER[upper])
    (mean, variance), expected = ours.moments(TEST), exact.moments(TEST)
    assert ((mean - expected.mean).abs() < 0.2 * expected.variance.sqrt()).all()
    # Fewer runs can only leave more variance, and a tiny block does so at the region's edges.
    ratios = variance / expected.variance
    assert ratios[:, 0].min() > 0.999 and ratios.median() < 1.02 and ratios.quantile(0.9) < 1.1
    torch.testing.assert_close(ours.moments(X).mean[:, 0], wavy(X), rtol=0, atol=1e-5)
    near = tensor([0.1, 0.1]) + 0.02 * FEW
    covariances = [m.posterior(near).distribution.covariance_matrix for m in (ours, exact)]
    torch.testing.assert_close(*covariances, rtol=0.1, atol=0.05 * float(covariances[1].max()))
    torch.testing.assert_close(ours.variance_decomposition(FEW).sum(-1), variance[:6, -1])


def test_leave_one_out_on_blocks_is_that_of_each_block():
    model, _ = both(X[:20])
    rows, is_own = model.components.chain().levels[0].predictors[0].partition.block(3)
    alone = Model([X[rows]], [wavy(X[rows])], kernel="matern32", hyperparameters=VALUES[:1])
    ours, expected = model.leave_one_out()[0], alone.leave_one_out()[0]
    torch.testing.assert_close(ours.mean[rows[is_own]], expected.mean[is_own])
    assert ours.variance.isfinite().all()


@pytest.mark.parametrize("upper", ["few", "large too"])
def test_gradients_and_the_criteria_work_on_blocks(upper):
    ours, exact = both(UPPER[upper])

    def mean(x):
        return ours.posterior(x).mean

    assert torch.autograd.gradcheck(mean, FEW.clone().requires_grad_(), atol=1e-4, fast_mode=True)
    torch.testing.assert_close(torch.func.vmap(mean)(FEW[:, None])[:, 0], mean(FEW))
    gains = [ALC(m, [1, 3], 1, TEST, log=False)(FEW[:, None]) for m in (ours, exact)]
    torch.testing.assert_close(*gains, rtol=0.35, atol=0.1 * float(gains[1].max()))
    run = suggest(ours, SQUARE, [1, 3], X_pending=FEW[:1], raw_samples=8, num_restarts=1)
    assert run.scores.isfinite().all()


def test_a_batch_of_fantasies_on_blocks_equals_each_on_its_own():
    model, _ = both(X[:20])
    new, Y = FEW[:2, None], wavy(FEW[:2])[:, None, None] + 0.01
    batch = model.condition_on_observations(new, Y, level=0).moments(FEW)
    for i in range(2):
        one = model.condition_on_observations(new[i], Y[i], level=0).moments(FEW)
        assert batch.mean[i, i, 0].item() == pytest.approx(Y[i].item(), abs=1e-5)
        assert ((batch.mean[i] - one.mean).abs() < 0.3 * one.variance.sqrt() + 1e-5).all()


def test_a_large_level_is_fitted_checked_and_stored(small_subsets, tmp_path):
    y = wavy(X) + (X[:, 0] - X[:, 1]).abs()
    y[[100, 400]] += tensor([-9999, 1.5])
    with pytest.warns(DataWarning, match="Level 0 ignores rows 100, 400 "):
        model = Model([X], [y]).fit()
    truth, (mean, _, lower, upper) = (
        wavy(TEST) + (TEST[:, 0] - TEST[:, 1]).abs(),
        model.predict(TEST),
    )
    assert rmse(truth, mean) < 0.01
    assert ((lower < truth) & (truth < upper)).double().mean() > 0.9
    assert "a prediction takes 150 runs" in model.summary()
    model.save(tmp_path / "model.pt")
    torch.testing.assert_close(Model.load(tmp_path / "model.pt").predict(TEST).mean, mean)
    assert len(model.hyperparameters[0]["landmarks"]) == 18
    copy = Model([X], [y], hyperparameters=model.hyperparameters)
    torch.testing.assert_close(copy.predict(TEST).mean, mean)


def test_a_state_without_landmarks_loads_with_none():
    plain = Model([X], [wavy(X)], kernel="matern32", hyperparameters=APPROXIMATE)
    values = [{**APPROXIMATE[0], "landmarks": X[:30].tolist()}]
    marked = Model([X], [wavy(X)], kernel="matern32", hyperparameters=values)
    assert not marked.predict(TEST).mean.equal(plain.predict(TEST).mean)
    marked.load_state_dict({k: v for k, v in plain.state_dict().items() if "landmarks" not in k})
    assert marked.predict(TEST).mean.equal(plain.predict(TEST).mean)


def test_landmarks_gather_at_a_steep_edge(small_subsets):
    def steep(x):
        return torch.sin(3 * x[:, 0] + x[:, 1]) + 1e-3 / (x[:, 2] + 0.02)

    inputs = points(1500, 3, seed=1)
    model = Model([inputs], [steep(inputs)], kernel="matern52").fit()
    (values,) = model.hyperparameters
    assert tensor(values["landmarks"])[:, 2].median() < 0.1


@torch.no_grad()
def tuned(model):
    """Changes the model's one component, and gives the landmarks."""
    options = FitOptions(True, False, 1, True, model.choices[0])
    task, (gp,) = FitTask.of(model.components.levels, Chain(), options, None), model.levels
    errors = 0.5 ** torch.arange(len(task.runs.y)).double()  # The first rows are the hardest.
    values, landmarks = refine_on_blocks(gp.read_hyperparameters(), task, errors)
    gp.write_hyperparameters(values)
    return landmarks


def test_glitches_do_not_become_landmarks():
    inputs = points(1200, 2, seed=1)
    y, values = inputs.prod(1), [APPROXIMATE[0] | {"lengthscale": [9, 9]}]
    y[:15] += 0.02
    model = Model([inputs], [y], kernel="rbf", hyperparameters=values)
    assert not len(tuned(model))


def test_tuning_finds_the_lengthscales_of_a_gaussian_process():
    truth = MaternKernel(nu=1.5).initialize(lengthscale=1.0).double()
    with torch.no_grad():
        gram = truth(X[:, :1] / 0.1).to_dense() * truth(X[:, 1:] / 0.6).to_dense()
        z = torch.randn(600, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
        y = torch.linalg.cholesky(gram + 1e-10 * torch.eye(600)) @ z
        model = Model([X], [y], kernel="matern32", hyperparameters=APPROXIMATE)
        tuned(model)
    assert model.hyperparameters[0]["lengthscale"] == pytest.approx([0.1, 0.6], rel=0.3)


def test_the_order_of_a_large_level_does_not_matter(small_subsets):
    y = wavy(X) + (X[:, 0] - X[:, 1]).abs()
    ours, flipped = (
        Model([inputs], [outputs], kernel="matern32").fit().predict(TEST)
        for inputs, outputs in ((X, y), (X.flip(0), y.flip(0)))
    )
    torch.testing.assert_close(ours.mean, flipped.mean)
    torch.testing.assert_close(ours.sd, flipped.sd, rtol=1e-3, atol=0)


def test_a_large_level_infers_its_noise(small_subsets):
    noise = 0.05 * torch.randn(600, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    model = Model([X], [wavy(X) + noise], kernel="rbf", infer_noise=True).fit()
    assert model.hyperparameters[0]["noise"] ** 0.5 == pytest.approx(0.05, rel=0.15)
    assert rmse(wavy(TEST), model.predict(TEST).mean) < 0.025


def test_several_outputs_fit_on_a_large_level(small_subsets):
    def outputs(x):
        return torch.stack([wavy(x), costly(x)], dim=1)

    model = Model([X, X[:15]], [outputs(X), 2 * outputs(X[:15])], kernel="matern52").fit()
    assert all(mode.hyperparameters[0]["approximate"] for mode in model.modes)
    assert rmse(2 * outputs(TEST), model.predict(TEST).mean) < 0.02


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_its_progress_in_a_terminal(small_subsets, monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(blocks, "_PATIENCE", 0)
    Model([X], [wavy(X)], kernel="matern32").fit().predict(TEST)
    for words in ("Fitting level 0", "Factorising blocks"):
        assert (words in screen.getvalue()) == is_terminal


@pytest.mark.parametrize("upper", [X[:50], X[60:110]], ids=["nested", "not nested"])
def test_strips_give_the_moments_and_gradients_of_one_matrix(monkeypatch, upper):
    inputs, results = [X[:60], upper], []
    for strip in (7, 1000):
        monkeypatch.setattr(predictor, "_STRIP", strip)
        runs = inputs, [wavy(inputs[0]), costly(inputs[1])]
        for differentiable in (False, True):
            options = {"hyperparameters": VALUES, "differentiable": differentiable}
            model = Model(*runs, kernel="matern32", **options)
            results.extend(moments := model.moments(FEW))
        lengthscales = [gp.covar_module.log_lengthscale for gp in model.levels]
        results.extend(torch.autograd.grad(sum(moments).sum(), lengthscales))
    torch.testing.assert_close(results[:6], results[6:])


def test_too_many_runs_are_refused_by_the_constructor():
    many = points(200_001, 1)
    with pytest.raises(ValueError, match="Level 0 has 200,001 runs, above the limit of 200,000"):
        Model([many], [many[:, 0]])


def test_an_exact_fit_of_too_many_runs_is_refused():
    many = points(10_001, 2)
    with pytest.raises(ValueError, match="Level 0 has 10,001 runs.*Leave approximate out"):
        Model([many], [wavy(many)], approximate=False).fit()
