"""Levels that predict from blocks. The blocks are made small, so that the tests are quick."""

import pytest
import torch

from rnamf_torch import ALC, DataWarning, rmse, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.fitting import large
from rnamf_torch.inference.partition import Partition
from rnamf_torch.levels import level
from tests.flawed import SQUARE, TEST, wavy
from tests.helpers import points, tensor

X, FEW = points(600, 2, seed=1), TEST[:6]
VALUES = [
    {"lengthscale": [0.2, 0.2], "outputscale": 1.0, "mean": 0.0},
    {"lengthscale": [0.4, 0.4, 3.0], "outputscale": 1.0, "mean": 0.0, "slope": 1.0},
]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for name in ("_SMALLEST_BLOCK", "_LARGEST_BLOCK"):
        monkeypatch.setattr(level, name, 150)


def costly(x):
    return wavy(x) ** 2 + x[:, 0]


def both(upper):
    runs = [X, upper], [wavy(X), costly(upper)]
    values = ([{**v, "approximate": flag} for v in VALUES] for flag in (True, False))
    return [Model(*runs, kernel="matern32", hyperparameters=own) for own in values]


UPPER = {"few": X[:20], "not nested": points(20, 2, seed=2), "large too": X[:300]}


@pytest.mark.parametrize("data", [points(500, 3), (4 * points(500, 3)).floor()])
def test_every_point_is_in_the_block_of_its_own_box(data):
    partition = Partition(data, 100)
    boxes = partition.box_of(data)
    assert len(partition) == 10
    for box in range(10):
        rows = partition.block(box)
        assert len(rows) == 100 and torch.isin((boxes == box).nonzero(), rows).all()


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
    blocks = model.components.chain().levels[0].predictors[0]
    rows = blocks.partition.block(3)
    is_own = (
        blocks.partition.box_of(model.levels[0].covar_module.coordinates().of_inputs(X[rows])) == 3
    )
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


def test_a_large_level_is_fitted_checked_and_stored(monkeypatch, tmp_path):
    for name, value in (
        ("_LARGE", 500),
        ("_FIRST_SUBSET", 40),
        ("_SPREAD_RUNS", 60),
        ("_CLUSTERS", 2),
    ):
        monkeypatch.setattr(large, name, value)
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


def test_an_exact_fit_of_too_many_runs_is_refused():
    many = points(10_001, 2)
    with pytest.raises(ValueError, match="Level 0 has 10,001 runs.*Leave approximate out"):
        Model([many], [wavy(many)], approximate=False).fit()
