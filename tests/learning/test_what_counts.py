"""Which runs a campaign counts: not failure codes, nor runs that its region rules out."""

import math

import numpy as np
import pytest
import torch

from rnamf_torch import (
    ActiveLearner,
    DataWarning,
    Maximize,
    Minimize,
    NoRunAvailable,
    Threshold,
    nested_design,
    suggest,
)
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.fitting import failure_codes
from tests.helpers import points, tensor

pytestmark = pytest.mark.filterwarnings("ignore::rnamf_torch.DataWarning")
SQUARE, LINE, QUICK = [[0, 0], [1, 1]], [[0], [1]], {"num_restarts": 2, "raw_samples": 32}
AT_MOST_ONE = {"inequality_constraints": [([0, 1], [-1.0, -1.0], -1.0)]}


def bowl(X):
    return 1.01 + (X[:, 0] - 0.3) ** 2 + (X[:, 1] - 0.6) ** 2


def failing(function, code):
    return lambda X: function(X).where(X[:, 0] < 0.6, code)


@pytest.mark.parametrize(
    ("y", "codes"),
    [
        ([-9999], [0]),
        ([1.2, -9999, -9999], [1, 2]),
        ([3.1e5, 2.4e5, -999], [2]),
        ([0.3, 9999.9, -99], [1, 2]),
        ([0.3, 1e30], [1]),
        ([0.3, 0.5, 3.4e38, 3.4e38], [2, 3]),
        ([1.3, 1.5, -1, -1], [2, 3]),
        ([1.3, -1, -1, -1], [1, 2, 3]),
        ([math.nan, 1.3, -9999], [2]),
        ([-7412.3, -6950.8, -9999, -9999], [2, 3]),
        ([-70412.3, -69950.8, -9999], [2]),
        ([5.1e5 + 0.3, 6e5 + 0.7, 999999], [2]),
        ([0.21, 3.7, 7.9, -1, -1, -1], [3, 4, 5]),
        *(
            ([1.31, 1.12, 1.45, code], [3])
            for code in (-32768, -8888, -1e6, 1e6, -999.25, -(2**31), -9.96921e36, -1.7976931e308)
        ),
        # A count, a cap, a floor, a corner, a verdict, outputs over decades, and a price list.
        ([640, 870, 999], []),
        ([0.01, 2.1, 100, 100], []),
        ([0, 0, 0.31, 0.35], []),
        ([-1, 0.4, 0.7], []),
        ([-1, 0.5, 1, 0.5, -1], []),
        ([640.2, 981.7, 999, 999], []),
        ([1.31, 1.12, 1.45, -2817.43], []),
        ([0.013, 2.5, 310.7, 4.4e30], []),
        ([-1, -1, -1, 1, 1], []),
        ([3.2, 40.5, 10000], []),
        ([2.3e10, 7.1e17, 4.4e30], []),
        ([10.5, 10.5, 1200.5, 1200.5], []),
    ],
)
def test_codes_are_told_from_values_among_a_few_runs(y, codes):
    assert failure_codes(points(len(y), 2), tensor(y)).nonzero()[:, 0].tolist() == codes


@pytest.mark.parametrize(
    ("goal", "code", "options"),
    [
        (Minimize(), -9999.0, {}),
        (Minimize(), -1.0, {"kernel": "rbf"}),
        (Maximize(), 1e30, {"kernel": "rbf"}),
    ],
)
def test_a_search_does_not_chase_a_failure_code(goal, code, options):
    def response(X):
        return bowl(X) if goal.sign < 0 else 3 - bowl(X)

    simulators = [lambda X: 0.9 * response(X), failing(response, code)]
    learner = ActiveLearner(simulators, SQUARE, [0.1, 1], goal=goal, seed=1, **options, **QUICK)
    best, expected = learner.run(12, progress=False).best(), 1 if goal.sign < 0 else 2
    assert best.y == learner.standing().value == pytest.approx(expected, abs=0.03)
    assert 1 <= sum(run.y == code for run in learner.history) <= 4


def test_a_code_is_never_the_best_even_before_there_is_a_model():
    learner = ActiveLearner(None, LINE, [1], goal=Minimize())
    learner.tell(None, -9999, level=0, X=[0.9])
    with pytest.warns(DataWarning, match="row 0 of history"), pytest.raises(RuntimeError):
        learner.best()
    for x in (0.4, 0.2, 0.1):
        learner.tell(None, 1 + x, level=0, X=[x])
        assert learner.best().y == 1 + x
    assert [standing.value for _, standing in learner.trace()] == [1.4, 1.2, 1.1, 1.1]
    assert learner.history[0].y == -9999 and learner.ask()[0].X < 0.7


