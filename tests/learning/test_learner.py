import copy
import gc
import threading
import time
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
import torch

from rnamf_torch import ActiveLearner, DataWarning, rmse
from rnamf_torch.test_functions import currin, franke, perdikaris
from tests.helpers import points, runs_of

QUICK = {"num_restarts": 2, "raw_samples": 32, "criterion": "alm", "kernel": "rbf"}


def learner_for(simulators=currin.simulators, costs=(1, 3), start=True, **options):
    if start:
        options["train_X"], options["train_Y"] = runs_of("currin", (10, 5))
    return ActiveLearner(simulators, currin.bounds, costs, **{**QUICK, **options})


def run(learner, budget, **options):
    return learner.run(budget, progress=False, **options)


def outputs(job):
    return [currin.simulators[level](job.X) for level in job.levels]


def assert_nothing_paid_twice(learner):
    runs = [(result.level, result.x) for result in learner.history]
    assert len(set(runs)) == len(runs)


@pytest.mark.parametrize("criterion", ["alm", "ald", "alc", "almc"])
def test_the_defaults_learn_perdikaris_within_the_budget(criterion, capsys):
    X, Y = runs_of("perdikaris")
    learner = ActiveLearner(
        perdikaris.simulators, perdikaris.bounds, [1, 3], train_X=X, train_Y=Y, criterion=criterion
    )
    assert learner.spent == 37
    learner.run(budget=80)
    test = points(500, 1)
    assert rmse(perdikaris.simulators[1](test), learner.model.posterior(test).mean) < 0.002
    assert learner.spent == len(learner.model.train_Y[0]) + 3 * len(learner.model.train_Y[1]) == 80
    assert learner.stop_reason == "budget"
    assert "spent 80 of 80" in capsys.readouterr().err
    assert_nothing_paid_twice(learner)


@pytest.mark.parametrize("budget", [13.5, 29.9, 47.0])
def test_it_builds_its_own_design_and_never_overspends(budget):
    costs, paid = [0.7, lambda X: 1 + X[:, 0], 2.1], []

    def metered(level):
        def simulator(X):
            paid.append(costs[level](X).item() if level == 1 else costs[level])
            return franke.simulators[level](X).numpy()

        return simulator

    learner = run(learner_for([metered(i) for i in range(3)], costs, start=False), budget)
    assert budget - 0.7 < learner.spent <= budget
    assert learner.spent == pytest.approx(sum(paid))
    assert_nothing_paid_twice(learner)


def test_an_initial_design_grows_around_cheap_runs():
    X, Y = runs_of("currin")
    learner = learner_for(
        start=False, train_X=[X[0], []], train_Y=[Y[0], []], initial_sizes=[20, 5]
    )
    assert [job.levels for job in learner.ask(9)] == [(1,)] * 5
    assert learner.stop_reason == "waiting"


def test_results_come_back_in_any_order_as_they_really_were():
    learner = learner_for(None, criterion="alc", costs=(1, 0.001), candidates=points(99, 2))
    start, jobs = learner.spent, learner.ask(4)
    assert torch.pdist(torch.cat([job.X for job in jobs])).min() > 0.05
    assert [job.levels for job in jobs] == [(0, 1)] * 4
    learner.tell(jobs[2], outputs(jobs[2])[1], level=1)
    assert learner.pending[2].levels == (0,)
    assert len(learner.model.train_Y[1]) == 6
    rounded = jobs[0].X.round(decimals=2)
    learner.tell(jobs[0].id, [f(rounded) for f in currin.simulators], X=rounded[0], cost=[2, 5])
    learner.tell(jobs[2], outputs(jobs[2])[0])
    learner.cancel(jobs[1])
    assert [job.id for job in learner.pending] == [3]
    assert learner.spent == pytest.approx(start + 8.001)
    assert torch.equal(learner.model.train_X[1][-1:], rounded)
    with pytest.raises(ValueError, match="already been told"):
        learner.tell(jobs[0], [1.0, 2.0])
    learner.tell(jobs[1], outputs(jobs[1]))
    assert len(learner.model.train_Y[1]) == 8


def test_pending_jobs_count_against_the_budget():
    learner = learner_for(None)
    jobs = learner.ask(50, budget=35)
    assert sum(sum(job.costs) for job in jobs) == 10
    assert learner.ask(budget=35) == []
    assert learner.stop_reason == "budget"


def test_a_repeat_that_disagrees_is_kept_and_does_not_end_the_campaign():
    learner = learner_for(None)
    first = learner.history[0]
    with pytest.warns(DataWarning, match="infer_noise"):
        learner.tell(None, first.y + 0.2, level=0, X=first.x)
    assert learner.model.train_Y[0][0] == pytest.approx(first.y + 0.1)
    assert len(learner.ask()) == 1


def crash(X):
    raise RuntimeError("the mesh is tangled")


@pytest.mark.parametrize(
    "failure", [lambda X: X[:, 0] * torch.nan, lambda X: [torch.inf], lambda X: None]
)
def test_every_kind_of_failure_counts_as_a_crash_does(failure):
    def outcome(costly):
        learner = learner_for([currin.simulators[0], costly], (1, 0.1), candidates=points(64, 2))
        history = run(learner, 14).history
        assert sum(bool(result.error) for result in history) > 1
        return [(r.level, r.x, r.y, r.cost, bool(r.error)) for r in history], learner.stop_reason

    assert outcome(failure) == outcome(crash)


