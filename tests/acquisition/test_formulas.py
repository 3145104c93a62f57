"""Objectives that are formulas, nonlinear constraints, and limits that only pass or fail."""

import numpy as np
import pytest
import torch
from scipy import stats

from rnamf_torch import ActiveLearner, Maximize, Minimize, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.acquisition import Region, improvement
from tests.helpers import points, tensor

BOX, CUBE = {"a": (0, 1), "b": (0, 1)}, tensor([[0, 0], [1, 1]])
QUICK = {"num_restarts": 2, "raw_samples": 64}


def outputs(X):
    return {"lift": 1 + (3 * X[:, 0]).sin() + X[:, 1], "drag": 1 + (X - 0.3).square().sum(1) * 4}


def rough(X):
    return {name: 0.9 * y + 0.1 * X[:, 0] for name, y in outputs(X).items()}


def best_on_a_grid(merit):
    X = torch.cartesian_prod(*[torch.linspace(0, 1, 501, dtype=torch.float64)] * 2)
    return float(merit(X).max())


def disc(x):
    return 0.09 - (x["a"] - 0.5) ** 2 - (x["b"] - 0.5) ** 2


@pytest.fixture(scope="module")
def model():
    X = points(7, 2)
    return Model([X], [outputs(X)], kernel="matern52", log_outputs=False).fit()


def test_a_formula_scores_the_expected_improvement_of_monte_carlo(model, monkeypatch):
    monkeypatch.setattr(improvement, "_MISS_PROBABILITY", 1e-300)
    X, goal = points(40, 2, seed=1), Maximize(lambda y, x: 2 * y["lift"] - y["drag"] + x[0])
    mean, sd = model.predict(X)[:2]
    draws = mean + sd * torch.randn(50_000, 1, 2, generator=torch.Generator().manual_seed(0))
    best = (model.train_Y[0] @ tensor([2, -1]) + model.train_X[0][:, 0]).max()
    expected = (draws @ tensor([2, -1]) + X[:, 0] - best).clamp_min(0).mean(0)
    actual = goal.criterion(model, [1], 0)(X[:, None]).exp()
    torch.testing.assert_close(actual, expected, rtol=0.15, atol=0.05 * float(expected.max()))


@pytest.mark.parametrize(
    "ratio",
    [
        lambda y, x: y["lift"] / y["drag"],
        lambda y, x: y[..., 0] / y[1],
        lambda y, x: np.divide(np.asarray(y["lift"]), np.asarray(y["drag"])),
    ],
    ids=["names", "positions", "numpy"],
)
def test_a_campaign_maximises_a_ratio(ratio):
    learner = ActiveLearner([rough, outputs], BOX, [0.1, 1], goal=Maximize(ratio), **QUICK)
    lift, drag = learner.run(10, progress=False).best().y
    truth = best_on_a_grid(lambda X: outputs(X)["lift"] / outputs(X)["drag"])
    assert learner.standing().value == pytest.approx(lift / drag)
    assert lift / drag == pytest.approx(truth, rel=0.01)


def test_a_price_of_the_inputs_alone_may_depend_on_a_category():
    def strength(frame):
        return frame["wall"].to_numpy() * np.where(frame["metal"] == "steel", 3.0, 1.0)

    def price(y, x):
        return x["wall"] * torch.tensor([{"tin": 1.0, "steel": 2.0}[m] for m in x["metal"]])

    goal = Minimize(price, subject_to={0: (0.9, None)})
    bounds = {"wall": (0.1, 1), "metal": ["tin", "steel"]}
    best = ActiveLearner([strength], bounds, [1], goal=goal, **QUICK).run(12, progress=False).best()
    assert best.inputs == {"wall": pytest.approx(0.3, rel=0.02), "metal": "steel"}


def test_a_formula_may_read_a_whole_curve_and_may_be_limited():
    def curve(X):
        return X[:, :1] * torch.linspace(0, 1, 30) + X[:, 1:] * torch.linspace(1, 0, 30) ** 2

    def peak(y, x):
        return y[...].amax(-1)

    goal = Maximize(lambda y, x: y[:, 10:20].mean(1), subject_to={peak: (None, 0.6)})
    learner = ActiveLearner([curve], BOX, [1], goal=goal, **QUICK).run(12, progress=False)
    assert learner.best().x == pytest.approx((0.6, 0.6), abs=0.03)
    assert "subject_to={peak: " in repr(goal)


def test_a_formula_that_is_undefined_in_places_is_searched_where_it_is_defined():
    goal = Minimize(lambda y, x: (y["drag"] - 1.5).sqrt() + x["b"])
    learner = ActiveLearner([rough, outputs], BOX, [0.1, 1], goal=goal, **QUICK)
    assert learner.run(10, progress=False).best().y[1] >= 1.5
    assert learner.standing().value < 0.3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda y, x: y["mass"], "name among"),
        (lambda y, x: y["lift"] * x["c"], "by name, among"),
        (lambda y, x: y["lift"].sum(), "one such column"),
        (lambda y, x: x[0], "uses no output"),
    ],
)
def test_a_mistaken_formula_is_explained(model, formula, message):
    with pytest.raises(ValueError, match=message):
        suggest(model, BOX, [1], goal=Minimize(formula))


