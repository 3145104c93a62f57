"""Fronts, against BoTorch, brute force and Monte Carlo."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.hypervolume import Hypervolume

from rnamf_torch import ActiveLearner, DataWarning, Minimize, Pareto, plotting, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.acquisition import improvement, pareto
from tests.helpers import points, tensor

BOX, COSTS, QUICK = tensor([[0, 0], [1, 1]]), (0.1, 1.0), {"num_restarts": 2, "raw_samples": 64}


def waves(X, count):
    phases = torch.arange(count)
    return (5 * X[:, :1] + 2 * phases).sin() + (3 * X[:, 1:] - phases).cos()


def two_bowls(X):
    return {"a": (X - 0.2).square().sum(1), "b": -(X - 0.8).square().sum(1), "c": X[:, 0]}


def rough_bowls(X):
    return {name: 0.9 * y + 0.03 * (4 * X[:, 1]).sin() for name, y in two_bowls(X).items()}


def told(Y, goal):
    """A campaign whose runs gave these outputs."""
    X = points(len(Y), 2)
    return ActiveLearner(
        None, BOX, [1], train_X=[X], train_Y=[Y], goal=goal, kernel="rbf", ignore_outliers=False
    )


@pytest.fixture
def plain_criterion(monkeypatch):
    monkeypatch.setattr(pareto.HypervolumeImprovement, "boldness", 1)
    monkeypatch.setattr(improvement, "_MISS_PROBABILITY", 1e-300)


@pytest.fixture(scope="module")
def campaign():
    goal = Pareto(minimize=["a"], maximize=["b"], reference={"a": 0.8, "b": -0.8})
    learner = ActiveLearner([rough_bowls, two_bowls], BOX, COSTS, goal=goal, **QUICK)
    return learner.run(12, progress=False)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_top_level_scores_botorchs_hypervolume_improvement(count, plain_criterion):
    X, Z, reference = points(9, 2), points(30, 1, 2, seed=1), [-1.5] * count
    model = Model([X], [waves(X, count)], kernel="rbf").fit()
    boxes = FastNondominatedPartitioning(tensor(reference), waves(X, count))
    expected = ExpectedHypervolumeImprovement(model, reference, boxes)(Z)
    actual = Pareto(maximize=range(count), reference=reference).criterion(model, [4], 0)(Z).exp()
    assert expected.max() > 0.05
    torch.testing.assert_close(4 * actual, expected, rtol=1e-5, atol=1e-9)


def test_on_the_log_scale_the_gain_is_still_a_volume_in_the_outputs_units(plain_criterion):
    X, Z, reference = points(16, 2), points(24, 2, seed=1), tensor([-6.0, 0.2])
    Y, signs = waves(X, 2).exp(), tensor([-1, 1])
    model = Model([X], [Y], kernel="matern52", log_outputs=True).fit()
    lower, upper = FastNondominatedPartitioning(reference, signs * Y).get_hypercell_bounds()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = signs * model.posterior(Z[:, None]).rsample(torch.Size([20_000]))
    expected = (draws.minimum(upper) - lower).clamp_min(0).prod(-1).sum(-1).mean(0)
    goal = Pareto(minimize=0, maximize=1, reference=signs * reference)
    actual = goal.criterion(model, [1], 0)(Z[:, None]).exp()
    torch.testing.assert_close(actual, expected, rtol=0.2, atol=0.03 * float(expected.max()))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_front_and_its_hypervolume_are_those_of_brute_force(count, seed):
    Y = points(14, count + 1, seed=seed + 7)
    goal = Pareto(minimize=0, maximize=range(1, count), subject_to={count: (0.25, None)})
    learner, merits = told(Y, goal), Y[:, :count] * tensor([-1] + [1] * (count - 1))
    feasible = [i for i in range(len(Y)) if Y[i, -1] >= 0.25]
    best = [i for i in feasible if not any((merits[j] > merits[i]).all() for j in feasible)]
    assert learner.front() == sorted((learner.history[i] for i in best), key=lambda run: run.y[0])
    reference = tensor(learner.standing().reference) * tensor([-1] + [1] * (count - 1))
    assert (reference < merits[best]).all()
    volume = Hypervolume(reference).compute(merits[best])
    assert learner.standing() == pytest.approx([volume] * 3)
    volumes = [standing.value for _, standing in learner.trace()]
    assert volumes == sorted(volumes) and volumes[-1] == pytest.approx(volume)


def test_a_reference_is_inferred_only_where_none_is_given():
    Y = tensor([[1, 9], [2, 5], [5, 1], [6, 8]])
    for reference, expected in [
        (None, [5.4, 9.8]),
        ({1: 7}, [5.4, 7]),
        ([None, 7], [5.4, 7]),
        (np.array([4, 7]), [4, 7]),
    ]:
        learner = told(Y, Pareto(minimize=[0, 1], reference=reference))
        assert learner.standing().reference == pytest.approx(expected)
        assert len(learner.front()) == 3
    assert learner.standing().value == pytest.approx((4 - 2) * (7 - 5))


def test_a_campaign_nears_the_true_front(campaign):
    t = torch.linspace(0.2, 0.8, 500, dtype=torch.float64)[:, None].expand(-1, 2)
    truth = torch.stack([-two_bowls(t)["a"], two_bowls(t)["b"]], dim=1)
    volume = Hypervolume(tensor([-0.8, -0.8])).compute(truth)
    assert 0.9 * volume < campaign.standing().value < volume
    assert {run.level for run in campaign.history} == {0, 1}
    assert all(run.level == 1 for run in campaign.front())
    forecast = campaign.forecast(16)
    assert campaign.standing().value < forecast.lower <= forecast.value < 1.01 * volume


def test_the_plot_shows_the_confirmed_front_and_a_band_around_the_true_one(campaign):
    plt.switch_backend("agg")
    ax = plotting.plot_front(campaign)
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    np.testing.assert_allclose(lines["confirmed front"], [run.y[:2] for run in campaign.front()])
    a, b = lines["predicted front"][20:-20].T
    np.testing.assert_allclose(b, -((0.72**0.5 - a**0.5) ** 2), atol=0.04)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("a", "b", 1)
    assert plotting.plot_front(campaign, objectives=["b", "a"]).get_xlabel() == "b"
    with pytest.raises(ValueError, match="two of those"):
        plotting.plot_front(campaign, objectives=["a", "c"])
    plt.close("all")


def test_a_target_gain_stops_when_little_hypervolume_is_left():
    goal = Pareto(minimize="a", maximize="b", reference=[0.8, -0.8])
    learner = ActiveLearner([two_bowls], BOX, [1], goal=goal, **QUICK)
    learner.run(40, target_gain=0.05, progress=False)
    volume = 0.8**2 - 0.72**2 / 6
    assert learner.stop_reason == "target" and volume - learner.standing().value < 1.5 * 0.05


@pytest.mark.parametrize("level", [0, 1])
def test_optimize_acqf_takes_the_criterion(level):
    X = [points(9, 2), points(9, 2)[:6]]
    model = Model(X, [waves(X[0], 2) + X[0], waves(X[1], 2)], kernel="rbf").fit()
    criterion = Pareto(minimize=[0, 1]).criterion(model, COSTS, level)
    options = {"num_restarts": 4, "raw_samples": 128, "options": {"seed": 0, "maxiter": 20}}
    X, values = optimize_acqf(criterion, BOX, 2, sequential=True, **options)
    assert values[0] >= criterion(points(256, 1, 2)).max() - 0.2
    assert torch.pdist(X).min() > 1e-3


def test_the_objectives_units_do_not_change_the_choice():
    X, goal = points(9, 2), Pareto(minimize=0, maximize=1)
    models = [
        Model([X], [waves(X, 2) * tensor(u)], kernel="rbf").fit() for u in ([1, 1], [1e6, 1e-4])
    ]
    first, second = (suggest(model, BOX, [1], goal=goal, **QUICK).X for model in models)
    torch.testing.assert_close(first, second, atol=1e-2, rtol=0)


def test_without_a_feasible_run_the_front_is_empty_and_the_nearest_is_named():
    Y = tensor([[1, 9, 4], [2, 5, 3.5], [5, 1, 7], [6, 8, 5]])
    learner = told(Y, Pareto(minimize=[0, 1], subject_to={2: (None, 3)}))
    with pytest.warns(DataWarning, match=r"history\[1\].*output 2 is 3.5, above 3"):
        assert learner.front() == []
    assert math.isnan(learner.standing().value) and learner.trace() == []
    with pytest.raises(ValueError, match=r"front\(\)"):
        learner.best()
    learner.goal = Minimize(0)
    assert learner.front() == [learner.best()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": ["a"]}, "use Minimize"),
        ({"minimize": range(5)}, "two to four"),
        ({"minimize": ["a"], "maximize": ["a"]}, "twice"),
        ({"minimize": ["a"], "maximize": [0]}, "twice"),
        ({"minimize": ["a", "d"]}, "name among"),
        ({"minimize": ["a", "b"], "reference": [1]}, "each of the 2"),
        ({"minimize": ["a", "b"], "reference": {"c": 1}}, "not among the objectives"),
        ({"minimize": ["a", "b"], "reference": [1, math.inf]}, "finite"),
    ],
)
def test_mistakes_are_explained(campaign, options, message):
    with pytest.raises(ValueError, match=message):
        suggest(campaign.model, BOX, COSTS, goal=Pareto(**options))
