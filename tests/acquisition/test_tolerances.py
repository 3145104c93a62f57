"""Designs under scatter, against closed forms and Monte Carlo."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy import stats

from rnamf_torch import ActiveLearner, Maximize, Minimize, nested_design, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.helpers import points, tensor

BOX, QUICK = {"a": (0, 1), "b": (0, 1)}, {"num_restarts": 2, "raw_samples": 64}
LIMIT, Z99 = {"strength": (1, None)}, stats.norm.ppf(0.99)


def part(X):
    return {"mass": 1 + X.square().sum(1), "strength": X.sum(1)}


def loaded(X):
    return {"mass": 1 + X[:, 0], "strength": 3000 * X[:, 0] / X[:, 1]}


def cheap(simulator):
    return lambda X: {k: 1.1 * y + 0.05 * (3 * X[:, 0]).sin() for k, y in simulator(X).items()}


@pytest.fixture(scope="module")
def model():
    (X,) = nested_design([40], [[-0.3, -0.3], [1.3, 1.3]], seed=0)
    inputs = {"a": X[:, 0], "b": X[:, 1]}
    return Model([inputs], [part(X) | {"wave": (4 * X[:, 0]).sin() + X[:, 1]}], kernel="rbf").fit()


@pytest.mark.parametrize("reliability", [0.9, 0.99, 0.9999])
@pytest.mark.parametrize("correlation", [0, 0.7, -0.5])
def test_the_mean_and_the_margin_are_those_of_the_closed_form(model, reliability, correlation):
    goal = Minimize(
        "mass",
        subject_to=LIMIT,
        tolerances=[stats.norm(0, 0.05), stats.norm(0, 0.03)],
        reliability=reliability,
        correlation={("a", "b"): correlation},
    )
    X, sd = 0.2 + 0.6 * points(6, 2), math.sqrt(0.05**2 + 0.03**2 + 2 * correlation * 0.0015)
    designs, unit = goal.viewer(model)(X), model.train_Y[0][:, 1].std(correction=0)
    torch.testing.assert_close(designs.mean, part(X)["mass"] + 0.0034, atol=3e-4, rtol=0)
    expected = X.sum(1) - 1 - stats.norm.ppf(reliability) * sd
    torch.testing.assert_close(designs.margins(True).value * unit, expected, atol=0.05 * sd, rtol=0)


def test_several_curved_limits_hold_together_as_often_as_monte_carlo_says(model):
    scatter = {"a": (-0.15, 0.15), "b": stats.gumbel_r(0, 0.04)}
    goal = Minimize("mass", subject_to=LIMIT | {"wave": (0.9, 1.5)}, tolerances=scatter)
    rng, X = np.random.default_rng(0), tensor([[0.6, 0.5], [0.55, 0.45], [0.7, 0.55], [0.5, 0.6]])
    offsets = np.column_stack([rng.uniform(-0.15, 0.15, 10**5), rng.gumbel(0, 0.04, 10**5)])
    a, b = (X[:, None] + tensor(offsets)).unbind(-1)
    holds = (a + b >= 1) & ((4 * a).sin() + b - 1.2).abs().le(0.3)
    found = goal.viewer(model)(X).reliability()
    torch.testing.assert_close(found, holds.double().mean(1), atol=0.02, rtol=0)


def test_a_campaign_confirms_the_design_of_the_closed_form():
    goal = Minimize(
        "mass", subject_to=LIMIT, tolerances=[stats.norm(0, 0.04)] * 2, reliability=0.99
    )
    learner = ActiveLearner([cheap(part), part], BOX, [0.1, 1], goal=goal, **QUICK)
    best, standing = learner.run(11, progress=False).best(), learner.standing()
    side = (1 + Z99 * 0.04 * 2**0.5) / 2
    mean, truth = best.y[0] + 0.0032, stats.norm.cdf((sum(best.x) - 1) / (0.04 * 2**0.5))
    assert best.level == 1 and best.y[0] == pytest.approx(1 + 2 * side**2, rel=0.01)
    assert truth > 0.985
    assert standing.lower <= mean <= standing.upper < mean + 0.02
    assert 0.95 < standing.reliability.lower <= truth <= standing.reliability.upper
    assert "reliability=" in repr(standing) and len(standing) == 3
    assert learner.trace()[-1][1].value == pytest.approx(standing.value, rel=1e-3)
    assert learner.forecast(13).value == pytest.approx(standing.value, rel=0.01)
    assert learner.run(30, target_gain=0.02, progress=False).stop_reason == "target"


@pytest.mark.parametrize("load", [(1000, 1000), [1000]], ids=["bounds", "listed"])
@pytest.mark.parametrize("starts_nominal", [False, True])
def test_runs_vary_a_load_that_the_design_cannot_choose(load, starts_nominal):
    goal = Minimize("mass", subject_to=LIMIT, tolerances={"load": stats.norm(0, 100)})
    bounds, nominal = {"wall": (0.1, 1), "load": load}, Minimize("mass", subject_to=LIMIT)
    learner = ActiveLearner(
        [cheap(loaded), loaded], bounds, [0.1, 1], goal=nominal if starts_nominal else goal, **QUICK
    )
    if starts_nominal:
        learner.run(5, progress=False).goal = goal
        with pytest.raises(RuntimeError, match="feasible"):
            learner.best()  # No run says what the load does.
    best = learner.run(learner.spent + 11, progress=False).best()
    assert best.inputs == {"wall": pytest.approx((1000 + Z99 * 100) / 3000, rel=0.02), "load": 1000}
    assert max(run.x[1] for run in learner.history if run.level) > 1150


def test_a_load_is_added_to_candidates_and_a_journal_resumes_with_another_goal(tmp_path):
    goal = Minimize("mass", subject_to=LIMIT, tolerances={"load": stats.norm(0, 100)})
    walls = {"wall": np.linspace(0.1, 1, 19), "load": np.full(19, 1000.0)}
    bounds, options = {"wall": (0.1, 1), "load": (1000, 1000)}, {"journal": tmp_path / "runs.jsonl"}
    with ActiveLearner([loaded], bounds, [1], goal=goal, candidates=walls, **options) as learner:
        assert learner.run(12, progress=False).best().x == pytest.approx((0.45, 1000))
    nominal = Minimize("mass", subject_to=LIMIT)
    with ActiveLearner([loaded], bounds, [1], goal=nominal, **options, **QUICK) as resumed:
        assert resumed.history == learner.history
        assert resumed.run(15, progress=False).best().x == pytest.approx((1 / 3, 1000), rel=0.02)


def test_a_wide_peak_beats_a_higher_narrow_one():
    def peaks(X):
        x = X[:, 0]
        return 1.3 * (-(((x - 0.2) / 0.05) ** 2)).exp() + (-(((x - 0.7) / 0.2) ** 2)).exp()

    X = [torch.linspace(0, 1, 26, dtype=torch.float64)[:, None]]
    runs = {"train_X": X, "train_Y": [peaks(X[0])], **QUICK}
    learner = ActiveLearner([peaks], [[0], [1]], [1], goal=Maximize(), **runs)
    assert learner.best().x[0] == pytest.approx(0.2)
    learner.goal = Maximize(tolerances=[stats.norm(0, 0.06)])
    assert learner.run(29, progress=False).best().x[0] == pytest.approx(0.7, abs=0.015)
    assert learner.standing().value == pytest.approx((1 + 2 * 0.3**2) ** -0.5, rel=0.01)
    assert learner.standing().reliability == pytest.approx((1, 1, 1))


def test_a_design_that_is_only_nominally_feasible_is_named_with_its_reliability():
    X = torch.cat([tensor([[0.5, 0.5]]), 0.48 * points(12, 2)])
    goal = Minimize("mass", subject_to=LIMIT, tolerances={"a": stats.norm(0, 0.01)})
    learner = ActiveLearner(None, BOX, [1], train_X=[X], train_Y=[part(X)], goal=goal)
    with pytest.raises(RuntimeError, match=r"history\[0\].*probability of about 0\.(49|5)"):
        learner.best()
    assert math.isnan(learner.standing().reliability.value)


def test_optimize_acqf_and_suggest_find_the_favourite(model):
    goal = Minimize("mass", subject_to=LIMIT, tolerances=[stats.norm(0, 0.04)] * 2)
    box, side = tensor([[0, 0], [1, 1]]), (1 + Z99 * 0.04 * 2**0.5) / 2
    criterion = goal.criterion(model, [1], 0, box=box)
    X, _ = optimize_acqf(criterion, box, 1, 4, 512, options={"seed": 0})
    for found in (X, suggest(model, BOX, [1], goal=goal).X):
        assert found.sum() > 2 * side - 0.002
        assert part(found)["mass"] == pytest.approx(1 + 2 * side**2, rel=0.005)


def test_it_is_still_a_minimize_that_can_be_copied():
    goal = Minimize("mass", subject_to=LIMIT, tolerances={"a": (-1, 1)}, reliability=0.9)
    for same in (goal, copy.deepcopy(goal), pickle.loads(pickle.dumps(goal))):
        assert isinstance(same, Minimize) and not isinstance(same, Maximize)
        assert repr(same) == (
            "Minimize('mass', subject_to={'strength': (1.0, inf)}, tolerances=..., reliability=0.9)"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reliability": 0.99}, "Give that too"),
        ({"tolerances": {"a": (-1, 1)}, "reliability": 99}, "such as 0.99"),
        ({"tolerances": {"a": (-1, 1)}, "reliability": 0.9, "subject_to": None}, "Give subject_to"),
        ({"tolerances": {"c": (-1, 1)}}, "among"),
        ({"tolerances": {"a": 0.1}}, r"stats.norm\(0, 0.1\)"),
        ({"tolerances": {"a": (1, -1)}}, "lower one first"),
        ({"tolerances": {"a": (1, 1)}}, "does not vary"),
        ({"tolerances": {"a": stats.norm(0, -1)}}, "NaN"),
        ({"tolerances": {"metal": (-1, 1)}}, "category"),
        ({"tolerances": {}}, "no input"),
        ({"tolerances": [(-1, 1)]}, "one for each"),
        ({"tolerances": {"a": (-1, 1)}, "correlation": {("a", "b"): 0.5}}, "only join"),
    ],
)
def test_mistakes_are_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        goal = Minimize("mass", **{"subject_to": LIMIT} | options)
        ActiveLearner(None, BOX | {"metal": ["tin", "steel"]}, [1], goal=goal)
