import pytest
import torch

from rnamf_torch import ALD, NoRunAvailable, RecursiveNonAdditiveModel, suggest
from rnamf_torch.test_functions import currin
from tests.helpers import MODELS, fitted, points, runs_of, tensor

EVERY_CRITERION = pytest.mark.parametrize("criterion", ["alm", "ald", "alc", "almc"])
QUICK = {"num_restarts": 3, "raw_samples": 64}


def choose(model=None, **options):
    return suggest(model or fitted("currin"), currin.bounds, [1, 3], **QUICK, **options)


@EVERY_CRITERION
@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_units_do_not_change_the_choice(criterion, options):
    (X, Y), scale, shift = runs_of("currin"), tensor([1e-9, 1e5]), tensor([3e-9, -7e5])
    other = RecursiveNonAdditiveModel(
        [x * scale + shift for x in X], [1e-9 * y for y in Y], **options
    )
    expected = choose(fitted("currin", **options), criterion=criterion)
    run = suggest(
        other.fit(), currin.bounds * scale + shift, [60, 180], criterion=criterion, **QUICK
    )
    assert run.level == expected.level
    torch.testing.assert_close((run.X - shift) / scale, expected.X, atol=1e-3, rtol=0)


def test_scores_are_each_levels_maximum():
    model, run = fitted("currin"), choose(criterion="ald")
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41, dtype=torch.float64)] * 2)[:, None]
    best = torch.stack([ALD(model, [1, 3], level)(grid).max() for level in range(2)])
    torch.testing.assert_close(run.scores, best, atol=0.02, rtol=0)
    assert run.level == best.argmax()
    assert (run.X.shape, run.levels, run.cost) == (
        (1, 2),
        (0, 1)[: run.level + 1],
        1 + 3 * run.level,
    )


@EVERY_CRITERION
def test_constraints_levels_and_cost_limit_hold(criterion):
    inequality, equality = ([0, 1], [1.0, 2.0], 2.0), (torch.tensor([0, 1]), torch.ones(2), 0.7)
    x = choose(criterion=criterion, inequality_constraints=[inequality]).X[0]
    assert x[0] + 2 * x[1] >= 2 - 1e-5
    assert choose(criterion=criterion, equality_constraints=[equality]).X.sum() == pytest.approx(
        0.7
    )
    for level in range(2):
        run = choose(criterion=criterion, levels=[level])
        assert run.level == level
        assert run.scores[1 - level] == -torch.inf
    assert choose(criterion=criterion, max_cost=3.5).cost <= 3.5


@EVERY_CRITERION
def test_a_pool_is_never_run_twice(criterion):
    model = fitted("currin")
    cheap_only = model.train_X[0][-1:]
    run = choose(criterion=criterion, candidates=torch.cat([model.train_X[1], cheap_only.float()]))
    assert (run.level, run.levels, run.cost) == (1, (1,), 3)
    assert torch.equal(run.X, cheap_only)
    with pytest.raises(NoRunAvailable, match="Every candidate"):
        choose(criterion=criterion, candidates=cheap_only, X_pending=cheap_only)
    with pytest.raises(NoRunAvailable, match="max_cost"):
        choose(criterion=criterion, candidates=points(5, 2), max_cost=0.5)


@EVERY_CRITERION
def test_pending_and_failed_runs_steer_it_away(criterion):
    first = choose(criterion=criterion, levels=[1]).X
    for options in ({"X_pending": first}, {"failed": [[], first]}):
        assert (choose(criterion=criterion, levels=[1], **options).X - first).norm() > 0.05


def test_an_input_can_be_held_fixed():
    assert suggest(fitted("currin"), [[0, 0.3], [1, 0.3]], [1, 3], **QUICK).X[0, 1] == 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "best"}, "criterion must be"),
        ({"levels": []}, "levels is empty"),
        ({"candidates": []}, "candidates is empty"),
        ({"mc_points": [], "criterion": "alm"}, "mc_points is empty"),
        ({"candidates": [[0.5, 2.0]]}, "Row 0 of candidates"),
        ({"inequality_constraints": [([0], [1.0], 2.0)]}, "no room"),
        ({"inequality_constraints": [([5], [1.0], 0.0)]}, "index from 0 to 1"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        choose(**options)


def test_with_many_levels_the_best_run_is_still_climbed_to():
    X = points(12, 2)
    Y = [currin.simulators[0](X) + 0.3 * level * (3 * X[:, 0]).sin() for level in range(8)]
    model = RecursiveNonAdditiveModel([X] * 8, Y, kernel="rbf").fit()
    options = {"criterion": "alm", "costs": [2.0**level for level in range(8)], **QUICK}
    run = suggest(model, currin.bounds, **options)
    alone = suggest(model, currin.bounds, levels=[run.level], **options)
    assert run.scores.isfinite().all() and run.scores.max() == alone.scores.max()
