"""Extrapolation finds known limits, knows when it cannot, and is a model like any other."""

import copy
import re
from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling

from rnamf_torch import DataWarning, analysis, nested_design
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.analysis.convergence import draw_hypotheses, infer
from tests.flawed import truth
from tests.helpers import points, tensor

pytestmark = pytest.mark.filterwarnings("ignore:Level . has only")
SIZES, LINE = (0.4, 0.2, 0.1), [[0.0], [1.0]]
X = points(40, 1, seed=2)
ERRORS = {
    "second order": lambda x, h: (1 + x) * h**2,
    "first order": lambda x, h: (1 + x) * h - 0.5 * (2 * x).cos() * h**2,
    "singular": lambda x, h: (1 + x) * h**1.5,
    "oscillating": lambda x, h: (1 + x) * h * (-1) ** round(np.log2(0.4 / h)),
    "stalled": lambda x, h: (1 + x) * np.log(0.4 / h) / 10,
    "slow": lambda x, h: (1 + x) * h**0.2,
    "slowish": lambda x, h: (1 + x) * h**0.4,
    "diverging": lambda x, h: (1 + x) / h / 100,
    "noisy": lambda x, h: (1e5 * x / h).sin() * h / 10,
}


def answer(x):
    return 2 + (3 * x).sin()


@cache
def model_of(error, sizes=SIZES, outputs=1, runs=(14, 11, 9), **options):
    """With several outputs, the last is the same as one alone, and the first has first order."""
    inputs = nested_design(runs[: len(sizes)], LINE, seed=0)
    Y = [answer(x) + ERRORS[error](x, h) for x, h in zip(inputs, sizes)]
    if outputs == 2:
        Y = [torch.cat([x + (1 + x) * h, y], 1) for x, h, y in zip(inputs, sizes, Y)]
    elif outputs > 2:
        Y = [y * torch.linspace(0, 1, outputs) for y in Y]
    return Model(inputs, Y, **options).fit()


def scores(limit, expected):
    actual, top = limit.predict(X), limit.model.predict(X)
    held = (actual.lower <= expected) & (expected <= actual.upper)
    return (actual.mean - expected).norm() / (top.mean - expected).norm(), held.double().mean()


@pytest.mark.parametrize(
    ("error", "order", "sizes"),
    [("second order", 2, SIZES), ("first order", 1, SIZES), ("singular", 1.5, (0.5, 0.2, 0.13))],
)
def test_it_finds_the_order_and_the_converged_answer(error, order, sizes):
    limit = analysis.extrapolate(model_of(error, sizes), sizes)
    ratio, held = scores(limit, answer(X[:, 0]))
    assert ratio < 0.25 and held > 0.95
    assert abs(limit.order.mean - order) < 0.15 and limit.order.lower < order < limit.order.upper


@pytest.mark.parametrize("error", ["oscillating", "stalled", "noisy"])
def test_without_convergence_it_stays_near_the_finest_and_widens(error):
    with pytest.warns(DataWarning, match="converge steadily"):
        limit = analysis.extrapolate(model_of(error), SIZES)
    ratio, held = scores(limit, answer(X[:, 0]))
    assert ratio < 1.25 and held > 0.9
    assert "no steady convergence" in limit.summary()


@pytest.mark.filterwarnings("ignore:The levels converge")
@pytest.mark.parametrize("error", ["slow", "slowish"])
def test_the_interval_holds_the_limit_of_a_slow_solver(error):
    ratio, held = scores(analysis.extrapolate(model_of(error), SIZES), answer(X[:, 0]))
    assert ratio < 1 and held > 0.9


@pytest.mark.filterwarnings("ignore:The levels converge")
@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.parametrize("error", ERRORS)
def test_no_index_is_below_the_error_and_only_steady_convergence_has_one(error, order):
    model = model_of(error)
    text = analysis.extrapolate(model, SIZES, order=order).summary()
    index, x = re.search(r"at most ([\d.e+-]+)%", text), model.train_X[-1][:, 0]
    if error in ("oscillating", "stalled", "diverging", "noisy"):
        assert index is None and "no grid convergence index" in text
    elif index is None:
        assert error.startswith("slow") or order is not None
    else:
        assert float(index[1]) / 100 >= (ERRORS[error](x, SIZES[-1]) / model.train_Y[-1]).max()


@pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")
def test_levels_that_agree_are_left_as_they_are():
    inputs = nested_design([16, 10, 7], [[0, 0], [1, 1]], seed=0)
    model, at = Model(inputs, [truth(x) for x in inputs], kernel="rbf").fit(), points(200, 2)
    actual, top = analysis.extrapolate(model, SIZES).predict(at), model.predict(at)
    assert ((actual.mean - top.mean).abs() < 0.1 * top.sd).all() and (actual.sd < 2 * top.sd).all()


