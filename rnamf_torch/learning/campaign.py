"""The loop of `ActiveLearner.run`: ask while a worker is idle, tell as results arrive."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tqdm import tqdm

from rnamf_torch.acquisition import NoRunAvailable
from rnamf_torch.data import warn
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.pool import Pool, Simulator
from rnamf_torch.learning.records import Job, Result
from rnamf_torch.learning.stopping import CHECK
from rnamf_torch.learning.workers import LOCK, Workers

_BAR = "{percentage:3.0f}%|{bar}| spent {n:.4g} of {total:.4g}{postfix} [{elapsed}<{remaining}]"
_SUSPECT = 2  # A run that has been in this many crashes is run alone, to see if it is the cause.


@dataclass(kw_only=True)
class Campaign:
    """One call of `run`.

    Attributes:
        should_stop: Gives a reason to stop, `CHECK` or None, given whether jobs have just finished.
        describe: Says where the campaign stands, once it has a model.
    """

    ledger: Ledger
    planner: Planner
    workers: Workers
    simulators: Sequence[Simulator]
    pool: Pool
    budget: float
    max_failures: int
    should_stop: Callable[[bool], str | None]
    describe: Callable[[], str]

    def __post_init__(self) -> None:
        self._first_result = len(self.ledger.results)
        self._closed_jobs = self._count_closed_jobs()
        self._stop_reason: str | None = None
        self._is_checking = False

    def run(self, progress: bool) -> str:
        """Run until there is a reason to stop and nothing is awaited. Returns the reason."""
        budget, workers = self.budget, self.workers
        scale = {"total": budget, "bar_format": _BAR} if budget < math.inf else {}
        start, is_quiet = min(self.ledger.spent, budget), not progress
        with workers.using(self.pool), tqdm(initial=start, disable=is_quiet, **scale) as bar:
            while True:
                was_busy = workers.is_busy
                workers.collect(wait=False)
                bar.update(min(self.ledger.spent, budget) - bar.n)
                if self._review() and progress:
                    bar.set_postfix_str(self.describe())
                idle_reason = self._start_one()
                if idle_reason is None:
                    continue
                if not was_busy and not workers.is_busy:
                    return idle_reason
                workers.collect(wait=True)

    @property
    def _free_budget(self) -> float:
        return self.budget - self.workers.owed

    @property
    def _results(self) -> list[Result]:
        """With failure codes as failures."""
        return self.planner.modeller.screen(list(self.ledger.results))

    def _start_one(self) -> str | None:
        """Put one worker to use, or say why not. Jobs that were begun come first."""
        if self._stop_reason in ("failures", "stuck"):
            return self._stop_reason
        with LOCK:
            pending, awaited, spent = self.ledger.pending, self.workers.awaited, self.ledger.spent
            budget, crashes = self._free_budget, self.ledger.crashes.copy()
        is_held = not self.pool.has_threads and self.workers.is_held(self.pool)
        is_full = is_held or len(awaited) >= self.pool.capacity
        if awaited and (is_full or any(crashes[run] >= _SUSPECT for run in awaited)):
            return "busy"
        running = {id for id, _ in awaited}
        in_flight = [job.costs[0] for job in pending if job.id in running]
        for job in (job for job in pending if job.id not in running):
            if self._has_failed(job) or self._is_ruled_out(job):
                self.ledger.record("cancel", job=job.id)
                return None
            if math.fsum([spent, *in_flight, job.costs[0]]) > budget:
                continue
            if awaited and crashes[job.id, job.levels[0]] >= _SUSPECT:
                return "busy"
            if is_held:
                self._wait_for_worker()
            else:
                self.workers.start(job, self.simulators[job.levels[0]], self.pool)
            return None
        if self._stop_reason is not None:
            return self._stop_reason
        if self._count_closed_jobs() > self._closed_jobs:
            return None  # A job has just ended, and its result may be a reason to stop.
        try:
            self.planner.next_job(budget, is_check=self._is_checking)
        except NoRunAvailable as refusal:
            return "budget" if refusal.reason == "waiting" else refusal.reason
        return None

    def _has_failed(self, job: Job) -> bool:
        """Whether the job's last result, below the levels that are left, was a failure."""
        last = next((r for r in reversed(self._results) if r.job == job.id), None)
        return last is not None and last.failed and last.level < job.levels[0]

    def _is_ruled_out(self, job: Job) -> bool:
        """Whether the job breaks a constraint that was added after it was asked for."""
        if self.planner.region.contains(job.X):
            return False
        message = f"Job {job.id}, at {job.inputs}, breaks the constraints, and is cancelled."
        warn(message)
        return True

    def _wait_for_worker(self) -> None:
        if not self.workers.wait_for_worker(self.pool):
            self._stop_reason = "stuck"
            warn(
                "Stopped, as every worker is held by a run that timed out or was cancelled, and "
                "that the executor cannot stop. Call run again with fresh workers.",
                RuntimeWarning,
            )

    def _review(self) -> bool:
        """Look for a reason to stop asking. Returns whether there was a model to look at."""
        if self._stop_reason is not None:
            return False
        limit = self.max_failures  # An output that stays blank fails as much as a whole run.
        latest = self._results[self._first_result :]
        for level in range(len(self.simulators)):
            results = [r for r in latest if r.level == level]
            recent = results[-limit:]
            blanks = [result.blanks for result in recent if not result.failed]
            if len(recent) == limit and (not blanks or set.intersection(*blanks)):
                self._stop_reason = "failures"
                warn(
                    f"Stopped after {len(recent)} failures in a row at level {level}. The last, at "
                    f"{list(recent[-1].x)}: {recent[-1].error}",
                    RuntimeWarning,
                )
                return False
        closed, before = self._count_closed_jobs(), self._closed_jobs
        self._closed_jobs = closed
        has_news = closed > before or not self.ledger.pending
        if is_open := has_news and self.planner.has_opened(self._free_budget):
            reason = self.should_stop(closed > before)
            self._is_checking = reason == CHECK
            self._stop_reason = None if self._is_checking else reason
        return is_open

    def _count_closed_jobs(self) -> int:
        with self.ledger.lock:
            return len(self.ledger.jobs) - len(self.ledger.pending)
