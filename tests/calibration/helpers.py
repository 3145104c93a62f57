"""Small fitted models for the tests of calibration."""

from functools import cache

import numpy as np
import torch
from scipy.stats import wasserstein_distance

from rnamf_torch import RecursiveNonAdditiveModel, nested_design

BOX = {"a": (0, 1), "b": (0, 1)}
TIMES = np.linspace(0, 2, 21)


def one(X):
    return (2 * X[:, 0] + torch.sin(3 * X[:, 1])).exp()


def few(X):
    a, b = X.T
    return {"lift": a + 0.5 * b**2, "drag": 100 * torch.sin(2 * b - a), "heat": 1e-3 * a * b}


def curve(X):
    return {t: (1 + X[:, 1]) * torch.sin((2 + 3 * X[:, 0]) * t + 0.3) for t in TIMES.tolist()}


def growth(X):
    return {t: ((0.5 + X[:, 0]) * t + torch.sin(3 * X[:, 1] + t)).exp() for t in TIMES.tolist()}


def cheaper(Y):
    return (
        {k: cheaper(y) for k, y in Y.items()} if isinstance(Y, dict) else 0.9 * Y + 0.1 * Y.tanh()
    )


@cache
def model_of(simulator, sizes=(14, 7), **options):
    X = nested_design(sizes, BOX, seed=0)
    Y = [cheaper(simulator(X[0])), simulator(X[1])]
    return RecursiveNonAdditiveModel(X, Y, **options).fit()


def measure(simulator, *x):
    Y = simulator(torch.tensor([x], dtype=torch.float64))
    return {name: float(y) for name, y in Y.items()} if isinstance(Y, dict) else float(Y)


def grid(count=160):
    middles = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    return torch.cartesian_prod(middles, middles)


def assert_matches(samples, X, log_weights, within=0.1):
    """Compare each parameter with a posterior on a grid, in that one's standard deviations."""
    weights = log_weights.softmax(0).numpy()
    for ours, theirs in zip(samples.T, X.T):
        sd = np.cov(theirs, aweights=weights) ** 0.5
        assert wasserstein_distance(ours, theirs, None, weights) < within * sd