@pytest.mark.parametrize(
    "constraint", [disc, lambda x: disc(x) >= 0, (lambda x: 1e6 * disc(x).numpy(), True)]
)
def test_a_region_is_filled_evenly_and_climbed_to_its_curved_edge(constraint):
    region = Region(CUBE, input_names=["a", "b"], nonlinear_inequality_constraints=[constraint])
    for X in (region.sample(512, seed=0), region.distribution.draw(512)):
        assert stats.kstest((X - 0.5).square().sum(1) / 0.09, "uniform").pvalue > 0.01
    peaks = region.climb(lambda X: X @ tensor([3, 4]), X[:4], 0, None)
    assert region.contains(peaks).all() and (peaks @ tensor([3, 4]) >= X[:4] @ tensor([3, 4])).all()
    if constraint is disc or isinstance(constraint, tuple):
        torch.testing.assert_close(peaks, tensor([[0.68, 0.74]] * 4), atol=0.01, rtol=0)


def test_a_nonlinear_constraint_works_with_an_equality_and_in_a_sliver():
    line = {"equality_constraints": [([0, 1], [1, -1], 0)], "input_names": ["a", "b"]}
    X = Region(CUBE, nonlinear_inequality_constraints=[disc], **line).sample(64, 0)
    assert len(X) == 64 and X.diff().abs().max() < 1e-6 and (X - 0.5).abs().max() <= 0.045**0.5
    corner = Region(CUBE, nonlinear_inequality_constraints=[lambda x: x[0] * x[1] - 0.95])
    assert len(X := corner.sample(64, 0)) == 64 and (X.prod(1) >= 0.95).all()


def test_a_campaign_keeps_to_a_nonlinear_constraint_and_finds_the_optimum_on_it():
    options = {"goal": Maximize("lift"), "nonlinear_inequality_constraints": [disc], **QUICK}
    learner = ActiveLearner([rough, outputs], BOX, [0.1, 1], **options).run(9, progress=False)
    truth = best_on_a_grid(lambda X: outputs(X)["lift"] * ((X - 0.5).norm(dim=1) <= 0.3))
    assert all(disc(run.inputs) >= 0 for run in learner.history)
    assert learner.best().y[0] == pytest.approx(truth, abs=0.005)
    assert disc(suggest(learner.model, BOX, [0.1, 1], **options).inputs) >= 0


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x: x["a"] - 2, "None of"),
        (lambda x: x["c"], "among"),
        (([0], [1], 0), "function"),
        (lambda x: x.sum(1), "Index them"),
    ],
)
def test_a_mistaken_constraint_is_refused_before_any_run(constraint, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        ActiveLearner(None, BOX, [1], nonlinear_inequality_constraints=[constraint])


@pytest.mark.parametrize("must_be", [True, False])
@pytest.mark.parametrize("edge", [0.7, 1.55], ids=["most pass", "most fail"])
def test_a_campaign_nears_the_edge_of_a_test_that_only_passes_or_fails(must_be, edge):
    def tested(X):
        return {"mass": X.sum(1) + (X[:, 0] - X[:, 1]) ** 2, "ok": (X.sum(1) > edge) == must_be}

    goal = Minimize("mass", subject_to={"ok": must_be})
    best = ActiveLearner([tested], BOX, [1], goal=goal, **QUICK).run(25, progress=False).best()
    assert best.y[1] == must_be and edge < best.y[0] < edge + 0.1


def test_the_nearest_miss_is_measured_in_each_outputs_own_spread():
    Y = {"mass": [1, 2, 3, 4], "stress": [900, 260, 240, 700], "gap": [0.5, 0.5, 0.1, 0.2]}
    Y["ok"] = [True, False, False, False]
    goal = Minimize("mass", subject_to={"stress": (None, 250), "gap": (0.4, None)})
    learner = ActiveLearner(None, BOX, [1], train_X=[points(4, 2)], train_Y=[Y], goal=goal)
    with pytest.raises(RuntimeError, match=r"history\[1\], at {'a': .*stress is 260, above 250\."):
        learner.best()
    learner.goal = Minimize("mass", subject_to={"ok": True, "mass": (1.5, None)})
    with pytest.raises(RuntimeError, match=r"history\[0\].*where mass is 1, below 1.5\."):
        learner.best()
    learner.goal = Minimize("mass", subject_to={"gap": True})
    with pytest.raises(ValueError, match="gap to be True, but the top level gave 0.5"):
        learner.best()
