"""Campaigns that stop on a target, against the truth and Monte Carlo."""

import json

import pytest
import torch
from scipy import stats

from rnamf_torch import ActiveLearner, Maximize, Minimize, RecursiveNonAdditiveModel, Threshold
from rnamf_torch.acquisition import Region
from tests.helpers import points

SQUARE = [[0, 0], [1, 1]]
LIGHT = {"num_restarts": 1, "raw_samples": 32}


def hill(X):
    return (3 * X[:, 0]).sin() * (2.5 * X[:, 1]).sin()


@pytest.mark.parametrize(
    ("goal", "scale", "top"),
    [
        (Maximize(), 1, hill),
        (Minimize(), 1e4, lambda X: -hill(X)),
        (Maximize(), 1, lambda X: (4 * (hill(X) - 1)).exp()),
    ],
    ids=["plain", "other units", "log scale"],
)
def test_a_search_stops_once_little_is_left_to_gain(goal, scale, top):
    simulators = [lambda X: scale * 0.9 * top(0.98 * X), lambda X: scale * top(X)]
    learner = ActiveLearner(simulators, SQUARE, [0.1, 1], goal=goal, **LIGHT)
    learner.run(40, target_gain=0.01 * scale, progress=False)
    assert learner.stop_reason == "target" and learner.spent < 25
    assert abs(learner.best().y) / scale > 1 - 0.015


def test_a_search_does_not_stop_while_no_run_is_feasible():
    goal = Maximize("a", subject_to={"b": (5, None)})
    learner = ActiveLearner(
        [lambda X: {"a": hill(X), "b": X[:, 0]}], SQUARE, [1], goal=goal, **LIGHT
    )
    assert learner.run(8, target_gain=100, progress=False).stop_reason == "budget"


def test_the_expected_gain_is_that_of_the_greatest_of_joint_draws():
    X, pool = points(6, 2), points(40, 2, seed=5)
    model = RecursiveNonAdditiveModel([X], [hill(X)]).fit()
    region = Region(torch.tensor(SQUARE, dtype=torch.float64), candidates=pool)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(1)
        draws = model.posterior(pool).rsample(torch.Size([20_000]))[..., 0]
    expected = (draws.amax(-1) - hill(X).max()).clamp_min(0).mean()
    assert Maximize().expected_gain(model, pool, region) == pytest.approx(float(expected), rel=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_a_second_way_to_fail_is_found_before_the_stop(seed):
    def margin(X):
        return torch.minimum(2 - X[:, 0], 5 * (2.2 + X[:, 0]))

    goal, inputs = Threshold(0, side="below"), [stats.norm()]
    learner = ActiveLearner(
        [margin], [[-5], [5]], [1], goal=goal, mc_points=inputs, seed=seed, **LIGHT
    )
    assert learner.run(25, target_precision=0.1, progress=False).stop_reason == "target"
    truth = stats.norm.sf(2) + stats.norm.sf(2.2)
    assert learner.standing().value == pytest.approx(truth, rel=0.15)


def test_checks_keep_to_the_region_and_are_not_repeated_after_a_restart(tmp_path):
    def simulate(frame):
        return hill(torch.tensor(frame[["a", "b"]].to_numpy())) - float(frame["metal"][0] == "tin")

    bounds, path = {"a": (0, 1), "b": (0, 1), "metal": ["tin", "steel"]}, tmp_path / "runs.jsonl"
    options = {"goal": Maximize(), "journal": path, **LIGHT}
    options["inequality_constraints"] = [(["a", "b"], [-1, -1], -1.4)]
    spent = []
    for _ in range(2):
        with ActiveLearner([simulate], bounds, [1], **options) as learner:
            assert learner.run(40, target_gain=0.2, progress=False).stop_reason == "target"
            spent.append(learner.spent)
    checks = [e for e in map(json.loads, path.read_text().splitlines()) if e.get("check")]
    assert spent[0] == spent[1] and len(checks) == 4
    assert all(sum(e["x"][:2]) <= 1.4 + 1e-6 and e["x"][2] in (0, 1) for e in checks)


@pytest.mark.parametrize(
    ("goal", "target", "message"),
    [
        (Threshold(1), {"target_gain": 0.1}, "Maximize"),
        (None, {"target_gain": 0.1}, "Maximize"),
        (Maximize(), {"target_gain": 0}, "target_gain must be a positive"),
    ],
)
def test_a_target_that_cannot_apply_is_refused_before_any_run(goal, target, message):
    learner = ActiveLearner([hill], SQUARE, [1], goal=goal)
    with pytest.raises(ValueError, match=message):
        learner.run(10, **target)
    assert not learner.history
