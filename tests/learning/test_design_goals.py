"""Each goal of design, and calibration, works with each feature of a campaign."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from rnamf_torch import (
    ActiveLearner,
    Calibrate,
    Minimize,
    Pareto,
    RecursiveNonAdditiveModel,
    Threshold,
    analysis,
    suggest,
)
from tests.helpers import points

pytestmark = pytest.mark.filterwarnings("ignore::rnamf_torch.DataWarning")

BOX, COSTS = {"a": (0, 1), "b": (0, 1)}, [0.1, 1]
QUICK = {"num_restarts": 2, "raw_samples": 32, "kernel": "rbf"}
SCATTER = {"a": stats.norm(0, 0.02), "b": (-0.03, 0.03)}
LIMIT = {"stress": (None, 1.6)}
MEASURED = {"mass": math.exp(0.6), "stress": math.exp(0.52)}  # Those at a = 0.3 and b = 0.6.
GOALS = {
    "front": lambda: Pareto(minimize=["mass", "stress"], subject_to={"mass": (None, 3.5)}),
    "tolerances": lambda: Minimize("mass", subject_to=LIMIT, tolerances=SCATTER, reliability=0.95),
    "formula": lambda: Minimize(lambda y, x: y["mass"] * (1 + x["a"] / 9), subject_to=LIMIT),
    "any failure": lambda: Threshold(outside={"stress": (None, 2.2), "mass": (None, 3.2)}),
    "calibration": lambda: Calibrate(MEASURED, sd=0.02),
}


def part(X):
    if hasattr(X, "columns"):
        is_tin = torch.tensor((X["metal"] == "tin").to_numpy())
        return {k: y + 0.4 * is_tin for k, y in part(torch.tensor(X[["a", "b"]].values)).items()}
    return {"mass": (X[:, 0] + 0.5 * X[:, 1]).exp(), "stress": (1 - X[:, 0] - 0.3 * X[:, 1]).exp()}


def rough(X):
    return {name: 0.9 * y + 0.05 * y.sin() for name, y in part(X).items()}


def learner_for(name, simulators=(rough, part), bounds=BOX, **options):
    return ActiveLearner(simulators, bounds, COSTS, goal=GOALS[name](), **QUICK | options)


def assert_answered(name, learner, allows=lambda a, b: True):
    """Check the answer against the simulator itself."""
    assert all(map(math.isfinite, learner.standing()))
    if name == "any failure":
        X = points(20_000, 2)
        y = part(X[torch.as_tensor(allows(*X.T)).expand(len(X))])
        truth = float(((y["stress"] > 2.2) | (y["mass"] > 3.2)).double().mean())
        assert learner.standing().value == pytest.approx(truth, abs=0.05)
        return
    if name == "calibration":
        prior = BOX | ({"metal": "steel"} if learner.model.dim > 2 else {})
        samples = analysis.calibrate(learner.model, MEASURED, sd=0.02, prior=prior).samples[:, :2]
        X = points(200_000, 2)
        weights = sum(-(((y - MEASURED[k]) / 0.02) ** 2) / 2 for k, y in part(X).items()).softmax(0)
        sd = X.T.cov(aweights=weights).diagonal().sqrt()
        assert ((samples.mean(0) - weights @ X).abs() < sd).all()
        assert ((samples.std(0) / sd - 1).abs() < 0.35).all()
        return
    runs = learner.front()
    assert len(runs) >= (3 if name == "front" else 1)
    for run in runs:
        y = part(torch.tensor([run.x[:2]]))
        assert run.level == 1 and allows(*run.x[:2]) and run.inputs.get("metal") != "tin"
        assert y["mass"] < 3.6 if name == "front" else (y["stress"] < 1.65 and y["mass"] < 2.1)


each_goal = pytest.mark.parametrize("name", GOALS)


@each_goal
def test_batches_by_ask_and_tell_resume_from_a_journal_as_if_never_stopped(name, tmp_path):
    def work(learner, rounds):
        for _ in range(rounds):
            jobs = learner.ask(3, budget=12)
            assert len({(job.level, *job.X[0].tolist()) for job in jobs}) == len(jobs)
            for job in jobs[::-1]:
                for level in job.levels:
                    learner.tell(job, (rough, part)[level](job.X), level=level)
        return learner

    whole = work(learner_for(name, None), 12)
    with learner_for(name, None, journal=tmp_path / "runs.jsonl") as first:
        work(first, 6)
    with learner_for(name, None, journal=tmp_path / "runs.jsonl") as second:
        assert work(second, 6).history == whole.history
        assert_answered(name, second)


@each_goal
def test_failures_are_kept_away_from(name):
    def failing(X):
        return {k: y.where(X[:, 1] > 0.15, math.nan) for k, y in part(X).items()}

    learner = learner_for(name, (rough, failing)).run(14, progress=False)
    assert sum(run.failed for run in learner.history) <= 6
    assert_answered(name, learner)


@each_goal
def test_only_candidates_are_run(name):
    pool = points(150, 2, seed=3)
    learner = learner_for(name, candidates=pool).run(10, progress=False)
    assert {run.x for run in learner.history} <= {*map(tuple, pool.tolist())}
    assert_answered(name, learner)


@each_goal
def test_constraints_are_kept(name):
    def allows(a, b):
        return (a + b >= 0.3 - 1e-5) & (b >= a**2 / 2)

    learner = learner_for(
        name,
        inequality_constraints=[(["a", "b"], [1, 1], 0.3)],
        nonlinear_inequality_constraints=[lambda x: x["b"] - x["a"] ** 2 / 2],
    ).run(10, progress=False)
    assert all(allows(*run.x) for run in learner.history)
    assert_answered(name, learner, allows)


@each_goal
def test_categories(name):
    inputs = (
        {"mc_points": BOX | {"metal": "steel"}} if name in ("any failure", "calibration") else {}
    )
    learner = learner_for(name, bounds=BOX | {"metal": ["tin", "steel"]}, **inputs)
    learner.run(14, progress=False)
    if name == "front":  # Tin may extend a front that has gaps.
        assert sum(run.inputs["metal"] == "steel" for run in learner.front()) >= 5
    else:
        assert_answered(name, learner)


@each_goal
def test_noise(name):
    rng = np.random.default_rng(0)

    def noisy(X):
        return {k: y + torch.tensor(rng.normal(0, 0.02, len(X))) for k, y in part(X).items()}

    learner = learner_for(name, (rough, noisy), infer_noise=[False, True]).run(14, progress=False)
    if name != "calibration":  # A width has no interval.
        assert learner.standing().lower < learner.standing().upper
    assert_answered(name, learner)


@each_goal
def test_the_log_scale_and_a_stored_model(name, tmp_path):
    learner = learner_for(name, log_outputs=True).run(10, progress=False)
    assert_answered(name, learner)
    learner.model.save(tmp_path / "model.pt")
    models = learner.model, RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    first, second = (suggest(model, BOX, COSTS, goal=GOALS[name]()) for model in models)
    torch.testing.assert_close(first.X, second.X, atol=1e-3, rtol=0)


@each_goal
def test_a_large_cheap_level_and_the_progress_bar(name):
    X = points(150, 2)
    runs = {"train_X": [X, X[:4]], "train_Y": [rough(X), part(X[:4])], "approximate": [True, False]}
    assert_answered(name, learner_for(name, **runs).run(23))


@pytest.mark.parametrize("passes", [True, False])
@pytest.mark.parametrize(
    "goal_for",
    [
        lambda limits: Minimize("mass", subject_to=limits),
        lambda limits: Minimize("mass", subject_to=limits, tolerances=SCATTER),
        lambda limits: Pareto(minimize=["mass", "stress"], subject_to=limits),
        lambda limits: Threshold(outside=limits),
    ],
    ids=["search", "tolerances", "front", "any failure"],
)
def test_a_limited_output_may_be_the_same_in_every_run(goal_for, passes):
    def tested(simulator):
        return lambda X: simulator(X) | {"ok": torch.full((len(X),), passes)}

    goal = goal_for({"ok": True})
    learner = ActiveLearner([tested(rough), tested(part)], BOX, COSTS, goal=goal, **QUICK)
    top = [run.x for run in learner.run(7, progress=False).history if run.level]
    assert learner.stop_reason == "budget"
    if isinstance(goal, Threshold):
        assert learner.standing().value == (not passes)
    else:
        assert bool(learner.front()) == passes
    if not passes or isinstance(goal, Threshold):  # Nothing is near, so runs spread out.
        assert torch.pdist(torch.tensor(top)).min() > 0.1
