import math

import pytest
import torch
from numpy.polynomial.legendre import leggauss

from rnamf_torch import Factor, RecursiveNonAdditiveModel, nested_design
from tests.helpers import (
    CASES,
    KERNELS,
    MODELS,
    PlainGP,
    case_model,
    fitted,
    normal_rule,
    points,
    runs_of,
    tensor,
    three_levels,
)


def tolerance(kernel):
    return 1e-5 if kernel == "rbf" else 1e-3


@pytest.mark.parametrize("name", CASES)
def test_moments_match_extended_precision_quadrature(name):
    case = CASES[name]
    model, X = case_model(case), tensor(case["X_test"])
    mean, variance = model.moments(X)
    tau = tensor([values["outputscale"] for values in case["hyperparameters"]]).sqrt()
    assert ((mean - tensor(case["mean"])).abs() <= 1e-5 * tau).all()
    rtol = tolerance(case["kernel"])
    torch.testing.assert_close(variance, tensor(case["variance"]), rtol=rtol, atol=0)
    own = model.variance_decomposition(X)[:, -1]
    torch.testing.assert_close(own, tensor(case["own_variance"])[:, -1], rtol=rtol, atol=0)


def swept(kernel, lower_outputscale, **upper):
    X = nested_design([10, 7], [[0], [1]], seed=3)
    Y = [torch.sin(7 * X[0][:, 0]), torch.sin(7 * X[1][:, 0]) ** 2 + X[1][:, 0]]
    values = [
        {"lengthscale": [0.07], "outputscale": lower_outputscale, "mean": 0.0},
        {"lengthscale": [0.8, 1.0], "outputscale": 1.5, "mean": 0.4, "nugget": 1e-8, **upper},
    ]
    return RecursiveNonAdditiveModel(X, Y, kernel=kernel, hyperparameters=values)


def by_panels(gp, x, mean, variance):
    """Gauss-Legendre between the kernel's kinks, and at both the kernel's and density's scale."""
    sd, grid = variance.sqrt(), torch.linspace(-1, 1, 81, dtype=torch.float64)
    edges = torch.cat([9 * grid, (torch.cat([gp.Z[:, -1], 25 * grid]) - mean) / sd])
    edges = edges.clamp(-9, 9).unique()
    nodes, weights = (tensor(part) for part in leggauss(10))
    half = edges.diff()[:, None] / 2
    z = edges[:-1, None] + half * (1 + nodes)
    mass = half * weights * torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    means, variances = gp.marginals(x, mean + sd * z)
    total = (mass * means).sum()
    return total.item(), (mass * (variances + (means - total) ** 2)).sum().item()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("upper", [{}, {"slope": 0.7}, {"slope": 0.0, "uncertain_terms": 2}])
def test_accuracy_holds_from_no_lower_variance_to_a_huge_one(kernel, upper):
    X = points(3, 1)
    for exponent in (-20, -10, -6, -4, -2, -1, 0, 0.5, 1, 2, 3, 5, 7):
        model = swept(kernel, 10.0**exponent, **upper)
        for x, mean, variance in zip(X, *model.moments(X)):
            expected = by_panels(PlainGP(model, 1), x, mean[0], variance[0])
            assert mean[1].item() == pytest.approx(expected[0], abs=1e-5)
            assert variance[1].item() == pytest.approx(expected[1], rel=tolerance(kernel), abs=0)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("exponent", [-20, -6, -2, 0, 1, 3, 6])
