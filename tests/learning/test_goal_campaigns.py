"""Whole campaigns with a goal. A named kernel keeps most of them quick."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats

from rnamf_torch import ActiveLearner, Maximize, Minimize, Threshold, nested_design, plotting
from tests.helpers import points

COSTS, LINE, SQUARE = (0.2, 1), [[0], [1]], [[0, 0], [1, 1]]
QUICK = {"num_restarts": 1, "raw_samples": 32, "kernel": "rbf"}


def hill(X):
    return (3 * X[:, 0]).sin() * (2.5 * X[:, 1]).sin()


def rough_hill(X):
    return 0.8 * hill(X) + 0.1 * X[:, 0]


def learner_for(goal, simulators=(rough_hill, hill), bounds=SQUARE, **options):
    return ActiveLearner(simulators, bounds, COSTS, goal=goal, **{**QUICK, **options})


def top_runs(learner):
    return [run for run in learner.history if run.level == 1]


def test_it_confirms_the_optimum_and_shows_how_it_got_there(capsys):
    learner = learner_for(Maximize()).run(10)
    best = learner.best()
    assert best.level == 1 and best.y == max(run.y for run in top_runs(learner)) > 0.999
    assert learner.history[-1].level == 1 and 9 < learner.spent <= 10
    assert f"best {best.y:.6g}" in capsys.readouterr().err
    assert learner.standing() == (best.y,) * 3
    costs, values = plotting.plot_progress(learner).lines[0].get_data()
    assert (costs[-1], values[-1]) == (learner.spent, best.y) and list(values) == sorted(values)


def test_the_best_design_meets_its_limits_which_are_named_outputs():
    def beam(error):
        return lambda X: {"mass": X[:, 0] + X[:, 1], "stress": (1 + error) / (X[:, 0] * X[:, 1])}

    goal = Minimize("mass", subject_to={"stress": (None, 1)})
    learner = learner_for(goal, [beam(0.1), beam(0)], [[0.5, 0.5], [2, 2]])
    mass, stress = learner.run(11, progress=False).best().y
    assert stress <= 1 and mass < 2.05
    learner.goal = Minimize("mass", subject_to={"stress": (None, 0.01)})
    with pytest.raises(RuntimeError, match="feasible"):
        learner.best()
    learner.goal = Minimize("weight")
    with pytest.raises(ValueError, match="'mass', 'stress'"):
        learner.ask()


def test_a_cheap_level_that_hides_the_highest_peak_does_not_trap_the_search():
    def peaks(height):
        return lambda X: sum(
            h * (-(((X[:, 0] - at) / 0.12) ** 2)).exp() for h, at in ((1, 0.15), (height, 0.62))
        )

    assert (
        learner_for(Maximize(), [peaks(0), peaks(2)], LINE).run(13, progress=False).best().y > 1.9
    )


def test_a_level_without_use_is_not_paid_for():
    X = nested_design([8, 5], SQUARE)
    given = {"train_X": X, "train_Y": [rough_hill(X[0]), hill(X[1])], "use_lower": False}
    learner = learner_for(Maximize(), **given)
    assert [job.levels for job in learner.ask(3)] == [(1,)] * 3


@pytest.mark.parametrize("goal", [None, Threshold(0.8), Maximize()], ids=repr)
def test_a_cheap_level_that_is_known_is_not_run_under_the_top(goal):
    X = nested_design([40, 5], SQUARE)
    top = hill(X[1]) + 0.2 * (7 * X[1][:, 0] * X[1][:, 1]).cos()
    given = {"train_X": X, "train_Y": [hill(X[0]), top], "nested": False, "use_lower": True}
    assert [job.levels for job in learner_for(goal, **given).ask(1)] == [(1,)]


def test_noisy_runs_are_judged_by_the_model_and_may_be_repeated():
    generator, pool = torch.Generator().manual_seed(0), torch.linspace(0, 1, 5)[:, None]

    def noisy(X):
        return -4 * (X[:, 0] - 0.5) ** 2 + 0.2 * torch.randn(1, generator=generator)

    options = {"goal": Maximize(), "candidates": pool, "train_Yvar": [0.04], **QUICK}
    learner = ActiveLearner([noisy], LINE, [1], **options).run(12, progress=False)
    assert (learner.spent, learner.stop_reason) == (12, "budget")
    means = learner.model.predict(pool.double()).mean
    assert learner.best().x == (pool[means.argmax()].item(),) == (0.5,)
    value, lower, upper = learner.standing()
    assert lower < value < upper and value == pytest.approx(means.max().item())


def test_a_limit_is_learned_until_its_probability_is_precise(capsys):
    inputs = {"a": stats.norm(0.4, 0.1), "b": stats.norm(0.4, 0.1)}
    goal, bounds = Threshold(0.45, side="below"), {"b": (0, 1), "a": (0, 1)}
    learner = learner_for(goal, bounds=bounds, mc_points=inputs).run(30, target_precision=0.1)
    X = 0.4 + 0.1 * torch.special.ndtri(points(2**17, 2))
    value, lower, upper = learner.standing()
    assert learner.stop_reason == "target" and learner.spent < 20 and upper - lower < 0.2 * value
    assert value == pytest.approx((hill(X) < 0.45).double().mean().item(), rel=0.1)
    assert "probability" in capsys.readouterr().err


def test_the_opening_lies_where_the_inputs_are_likely_and_within_the_bounds():
    inputs = [stats.norm(0.3, 0.01), stats.norm(0.9, 0.3)]
    learner = learner_for(Threshold(0.5), None, mc_points=inputs, initial_sizes=[16, 4])
    a, b = torch.cat([job.X for job in learner.ask(16)]).T
    assert (a - 0.3).abs().max() < 0.07 and 0.01 < a.std() < 0.03
    assert b.min() >= 0 and b.max() <= 1 and len(b.unique()) == 16


@pytest.mark.parametrize("goal", [None, Maximize(), Threshold(0.7)], ids=repr)
def test_a_forecast_changes_nothing_and_promises_progress(goal, tmp_path):
    path = tmp_path / "journal"
    with learner_for(goal, initial_sizes=[7, 4], journal=path, nested=False) as learner:
        now, text = learner.run(5.5, progress=False).standing(), path.read_text()
        later = learner.forecast(8.5)
        assert path.read_text() == text and not learner.pending
        assert plotting.plot_progress(learner).lines[0].get_ydata()[-1] == now.value
    if isinstance(goal, Threshold):
        assert later.upper - later.lower < 0.8 * (now.upper - now.lower)
    elif goal:
        assert now.value <= later.lower <= later.value < later.upper
    else:
        assert later.value < 0.8 * now.value


def test_a_resumed_campaign_makes_the_same_choices_and_may_change_its_goal(tmp_path):
    whole, path = learner_for(Maximize()).run(7, progress=False), tmp_path / "journal"
    while True:
        with learner_for(Maximize(), None, journal=path) as learner:
            if not (jobs := learner.ask(budget=7)):
                break
            learner.tell(jobs[0], [(rough_hill, hill)[i](jobs[0].X) for i in jobs[0].levels])
    assert learner.history == whole.history
    with learner_for(Minimize(), journal=path) as learner:
        assert learner.run(10, progress=False).best().y < 0.05


def test_batches_failures_constraints_and_categories_go_together():
    def level(function):
        def simulate(frame):
            X = torch.tensor(frame[["a", "b"]].to_numpy())
            return math.nan if X[0, 0] < 0.15 else function(X) - float(frame["metal"][0] == "tin")

        return simulate

    bounds = {"a": (0, 1), "b": (0, 1), "metal": ["tin", "steel"]}
    limit = {"inequality_constraints": [(["a", "b"], [-1, -1], -1)]}
    learner = learner_for(Maximize(), [level(rough_hill), level(hill)], bounds, **limit)
    with ThreadPoolExecutor(3) as pool:
        best = learner.run(14, executor=pool, timeout=60, progress=False).best()
    assert learner.spent <= 14 and max(sum(run.x[:2]) for run in learner.history) <= 1 + 1e-5
    assert learner.to_frame()["metal"][learner.history.index(best)] == "steel" and best.y > 0.85


def test_questions_that_need_another_goal_are_refused():
    with pytest.raises(ValueError, match="Maximize"):
        learner_for(Threshold(1)).best()
    with pytest.raises(ValueError, match="Threshold"):
        learner_for(Maximize()).run(10, target_precision=0.1)
    with pytest.raises(ValueError, match="Raise the budget"):
        learner_for(Maximize()).run(1.5)
