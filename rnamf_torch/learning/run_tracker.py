"""Tracking the runs in flight. They outlive `run` and their learner, and report when they end."""

from __future__ import annotations

import contextlib
import math
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, InvalidStateError
from dataclasses import dataclass
from typing import Any

from rnamf_torch.data import warn
from rnamf_torch.learning import executors
from rnamf_torch.learning.executors import ClientClosed, ExecutorAdapter, Outcome, Simulator
from rnamf_torch.learning.ledger import uninterrupted
from rnamf_torch.learning.recorder import ResultRecorder
from rnamf_torch.learning.records import Job

# Taken before any ledger's lock. Hold it from opening a journal until its `RunTracker` exists, and
# no result can arrive between one learner and the next.
LOCK = threading.RLock()

_POLL_SECONDS = 0.05
_EXECUTOR_NOTE = "The executor failed, not the simulator. Call run again, with one that works."
_in_flight: list[_ActiveRun] = []


@dataclass(eq=False)
class _ActiveRun:
    """One level of one job. It is *awaited* while the ledger still expects it.

    Ctrl-C reaches external solvers too, and may end one before the campaign sees the interrupt. So
    a failure is deferred to the campaign's thread, which does not record it after an interrupt.

    Attributes:
        is_only_run: Whether it has had its executor to itself, so that a crash would be its fault.
        is_deferred: Whether it has failed, and waits for the campaign's thread.
        was_interrupted: Whether it was in flight at a Ctrl-C.
    """

    job: Job
    future: Future[Outcome]
    owner: RunTracker
    executor: ExecutorAdapter
    holds_worker: bool
    grace: float
    is_only_run: bool = True
    started: float | None = None
    is_deferred: bool = False
    was_interrupted: bool = False

    @property
    def key(self) -> tuple[int, int]:
        return self.job.id, self.job.levels[0]

    def shares(self, executor: ExecutorAdapter) -> bool:
        return self.executor.source is executor.source

    def end(self, _: Future[Outcome]) -> None:
        with LOCK, uninterrupted():
            self.owner.receive(self)


