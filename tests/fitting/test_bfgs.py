"""The optimiser, against SciPy's."""

import numpy as np
import pytest
from scipy import optimize

from rnamf_torch.fitting.bfgs import minimize


def convex(seed, size=5):
    """A smooth bowl that is not quadratic, with its gradient."""
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(3 * size, size)), 2 * rng.normal(size=3 * size)

    def function(x, _=None):
        z = x @ A.T + b
        return np.logaddexp(z, -z).sum(-1), np.tanh(z) @ A

    return function


def solve(function, starts, limit):
    size = starts.shape[1]
    bounds = np.tile([-limit, limit], (size, 1))
    return minimize(function, starts, bounds, np.eye(size), lambda v, _: np.full_like(v, 1e-9))


@pytest.mark.parametrize("limit", [10.0, 0.3], ids=["inside", "on a bound"])
@pytest.mark.parametrize("seed", range(5))
def test_every_start_reaches_scipys_minimum(seed, limit):
    function = convex(seed)
    starts = np.random.default_rng(seed).uniform(-limit, limit, (4, 5))
    expected = optimize.minimize(function, starts[0], jac=True, bounds=[(-limit, limit)] * 5)
    points, values = solve(function, starts, limit)
    assert np.abs(points).max() <= limit
    np.testing.assert_allclose(values, expected.fun, atol=1e-3)
    np.testing.assert_allclose(values, function(points)[0])


def test_a_start_does_not_depend_on_the_others():
    function, starts = convex(0), np.random.default_rng(1).uniform(-3, 3, (4, 5))
    together = solve(function, starts, 3.0)[0]
    np.testing.assert_allclose(solve(function, starts[2:3], 3.0)[0][0], together[2], atol=1e-8)


def test_it_steps_back_from_where_the_function_fails():
    def function(x, _):
        value = 50 * ((x - 0.2) ** 2).sum(1)
        return np.where(x[:, 0] > 0.5, np.inf, value), np.where(x[:, :1] > 0.5, 0, 100 * (x - 0.2))

    np.testing.assert_allclose(solve(function, np.zeros((1, 2)), 3.0)[0], 0.2, atol=1e-3)