def test_it_records_failures_and_steers_away():
    def costly(X):
        return crash(X) if X.sum() < 0.5 else currin.simulators[1](X)

    learner = run(learner_for([currin.simulators[0], costly], costs=(1, 0.1)), 38)
    tried = [result for result in learner.history if result.job is not None and result.level == 1]
    failed = [result for result in tried if result.y is None]
    assert 0 < len(failed) <= len(tried) / 3
    assert all(result.error and result.cost == 0.1 for result in failed)
    assert {result.x for result in failed} <= set(map(tuple, learner.model.train_X[0].tolist()))
    assert learner.stop_reason == "budget"


def test_a_failure_below_spares_the_cost_above_and_many_in_a_row_stop_it():
    learner = learner_for([crash, currin.simulators[1]], start=False)
    with pytest.warns(RuntimeWarning, match="3 failures in a row at level 0.*tangled"):
        run(learner, 100, max_failures=3)
    assert (learner.stop_reason, learner.spent) == ("failures", 3)


def test_failures_in_the_initial_design_are_made_up_for():
    calls = []

    def flaky(X):
        calls.append(X)
        return None if len(calls) < 4 else currin.simulators[1](X)

    learner = run(learner_for([currin.simulators[0], flaky], start=False, initial_sizes=[5, 3]), 30)
    assert len(learner.model.train_Y[1]) >= 2


def test_a_wrong_shape_is_an_error_that_shows_the_value():
    learner = learner_for([lambda X: torch.tensor([1.5, 2.5])] * 2)
    with pytest.raises(ValueError, match=r"level 0.*\[1.5, 2.5\].*n values"):
        run(learner, 40)
    assert len(learner.pending) == 1


def test_it_stops_at_a_target_by_callback_and_when_the_pool_is_used_up():
    learner = learner_for()
    target = 0.5 * learner.uncertainty()
    assert run(learner, 200, target_sd=target).stop_reason == "target"
    assert learner.uncertainty() <= target

    seen = []
    learner = run(learner_for(), 200, callback=lambda it: seen.append(it.spent) or len(seen) == 3)
    assert (learner.stop_reason, learner.spent) == ("callback", seen[-1])

    pool = points(7, 2)
    learner = run(learner_for(start=False, candidates=pool, initial_sizes=[4, 3]), 200)
    assert (learner.stop_reason, learner.spent) == ("pool", 28)
    assert {result.x for result in learner.history} == set(map(tuple, pool.tolist()))


def test_constraints_hold_from_the_first_run():
    learner = run(learner_for(start=False, inequality_constraints=[([0, 1], [-1, -1], -1)]), 36)
    assert max(sum(result.x) for result in learner.history) <= 1 + 1e-5


def test_the_history_becomes_a_frame_and_a_copy_continues_alike():
    learner = run(learner_for(), 30)
    frame = run(copy.deepcopy(learner), 34).to_frame()
    assert list(frame.columns) == ["job", "level", "x0", "x1", "y", "cost", "spent", "error"]
    assert frame["cost"].cumsum().tolist() == frame["spent"].tolist()
    assert frame.equals(run(learner, 34).to_frame())


def test_old_models_are_not_kept():
    models = []
    run(learner_for(criterion="alc"), 36, callback=lambda it: models.append(weakref.ref(it.model)))
    gc.collect()
    assert len(models) > 2
    assert all(model() is None for model in models[:-1])


def test_an_executor_is_kept_full_and_within_the_budget():
    all_busy, entered = threading.Event(), []

    def waiting(level):
        def simulator(X):
            entered.append(level)
            if len(entered) >= 4:
                all_busy.set()
            assert all_busy.wait(60)
            return currin.simulators[level](X)

        return simulator

    with ThreadPoolExecutor(4) as pool:
        learner = run(learner_for([waiting(0), waiting(1)]), 50, executor=pool)
    assert all(result.error is None for result in learner.history)
    assert (learner.spent, learner.pending) == (50, [])
    assert_nothing_paid_twice(learner)


def test_runs_in_flight_at_an_interrupt_are_recorded_and_not_repeated():
    calls = []

    def slow(X):
        calls.append(X)
        time.sleep(0.05 * len(calls) % 0.3)
        return currin.simulators[0](X)

    def interrupt(learner):
        raise KeyboardInterrupt

    learner = learner_for([slow, slow])
    with ThreadPoolExecutor(3) as pool:
        with pytest.raises(KeyboardInterrupt):
            run(learner, 40, executor=pool, callback=interrupt)
        run(learner, 40, executor=pool)
    assert len(calls) == len(learner.history) - 15
    assert_nothing_paid_twice(learner)


def test_a_simulator_that_cannot_be_sent_costs_nothing():
    learner = learner_for([lambda X: X[:, 0]] * 2)
    with (
        ProcessPoolExecutor(1, get_context("fork")) as pool,
        pytest.raises(Exception, match="pickle"),
    ):
        run(learner, 40, executor=pool)
    assert learner.spent == 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": [1, 0]}, "level 1"),
        ({"costs": [1, 2, 3]}, "each of the 2"),
        ({"criterion": "best"}, "criterion"),
        ({"kernel": "gauss"}, "kernel"),
        ({"mc_points": []}, "mc_points is empty"),
        ({"levels": [2]}, "level must"),
        ({"train_Yvar": [-1.0, None]}, "train_Yvar at level 0"),
        ({"initial_sizes": [3, 9]}, "cheapest level first"),
        ({"train_X": [points(3, 2)] * 2}, "together"),
    ],
)
def test_mistakes_are_caught_before_anything_is_run(options, message):
    with pytest.raises(ValueError, match=message):
        learner_for(start=False, **options)


def test_a_budget_too_small_to_start_is_explained():
    learner = learner_for(start=False)
    with pytest.raises(ValueError, match="Raise the budget"):
        run(learner, 5)
    assert learner.spent == 0