class RunTracker:
    """Tracks a learner's runs in flight, and those that an earlier learner of its journal left."""

    def __init__(self, recorder: ResultRecorder) -> None:
        self._recorder, self._ledger = recorder, recorder.ledger
        self.path = self._ledger.path
        self._executor: ExecutorAdapter | None = None
        self._is_closing = False
        self._ended: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        with LOCK:
            for run in _in_flight:
                if self._belongs_here(run):
                    run.owner = self

    @contextlib.contextmanager
    def using(self, executor: ExecutorAdapter) -> Iterator[None]:
        """Use this executor for one call of `run`. Errors outside that call become warnings."""
        self._executor = executor
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            for run in self._runs:
                run.was_interrupted = True
            raise
        finally:
            with LOCK:
                self._settle_deferred()
                self._executor = None
                while not self._ended.empty():
                    _warn_if_lost(self._ended.get())

    @property
    def awaited(self) -> list[tuple[int, int]]:
        """The job and level of each run that the ledger still expects."""
        return [run.key for run in self._runs if self._ledger.is_pending(*run.key)]

    @property
    def is_busy(self) -> bool:
        """Whether a run is awaited, or has ended since the last `collect`."""
        with LOCK:
            return bool(self.awaited) or not self._ended.empty()

    @property
    def cancelled_cost(self) -> float:
        """The cost of cancelled runs that could not be stopped. It is charged when they end."""
        with LOCK:
            unpaid = [run for run in self._given_up if not self._ledger.results_of(*run.key)]
        return math.fsum(run.job.costs[0] for run in unpaid)

    def is_blocked(self, executor: ExecutorAdapter) -> bool:
        """Return whether the executor is full, and only because of runs that have been given up."""
        with LOCK:
            runs = [run for run in self._runs if run.holds_worker and run.shares(executor)]
            return len(runs) >= executor.size > sum(run not in self._given_up for run in runs)

    def start(self, job: Job, simulator: Simulator, executor: ExecutorAdapter) -> None:
        """Run the job's lowest open level."""
        x = job.X[0].tolist()
        self._ledger.require_open()
        if executor.is_inline(simulator):
            outcome = executors.simulate(simulator, x)
            with uninterrupted():
                self._recorder.report(job.id, job.levels[0], outcome, executor.cost_of(outcome))
            return
        needs_thread = executor.source is None or (
            executor.has_threads and self.is_blocked(executor)
        )
        with uninterrupted():
            future = (executors.in_new_thread if needs_thread else executor.submit)(simulator, x)
            with LOCK:
                others = [run for run in _in_flight if run.shares(executor)]
                run = _ActiveRun(
                    job, future, self, executor, not needs_thread, executor.grace(simulator)
                )
                run.is_only_run = not others
                for other in others:
                    other.is_only_run = False
                _in_flight.append(run)
            future.add_done_callback(run.end)

    def collect(self, wait: bool) -> None:
        """Give up runs that are overdue, and raise what went wrong with those that have ended.

        With `wait`, return only when a run has ended or is no longer awaited.
        """
        awaited = self.awaited
        while True:
            self._end_orphans()
            self._settle_deferred()
            self._fail_overdue()
            self.drop_queued()
            wait = wait and bool(awaited) and self.awaited == awaited
            try:
                error = self._ended.get(wait, _POLL_SECONDS)
            except queue.Empty:
                if wait:
                    continue
                return
            wait = False
            if error is not None:
                raise error

    def wait_for_worker(self, executor: ExecutorAdapter) -> bool:
        """Wait one more timeout for a run that blocks the executor. Return whether one ended."""
        deadline = time.monotonic() + (executor.timeout or 0)
        while self.is_blocked(executor) and time.monotonic() < deadline:
            executor.require_open()
            time.sleep(_POLL_SECONDS)
        return not self.is_blocked(executor)

    def drop_queued(self) -> None:
        """Keep runs that are no longer awaited from starting."""
        for run in self._given_up:
            if run.executor.has_queue:
                run.future.cancel()

    def receive(self, run: _ActiveRun) -> None:
        """Take a run that has ended, from whichever thread learns of it."""
        is_watched = self._executor is not None and self._ledger.is_pending(*run.key)
        if is_watched and self._has_failed(run):
            run.is_deferred = True
            self._ended.put(None)
        else:
            self._settle(run)

    def _settle_deferred(self) -> None:
        for run in [run for run in self._runs if run.is_deferred]:
            with LOCK, uninterrupted():
                self._settle(run)

    def _has_failed(self, run: _ActiveRun) -> bool:
        if run.future.cancelled():
            return False
        is_broken = run.future.exception() is not None
        return is_broken or self._recorder.is_failure(*run.key, run.future.result())

    def _settle(self, run: _ActiveRun) -> None:
        _in_flight.remove(run)
        problem = None
        try:
            if not run.future.cancelled() and not (run.was_interrupted and self._has_failed(run)):
                self._record(run)
        except BaseException as error:
            problem = error
        if self._executor is not None:
            self._ended.put(problem if run.executor is self._executor else None)
        if self._is_closing:
            self.close()
        if run.executor is not self._executor:
            _warn_if_lost(problem)

    def close(self) -> None:
        """Release the journal, as soon as no run is left that could write to it."""
        self._end_orphans()
        with LOCK:
            self._is_closing = True
            self.drop_queued()
            if not self._runs:
                self._ledger.close()

    @property
    def _runs(self) -> list[_ActiveRun]:
        with LOCK:
            return [run for run in _in_flight if run.owner is self]

    @property
    def _given_up(self) -> list[_ActiveRun]:
        return [run for run in self._runs if not self._ledger.is_pending(*run.key)]

    def _belongs_here(self, run: _ActiveRun) -> bool:
        """Return whether a run is this campaign's. The journal at its path may be a new one."""
        same_id = self._ledger.jobs[run.job.id : run.job.id + 1]
        is_here = self.path is not None and run.owner.path == self.path
        return is_here and any(job.X.equal(run.job.X) for job in same_id)

    def _end_orphans(self) -> None:
        """End the runs whose Dask client has gone. They stay pending."""
        for run in self._runs:
            try:
                run.executor.require_open()
            except ClientClosed as error:
                with contextlib.suppress(InvalidStateError):
                    run.future.set_exception(error)

    def _fail_overdue(self) -> None:
        timeout, now = self._executor and self._executor.timeout, time.monotonic()
        with LOCK:
            for run in self._runs:
                if run.started is None and (run.future.running() or not run.executor.has_queue):
                    run.started = now
                if not timeout or run.started is None or run.future.done():
                    continue
                if now > run.started + timeout + run.grace:
                    self._report_if_awaited(run, executors.timed_out(timeout))

    def _report_if_awaited(self, run: _ActiveRun, failure: Outcome) -> None:
        if self._ledger.is_pending(*run.key):
            self._recorder.report(*run.key, failure, run.executor.cost_of(failure))

    def _record(self, run: _ActiveRun) -> None:
        error = run.future.exception()
        if error is None:
            outcome = run.future.result()
            self._recorder.report(*run.key, outcome, run.executor.cost_of(outcome))
            return
        is_killed = type(error).__name__ == "KilledWorker"  # Dask's cluster survives this.
        if is_killed or (isinstance(error, BrokenExecutor) and not isinstance(error, ClientClosed)):
            # A run is blamed only when nothing else can explain the crash.
            had_sole_worker = getattr(getattr(error, "last_worker", None), "nthreads", 0) == 1
            crashed_again = run.is_only_run and self._ledger.crashes[run.key]
            if had_sole_worker or (crashed_again and run.executor is self._executor):
                self._report_if_awaited(run, Outcome(None, executors.describe_error(error)))
            elif self._ledger.is_pending(*run.key):
                self._ledger.record("crash", job=run.job.id, level=run.key[1])
        if not is_killed:
            if _EXECUTOR_NOTE not in getattr(error, "__notes__", ()):
                error.add_note(_EXECUTOR_NOTE)
            raise error

    def __reduce__(self) -> tuple[Any, ...]:
        return RunTracker, (self._recorder,)


def _warn_if_lost(error: BaseException | None) -> None:
    """Warn of a lost result. A broken or interrupted executor loses none: its jobs stay pending."""
    if isinstance(error, Exception) and not isinstance(error, BrokenExecutor):
        cause = executors.describe_error(error)
        warn(f"A run ended, but could not be recorded. {cause}", RuntimeWarning)
