import itertools

import pytest
import torch
from botorch.optim import optimize_acqf

from rnamf_torch import ALC, ALD, ALM, ALMC, RecursiveNonAdditiveModel
from rnamf_torch.test_functions import currin, perdikaris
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

NAMES = ("alm", "ald", "alc", "almc")


def build(name, model, level=1, costs=(1, 3), **options):
    reference = points(64, model.dim, seed=9)
    if name == "almc":
        return ALMC(model, costs, reference, **options)
    if name == "alc":
        return ALC(model, costs, level, reference, **options)
    return {"alm": ALM, "ald": ALD}[name](model, costs, level, **options)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "cohn" in case])
def test_alc_matches_the_reference_reduction(name):
    model, cohn = case_model(CASES[name]), CASES[name]["cohn"]
    X, expected = tensor(cohn["X"])[:, None], tensor(cohn["reduction"])
    for level, price in enumerate((1, 4)):
        actual = ALC(model, [1, 3], level, tensor(cohn["mc_points"]), log=False)(X) * price
        assert (actual - expected[:, level]).abs().max() < 0.05 * expected[:, level].max()


@pytest.mark.parametrize("name", ["perdikaris", "currin"])
def test_alc_with_a_rough_link_agrees_with_conditioning_on_each_outcome(name):
    model = RecursiveNonAdditiveModel(*runs_of(name, seed=1), kernel="matern32", trend="constant")
    model.fit(num_restarts=1)
    X, reference = points(8, 1, model.dim, seed=5), points(32, model.dim, seed=6)
    (nodes, weights), (few, few_weights) = normal_rule(30), normal_rule(2)
    after = model
    for level, z in enumerate((nodes.view(-1, 1, 1, 1), few.view(-1, 1, 1, 1, 1))):
        now = after.posterior(X, level=level)
        after = after.condition_on_observations(X, now.mean + now.variance.sqrt() * z, level=level)
    left = weights @ torch.tensordot(few_weights, after.posterior(reference).variance, dims=1)[
        ..., 0
    ].mean(-1)
    expected = model.posterior(reference).variance.mean() - left
    actual = 2 * ALC(model, [1, 1], 1, reference, log=False)(X)
    assert (actual - expected).abs().max() < 0.05 * expected.max()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("level", [0, 1, 2])
def test_alc_agrees_with_brute_force_refits_at_three_levels(kernel, level):
    model, x, reference = three_levels(kernel, slope=0.5), tensor([[0.85, 0.2]]), points(40, 2)
    gps, after = [PlainGP(model, i) for i in range(3)], 0.0
    rules = [zip(*normal_rule(count)) for count in (5, 3, 2)[: level + 1]]
    for outcome in itertools.product(*rules):
        X, Y, z, probability = model.train_X, model.train_Y, x, 1.0
        for i, (node, weight) in enumerate(outcome):
            mean, variance = gps[i](z)
            y = mean + variance[0].sqrt() * node
            X[i], Y[i] = torch.cat([X[i], x]), torch.cat([Y[i], y])
            z, probability = torch.cat([x, y[None]], -1), probability * weight
        refit = RecursiveNonAdditiveModel(
            X, Y, kernel=kernel, hyperparameters=model.hyperparameters
        )
        after += probability * refit.posterior(reference).variance.mean()
    expected = model.posterior(reference).variance.mean() - after
    actual = ALC(model, [1, 1, 1], level, reference, log=False)(x[None]) * (level + 1)
    assert actual.item() == pytest.approx(expected.item(), rel=0.07)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_alm_and_ald_are_variances_over_cumulative_costs(level):
    model, X = three_levels(), points(6, 2)
    costs = [1, lambda x: 2 + x[:, 0], 5]
    price = [1, 3 + X[:, 0], 8 + X[:, 0]][level]
    for kind, gain in ((ALM, model.moments(X).variance), (ALD, model.variance_decomposition(X))):
        expected = gain[:, level] / price
        torch.testing.assert_close(kind(model, costs, level, log=False)(X[:, None]), expected)
        torch.testing.assert_close(kind(model, costs, level)(X[:, None]), expected.log())


