"""A fidelity of its own for each run."""

import math
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from scipy import stats

from rnamf_torch import (
    ActiveLearner,
    Calibrate,
    DataWarning,
    Maximize,
    Minimize,
    Pareto,
    RecursiveNonAdditiveModel,
    Threshold,
    analysis,
    plotting,
    rmse,
    suggest,
)
from rnamf_torch.acquisition.quantities import Forecaster, Quantities
from tests.helpers import points, tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside the runs")

BOX, TARGET = {"a": (0, 1), "b": (0, 1), "h": (0.1, 1)}, {"h": 0.1}
QUICK = {"num_restarts": 2, "raw_samples": 32}
TEST = torch.cat([points(2000, 2, seed=3), torch.full((2000, 1), 0.1, dtype=torch.float64)], 1)


def solve(X):
    """Its best is 0.014, at (0.3, 0.6). Coarse meshes flatter it, most of all at small a."""
    a, b, h = X[:, :3].T
    return (a - 0.3) ** 2 + (b - 0.6) ** 2 * (1 + a) + 0.02 - h**2 * (0.9 - a)


def part(X):
    return {"loss": solve(X), "mass": (X[:, 1] + 0.2 * X[:, 2]).exp()}


def cost(X):
    return (0.1 / X[:, 2]) ** 1.5


def learner_for(simulator=solve, bounds=BOX, costs=(cost,), **options):
    options = {"target_fidelities": TARGET, **QUICK} | options
    return ActiveLearner([simulator] * len(costs), bounds, costs, **options)


def run(budget=4, *arguments, **options):
    learner = learner_for(*arguments, **options).run(budget, progress=False)
    assert learner.spent <= budget * (1 + 1e-9)
    return learner


@pytest.fixture(scope="module")
def model():
    X = points(25, 3) * tensor([1, 1, 0.8]) + tensor([0, 0, 0.2])
    frame = pd.DataFrame(X.numpy(), columns=[*BOX])
    return RecursiveNonAdditiveModel([frame], [solve(X)]).fit()


def test_it_emulates_the_target_better_than_runs_there_alone():
    learner = run()
    alone = ActiveLearner([solve], BOX | {"h": (0.1, 0.1)}, [1], **QUICK).run(4, progress=False)
    errors = [rmse(solve(TEST), each.model.predict(TEST).mean) for each in (learner, alone)]
    assert errors[0] < 0.1 * errors[1] and len({run.x[2] for run in learner.history}) > 5
    sd = learner.model.predict(TEST).sd
    assert learner.uncertainty() == pytest.approx(float(sd.square().mean().sqrt()), rel=0.1)


def test_the_best_run_and_the_standing_are_at_the_target():
    learner = run(goal=Minimize())
    best = learner.best()
    assert best.inputs["h"] == 0.1 and best.y < 0.016
    assert min(run.y for run in learner.history) < 0
    assert learner.standing().value == learner.trace()[-1][1].value == best.y
    assert 0.005 < learner.forecast(5.1).value <= best.y


@pytest.mark.parametrize(
    "inputs",
    [
        None,
        {"a": stats.uniform(), "b": stats.uniform()},
        [stats.uniform()] * 3,
        pd.DataFrame(TEST[:, :2].numpy(), columns=["a", "b"]),
    ],
    ids=["the region", "without the fidelity", "with it", "a table"],
)
def test_a_probability_is_that_at_the_target(inputs):
    standing = run(2, goal=Threshold(0.2), mc_points=inputs).standing()
    assert standing.value == pytest.approx(float((solve(TEST) > 0.2).double().mean()), abs=0.04)


@pytest.mark.parametrize("inputs", [[[0], [1]], [[0, 0.5], [1, 0.7]], {"a": (0, 1)}])
def test_bounds_as_mc_points_may_leave_the_fidelity_out(inputs):
    learner = learner_for(bounds={"a": (0, 1), "h": (0.1, 1)}, costs=[1], mc_points=inputs)
    a, h = learner._settings.suggest.reference_points(seed=0).T
    assert (h == 0.1).all() and a.std() == pytest.approx(12**-0.5, abs=0.01)


