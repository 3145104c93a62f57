"""What campaigns spend on cheap levels, what they learn of costs, and what they say of both."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from rnamf_torch import ActiveLearner, Maximize, Minimize, RecursiveNonAdditiveModel, Threshold
from rnamf_torch.acquisition import Goal, Standing
from tests.helpers import points

SQUARE, LINE = [[0, 0], [1, 1]], [[0], [1]]
LIGHT = {"num_restarts": 1, "raw_samples": 32}
QUICK = {**LIGHT, "kernel": "rbf", "nested": False}
GOALS = [None, Threshold(0.5), Maximize()]


def waves(X):
    return (7 * X[:, 0]).sin() * (5 * X[:, 1]).cos() + X[:, 0]


def close(X):
    return 0.9 * waves(X) + 0.02 * X[:, 1]


def unrelated(X):
    return (X[:, 1] - 0.4) ** 2


def drive(learner, simulators, budget, cost):
    while jobs := learner.ask(budget=budget):
        for level in jobs[0].levels:
            X = jobs[0].X
            learner.tell(jobs[0], simulators[level](X), level=level, cost=cost(X, level))
    return learner


@pytest.mark.parametrize("goal", GOALS, ids=repr)
def test_spending_follows_the_evidence(goal):
    def campaign(cheap, seed):
        learner = ActiveLearner([cheap, waves], SQUARE, [0.1, 1], goal=goal, seed=seed, **QUICK)
        return learner.run(11, progress=False).spending()[0]

    good, bad = campaign(close, 0), [campaign(unrelated, seed) for seed in range(3)]
    assert good.share > 0.2 and good.earned_its_cost
    assert np.median([entry.share for entry in bad]) < min(0.15, good.share / 2)
    assert all(entry.earned_its_cost is False for entry in bad)


def test_the_report_adds_up_and_judges_nothing_too_early():
    learner = ActiveLearner(None, SQUARE, [1, 5])
    assert [(entry.runs, entry.cost, entry.earned_its_cost) for entry in learner.spending()] == [
        (0, 0, None)
    ] * 2
    X = points(12, 2)
    for x in X.split(1):
        learner.tell(None, close(x), level=0, X=x, cost=2)
    learner.tell(None, None, level=0, X=[0.5, 0.5])
    for count, x in enumerate(X[:6].split(1)):
        assert (learner.spending()[0].worth is None) == (count < 3)
        learner.tell(None, waves(x), level=1, X=x)
    cheap, top = report = learner.spending()
    assert (cheap.runs, cheap.cost, top.runs, top.cost) == (13, 25, 6, 30)
    assert cheap.share + top.share == pytest.approx(1) and top.earned_its_cost is None
    # A level that is all but exact makes each of its six further runs as good as a costly one.
    assert cheap.worth == pytest.approx(30, rel=0.02)
    assert len(str(report).splitlines()) == 3 and str(report).splitlines()[1].endswith("yes")


@pytest.mark.parametrize("seed", range(3))
def test_the_correlation_errs_on_the_low_side_and_nears_the_truth(seed):
    rng = np.random.default_rng(seed)
    X, noise = rng.random((80, 2)), rng.normal(size=(2, 80))
    lower = waves(torch.tensor(X)).numpy() + 0.5 * noise[0]
    model = RecursiveNonAdditiveModel([X, X], [lower, lower + 0.4 * noise[1]]).fit()
    found = model.uncertainty().correlation(0, points(64, 2))
    truth = lower.std() / math.hypot(lower.std(), 0.4)
    assert truth - 0.1 < found < np.corrcoef(lower, lower + 0.4 * noise[1])[0, 1] + 0.02


def test_a_link_that_is_not_a_line_counts_as_close():
    X = points(40, 1)
    lower = (8 * math.pi * X[:, 0]).sin()
    model = RecursiveNonAdditiveModel([X, X[:16]], [lower, lower[:16] ** 2]).fit()
    assert abs(np.corrcoef(lower[:16], lower[:16] ** 2)[0, 1]) < 0.5
    assert model.uncertainty().correlation(0, points(64, 1, seed=3)) > 0.95


def test_the_useless_one_of_two_cheap_levels_gets_less():
    learner = ActiveLearner([unrelated, close, waves], SQUARE, [0.1, 0.1, 1], **LIGHT)
    useless, good, _ = learner.run(9, progress=False).spending()
    assert good.cost > 2 * useless.cost and good.earned_its_cost and not useless.earned_its_cost


def beam(error):
    def simulate(X):
        return {"mass": X[:, 0] + X[:, 1], "stress": (1 + error) / (X[:, 0] * X[:, 1] ** 2)}

    return simulate


@pytest.mark.parametrize("batch", [1, 4])
def test_a_goal_sees_a_cheap_run_before_it_pays_for_the_costly_one(batch):
    goal = Minimize("mass", subject_to={"stress": (None, 1)})
    learner = ActiveLearner(None, [[0.3, 0.3], [3, 3]], [0.1, 1], goal=goal, **LIGHT)
    while jobs := learner.ask(batch, budget=10):
        pending = {tuple(job.X[0].tolist()) for job in jobs}
        assert len(pending) == len(jobs) and all(len(job.levels) == 1 for job in jobs)
        for job in jobs:
            learner.tell(job, beam(0.02 * (1 - job.level))(job.X), level=job.level)
    stresses = [run.y[1] for run in learner.history if run.level == 1]
    assert sum(stress > 1.25 for stress in stresses[3:]) <= 1
    assert learner.best().y[0] < 1.03 * 3 / 2 ** (2 / 3)


@pytest.mark.parametrize("goal", GOALS, ids=repr)
@pytest.mark.parametrize("factor", [5, 0.5])
def test_a_budget_holds_however_wrong_the_guessed_costs_are(goal, factor):
    learner = ActiveLearner(None, SQUARE, [1, 6], goal=goal, **QUICK)
    budget = 50 * factor
    drive(learner, [close, waves], budget, lambda X, level: factor * (1, 6)[level])
    assert budget - 6 * factor < learner.spent <= budget


def test_costs_that_vary_with_the_inputs_are_learned_and_survive_a_restart(tmp_path):
    def cost(X, level):
        return float((3 * X[0, 0]).exp())

    options = {"journal": tmp_path / "runs.jsonl", **QUICK}
    with ActiveLearner(None, SQUARE, [1], **options) as learner:
        for x in points(12, 2).split(1):
            learner.tell(None, waves(x), level=0, X=x, cost=cost(x, 0))
    with ActiveLearner(None, SQUARE, [1], **options) as learner:
        for job in learner.ask(4):
            assert job.costs[0] == pytest.approx(cost(job.X, 0), rel=0.15)


@pytest.mark.parametrize("threads", [0, 2])
def test_run_can_charge_the_seconds_that_each_run_took(threads):
    seconds = {}

    def timed(function, level):
        def simulate(X):
            start = time.perf_counter()
            time.sleep(0.002 * (1 + 4 * level))
            seconds[level, tuple(X[0].tolist())] = time.perf_counter() - start
            return function(X)

        return simulate

    learner = ActiveLearner([timed(close, 0), timed(waves, 1)], SQUARE, [100, 500], **QUICK)
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool if threads else None, "progress": False}
        learner.run(5000, measure_costs=True, callback=lambda _: True, **options)
    assert all(seconds[run.level, run.x] <= run.cost < 50 for run in learner.history)
    assert all(cost < 50 for job in learner.ask() for cost in job.costs)


def test_a_goal_of_ones_own_needs_only_a_criterion_and_a_standing():
    class Accuracy(Goal):
        outputs, label = [None], "sd"

        def criterion(self, model, costs, level, *, mc_points=None, **_):
            return Threshold(0.5).criterion(model, costs, level, mc_points=mc_points)

        def standing(self, model, inputs, quick=False):
            return Standing(*[float(model.predict(points(16, 2)).sd.mean())] * 3)

    learner = ActiveLearner([close, waves], SQUARE, [0.2, 1], goal=Accuracy(), **QUICK)
    assert learner.run(6, progress=False).stop_reason == "budget"
    assert learner.trace()[-1][1] == learner.standing()
    with pytest.raises(ValueError, match="target_gain needs goal=Maximize"):
        learner.run(7, target_gain=0.1)


def curve(function):
    return lambda X: function(X)[:, None] * torch.linspace(1, 2, 12) + X[:, :1] * torch.arange(12)


@pytest.mark.parametrize(
    ("wrap", "options", "cheap_runs"),
    [
        (lambda f: lambda X: (3 * f(X)).exp(), {"log_outputs": True}, 30),
        (lambda f: lambda X: torch.stack([f(X), 2 - f(X)], dim=1), {}, 30),
        (curve, {}, 30),
        (lambda f: lambda X: f(X) + 0.02 * (1e4 * X[:, 0]).sin(), {"infer_noise": True}, 30),
        (lambda f: f, {"kernel": "rbf", "nested": False}, 700),
    ],
    ids=["log scale", "two outputs", "a curve", "noise", "a large level"],
)
def test_a_close_level_is_seen_to_pay_in_every_kind_of_model(wrap, options, cheap_runs):
    X = points(cheap_runs, 2)
    runs = {"train_X": [X, X[:8]], "train_Y": [wrap(close)(X), wrap(waves)(X[:8])]}
    learner = ActiveLearner(None, SQUARE, [0.01, 1], **runs, **options, **LIGHT)
    cheap, _ = learner.spending()
    assert cheap.correlation > 0.95 and cheap.earned_its_cost


def test_costs_are_learned_for_each_category():
    def cost(inputs):
        return 4.0 if inputs["metal"] == "tin" else 1.0

    learner = ActiveLearner(None, {"a": (0, 1), "metal": ["tin", "steel"]}, [2], **LIGHT)
    for a in np.linspace(0, 1, 5):
        for metal in ("tin", "steel"):
            inputs = {"a": a, "metal": metal}
            learner.tell(None, math.sin(4 * a) * cost(inputs), level=0, X=inputs, cost=cost(inputs))
    for job in learner.ask(3):
        assert job.costs[0] == pytest.approx(cost(job.inputs), rel=0.1)
