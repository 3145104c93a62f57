"""Thin regions, and inputs that take only some numbers."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import beta, kstest

from rnamf_torch import ActiveLearner, RecursiveNonAdditiveModel, nested_design, suggest
from rnamf_torch.acquisition import Region
from rnamf_torch.data import Schema, Space, read_distribution
from tests.helpers import tensor

pytestmark = pytest.mark.filterwarnings("ignore::rnamf_torch.DataWarning")

QUICK = {"criterion": "alm", "num_restarts": 2, "raw_samples": 32}
SIZES = [6, 8, 10, 12.5, 40]


def cube(dim):
    return tensor([[0] * dim, [1] * dim])


def mixture(dim, tolerance):
    every = list(range(dim))
    return [(every, [1] * dim, 1 - tolerance), (every, [-1] * dim, -1 - tolerance)]


def fitted(X):
    Y = [np.sin(np.asarray(x, float) @ [3, 0.1]) + shift for x, shift in zip(X, (0.2, 0))]
    return RecursiveNonAdditiveModel(X, Y, kernel="rbf").fit()


@pytest.mark.parametrize("dim", [3, 8])
@pytest.mark.parametrize("tolerance", [0, 1e-8, 1e-6, 1e-5, 1e-3])
def test_a_mixture_of_two_inequalities_is_filled_evenly(dim, tolerance):
    region = Region(cube(dim), inequality_constraints=mixture(dim, tolerance))
    X = region.sample(512, seed=0)
    assert len(X) == 512 and region.contains(X).all()
    assert min(kstest(x, beta(1, dim - 1).cdf).pvalue for x in X.T.numpy()) > 1e-4


def test_equalities_may_follow_from_a_cycle_or_be_given_twice():
    cycle = [([i, (i + 1) % 3], [1, -1], 0) for i in range(3)]
    twice = [([3, 4], [1, 1], 1), ([3, 4], [2, 2], 2)]
    X = Region(cube(5), inequality_constraints=cycle, equality_constraints=twice).sample(256, 0)
    torch.testing.assert_close(X[:, 1:], torch.stack([X[:, 0], X[:, 0], X[:, 3], 1 - X[:, 3]], 1))
    assert min(kstest(X[:, i], "uniform").pvalue for i in (0, 3)) > 1e-3


def test_a_region_of_one_point_gives_that_point():
    region = Region(cube(2), inequality_constraints=[([0, 1], [1, 1], 2)])
    assert region.sample(4, 0).eq(1).all()
    assert region.climb(lambda X: -X.sum(1), region.sample(1, 0), 0, None).eq(1).all()


@pytest.mark.parametrize("tolerance", [0, 1e-5])
def test_a_climb_finds_the_peak_of_a_mixture(tolerance):
    region = Region(cube(3), inequality_constraints=mixture(3, tolerance))
    target = tensor([0.9, 0.5, 0.0])
    peaks = region.climb(lambda X: -(X - target).square().sum(1), region.sample(3, 0), 0, None)
    torch.testing.assert_close(peaks, tensor([[0.7, 0.3, 0]] * 3), atol=2e-3, rtol=0)


@pytest.mark.parametrize("tolerance", [None, 0, 1e-4])
@pytest.mark.parametrize(
    ("space", "solutions"),
    [
        (Space(integers=(1,)), {2, 3, 4, 5}),
        (Space(listed={1: (0, 2, 2.1, 2.2, 5)}), {2, 2.1, 2.2, 5}),
    ],
)
def test_an_equality_joins_a_discrete_input_and_a_real_one(space, solutions, tolerance):
    rules = {"equality_constraints": [([0, 1], [4, 1], 5.5)]}
    if tolerance is not None:
        pair = [([0, 1], [4 * sign, sign], 5.5 * sign - tolerance) for sign in (1, -1)]
        rules = {"inequality_constraints": pair}
    region = Region(tensor([[0, 0, 0], [1, 5, 1]]), space=space, **rules)
    X = region.sample(64, seed=0)
    assert {*X[:, 1].tolist()} == solutions and (4 * X[:, 0] + X[:, 1] - 5.5).abs().max() < 2e-4
    peaks = region.climb(lambda X: X[:, 1] - (X[:, 2] - 0.3) ** 2, X[:3], 0, None)
    torch.testing.assert_close(peaks, tensor([[0.125, 5, 0.3]] * 3), atol=2e-3, rtol=0)


def test_whole_numbers_with_many_values_may_add_up():
    space, total = Space(integers=(0, 1, 2)), [([0, 1, 2], [1, 1, 1], 100)]
    region = Region(100 * cube(3), space=space, equality_constraints=total)
    X = region.sample(64, seed=0)
    assert len(X) == 64 and X.sum(1).eq(100).all() and X.eq(X.round()).all()
    peaks = region.climb(lambda X: -(X - tensor([20, 30, 50])).square().sum(1), X[:2], 0, None)
    assert peaks.tolist() == [[20, 30, 50]] * 2


@pytest.mark.parametrize("form", [list, set, tuple, np.array, pd.Series, lambda v: v[::-1]])
def test_a_design_gives_each_listed_number_its_share(form):
    cheap, costly = nested_design([20, 5], {"x": (0, 1), "size": form(SIZES)})
    assert sorted(costly[:, 1].tolist()) == SIZES
    assert sorted(cheap[:, 1].tolist()) == sorted(SIZES * 4)


def test_a_listed_number_is_modelled_as_a_number_and_suggested_from_its_list():
    bounds = {"x": (0, 1), "size": SIZES}
    model = fitted(nested_design([20, 8], bounds))
    assert not model.categories
    assert model.predict([[0.5, 9]]).mean[0] == pytest.approx(np.sin(2.4), abs=0.02)
    assert suggest(model, bounds, [1, 3], **QUICK).inputs["size"] in SIZES
    assert suggest(model, {**bounds, "size": {7, 20}}, [1, 3], **QUICK).inputs["size"] == 20


def test_a_campaign_keeps_to_its_list_and_so_does_its_journal(tmp_path):
    bounds, options = {"x": (0, 1), "size": SIZES}, {"journal": tmp_path / "runs", **QUICK}
    simulators = [lambda X, s=s: (X @ tensor([3, 0.1])).sin() + s for s in (0.2, 0)]
    with ActiveLearner(simulators, bounds, [1, 3], kernel="rbf", **options) as learner:
        assert {*learner.run(40, progress=False).to_frame()["size"]} == {*SIZES}
    with ActiveLearner(None, bounds, [1, 3], kernel="rbf", **options) as again:
        assert again.ask()[0].inputs["size"] in SIZES
    with pytest.raises(ValueError, match="differs in its listed"):
        ActiveLearner(None, {**bounds, "size": (6, 40)}, [1, 3], **options)


SWITCH = {"x": (0.0, 1.0), "on": [False, True]}


@pytest.mark.parametrize(
    "bounds",
    [
        SWITCH,
        {**SWITCH, "on": (np.True_, np.False_)},
        pd.DataFrame(SWITCH),
        pd.DataFrame(SWITCH, index=["lower", "upper"]).T,
        {"lower": [0, False], "upper": [1, True]},
        [[0, False], [1, True]],
        {0: (0, 1), 1: [False, True]},
    ],
)
def test_a_switch_is_on_or_off(bounds):
    X = nested_design([10, 6], bounds)
    assert sorted(X[0][:, 1].tolist()) == [0] * 5 + [1] * 5
    runs = [
        *ActiveLearner(None, bounds, [1, 3]).ask(3),
        suggest(fitted(X), bounds, [1, 3], **QUICK),
    ]
    assert all(isinstance([*run.inputs.values()][1], bool) for run in runs)


@pytest.mark.parametrize("entry", [[False, True], {12, 6}])
def test_a_distribution_of_two_listed_values_has_nothing_between(entry):
    inputs = read_distribution({"x": (0, 1), "d": entry}, "inputs", Schema(2, ["x", "d"]))
    assert {*inputs.draw(16, 0)[:, 1].tolist()} == {*entry}


def test_runs_of_true_and_false_make_a_switch():
    X = [pd.DataFrame({"x": [0.1, 0.8], "on": [True, False]})] * 2
    bounds, options = {**SWITCH, "on": (0, 1)}, {"initial_sizes": [8, 5]}
    learner = ActiveLearner(None, bounds, [1, 3], train_X=X, train_Y=[[1, 2]] * 2, **options)
    assert {job.inputs["on"] for job in learner.ask(6)} == {False, True}


@pytest.mark.parametrize("labels", [[None, "zinc", "paint"], [2, None, 5], [None, "zinc"]])
def test_none_is_a_label_where_it_is_listed(labels, tmp_path):
    bounds = {"x": (0, 1), "coat": labels}
    X = nested_design([12, 6], bounds)
    assert {*X[1]["coat"]} == {*labels}
    Y = [x["x"] ** 2 + x["coat"].map(labels.index) for x in X]
    model = RecursiveNonAdditiveModel(X, Y, cat_dims={"coat": labels}, kernel="rbf").fit()
    model.save(tmp_path / "model")
    new = pd.DataFrame({"x": [0.5, None], "coat": [np.nan, np.nan]})
    mean = RecursiveNonAdditiveModel.load(tmp_path / "model").predict(new).mean
    assert mean.tolist() == pytest.approx([0.25 + labels.index(None)], abs=0.1)
    with ActiveLearner(None, bounds, [1, 3], journal=tmp_path / "runs") as learner:
        assert {job.inputs["coat"] for job in learner.ask(6)} == {*labels}
    with ActiveLearner(None, bounds, [1, 3], journal=tmp_path / "runs") as again:
        assert {job.inputs["coat"] for job in again.pending} == {*labels}


@pytest.mark.parametrize(
    ("sizes", "entry", "message"),
    [
        ([4], (0, 10, 2), "a range and a step"),
        ([4], (None, 5), "finite range"),
        ([10**9, 5], (0, 1), "at most 200,000"),
    ],
)
def test_what_cannot_be_designed_says_so(sizes, entry, message):
    with pytest.raises(ValueError, match=message):
        nested_design(sizes, {"x": entry})
