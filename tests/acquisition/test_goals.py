"""The goals' criteria, against BoTorch, Monte Carlo and refits."""

import math

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from scipy import stats

from rnamf_torch import ALC, ALM, Criterion, Maximize, Minimize, Threshold, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from rnamf_torch.acquisition import improvement, threshold
from rnamf_torch.test_functions import currin
from tests.helpers import points, runs_of, tensor

COSTS, QUICK = (0.1, 1.0), {"num_restarts": 2, "raw_samples": 64}


@pytest.fixture(scope="module")
def model():
    return Model(*runs_of("currin", (9, 6)), kernel="rbf").fit()


@pytest.fixture
def no_missed_feature(monkeypatch):
    monkeypatch.setattr(improvement, "_MISS_PROBABILITY", 1e-300)


@pytest.mark.parametrize("goal", [Maximize(), Minimize()], ids=repr)
def test_the_top_level_scores_botorchs_expected_improvement(model, goal, no_missed_feature):
    X, best = points(20, 1, 2), goal.sign * (goal.sign * model.train_Y[1]).max()
    expected = LogExpectedImprovement(model, best, maximize=goal.sign > 0)(X)
    actual = goal.criterion(model, (1, 4), 1)(X) + math.log(4)
    torch.testing.assert_close(actual[expected > -100], expected[expected > -100])


def test_the_last_runs_of_a_search_shrink_the_sd(model, no_missed_feature):
    X, best = points(200, 2), model.train_Y[1].max().item()
    mean, sd = (part.numpy() for part in model.predict(X)[:2])
    slight = 1e-3 * model.predict(torch.cat(model.train_X)).mean.std().item()
    for runs_left, share, margin in ((60, 1, slight), (8, 1 / 2, slight), (1, 1 / 16, 0)):
        u = (mean - best - margin) / (share * sd)
        expected = tensor(share * sd * (u * stats.norm.cdf(u) + stats.norm.pdf(u)))
        actual = Maximize().criterion(model, COSTS, 1, runs_left=runs_left)(X[:, None]).exp()
        assert expected.max() > 0.01
        torch.testing.assert_close(actual, expected)


def test_solver_noise_is_no_gain(no_missed_feature):
    X, Z = points(25, 2), points(50, 2, seed=1)
    y = -(X - 0.5).square().sum(1) + 0.05 * (points(25, seed=2) - 0.5)
    rough = Model([X], [y], kernel="rbf", solver_noise=True).fit()
    mean, sd = rough.predict(Z)[:2]
    # The smooth part is what two inputs share, however close they are.
    pairs = rough.posterior(torch.stack([Z, Z + 1e-4], dim=1)).distribution.covariance_matrix
    shown = (sd * (pairs[:, 0, 1] / sd**2).sqrt()).detach().numpy()
    u = (mean - y.max()).numpy() / shown
    expected = tensor(shown * (u * stats.norm.cdf(u) + stats.norm.pdf(u)))
    actual = Maximize().criterion(rough, [1], 0)(Z[:, None]).exp()
    assert (shown < 0.7 * sd.numpy()).any()
    torch.testing.assert_close(actual, expected, rtol=0.05, atol=1e-6)


def test_a_cheap_run_scores_the_best_rule_for_when_to_confirm_it(model):
    X, best = points(40, 2), model.train_Y[1].max()
    mean, shares = model.predict(X).mean, model.variance_decomposition(X)
    z = torch.special.ndtri((torch.arange(4000.0) + 0.5) / 4000).flip(0)
    sd = shares[:, 1:].sqrt()
    u = (mean[:, None] + shares[:, :1].sqrt() * z - best) / sd
    gains = sd * (u * torch.special.ndtr(u) + (-(u**2) / 2).exp() / math.sqrt(2 * math.pi))
    probability = torch.arange(1, 4001) / 4000
    expected = (gains.cumsum(-1) / 4000 / (0.1 + probability)).amax(-1)
    is_likely = (best - mean) / shares.sum(-1).sqrt() < 2.5
    actual = Maximize().criterion(model, COSTS, 0)(X[:, None]).exp()
    assert is_likely.sum() > 3
    torch.testing.assert_close(actual[is_likely], expected[is_likely], rtol=0.1, atol=0)


