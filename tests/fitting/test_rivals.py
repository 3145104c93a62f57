"""Cheap models that do not form a ladder."""

import numpy as np
import pytest
from scipy.stats import qmc

from rnamf_torch import ActiveLearner, rmse, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model

X, TEST = qmc.Halton(2, seed=0).random(70), np.random.default_rng(0).random((300, 2))
SQUARE = [[0, 0], [1, 1]]


def wave(x):
    return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])


def other(x):
    return np.sin(8 * x[:, 0] + 6 * x[:, 1] ** 2)


def useless(x):
    return np.cos(23 * x[:, 0] * x[:, 1])


def runs(levels, sizes):
    return [X[:n] for n in sizes], [f(X[:n]) for f, n in zip(levels, sizes)]


def error(model, top):
    return rmse(top(TEST), model.predict(TEST).mean)


@pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")
@pytest.mark.parametrize("top", [lambda x: 1.2 * wave(x) + x[:, 0], lambda x: wave(x) ** 2 - 0.3])
@pytest.mark.parametrize("order", [1, -1])
def test_a_useless_level_neither_hides_a_good_one_nor_is_paid_for(top, order):
    model = Model(*runs([*[wave, useless][::order], top], [*[70, 30][::order], 14])).fit()
    assert error(model, top) <= 1.15 * error(Model(*runs([wave, top], [70, 14])).fit(), top)
    good = [0, 1][::order][0]
    assert model.uncertainty().needed(2) == [good, 2]
    shares = model.variance_decomposition(TEST).sum(0)
    assert shares[1 - good] <= 1e-9 * shares.sum()
    assert 1 - good not in suggest(model, SQUARE, [1, 1, 5], candidates=TEST[:20]).levels


@pytest.mark.parametrize("scale", [lambda y: y, lambda y: np.exp(2 * y)], ids=["sum", "product"])
def test_two_cheap_models_that_each_know_half(scale):
    levels = [lambda x, f=f: scale(f(x)) for f in (wave, other, lambda x: wave(x) + 0.8 * other(x))]
    model = Model(*runs(levels, [70, 70, 10])).fit()
    first, second = model.hyperparameters[2]["lower_weights"]
    assert second / first == pytest.approx(0.8, rel=0.01)
    assert error(model, levels[2]) <= 0.1 * levels[2](TEST).std()
    _, _, lower, upper = model.predict(TEST)
    assert np.mean((lower <= levels[2](TEST)) & (levels[2](TEST) <= upper)) >= 0.85


def test_units_do_not_decide_between_a_noisy_rival_and_a_smooth_one():
    def noisy(x):
        return wave(x / 2) + 0.1 * np.random.default_rng(0).normal(size=len(x))

    levels = [lambda x: wave(x / 2) + 0.2 * other(x / 2), noisy, lambda x: wave(x / 2)]
    train_X, train_Y = runs(levels, [40, 40, 10])
    means = [
        Model(train_X, [unit * y for y in train_Y]).fit().predict(TEST).mean / unit
        for unit in (1e-6, 1e6)
    ]
    np.testing.assert_allclose(*means, atol=1e-3)


def test_a_plain_ladder_stays_one():
    def rung(h):
        return lambda x: wave(x / 2) + h * other(x / 2) + h**2 * useless(x / 3)

    def bent(x):
        return np.tanh(rung(0.3)(x)) + 0.2 * x[:, 0]

    model = Model(*runs([rung(1), rung(0.3), bent], [60, 30, 12])).fit()
    assert "lower_weights" not in model.hyperparameters[2]


def test_a_named_kernel_keeps_the_papers_chain():
    model = Model(*runs([wave, useless, wave], [40, 30, 10]), kernel="rbf").fit()
    assert model.uncertainty().needed(2) == [0, 1, 2]


def test_a_campaign_stops_buying_the_rival_that_does_not_help():
    levels = [wave, useless, lambda x: 1.2 * wave(x) + x[:, 0]]
    train_X, train_Y = runs(levels, [25, 25, 10])
    simulators = [lambda x, f=f: f(x.numpy()) for f in levels]
    options = {
        "train_X": train_X,
        "train_Y": train_Y,
        "candidates": TEST[:30],
        "mc_points": TEST[:64],
    }
    learner = ActiveLearner(simulators, SQUARE, [1, 1, 5], **options)
    learner.run(learner.spent + 4, progress=False)
    assert {result.level for result in learner.history if result.job is not None} == {0}


def test_the_good_level_is_found_among_many_useless_ones():
    rivals = [lambda x, k=k: np.cos(k * x[:, 0] * x[:, 1] + x[:, 1]) for k in range(3, 9)]
    levels = [lambda x: wave(x / 2), *rivals, lambda x: 1.2 * wave(x / 2) + 0.1 * x[:, 0]]
    model = Model(*runs(levels, [40, *[16] * 6, 12])).fit()
    assert np.argmax(np.abs(model.hyperparameters[-1]["lower_weights"])) == 0
    assert error(model, levels[-1]) < 0.02 * levels[-1](TEST).std()