def test_codes_count_as_failures_unless_they_are_declared_right():
    def broken(X):
        return torch.full((1,), -9999.0)

    with pytest.warns(RuntimeWarning, match="failure code -9999"):
        learner = ActiveLearner([broken], LINE, [1]).run(20, max_failures=3, progress=False)
    assert (learner.stop_reason, learner.spent) == ("failures", 3)
    trusting = ActiveLearner(None, LINE, [1], goal=Minimize(), ignore_outliers=False)
    trusting.tell(None, -9999, level=0, X=[0.9])
    assert trusting.best().y == -9999


@pytest.mark.parametrize("others", [0, 10])
def test_a_code_does_not_meet_a_limit(others):
    X = np.linspace(0.1, 0.9, 4)[:, None]
    Y = {"mass": X[:, 0], "stress": np.r_[-9999, 1 / X[1:, 0]]}
    Y |= {f"other {j}": X[:, 0] + j for j in range(others)}
    goal = Minimize("mass", subject_to={"stress": (None, 2)})
    learner = ActiveLearner(None, LINE, [1], train_X=[X], train_Y=[Y], goal=goal, kernel="rbf")
    assert learner.best().x == (X[2, 0],)


def test_a_model_of_a_few_runs_ignores_a_code_and_so_does_suggest():
    X = nested_design([12, 4], SQUARE, seed=1)
    Y = [0.9 * bowl(X[0]), failing(bowl, -9999.0)(X[1])]
    with pytest.warns(DataWarning, match="Level 1 ignores"):
        model = Model(X, Y).fit()
    assert [run.y for run in model.outliers(1)] == [-9999] * int((X[1][:, 0] >= 0.6).sum()) != []
    assert suggest(model, SQUARE, [0.1, 1], goal=Minimize(), **QUICK).X[0, 0] < 0.6


@pytest.mark.parametrize("wrong", [-9999, -4321.5])
def test_one_wrong_repeat_does_not_rule_out_its_input(wrong):
    X = np.repeat(np.linspace(0, 1, 9), 4)[:, None]
    y = 10 * (X[:, 0] - 0.5) ** 2 + 0.02 * np.random.default_rng(0).normal(size=len(X))
    y[16] = wrong
    runs = {"train_X": [X], "train_Y": [y], "infer_noise": True}
    best = ActiveLearner(None, LINE, [1], goal=Minimize(), **runs).best()
    assert best.x == (0.5,) and abs(best.y) < 0.1


def with_runs(function, bounds, **options):
    """Its runs lie all over the unit square."""
    X = nested_design([20, 8], SQUARE)
    runs = {"train_X": X, "train_Y": [0.9 * function(X[0]), function(X[1])], "kernel": "rbf"}
    simulators = [lambda X: 0.9 * function(X), function]
    return ActiveLearner(simulators, bounds, [0.1, 1], **runs, **QUICK, **options)


def ridge(X):
    return 3 * X[:, 0] ** 2 - (X[:, 1] - 0.4) ** 2


@pytest.mark.parametrize(
    ("bounds", "options", "reachable"),
    [
        ([[0, 0], [0.5, 1]], {}, 0.75),
        (SQUARE, {"inequality_constraints": [([0], [-1.0], -0.5)]}, 0.75),
        ({0: [0.1, 0.3, 0.5], 1: (0, 1)}, {}, 0.75),
    ],
)
def test_a_forbidden_run_is_no_answer_and_no_bar(bounds, options, reachable):
    learner = with_runs(ridge, bounds, goal=Maximize(), **options)
    assert learner.forecast(learner.spent + 3).upper < reachable + 0.01
    best = learner.run(learner.spent + 3, progress=False).best()
    assert best.y == learner.standing().value == learner.trace()[-1][1].value
    assert best.y == pytest.approx(reachable, abs=2e-3)


def test_a_job_that_is_told_outside_the_bounds_is_warned_of_unless_float32_did_it():
    learner = ActiveLearner(None, [[300], [300.1]], [1], goal=Maximize())
    first, second = learner.ask(2)
    learner.tell(first, 1, X=np.float32([300.1]))
    with pytest.warns(DataWarning, match="cannot be the best"):
        learner.tell(second, 2, X=[300.101])
    assert learner.best().y == 1


