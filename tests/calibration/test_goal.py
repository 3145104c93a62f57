"""Campaigns with `goal=Calibrate`. The features of any campaign are in test_design_goals.py."""

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy import stats

from benchmarks.problems.inverse import COSTS, distance, generate
from rnamf_torch import ActiveLearner, Calibrate, plotting, suggest
from tests.calibration.helpers import BOX, cheaper, curve, few, measure, model_of
from tests.helpers import tensor

pytestmark = pytest.mark.filterwarnings("ignore::rnamf_torch.DataWarning")

QUICK = {"num_restarts": 2, "raw_samples": 32}
SD = {"lift": 0.03, "drag": 6.0, "heat": 1e-4}


def campaign(problem, **options):
    goal = Calibrate(**problem.arguments)
    return ActiveLearner(problem.simulators, problem.bounds, COSTS, goal=goal, **QUICK | options)


def test_both_modes_are_run_and_kept_though_the_cheap_level_tilts_towards_one():
    problem = generate("two modes", 0)
    learner = campaign(problem).run(12, progress=False)
    assert distance(problem.samples(learner.model), problem.exact_posterior()) < 0.2
    chosen = learner.model.train_X[-1][3:]
    for side in (problem.truth[0], 1 - problem.truth[0]):  # Runs lie around a mode, not only on it.
        assert ((chosen - tensor([side, problem.truth[1]])).norm(dim=1) < 0.2).sum() >= 2


def test_with_controls_it_stops_once_runs_no_longer_narrow_the_posterior():
    problem = generate("fall, with a control", 0)
    learner = campaign(problem, kernel="rbf").run(30, target_gain=0.1, progress=False)
    assert learner.stop_reason == "target" and learner.spent < 25
    samples, standing = problem.samples(learner.model), learner.standing()
    assert distance(samples, problem.exact_posterior()) < 0.3 and standing.removable < 0.1
    assert standing.value == pytest.approx(stats.gmean(samples.std(0)) * 12**0.5, rel=0.1)


def test_mc_points_is_the_prior_and_the_width_falls_as_forecast():
    goal, prior = Calibrate({"lift": 0.58}, sd=0.002), [stats.norm(0.3, 0.03), (0, 1)]
    simulators = [lambda X: cheaper(few(X)), few]
    learner = ActiveLearner(
        simulators, BOX, COSTS, goal=goal, mc_points=prior, kernel="rbf", **QUICK
    )
    before = learner.run(3.5, progress=False).standing().value
    assert learner.forecast(6).value < before
    chosen = learner.run(7, progress=False).model.train_X[-1][-2:]
    assert (chosen[:, 0] - 0.3).abs().max() < 0.15
    assert (few(chosen)["lift"] - 0.58).abs().max() < 0.1
    widths = plotting.plot_progress(learner).lines[0].get_ydata()
    assert widths[-1] < before and widths[-1] == learner.standing().value


@pytest.mark.parametrize("errors", [{"sd": 0.02}, {}, {"sd": 0.02, "discrepancy": 0.01}])
def test_the_criterion_of_a_curve_peaks_near_the_truth(errors):
    y = np.random.default_rng(0).normal([*measure(curve, 0.4, 0.6).values()], 0.02)
    goal, model, truth = Calibrate(y, **errors), model_of(curve), tensor([0.4, 0.6])
    assert (suggest(model, BOX, COSTS, goal=goal, levels=[1], **QUICK).X - truth).norm() < 0.2
    criterion, box = goal.criterion(model, COSTS, 1, mc_points=BOX), tensor([[0, 0], [1, 1]])
    best, value = optimize_acqf(criterion, box, q=1, num_restarts=2, raw_samples=64)
    assert (best - truth).norm() < 0.2
    criterion.set_X_pending(best)
    assert criterion(best[None]) < value - 1


def test_an_output_that_was_not_measured_or_is_constant_does_no_harm():
    def simulator(X):
        return few(X) | {"one": torch.ones(len(X))}

    goal = Calibrate({"one": 1.0}, sd=0.1)
    learner = ActiveLearner([simulator], BOX, [1], goal=goal, kernel="rbf", **QUICK)
    assert learner.run(7, progress=False).standing().value == pytest.approx(1, abs=0.05)
    assert torch.pdist(learner.model.train_X[-1]).min() > 0.1


@pytest.mark.parametrize(
    ("options", "message", "most_runs"),
    [
        ({"measured": {"lfit": 1}}, "matches no output", 1),
        ({"measured": {"lift": 1}, "covariance": [[-1]]}, "not positive definite", 1),
        ({"measured": {"lift": [1, 2]}, "controls": {"b": [1, 0, 1]}}, "has 3 rows", 3),
        ({"measured": {"lift": 1}, "controls": {"c": 1}}, "controls must give inputs", 0),
    ],
)
def test_a_mistake_is_reported_early_and_the_runs_are_kept(options, message, most_runs):
    learner = ActiveLearner([few], BOX, [1], goal=Calibrate(**options), kernel="rbf", **QUICK)
    with pytest.raises(ValueError, match=message):
        learner.run(8, progress=False)
    assert len(learner.history) == most_runs
    learner.goal = Calibrate(measure(few, 0.4, 0.6), sd=SD)
    assert len(learner.run(5, progress=False).history) == 5
