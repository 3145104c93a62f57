"""The runs in flight. They outlive `run` and even their learner, and report when they end."""

from __future__ import annotations

import contextlib
import math
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, InvalidStateError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rnamf_torch.data import warn
from rnamf_torch.learning.ledger import uninterrupted
from rnamf_torch.learning.pool import (
    ClientClosed,
    Outcome,
    Pool,
    Simulator,
    describe,
    in_new_thread,
    simulate,
    timed_out,
)
from rnamf_torch.learning.records import Job
from rnamf_torch.learning.reporter import Reporter

# Taken before any ledger's lock. Hold it from opening a journal until its `Workers` exists, and
# no result can arrive between one learner and the next.
LOCK = threading.RLock()

_POLL = 0.05
_NOTE = "The executor failed, not the simulator. Call run again, with one that works."
_in_flight: list[_Run] = []


@dataclass(eq=False, kw_only=True)
class _Run:
    """One level of one job. It is *awaited* while the ledger still expects it.

    Ctrl-C reaches external solvers too, and may end one before the campaign has heard of it. So a
    failure waits for the campaign's own thread, which by then has, and is not recorded if so.

    Attributes:
        is_deferred: Whether it has failed, and waits for that thread.
        was_interrupted: Whether it was in flight at a Ctrl-C.
    """

    job: Job
    future: Future[Outcome]
    owner: Workers
    pool: Pool
    holds_worker: bool
    is_alone: bool
    started: float | None = None
    is_deferred: bool = False
    was_interrupted: bool = False

    @property
    def key(self) -> tuple[int, int]:
        return self.job.id, self.job.levels[0]

    def end(self, _: Future[Outcome]) -> None:
        with LOCK, uninterrupted():
            self.owner.receive(self)