def test_limits_multiply_by_the_probability_of_meeting_them(no_missed_feature):
    X, Y = runs_of("currin", (9, 6))
    Y = [{"a": y, "b": (7 * x[:, 0]).sin() + x[:, 1]} for x, y in zip(X, Y)]
    both, Z = Model(X, Y, kernel="rbf").fit(), points(30, 2)
    mean, sd = both.predict(Z)[:2]
    draws = mean + sd * torch.randn(100_000, 1, 2, generator=torch.Generator().manual_seed(0))
    for lower, upper in [(None, 0.5), (0.1, None), (0.0, 0.9)]:
        goal = Maximize("a", subject_to={"b": (lower, upper)})
        lower, upper = goal.subject_to["b"]
        best = Y[1]["a"][(lower <= Y[1]["b"]) & (Y[1]["b"] <= upper)].max()
        is_feasible = (lower <= draws[..., 1]) & (draws[..., 1] <= upper)
        expected = ((draws[..., 0] - best).clamp_min(0) * is_feasible).mean(0)
        actual = goal.criterion(both, COSTS, 1)(Z[:, None]).exp()
        torch.testing.assert_close(actual, expected, rtol=0.03, atol=0.005)


def test_a_limit_ranks_runs_by_the_uncertainty_that_refits_remove(model):
    draws, X = points(2000, 2, seed=4), points(24, 2, seed=3)

    def after(x):
        refit = model.condition_on_observations(x, model.posterior(x).mean)
        return refit.predict(draws).sd

    mean, sd = model.predict(draws)[:2]
    p = torch.special.ndtr((mean - 9) / (threshold._FOCUS * sd))
    drops = [(p * (1 - p) * (1 - (after(x) / sd) ** 2)).mean() for x in X[:, None]]
    actual = Threshold(9).criterion(model, COSTS, 1, mc_points=draws)(X[:, None]).exp()
    assert torch.stack([actual, torch.stack(drops)]).corrcoef()[0, 1] > 0.9


def test_a_limit_that_is_well_known_is_not_sought_in_far_tails():
    def response(X):
        return X[:, 0] + 0.3 * (4 * X[:, 1]).sin()

    draws = points(2000, 2, seed=1)
    near = draws[(response(draws) - 1).abs().argsort()[:14]]
    X = torch.cat([near, 0.5 + 0.5 * points(4, 2)])
    sharp = Model([X], [response(X)], kernel="matern52").fit()
    starts = Threshold(1).criterion(sharp, [1], 0, mc_points=draws).starts
    assert (response(starts) - 1).abs().max() < 0.1


@pytest.mark.parametrize("goal", [Maximize(), Threshold(9)], ids=repr)
@pytest.mark.parametrize("level", [0, 1])
def test_optimize_acqf_takes_a_goals_criterion(model, goal, level):
    criterion = goal.criterion(model, COSTS, level, mc_points=currin.bounds)
    options = {"num_restarts": 4, "raw_samples": 128, "options": {"seed": 0, "maxiter": 20}}
    X, values = optimize_acqf(criterion, currin.bounds, 2, sequential=True, **options)
    assert values[0] >= criterion(points(256, 1, 2)).max() - 0.05
    assert torch.pdist(X).min() > 1e-3


@pytest.mark.parametrize("goal", [Maximize, lambda unit: Threshold(9 * unit)])
def test_units_do_not_change_a_goals_choice(model, goal):
    X, Y = runs_of("currin", (9, 6))
    other = Model([1e4 * x for x in X], [1e-8 * y for y in Y], kernel="rbf").fit()
    runs = [
        suggest(m, size * currin.bounds, COSTS, goal=goal() if goal is Maximize else goal(unit))
        for m, size, unit in ((model, 1, 1), (other, 1e4, 1e-8))
    ]
    assert runs[0].levels == runs[1].levels
    torch.testing.assert_close(runs[0].X, runs[1].X / 1e4, atol=1e-2, rtol=0)