def test_suggest_and_the_criterion_improve_on_the_best_allowed_run():
    model, half = with_runs(ridge, SQUARE).model, tensor([[0, 0], [0.5, 1]])
    run = suggest(model, half, [0.1, 1], goal=Maximize(), levels=[1], **QUICK)
    assert ridge(run.X) > 0.74
    allowed = model.train_Y[1][model.train_X[1][:, 0] <= 0.5].max()
    gain = Maximize().criterion(model, [0.1, 1], 1, box=half)(run.X).exp()
    assert gain.item() == pytest.approx((ridge(run.X) - allowed).item(), rel=0.2)


def test_only_the_levels_of_a_pending_job_are_believed():
    class Recording(Threshold):
        def forecast(self, model, believed, inputs):
            return [len(new) - len(old) for new, old in zip(believed.train_X, model.train_X)]

    learner = with_runs(ridge, SQUARE, goal=Recording(1), levels=[1], use_lower=False)
    assert learner.forecast(learner.spent + 3) == [0, 3]
    assert [job.levels for job in learner.ask(3)] == [(1,)] * 3
    criterion = Maximize().criterion(learner.model, [0.1, 1], 1)
    criterion.set_X_pending(points(2, 2))
    assert [len(X) for X in criterion.believed.train_X] == [20, 10]


def test_suggest_takes_a_pending_run_of_the_top_alone():
    model, pool = with_runs(ridge, SQUARE).model, points(1, 2)
    options = {"candidates": pool, "X_pending": pool, "levels": [0]}
    assert suggest(model, SQUARE, [0.1, 1], pending_levels=[(1,)], **options).levels == (0,)
    with pytest.raises(NoRunAvailable):
        suggest(model, SQUARE, [0.1, 1], pending_levels=[1], **options)


@pytest.mark.parametrize("goal", [None, Minimize(), Threshold(0.1)], ids=repr)
def test_a_repeat_that_differs_in_the_last_bit_is_a_repeat(goal):
    X = np.linspace(0, 1, 11)[:, None]  # The fourth is 0.30000000000000004.
    runs = {"train_X": [X], "train_Y": [(X[:, 0] - 0.45) ** 2], "kernel": "rbf"}
    learner = ActiveLearner(None, LINE, [1], goal=goal, **runs, **QUICK)
    with pytest.warns(DataWarning, match="uses their mean"):
        learner.tell(None, 0.03, level=0, X=[0.3])
    assert learner.model.train_Y[0][3].item() == pytest.approx((0.0225 + 0.03) / 2)
    assert len(learner.ask()) == 1


@pytest.mark.parametrize("goal", [None, Maximize()], ids=repr)
def test_a_budget_buys_the_same_runs_in_any_units(goal):
    def levels_bought(unit):
        options = {"goal": goal, "kernel": "rbf", "nested": False, **QUICK}
        learner = ActiveLearner(
            [bowl, ridge], SQUARE, [round(unit, 9), round(5 * unit, 9)], **options
        )
        assert learner.run(budget := round(42 * unit, 9), progress=False).spent <= budget
        return [run.level for run in learner.history]

    assert levels_bought(1) == levels_bought(0.1) == levels_bought(1.1) == levels_bought(0.07)


def test_a_suggestion_may_cost_exactly_the_most():
    model = with_runs(ridge, SQUARE).model
    assert suggest(model, SQUARE, [0.1, 0.2], levels=[1], max_cost=0.3, **QUICK).levels == (0, 1)


@pytest.mark.parametrize(
    "cost", [lambda X: 1 + np.sqrt(np.asarray(X)[:, 0]), lambda X: 1 + math.sqrt(X[0, 0].item())]
)
def test_a_cost_function_need_not_be_written_in_torch(cost):
    learner = ActiveLearner([bowl], SQUARE, [cost], kernel="rbf", **QUICK).run(12, progress=False)
    assert [run.cost for run in learner.history] == pytest.approx(
        [1 + run.x[0] ** 0.5 for run in learner.history]
    )
    X = points(5, 2)
    torch.testing.assert_close(learner._settings.costs.own(X, 0), 1 + X[:, 0].sqrt())