def test_any_size_can_be_asked_for():
    model = model_of("second order")
    for size in (0.05, 0.15):
        expected = (answer(X) + ERRORS["second order"](X, size))[:, 0]
        ratio, held = scores(analysis.extrapolate(model, SIZES, to=size), expected)
        assert ratio < 0.1 and held > 0.95
    torch.testing.assert_close(analysis.extrapolate(model, SIZES, 0.1).predict(X), model.predict(X))
    coarse = analysis.extrapolate(model, SIZES, to=0.4).predict(X).mean
    torch.testing.assert_close(coarse, model.predict(X, level=0).mean, atol=1e-3, rtol=0)


def test_two_meshes_need_the_order_and_the_summary_has_roaches_index():
    model = model_of("second order", SIZES[1:])
    vague, given = (analysis.extrapolate(model, SIZES[1:], order=order) for order in (None, 2))
    assert vague.order.lower < 1 and vague.order.upper > 3 and "wide prior" in vague.summary()
    assert scores(given, answer(X[:, 0]))[0] < 0.3 < scores(vague, answer(X[:, 0]))[0] < 1
    assert given.order.mean == given.order.upper == 2
    x, y = model.train_X[1][:, 0], model.train_Y[1]
    index = 3 * ((1 + x) * (0.2**2 - 0.1**2) / y).max() / (2**2 - 1)
    assert f"at most {100 * index:.3g}%" in given.summary()


def test_it_says_what_to_buy():
    for runs, advice in (((14, 11, 9), "a finer mesh"), ((4, 3, 3), "more runs")):
        limit = analysis.extrapolate(model_of("second order", runs=runs), SIZES)
        assert f"buy {advice}" in limit.summary()
        torch.testing.assert_close(
            limit.variance_decomposition(X).sum(-1), limit.predict(X).sd ** 2
        )


@pytest.mark.parametrize(
    "options",
    [{"runs": (6, 5, 4), "log_outputs": True}, {"outputs": 2}, {"outputs": 12}],
    ids=str,
)
def test_its_predictions_posterior_and_paths_agree(options):
    model = model_of("second order", kernel="matern52", **options)
    limit, x = analysis.extrapolate(model, SIZES), X[:5]
    (mean, sd, _, _), last = limit.predict(x), [model.num_outputs - 1]
    torch.testing.assert_close(limit.posterior(x).mean.squeeze(-1), mean)
    torch.testing.assert_close(limit.posterior(x).variance.sqrt().squeeze(-1), sd)
    values, posterior = (
        limit.sample_paths(800, seed=0, output_indices=last)(x),
        limit.posterior(x, last),
    )
    sd = posterior.variance[:, 0].sqrt()
    assert ((values.mean(0) - posterior.mean[:, 0]).abs() < 0.15 * sd).all()
    gaps = values.T.cov() - posterior.distribution.covariance_matrix
    assert (gaps.abs() < 0.25 * sd.outer(sd)).all()

    objective, q = GenericMCObjective(lambda Y, X: Y[..., -1]), X[:3, None].clone().requires_grad_()
    criteria = [
        qLogNoisyExpectedImprovement(limit, model.train_X[-1], objective=objective),
        PathwiseThompsonSampling(limit, objective=objective),
        LogExpectedImprovement(limit.subset_output(last), 2.9),
    ]
    for criterion in criteria:
        assert torch.autograd.grad(criterion(q).sum(), q)[0].isfinite().all()


def test_each_of_a_few_outputs_has_its_order_and_a_field_has_one():
    few, field = (
        analysis.extrapolate(model_of("second order", kernel="matern52", outputs=p), SIZES)
        for p in (2, 12)
    )
    np.testing.assert_allclose([*few.order.mean, field.order.mean], [1, 2, 2], atol=0.1)
    assert "Output 1" in few.summary() and "Output" not in field.summary()
    assert scores(few, torch.cat([X, answer(X)], 1))[0] < 0.2
    assert scores(field, answer(X) * torch.linspace(0, 1, 12))[0] < 0.3


def test_the_questions_take_it_and_the_model_may_change():
    model = copy.deepcopy(model_of("second order"))
    limit = analysis.extrapolate(model, SIZES)
    model.set_train_data(model.train_X, [2 * y for y in model.train_Y])
    found = analysis.probability(limit, LINE, above=2.9, paths=32, samples=1024)
    assert found.lower < (np.pi - 2 * np.arcsin(0.9)) / 3 < found.upper < found.lower + 0.02


def test_the_units_of_sizes_and_outputs_do_not_matter():
    steps = tensor([[1.0, 0.3], [2.0, 0.55], [1.5, 0.4]])
    first, second = (
        infer(draw_hypotheses(u * tensor(SIZES), 0.0, None), u * steps) for u in (1, 1e-30)
    )
    torch.testing.assert_close(first[:3], second[:3], rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mesh_sizes": [0.2, 0.1]}, "each of the 3 levels"),
        ({"mesh_sizes": [0.2, 0.1, 0]}, "positive"),
        ({"mesh_sizes": [100, 400, 1600]}, "level 1 has 400 after 100"),
        ({"to": -1}, "from 0 to the coarsest"),
        ({"order": 0}, "order must"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        analysis.extrapolate(model_of("second order"), **{"mesh_sizes": SIZES, **arguments})