def test_gradients_agree_with_differences(kernel, exponent):
    model, X, step = swept(kernel, 10.0**exponent, slope=0.3), points(6, 1), 1e-5
    for part in range(2):
        leaf = X.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(model.moments(leaf)[part][:, 1].sum(), leaf)
        above, below = (model.moments(X + shift)[part][:, 1] for shift in (step, -step))
        expected = (above - below) / (2 * step)
        torch.testing.assert_close(gradient[:, 0], expected, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("kernel", [None, *KERNELS])
def test_five_levels_interpolate_with_finite_gradients(kernel):
    X = nested_design([24, 18, 14, 10, 7], [[0, 0], [1, 1]])

    def simulator(x, level):
        y = torch.sin(5 * x[:, 0]) * torch.cos(3 * x[:, 1])
        for _ in range(level):
            y = y + 0.3 * torch.sin(3 * y + 4 * x[:, 1])
        return y

    Y = [simulator(x, level) for level, x in enumerate(X)]
    model = RecursiveNonAdditiveModel(X, Y, kernel=kernel).fit()
    for level, (x, y) in enumerate(zip(X, Y)):
        leaf = x.clone().requires_grad_()
        posterior = model.posterior(leaf, level=level)
        torch.testing.assert_close(posterior.mean[:, 0], y, atol=1e-4, rtol=0)
        assert 0 < posterior.variance.min() <= posterior.variance.max() < 1e-6
        total = posterior.mean.sum() + posterior.variance.log().sum()
        assert torch.autograd.grad(total, leaf)[0].isfinite().all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_decomposition_matches_nested_monte_carlo(kernel):
    model, x = three_levels(kernel, slope=0.5), tensor([0.9, 0.1])
    mean, variance = (part[0] for part in model.moments(x[None]))
    shares = model.variance_decomposition(x[None])[0]
    middle, top = PlainGP(model, 1), PlainGP(model, 2)

    draws = torch.quasirandom.SobolEngine(1, scramble=True, seed=0).draw(4096, dtype=torch.float64)
    z = torch.special.ndtri(draws)
    from_lowest = middle.marginals(x, mean[0] + variance[0].sqrt() * z[:, 0])[0].var()
    nodes, weights = normal_rule(20)
    lower = mean[1] + from_lowest.sqrt() * z + (variance[1] - from_lowest).sqrt() * nodes
    means, variances = top.marginals(x, lower)
    given_lowest = means @ weights
    expected = [
        given_lowest.var(),
        ((means - given_lowest[:, None]) ** 2 @ weights).mean(),
        (variances @ weights).mean(),
    ]
    torch.testing.assert_close(shares, torch.stack(expected), rtol=0.01, atol=0)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("nested", [True, False])
def test_decomposition_is_non_negative_and_sums_to_the_top_variance(options, nested):
    model = fitted("franke", nested, **options)
    X = torch.cat([points(200, 2), *model.train_X])
    shares = model.variance_decomposition(X)
    assert (shares >= 0).all()
    torch.testing.assert_close(shares.sum(-1), model.moments(X).variance[:, -1], rtol=1e-9, atol=0)


@pytest.mark.parametrize("kernel", [None, *KERNELS])
def test_batch_shapes_and_chunks_change_nothing(kernel):
    model, X = fitted("currin", kernel=kernel), points(3, 2, 4, 2)
    mean, variance = model.moments(X)
    assert mean.shape == variance.shape == model.variance_decomposition(X).shape == (3, 2, 4, 2)
    alone = model.posterior(X[2, 1, 3:])
    torch.testing.assert_close(alone.mean[0, 0], mean[2, 1, 3, 1])
    torch.testing.assert_close(alone.variance[0, 0], variance[2, 1, 3, 1], rtol=1e-6, atol=0)
    many = torch.cat([points(model.components.chain().chunk_size + 5, 2), X[0, 0]])
    torch.testing.assert_close(model.posterior(many).variance[-4:, 0], variance[0, 0, :, 1])
    assert model.moments(X[0, 0, :0]).mean.shape == (0, 2)


def test_a_factor_that_gives_only_its_value_matches_the_closed_form():
    class Bell(Factor):
        def value(self, gap):
            return torch.exp(-gap * gap / 2)

    X = points(20, 2)
    ours, theirs = (
        RecursiveNonAdditiveModel(*runs_of("currin"), kernel=k) for k in (Bell(), "rbf")
    )
    torch.testing.assert_close(ours.fit().moments(X), theirs.fit().moments(X), rtol=1e-3, atol=1e-6)
