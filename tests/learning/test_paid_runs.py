"""Interrupts, crashes, timeouts and corrections. Most stay in the initial design, to skip fits."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from multiprocessing import get_context

import pytest
import torch

from rnamf_torch import ActiveLearner, DataWarning, RecursiveNonAdditiveModel
from rnamf_torch.learning.planning_state import InputRounding
from rnamf_torch.test_functions import currin
from tests.helpers import points, runs_of, tensor
from tests.learning.test_learner import QUICK, learner_for, run

CHEAP, COSTLY = currin.simulators
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX signals")


def opener(cheap=CHEAP, **options):
    """Its design costs 10."""
    return learner_for([cheap, COSTLY], start=False, **{"initial_sizes": [4, 2], **options})


def stop(learner):
    return True


def failures(learner):
    return [result for result in learner.history if result.failed]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Gate:
    """A cheap simulator whose first calls hang until it is opened, and may press Ctrl-C."""

    def __init__(self, hangs, interrupts=False):
        self.calls, self.opened, self.gave_up = [], threading.Event(), False
        self.hangs, self.interrupts, self.lock = hangs, interrupts, threading.Lock()

    def __call__(self, X):
        with self.lock:
            self.calls.append(tuple(X[0].tolist()))
            count = len(self.calls)
        if count == self.hangs and self.interrupts:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if count <= self.hangs:
            self.gave_up |= not self.opened.wait(60)
        return CHEAP(X)


@pytest.fixture
def ctrl_c():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(pytest.raises, KeyboardInterrupt)
    signal.signal(signal.SIGINT, handler)


@POSIX
@pytest.mark.parametrize("ends", ["before", "during"])
@pytest.mark.parametrize("closed", [False, True])
def test_runs_that_finish_after_ctrl_c_reach_the_next_learner(tmp_path, ctrl_c, closed, ends):
    gate = Gate(4, interrupts=True)
    make = partial(opener, gate, journal=tmp_path / "j")
    with ThreadPoolExecutor(4) as pool:
        with ctrl_c(), make() if closed else nullcontext(make()) as first:
            run(first, 10, executor=pool)
        learner = make()  # As when a notebook cell is run again.
        threading.Timer(0.3 * (ends == "during"), gate.opened.set).start()
        wait_until(lambda: ends == "during" or len(learner.history) == 4)
        run(learner, 10, executor=pool, callback=stop)
    assert (len(gate.calls), learner.spent, learner.pending) == (4, 10, [])
    with pytest.raises(RuntimeError, match="taken over"):
        run(first, 20)


@POSIX
def test_runs_that_finish_as_a_with_block_closes_are_recorded(tmp_path, ctrl_c):
    gate = Gate(4, interrupts=True)
    with ThreadPoolExecutor(4) as pool:
        with ctrl_c(), opener(gate, journal=tmp_path / "j") as learner:
            run(learner, 10, executor=pool)
        gate.opened.set()
    with pytest.raises(RuntimeError, match="closed"):
        learner.cancel(0)
    assert {result.x for result in opener(journal=tmp_path / "j").history} == set(gate.calls)


@POSIX
def test_a_cancelled_job_is_not_waited_for_but_is_paid_for(ctrl_c):
    gate = Gate(1, interrupts=True)
    learner = opener(gate, initial_sizes=[5, 3])
    with ThreadPoolExecutor(1) as pool:
        with ctrl_c():
            run(learner, 14, executor=pool)
        learner.cancel(learner.pending[0])
        spent = run(learner, 14, executor=pool).spent
        gate.opened.set()
    assert not gate.gave_up
    assert (spent, learner.spent, learner.history[-1].x) == (13, 14, gate.calls[0])


@pytest.mark.parametrize("threads", [None, 1, 2])
def test_a_run_that_takes_too_long_fails_and_its_late_result_is_kept(tmp_path, threads):
    gate = Gate(2)
    learner = opener(gate, initial_sizes=[6, 4], journal=tmp_path / "j")
    with nullcontext() if threads is None else ThreadPoolExecutor(threads) as pool:
        run(learner, 18, executor=pool, timeout=0.5, callback=stop)
        assert {result.x for result in failures(learner)} >= set(gate.calls[:2])
        assert "timed out after 0.5 s" in failures(learner)[0].error
        spent = learner.spent
        learner.close()
        gate.opened.set()
        wait_until(lambda: sum(result.cost == 0 for result in learner.history) >= 2)
    assert not gate.gave_up
    resumed = opener(journal=tmp_path / "j")
    assert resumed.spent == spent
    late = {result.x: result.y for result in resumed.history if result.level == 0}
    assert [late[x] for x in gate.calls[:2]] == pytest.approx(
        CHEAP(tensor(gate.calls[:2])).tolist()
    )


def hang_at(x, X):
    if X.equal(x):
        time.sleep(600)
    return CHEAP(X)


@POSIX
def test_a_worker_process_stops_a_run_that_takes_too_long():
    x = opener(initial_sizes=[5, 3]).ask()[0].X
    learner = opener(partial(hang_at, x), initial_sizes=[5, 3])
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        run(learner, 14, executor=pool, timeout=1, callback=stop)
    assert [(result.job, result.level) for result in failures(learner)] == [(0, 0)]
    assert learner.spent == 11


class Remote(Executor):
    """Like a cluster: its workers can be neither stopped nor replaced."""

    def __init__(self, pool):
        self.submit = pool.submit


def test_it_says_when_every_worker_is_stuck():
    gate = Gate(1)
    learner = opener(gate)
    with ThreadPoolExecutor(1) as pool:
        with pytest.warns(RuntimeWarning, match="every worker"):
            run(learner, 10, executor=Remote(pool), workers=1, timeout=0.2)
        assert (learner.stop_reason, len(failures(learner))) == ("stuck", 1)
        gate.opened.set()


def crash_at(x, marker, X):
    """With a marker it crashes once, while the other runs hang. Without, it crashes always."""
    if marker is not None and marker.exists():
        return CHEAP(X)
    if X.equal(x):
        time.sleep(0.3)
        os._exit(1)
    time.sleep(0 if marker is None else 600)
    return CHEAP(X)


def run_on_new_pools(learner, budget, between=lambda: None):
    for breaks in range(6):
        try:
            with ProcessPoolExecutor(4, get_context("fork")) as pool:
                run(learner, budget, executor=pool, callback=stop)
            return breaks
        except BrokenExecutor:
            between()
    raise AssertionError("The same run keeps breaking the pool.")


@POSIX
def test_one_crash_is_charged_to_no_run(tmp_path):
    marker = tmp_path / "crashed"
    learner = opener(partial(crash_at, opener().ask(4)[-1].X, marker))
    assert run_on_new_pools(learner, 10, marker.touch) == 1
    assert (learner.spent, failures(learner)) == (10, [])


@POSIX
def test_a_run_that_always_crashes_is_found_out(tmp_path):
    x = opener().ask(4)[-1].X
    learner = opener(partial(crash_at, x, None), journal=tmp_path / "j")
    assert run_on_new_pools(learner, 10) <= 3
    assert [result.x for result in failures(learner)] == [tuple(x[0].tolist())]
    assert learner.spent == 10


def test_a_retracted_value_leaves_the_model_and_its_correction_is_free(tmp_path):
    learner = learner_for(None, initial_sizes=[11, 6], journal=tmp_path / "j")
    (job,) = learner.ask()
    x = job.X.round(decimals=2)
    learner.tell(job, [CHEAP(x), 1e3], X=x)
    spent, wrong = learner.spent, learner.history[-1]
    assert 1e3 in learner.model.train_Y[1]
    learner.retract(wrong)
    assert (learner.spent, learner.pending, failures(learner)) == (spent, [], [])
    with pytest.raises(ValueError, match="retracted already"):
        learner.retract(wrong)
    learner.tell(job, COSTLY(x))
    assert learner.spent == spent
    assert learner.model.train_Y[1][-1] == COSTLY(x)
    assert learner.model.train_X[1][-1:].equal(x)

    given = learner.history[0]
    learner.retract(given)
    learner.tell(None, 4.5, level=0, X=given.x)
    assert learner.spent == spent
    assert learner_for(None, journal=tmp_path / "j").history == learner.history


@pytest.mark.parametrize("rounded", [torch.round, torch.floor])
def test_rounded_inputs_are_not_bought_twice(rounded):
    learner = ActiveLearner(None, [[1, 1], [5, 5]], [1, 3], initial_sizes=[8, 5], **QUICK)
    for _ in range(16):
        (job,) = learner.ask()
        x = rounded(job.X)
        values = [(x[0, 0].sin() + x[0, 1] ** 2) ** (level + 1) for level in job.levels]
        learner.tell(job, values, X=x)
    paid = [(result.level, result.x) for result in learner.history]
    assert len(paid) - len(set(paid)) <= 2


def test_rounding_is_learned_only_where_it_happens():
    asked, new = 10 * points(40, 3), 10 * points(200, 3, seed=1)
    told = torch.stack([asked[:, 0].div(2.5).round() * 2.5, asked[:, 1], asked[:, 2]], dim=1)
    told[7, 1], told[[3, 9, 20], 2] = 9.9, 0.1  # A few runs were moved for other reasons.
    predicted = InputRounding(asked, told, tensor([[0] * 3, [10] * 3]))(new)
    assert predicted[:, 0].equal(new[:, 0].div(2.5).round() * 2.5)
    assert predicted[:, 1:].equal(new[:, 1:])


@pytest.mark.parametrize(
    "limit",
    [
        {"inequality_constraints": [([0], [1.0], 0.5)]},
        {"candidates": 0.5 + points(30, 2) / 2},
    ],
)
def test_a_limit_added_on_resume_binds_the_planned_jobs(tmp_path, limit):
    make = partial(opener, initial_sizes=[8, 4], journal=tmp_path / "j")
    make().ask()
    jobs = make(**limit).ask(9)
    assert min(job.X[0, 0] for job in jobs) >= 0.5
    assert [sum(level in job.levels for job in jobs) for level in (0, 1)] == [7, 3]


def test_run_does_not_start_a_pending_job_that_breaks_a_new_constraint(tmp_path):
    make = partial(opener, initial_sizes=[8, 4], journal=tmp_path / "j")
    make().ask(4)
    learner = make(inequality_constraints=[([0], [1.0], 0.5)])
    with pytest.warns(DataWarning, match="breaks the constraints"):
        run(learner, 20, callback=stop)
    assert min(result.x[0] for result in learner.history) >= 0.5


@pytest.mark.parametrize("level", [0, 1])
def test_only_the_allowed_levels_are_chosen(level):
    assert [job.level for job in learner_for(levels=[level]).ask(3)] == [level] * 3
    assert {job.level for job in learner_for(start=False, levels=[1]).ask(99, budget=40)} == {1}


@pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")
def test_known_noise_reaches_the_model_and_survives_a_restart(tmp_path):
    (X, Y), variances = runs_of("currin", (10, 5)), [0.01, 0.02, 0.03, 0.04, 0.05]
    learner = learner_for(None, train_Yvar=[0.2, variances], journal=tmp_path / "j")
    learner.tell(None, Y[0][0] + 0.5, level=0, X=X[0][0])
    learner.tell(None, 5.0, level=1, X=X[0][8], noise=0.7)
    learner.tell(None, 6.0, level=1, X=X[0][9])
    expected = RecursiveNonAdditiveModel(
        [torch.cat([X[0], X[0][:1]]), torch.cat([X[1], X[0][8:]])],
        [[*Y[0], Y[0][0] + 0.5], [*Y[1].tolist(), 5.0, 6.0]],
        [0.2, [*variances, 0.7, 0.03]],
        kernel="rbf",
    ).fit()
    resumed = learner_for(None, start=False, journal=tmp_path / "j")
    torch.testing.assert_close(resumed.model.moments(points(5, 2)), expected.moments(points(5, 2)))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1"])
def test_no_text_in_the_frame_starts_a_formula(text):
    learner = ActiveLearner(None, {"=A1": (0, 1)}, [1, 3])
    learner.tell(None, None, level=0, X=[0.5], error=text)
    frame = learner.to_frame()
    assert (frame.columns[2], frame["error"][0]) == ("'=A1", f"'{text}")
    assert learner.history[0].error == text


@POSIX
def test_a_very_long_timeout_fails_no_run():
    learner = learner_for(start=False, initial_sizes=[4, 3])
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        run(learner, 13, executor=pool, timeout=1e10)
    assert [result.failed for result in learner.history] == [False] * 7