def test_the_last_of_a_budget_goes_to_the_top_level(model):
    assert suggest(model, currin.bounds, (1e-3, 1), goal=Maximize(), **QUICK).level == 0
    assert suggest(model, currin.bounds, (1e-3, 1), goal=Maximize(), max_cost=1).levels == (1,)


def test_a_limit_beyond_zero_draws_runs_to_the_least_output_of_a_log_scale():
    X = [tensor([[0.0], [0.15], [0.3], [0.45], [0.6]])]
    logs = Model(X, [(1.01 - X[0][:, 0]) ** 3], log_outputs=True, kernel="rbf").fit()
    assert suggest(logs, [[0], [1]], [1], goal=Threshold(0), **QUICK).X > 0.7


def test_distributions_weigh_the_inputs(model):
    corner = [stats.norm(0.8, 0.03), stats.norm(0.2, 0.03)]
    for options in ({}, {"goal": Threshold(float(model.predict([[0.8, 0.2]]).mean[0]))}):
        run = suggest(model, currin.bounds, COSTS, mc_points=corner, **options, **QUICK)
        assert (run.X - tensor([0.8, 0.2])).norm() < 0.2
    mean = ALC(model, COSTS, 1, corner).mc_points.mean(0)
    torch.testing.assert_close(mean, tensor([0.8, 0.2]), atol=1e-3, rtol=0)


def test_a_search_finds_inputs_that_fill_a_sliver_of_the_bounds():
    X = [10 ** torch.linspace(-6, 0, 7, dtype=torch.float64)[:, None]]
    model = Model(X, [X[0][:, 0].log().sin()], log_inputs=True, kernel="rbf").fit()
    likely = 10 ** (-6 + points(50, 1))
    run = suggest(model, [[1e-6], [1]], [1], goal=Threshold(0), mc_points=likely, **QUICK)
    assert 1e-6 < run.X < 1e-5


def test_a_criterion_of_ones_own_is_searched_like_the_others(model):
    class Variance(Criterion):
        def gain(self, X, known):
            return known.variance(X, self.level)

    runs = [suggest(model, currin.bounds, COSTS, criterion=c, **QUICK) for c in (Variance, "alm")]
    torch.testing.assert_close(runs[0].scores, runs[1].scores)
    with pytest.raises(TypeError, match="the class"):
        suggest(model, currin.bounds, COSTS, criterion=ALM(model, COSTS, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"goal": Maximize}, "goal must be"),
        (lambda: {"goal": "max"}, "goal must be"),
        (lambda: {"criterion": Maximize()}, "as goal="),
        (lambda: {"goal": Maximize(), "criterion": "alm"}, "not both"),
        (lambda: {"goal": Maximize(3)}, "from 0 to 0"),
        (lambda: {"goal": Maximize("a", subject_to={"b": (0, 1)})}, "has one"),
        (lambda: {"goal": Maximize(subject_to={"b": (0, 1)})}, "has one"),
        (lambda: {"goal": Maximize(subject_to={"b": 250})}, r"\(lower, upper\)"),
        (lambda: {"goal": Maximize(subject_to={"b": (2, 1)})}, "below its upper"),
        (lambda: {"goal": Threshold(math.nan)}, "one number"),
        (lambda: {"goal": Threshold(1, side="over")}, "side must"),
    ],
)
def test_mistaken_goals_are_explained(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        suggest(model, currin.bounds, COSTS, **options())


@pytest.mark.parametrize("goal", [Minimize(), Maximize()], ids=repr)
@pytest.mark.parametrize("level", [0, 1])
def test_a_run_that_is_pending_is_not_chosen_again(model, goal, level):
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=torch.float64)] * 2)
    criterion = goal.criterion(model, COSTS, level)
    X, _ = optimize_acqf_discrete(criterion, q=5, choices=grid, unique=False)
    assert len(X.unique(dim=0)) == 5


def test_a_cheap_run_that_was_made_gains_next_to_nothing(model):
    criterion, made = Minimize().criterion(model, COSTS, 0), model.train_X[0][6:, None]
    assert (criterion(made + 1e-4) < criterion(points(64, 1, 2)).max() - 2).all()
    assert criterion(made).exp().eq(0).all()
