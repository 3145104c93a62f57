"""Small models that between them make every automatic choice."""

import copy
import warnings
from functools import cache

import torch

from rnamf_torch import DataWarning, RecursiveNonAdditiveModel, nested_design
from tests.helpers import points

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
TEST = points(500, 2)


def truth(X):
    return (3 * X[:, 0]).cos() + X[:, 0] * X[:, 1] + X[:, 1] ** 2


def wavy(X):
    return (7 * X[:, 0]).sin() * (5 * X[:, 1]).cos() + X[:, 0]


def noise(count, seed=0):
    return torch.randn(count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def _runs(name):
    X = nested_design([40, 12], SQUARE, seed=1)
    cheap, costly, options = 0.8 * wavy(X[0]), wavy(X[1]) + 0.3 * truth(X[1]), {}
    if name == "log":
        cheap, costly = (2 * cheap).exp(), (2 * costly).exp()
    if name == "negative log over linear":
        cheap, costly, options = cheap + 2, -costly.exp(), {"log_outputs": [False, True]}
    if name == "linear over log":
        cheap, options = cheap.exp(), {"log_outputs": [True, False]}
    if name == "log inputs":
        options = {"log_inputs": True}
    if name in ("smooth link", "shared solver noise"):
        scatter = 0.1 * noise(40)
        cheap, options = cheap + scatter, {"solver_noise": True, "use_lower": True}
        if name == "shared solver noise":
            costly = costly + 1.25 * scatter[(X[1][:, None] == X[0]).all(-1).int().argmax(1)]
    if name == "alone":
        options = {"use_lower": False}
    if name == "outliers":
        cheap[3], costly[7] = -9999.0, 1e30
    return X, [cheap, costly], options


CHOICES = (
    "log",
    "negative log over linear",
    "linear over log",
    "log inputs",
    "smooth link",
    "shared solver noise",
    "alone",
    "outliers",
)


@cache
def _chosen(name):
    X, Y, options = _runs(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return RecursiveNonAdditiveModel(X, Y, **options).fit()


def chosen(name):
    return copy.deepcopy(_chosen(name))