def test_almc_is_the_top_variance_and_selects_by_alc():
    model, x = fitted("currin", solver_noise=False), points(1, 2)
    for costs, level in (([1, 1e6], 0), ([1, 1e-6], 1)):
        criterion = build("almc", model, costs=costs, log=False)
        torch.testing.assert_close(criterion(x), model.posterior(x).variance[0])
        scores = [build("alc", model, i, costs)(x) for i in range(2)]
        assert criterion.select_level(x) == level == torch.cat(scores).argmax()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("unit", [1, 1e-5])
def test_optimize_acqf_reaches_the_maximum_of_a_dense_grid(name, options, unit):
    X, Y = runs_of("perdikaris")
    model = RecursiveNonAdditiveModel(X, [unit * y for y in Y], **options).fit()
    grid = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None, None]
    assert unit == 1 or model.posterior(grid).variance.median() < 1e-10
    for level in range(2):
        criterion = build(name, model, level)
        _, value = optimize_acqf(criterion, perdikaris.bounds, q=1, num_restarts=8, raw_samples=256)
        assert value >= criterion(grid).max() - 1e-4


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kernel", [None, "matern32"])
@pytest.mark.parametrize("nested", [True, False])
def test_gradients_agree_with_differences_and_stay_finite_at_runs(name, kernel, nested):
    model, direction = fitted("franke", nested, kernel=kernel), points(4, 1, 2, seed=2)
    criterion, X = build(name, model, 2, (1, 2, 3)), points(4, 1, 2, seed=1)
    leaf = torch.cat([X, model.train_X[2][:2, None]]).requires_grad_()
    (gradient,) = torch.autograd.grad(criterion(leaf).sum(), leaf)
    if kernel:
        expected = (criterion(X + 1e-6 * direction) - criterion(X - 1e-6 * direction)) / 2e-6
    else:
        # The default's small nugget leaves rounding errors, which a fit to many steps averages out.
        steps = torch.linspace(-1, 1, 201, dtype=torch.float64)
        values = criterion(X + 1e-4 * steps[:, None, None, None] * direction)
        expected = (torch.linalg.pinv(steps[:, None] ** torch.arange(6)) @ values)[1] / 1e-4
    torch.testing.assert_close(
        (gradient[:4] * direction).sum((1, 2)), expected, rtol=5e-3, atol=1e-3
    )
    assert gradient.isfinite().all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("nested", [True, False])
def test_a_sequential_batch_has_four_different_points(name, options, nested):
    criterion = build(name, fitted("currin", nested, **options), level=int(nested))
    X, _ = optimize_acqf(
        criterion, currin.bounds, 4, 2, raw_samples=32, sequential=True, options={"maxiter": 10}
    )
    assert torch.pdist(X).min() > 0.01
    assert criterion.X_pending is None


def test_alc_on_unrelated_runs_ranks_inputs_as_refits_do():
    model, X, reference = (
        fitted("currin", nested=False),
        points(12, 2, seed=3),
        points(64, 2, seed=9),
    )
    drops = []
    for x in X[:, None]:
        refit = model
        for level in range(2):
            refit = refit.condition_on_observations(
                x, refit.posterior(x, level=level).mean, level=level
            )
        drops.append(
            (model.posterior(reference).variance - refit.posterior(reference).variance).mean()
        )
    actual = build("alc", model, log=False)(X[:, None])
    assert torch.stack([actual, torch.stack(drops)]).corrcoef()[0, 1] > 0.9


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ([1, 0], "level 1"),
        ([-1, 3], "level 0"),
        ([1, float("nan")], "positive"),
        ([1], "each of the 2"),
    ],
)
def test_bad_costs_are_refused(costs, message):
    with pytest.raises(ValueError, match=message):
        ALM(fitted("currin"), costs, 0)


def test_other_misuse_is_explained():
    model = fitted("currin")
    with pytest.raises(ValueError, match="positive and finite"):
        ALM(model, [1, lambda X: X[:, 0] - 2], 1)(points(3, 1, 2))
    with pytest.raises(ValueError, match="sequential=True"):
        ALM(model, [1, 3], 1)(points(3, 2, 2))
    with pytest.raises(ValueError, match="from 0 to 1"):
        ALM(model, [1, 3], 2)
    with pytest.raises(RuntimeError, match="fit"):
        ALM(RecursiveNonAdditiveModel(*runs_of("currin")), [1, 3], 0)