def test_a_front_is_at_the_target():
    learner = run(7, part, goal=Pareto(minimize=["loss", "mass"]))
    front = learner.front()
    plt.switch_backend("agg")
    for plot in (plotting.plot_front, plotting.plot_progress):
        assert plot(learner).has_data()
        plt.close("all")
    assert len(front) > 2 and {run.x[2] for run in front} == {0.1}
    assert all(abs(run.x[0] - 0.25) < 0.2 and run.x[1] < 0.7 for run in front)


def test_a_design_under_scatter_is_at_the_target():
    scatter, limit = {"b": stats.norm(0, 0.02)}, {"mass": (None, math.exp(0.52))}
    goal = Minimize("loss", subject_to=limit, tolerances=scatter, reliability=0.95)
    best = run(4, part, goal=goal).best().inputs
    assert best["h"] == 0.1 and best["b"] == pytest.approx(0.5 - 1.645 * 0.02, abs=0.02)


def test_a_calibration_is_at_the_target():
    measured = {name: float(y) for name, y in part(tensor([[0.8, 0.5, 0.1]])).items()}
    model = run(2, part, goal=Calibrate(measured, sd=0.01)).model
    samples = analysis.calibrate(model, measured, sd=0.01, prior=BOX | TARGET).samples
    torch.testing.assert_close(samples.median(0).values[:2], tensor([0.8, 0.5]), atol=0.02, rtol=0)


def test_several_fidelities_may_be_whole_or_listed_numbers():
    def simulator(X):
        return solve(torch.stack([X[:, 0], X[:, 1], 2 / X[:, 2]], 1)) + 0.3 * (X[:, 3] - 0.1)

    bounds = {"a": (0, 1), "b": (0, 1), "cells": (2, 20), "step": [0.1, 0.2, 0.4]}
    options = {"integer_dims": ["cells"], "target_fidelities": {"cells": 20, "step": 0.1}}
    costs = [lambda X: X[:, 2] / 20 * 0.1 / X[:, 3]]
    learner = run(8, simulator, bounds, costs, goal=Minimize(), **options)
    assert all(run.x[2] % 1 == 0 and run.x[3] in bounds["step"] for run in learner.history)
    assert learner.best().x[2:] == (20, 0.1) and learner.best().y < 0.02


def test_a_number_of_cells_may_be_taken_as_a_logarithm():
    def simulator(X):
        return X[:, 0].sin() + (1 + X[:, 0]) * 4 / X[:, 1]

    bounds, costs = {"a": (0, 1), "cells": (4, 32)}, [lambda X: (X[:, 1] / 32) ** 2]
    model = run(3, simulator, bounds, costs, target_fidelities={"cells": 32}).model
    assert "cells taken on the log scale" in model.summary()


def test_costs_are_learned_from_a_constant_guess():
    learner = learner_for(costs=[1.0])
    while jobs := learner.ask(budget=5):
        learner.tell(jobs[0], solve(jobs[0].X), cost=cost(jobs[0].X))
    assert len(learner.history) > 15 and learner.spent < 5.5
    assert rmse(solve(TEST), learner.model.predict(TEST).mean) < 0.01


def test_coarse_runs_that_agree_are_checked_at_the_target():
    learner = run(
        4.5, lambda X: X[:, 0] + X[:, 1] * (X[:, 2] < 0.12), costs=[lambda X: 0.1 / X[:, 2]]
    )
    assert any(run.x[2] == 0.1 for run in learner.history)
    assert learner.uncertainty() > 1e-3


def test_a_target_sd_is_not_met_by_coarse_runs_alone():
    learner = learner_for().run(9, target_sd=0.1, progress=False)
    assert learner.stop_reason == "target" and learner.spent < 3
    assert [run.x[2] for run in learner.history].count(0.1) == 1


