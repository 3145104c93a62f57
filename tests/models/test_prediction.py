"""`predict`: plain values, in the kind of container that the inputs came in."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from scipy.stats import norm

from rnamf_torch import RecursiveNonAdditiveModel
from rnamf_torch.models import prediction
from tests.helpers import MODELS, PlainGP, fitted, points, runs_of, three_levels


def test_it_is_textbook_kriging_at_the_cheapest_level():
    model, X = three_levels(), points(7, 2)
    mean, covariance = PlainGP(model, 0)(X)
    sd = covariance.diagonal().sqrt()
    result = model.predict(X.numpy(), level=0, coverage=0.8)
    assert all(type(part) is np.ndarray for part in result)
    np.testing.assert_allclose(result, [mean, sd, *norm.interval(0.8, mean, sd)], rtol=1e-6)


def test_the_interval_holds_its_share_of_the_posterior_s_draws():
    model, X = fitted("currin"), points(5, 2)
    draws = SobolQMCNormalSampler(torch.Size([4096]), seed=0)(model.posterior(X))[..., 0]
    result = model.predict(X)
    for outside in (draws < result.lower, draws > result.upper):
        assert outside.double().mean(0).tolist() == pytest.approx([0.025] * 5, abs=0.005)


def test_a_frame_keeps_its_index_and_is_read_by_name():
    X, Y = runs_of("currin")
    frames = [pd.DataFrame(x.numpy(), columns=["mach", "alpha"]) for x in X]
    model = RecursiveNonAdditiveModel(frames, Y, **MODELS["paper"]).fit()
    query = frames[1].set_axis(list("abcdefghij"))[["alpha", "mach"]][::-1]
    result = model.predict(query)
    assert all(part.index.equals(query.index) for part in result)
    assert result.mean["c"] == pytest.approx(float(Y[1][2]), abs=1e-3)


def test_tensors_keep_their_batches_and_gradients():
    model, X = three_levels(), points(2, 3, 2).requires_grad_()
    assert model.predict(X).upper.shape == (2, 3)
    assert torch.autograd.gradcheck(lambda x: tuple(model.predict(x)), X, atol=1e-4)


def test_chunks_and_fantasies_keep_each_point_in_its_place(monkeypatch):
    monkeypatch.setattr(prediction, "_POINTS_AT_ONCE", 8)
    model, X = three_levels(), points(11, 2)
    for one in (model, model.condition_on_observations(points(1, 2, seed=1), points(3, 1, 1))):
        torch.testing.assert_close(one.predict(X).mean, one.posterior(X).mean[..., 0])
    assert model.predict(np.empty((0, 2))).lower.shape == (0,)


def test_observation_noise_adds_the_known_variance():
    model = RecursiveNonAdditiveModel(*runs_of("currin"), [0.01, 0.04], **MODELS["paper"]).fit()
    plain, noisy = (model.predict([[0.3, 0.6]], observation_noise=flag) for flag in (False, True))
    assert noisy.sd**2 - plain.sd**2 == pytest.approx([0.04])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coverage": 95}, "such as 0.95"),
        ({"coverage": "95%"}, "such as 0.95"),
        ({"level": 3}, "level must be from 0 to 2"),
        ({"observation_noise": 0.1}, "use posterior"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        three_levels().predict(points(2, 2), **options)