class Workers:
    """One learner's runs in flight, and those that an earlier learner of its journal left."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter, self._ledger = reporter, reporter.ledger
        self._pool: Pool | None = None
        self._is_closing = False
        self._news: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        with LOCK:
            for run in _in_flight:
                if self._continues(run):
                    run.owner = self

    @property
    def path(self) -> Path | None:
        """The journal's, or None."""
        return self._ledger.path

    @contextlib.contextmanager
    def using(self, pool: Pool) -> Iterator[None]:
        """For one call of `run`. What goes wrong outside it can only be warned of."""
        self._pool = pool
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            for run in self._runs:
                run.was_interrupted = True
            raise
        finally:
            with LOCK:
                self._settle_deferred()
                self._pool = None
                while not self._news.empty():
                    _warn(self._news.get())

    @property
    def awaited(self) -> list[tuple[int, int]]:
        """The job and level of each run that the ledger still expects."""
        return [run.key for run in self._runs if self._ledger.is_pending(*run.key)]

    @property
    def is_busy(self) -> bool:
        """Whether a run is awaited, or has ended since the last `collect`."""
        with LOCK:
            return bool(self.awaited) or not self._news.empty()

    @property
    def owed(self) -> float:
        """The cost of cancelled runs that could not be stopped. It is charged when they end."""
        with LOCK:
            unpaid = [run for run in self._given_up if not self._ledger.results_of(*run.key)]
        return math.fsum(run.job.costs[0] for run in unpaid)

    def is_held(self, pool: Pool) -> bool:
        """Whether the executor is full, and only because of runs that have been given up."""
        with LOCK:
            own = [run for run in self._runs if run.holds_worker and run.pool.source is pool.source]
            return len(own) >= pool.size > sum(run not in self._given_up for run in own)

    def start(self, job: Job, simulator: Simulator, pool: Pool) -> None:
        """Run the job's lowest open level."""
        x = job.X[0].tolist()
        self._ledger.require_open()
        if pool.is_inline:
            outcome = simulate(simulator, x)
            with uninterrupted():
                self._reporter.report(job.id, job.levels[0], outcome, pool.price_of(outcome))
            return
        is_ours = pool.source is None or (pool.has_threads and self.is_held(pool))
        with uninterrupted():
            future = in_new_thread(simulator, x) if is_ours else pool.submit(simulator, x)
            with LOCK:
                others = [run for run in _in_flight if run.pool.source is pool.source]
                run = _Run(
                    job=job,
                    future=future,
                    owner=self,
                    pool=pool,
                    holds_worker=not is_ours,
                    is_alone=not others,
                )
                for other in others:
                    other.is_alone = False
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
                error = self._news.get(wait, _POLL)
            except queue.Empty:
                if wait:
                    continue
                return
            wait = False
            if error is not None:
                raise error

    def wait_for_worker(self, pool: Pool) -> bool:
        """Give the runs that hold the executor one more timeout to end. Says whether one did."""
        deadline = time.monotonic() + (pool.timeout or 0)
        while self.is_held(pool) and time.monotonic() < deadline:
            pool.require_open()
            time.sleep(_POLL)
        return not self.is_held(pool)

    def drop_queued(self) -> None:
        """Keep runs that are no longer awaited from starting."""
        for run in self._given_up:
            if run.pool.has_queue:
                run.future.cancel()

    def receive(self, run: _Run) -> None:
        """Take a run that has ended, from whichever thread learns of it."""
        is_watched = self._pool is not None and self._ledger.is_pending(*run.key)
        if is_watched and self._has_failed(run):
            run.is_deferred = True
            self._news.put(None)
        else:
            self._settle(run)

    def _settle_deferred(self) -> None:
        for run in [run for run in self._runs if run.is_deferred]:
            with LOCK, uninterrupted():
                self._settle(run)

    def _has_failed(self, run: _Run) -> bool:
        if run.future.cancelled():
            return False
        is_broken = run.future.exception() is not None
        return is_broken or self._reporter.is_failure(*run.key, run.future.result())

    def _settle(self, run: _Run) -> None:
        _in_flight.remove(run)
        problem = None
        try:
            if not run.future.cancelled() and not (run.was_interrupted and self._has_failed(run)):
                self._record(run)
        except BaseException as error:
            problem = error
        if self._pool is not None:
            self._news.put(problem if run.pool is self._pool else None)
        if self._is_closing:
            self.close()
        if run.pool is not self._pool:
            _warn(problem)

    def close(self) -> None:
        """Release the journal, as soon as no run is left that could write to it."""
        self._end_orphans()
        with LOCK:
            self._is_closing = True
            self.drop_queued()
            if not self._runs:
                self._ledger.close()

    @property
    def _runs(self) -> list[_Run]:
        with LOCK:
            return [run for run in _in_flight if run.owner is self]

    @property
    def _given_up(self) -> list[_Run]:
        return [run for run in self._runs if not self._ledger.is_pending(*run.key)]

    def _continues(self, run: _Run) -> bool:
        """Whether the run is this campaign's. The journal at its path may have begun afresh."""
        same_id = self._ledger.jobs[run.job.id : run.job.id + 1]
        is_here = self.path is not None and run.owner.path == self.path
        return is_here and any(job.X.equal(run.job.X) for job in same_id)

    def _end_orphans(self) -> None:
        """End the runs whose Dask client has gone. They stay pending."""
        for run in self._runs:
            try:
                run.pool.require_open()
            except ClientClosed as error:
                with contextlib.suppress(InvalidStateError):
                    run.future.set_exception(error)

    def _fail_overdue(self) -> None:
        timeout, now = self._pool and self._pool.timeout, time.monotonic()
        with LOCK:
            for run in self._runs:
                if run.started is None and (run.future.running() or not run.pool.has_queue):
                    run.started = now
                if not timeout or run.started is None or run.future.done():
                    continue
                if now > run.started + timeout + run.pool.grace:
                    self._report_if_awaited(run, timed_out(timeout))

    def _report_if_awaited(self, run: _Run, failure: Outcome) -> None:
        if self._ledger.is_pending(*run.key):
            self._reporter.report(*run.key, failure, run.pool.price_of(failure))

    def _record(self, run: _Run) -> None:
        error = run.future.exception()
        if error is None:
            outcome = run.future.result()
            self._reporter.report(*run.key, outcome, run.pool.price_of(outcome))
            return
        is_killed = type(error).__name__ == "KilledWorker"  # Dask's, whose cluster lives on.
        if is_killed or (isinstance(error, BrokenExecutor) and not isinstance(error, ClientClosed)):
            # A run is blamed only when nothing else can explain the crash.
            had_own_worker = getattr(getattr(error, "last_worker", None), "nthreads", 0) == 1
            did_it_again = run.is_alone and self._ledger.crashes[run.key] and run.pool is self._pool
            if had_own_worker or did_it_again:
                self._report_if_awaited(run, Outcome(None, describe(error)))
            elif self._ledger.is_pending(*run.key):
                self._ledger.record("crash", job=run.job.id, level=run.key[1])
        if not is_killed:
            if _NOTE not in getattr(error, "__notes__", ()):
                error.add_note(_NOTE)
            raise error

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self._reporter,)


def _warn(error: BaseException | None) -> None:
    """A pool that broke or was interrupted has lost nothing: its jobs are still pending."""
    if isinstance(error, Exception) and not isinstance(error, BrokenExecutor):
        message = f"A run ended, but could not be recorded. {describe(error)}"
        warn(message, RuntimeWarning)