@pytest.mark.filterwarnings("ignore::rnamf_torch.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"costs": [lambda X: 0.2 * cost(X), cost]},
        {
            "candidates": torch.cartesian_prod(
                *[torch.linspace(0, 1, 11)] * 2, torch.tensor([0.1, 0.5, 1])
            )
        },
        {"inequality_constraints": [(["a", "b"], [-1, -1], -1.2)]},
        {"infer_noise": True},
        {"output_bounds": (-1, None)},
        {"initial_sizes": [8]},
        {
            "bounds": BOX | {"coat": ["zinc", "none"]},
            "simulator": lambda X: (
                solve(tensor(X[[*BOX]].to_numpy())) + int(X["coat"][0] == "zinc")
            ),
        },
    ],
    ids=["levels", "candidates", "constraints", "noise", "bounds", "a sized design", "categories"],
)
def test_it_works_with_other_features(options):
    best = run(4, goal=Minimize(), **options).best()
    assert best.x[2] == pytest.approx(0.1) and best.y < 0.03


def test_a_parallel_campaign_resumes_from_its_journal_and_stops_at_its_target(tmp_path):
    options = {"goal": Minimize(), "journal": tmp_path / "journal"}
    with ThreadPoolExecutor(3) as pool, learner_for(**options) as learner:
        before = learner.run(3, executor=pool, progress=False).history
    resumed = learner_for(**options).run(30, target_gain=0.01, progress=False)
    assert resumed.history[: len(before)] == before
    assert resumed.stop_reason == "target" and resumed.best().y < 0.025


def test_suggest_weighs_the_fidelity_against_its_cost(model):
    options = {"target_fidelities": TARGET, **QUICK}
    assert suggest(model, BOX, [1], **options).inputs["h"] < 0.15
    assert suggest(model, BOX, [lambda X: X[:, 2] ** -6], **options).inputs["h"] > 0.4
    assert suggest(model, BOX, [1], goal=Maximize(), **options).inputs["h"] == 0.1


def test_the_share_that_a_run_resolves_is_the_drop_in_variance():
    X = points(12, 3)
    model = RecursiveNonAdditiveModel([X], [solve(X)], kernel="matern52").fit()
    runs = TEST[:3] + tensor([0, 0, 0.3])
    found = Forecaster(model, Quantities([0], model.schema.outputs[0])).shared_variance(
        TEST[:3], runs
    )
    for x, run, share in zip(TEST[:, None], runs[:, None], found):
        after = model.condition_on_observations(run, tensor([[0.0]])).predict(x).sd
        torch.testing.assert_close(share, 1 - (after / model.predict(x).sd) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_fidelities": {"mesh": 0.1}}, "target_fidelities.*'mesh'"),
        ({"target_fidelities": {"h": 0.0}}, "is 0, which the bounds do not allow"),
        ({"target_fidelities": {"h": 0.1, 2: 0.1}}, "both by name and by position"),
        ({"target_fidelities": dict.fromkeys(BOX, 1)}, "names every input"),
        ({"target_fidelities": ["h"]}, "must map inputs"),
        ({"bounds": BOX | {"h": ["fine", "coarse"]}}, "is a category"),
        ({"criterion": "alm"}, "Use criterion='alc'"),
        ({"candidates": [[0, 0, 0.5], [1, 1, 1]]}, "No row of candidates is at the target"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        learner_for(**options)


def test_many_levels_of_a_few_runs_point_here():
    X = points(60, 3)
    X[:, 2] = torch.arange(60) % 10 + 1
    with pytest.warns(DataWarning, match="10 levels, of only .* target_fidelities") as caught:
        RecursiveNonAdditiveModel.from_fidelity_table(X, solve(X))
    assert len(caught) == 1
    with pytest.raises(ValueError, match="target_fidelities"):
        RecursiveNonAdditiveModel.from_fidelity_table(points(60, 3), solve(X))
