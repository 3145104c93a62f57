"""Random simulators: repeats, and noise that varies across the inputs."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from scipy.stats import qmc

from rnamf_torch import ALC, DataWarning, rmse
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.helpers import correlation, tensor

GRID, TEST = np.linspace(0, 1, 25)[:, None], np.linspace(0, 1, 2000)[:, None]


def smooth(x):
    return np.sin(3 * x[:, 0]) + (x[:, 1:] ** 2).sum(1)


def noise_sd(x):
    return 0.01 + 0.3 * x[:, 0] ** 2


def run(x, seed=0):
    return smooth(x) + noise_sd(x) * np.random.default_rng(seed).normal(size=len(x))


@cache
def uneven(how):
    x = np.repeat(GRID, 4, axis=0)
    if how == "given":
        return Model([GRID], [run(GRID)], [noise_sd(GRID) ** 2]).fit()
    if how == "two outputs":
        return Model([x], [np.column_stack([run(x), run(x, 1)])], infer_noise=True).fit()
    return Model([x, x], [0.8 * run(x, 1), run(x)], infer_noise=True).fit()


EVERY_WAY = pytest.mark.parametrize("how", ["inferred", "given", "two outputs"])


@EVERY_WAY
def test_a_new_run_is_predicted_with_the_noise_at_its_input(how):
    _, sd, lower, upper = uneven(how).predict(TEST, observation_noise=True)
    sd, lower, upper = (part.reshape(len(TEST), -1)[:, 0] for part in (sd, lower, upper))
    held = (lower <= (new := run(TEST, 9))) & (new <= upper)
    assert min(held[:400].mean(), held[-400:].mean()) >= 0.85
    assert sd[:400].mean() <= 0.3 * sd[-400:].mean()
    assert "across the inputs" in uneven(how).summary()


@EVERY_WAY
def test_every_stored_form_keeps_the_runs_and_their_noise(how, tmp_path):
    model = uneven(how)
    model.save(tmp_path / "model.pt")
    loaded, noise = (
        Model.load(tmp_path / "model.pt"),
        [noise_sd(GRID) ** 2] if how == "given" else None,
    )
    values = json.loads(json.dumps(model.hyperparameters))
    for other in (loaded, Model(model.train_X, model.train_Y, noise, hyperparameters=values)):
        assert [len(y) for y in other.train_Y] == [25 if how == "given" else 100] * model.num_levels
        ours, theirs = (m.predict(TEST[::99], observation_noise=True) for m in (other, model))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


@EVERY_WAY
def test_a_fantasy_resolves_what_a_run_with_that_noise_would(how):
    model, x = uneven(how), tensor([[[0.05]], [[0.95]]])
    now, new = (model.posterior(x, observation_noise=noise).variance for noise in (False, True))
    after = model.fantasize(x, SobolQMCNormalSampler(torch.Size([8]), seed=0)).posterior(x)
    torch.testing.assert_close(after.variance.mean(0), now - now**2 / new, rtol=0.15, atol=0)


def test_alc_counts_the_noise_at_the_input():
    model, x = uneven("given"), tensor([[0.97]])
    after = model.condition_on_observations(x, model.posterior(x).mean)
    drop = (model.predict(TEST).sd ** 2 - after.predict(TEST).sd ** 2).mean()
    assert ALC(model, [1], 0, TEST, log=False)(x[None]).item() == pytest.approx(drop, rel=0.2)


def test_pooling_known_noise_is_exact():
    x = tensor(np.repeat(GRID[::4], 5, axis=0))
    y, noise = tensor(run(x.numpy())), tensor(np.random.default_rng(1).uniform(0.01, 0.05, len(x)))
    model = Model([x], [y], [noise], kernel="rbf", trend="zero").fit()
    values, new = model.hyperparameters[0], tensor(TEST[::400])
    variance = values["outputscale"] * values["calibration"]
    K, k = (variance * correlation("rbf", a, x, values["lengthscale"]) for a in (x, new))
    assert len(model.levels[0].train_targets) == 7
    torch.testing.assert_close(model.predict(new).mean, k @ torch.linalg.solve(K + noise.diag(), y))


def test_many_repeats_are_worth_their_means():
    rng = np.random.default_rng(2)
    x, test = qmc.Halton(2, seed=2).random(25), rng.random((200, 2))
    runs = np.repeat(x, 400, axis=0)
    y = 0.8 * smooth(runs) + 0.3 * runs[:, 1] + 0.3 * rng.normal(size=len(runs))
    every = Model([runs, x[:8]], [y, smooth(x[:8])], infer_noise=[True, False])
    means = Model([x, x[:8]], [y.reshape(25, 400).mean(1), smooth(x[:8])], [0.09 / 400, None])
    error, fair = (rmse(smooth(test), m.fit().predict(test).mean) for m in (every, means))
    assert error <= 1.5 * fair
    new = every.predict(test, level=0, observation_noise=True).sd
    assert (new.min(), new.max()) == pytest.approx((0.3, 0.3), rel=0.1)


def test_a_repeat_is_added_to_its_mean():
    model, x = uneven("inferred"), GRID[-1:]
    after = model.condition_on_observations(np.repeat(x, 40, axis=0), np.full(40, 0.5))
    assert len(after.train_Y[1]) == 140 and len(after.levels[1].train_targets) == 25
    assert after.predict(x).sd < 0.7 * model.predict(x).sd
    assert model.cross_validate().coverage > 0.85 and len(model.cross_validate().y) == 100


def test_one_failed_repeat_goes_and_the_others_stay():
    x = np.repeat(GRID, 4, axis=0)
    y = run(x)
    y[41] = -9999
    with pytest.warns(DataWarning, match="ignores row 41 "):
        model = Model([x], [y], infer_noise=True).fit()
    assert rmse(smooth(TEST), model.predict(TEST).mean) < 0.05


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng, mean: rng.random(len(mean)) < mean, lambda x: 0.1 + 0.8 * x),
        (lambda rng, mean: rng.poisson(mean), lambda x: 0.1 + 4 * x**2),
        (lambda rng, mean: rng.normal(mean, 0.35).round(), lambda x: 3 * np.sin(3 * x)),
    ],
    ids=["verdicts", "counts", "rounded"],
)
def test_repeats_that_agree_by_chance_are_not_exact(draw, expected):
    X, truth, held = np.repeat(GRID, 4, axis=0), expected(TEST[:, 0]), []
    for seed in range(5):
        y = draw(np.random.default_rng(seed), expected(X[:, 0])).astype(float)
        found = Model([X], [y], infer_noise=True).fit().predict(TEST)
        held.append((found.lower <= truth) & (truth <= found.upper))
    assert np.mean(held) > 0.85
