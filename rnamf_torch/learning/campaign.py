"""The loop of `ActiveLearner.run`: ask while a worker is idle, tell as results arrive."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tqdm import tqdm

from rnamf_torch.acquisition import NoRunAvailable
from rnamf_torch.data import warn
from rnamf_torch.learning.executors import ExecutorAdapter, Simulator
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.program import ProgramLevel
from rnamf_torch.learning.records import Job, Result, input_of
from rnamf_torch.learning.run_tracker import LOCK, RunTracker
from rnamf_torch.learning.stopping import CHECK

_BAR = "{percentage:3.0f}%|{bar}| spent {n:.4g} of {total:.4g}{postfix} [{elapsed}<{remaining}]"
_SUSPECT_CRASHES = 2  # After this many, a run goes by itself, to see if it causes them.


@dataclass(kw_only=True)
class Campaign:
    """One call of `run`.

    Attributes:
        should_stop: Returns a reason to stop, `CHECK` or None, given whether jobs have just ended.
        describe: Returns the text for the progress bar, once there is a model.
    """

    ledger: Ledger
    planner: Planner
    tracker: RunTracker
    simulators: Sequence[Simulator | ProgramLevel]
    executor: ExecutorAdapter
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
        """Run until there is a reason to stop and nothing is awaited. Return the reason."""
        budget, tracker = self.budget, self.tracker
        scale = {"total": budget, "bar_format": _BAR} if budget < math.inf else {}
        start, is_quiet = min(self.ledger.spent, budget), not progress
        with tracker.using(self.executor), tqdm(initial=start, disable=is_quiet, **scale) as bar:
            while True:
                was_busy = tracker.is_busy
                tracker.collect(wait=False)
                bar.update(min(self.ledger.spent, budget) - bar.n)
                if self._update_stop_reason() and progress:
                    bar.set_postfix_str(self.describe())
                idle_reason = self._start_one()
                if idle_reason is None:
                    continue
                if not was_busy and not tracker.is_busy:
                    return idle_reason
                tracker.collect(wait=True)

    @property
    def _free_budget(self) -> float:
        return self.budget - self.tracker.cancelled_cost

    @property
    def _cleaned_results(self) -> list[Result]:
        return self.planner.builder.clean(list(self.ledger.results))

    def _start_one(self) -> str | None:
        """Start a pending job, or else plan a new one. Return the reason if neither can be done."""
        if self._stop_reason in ("failures", "stuck"):
            return self._stop_reason
        with LOCK:
            pending, awaited, spent = self.ledger.pending, self.tracker.awaited, self.ledger.spent
            budget, crashes = self._free_budget, self.ledger.crashes.copy()
        is_blocked = not self.executor.has_threads and self.tracker.is_blocked(self.executor)
        is_full = is_blocked or len(awaited) >= self.executor.capacity
        if awaited and (is_full or any(crashes[run] >= _SUSPECT_CRASHES for run in awaited)):
            return "busy"
        running = {id for id, _ in awaited}
        in_flight = [job.costs[0] for job in pending if job.id in running]
        for job in (job for job in pending if job.id not in running):
            if self._has_failed(job) or self._is_ruled_out(job):
                self.ledger.record("cancel", job=job.id)
                return None
            if math.fsum([spent, *in_flight, job.costs[0]]) > budget:
                continue
            if awaited and crashes[job.id, job.levels[0]] >= _SUSPECT_CRASHES:
                return "busy"
            if is_blocked:
                self._wait_for_worker()
            else:
                self.tracker.start(job, self._simulator_for(job), self.executor)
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

    def _simulator_for(self, job: Job) -> Simulator:
        """Return what runs the job's lowest open level. A repeat needs a folder of its own."""
        level, x = job.levels[0], input_of(job)
        if not isinstance(simulator := self.simulators[level], ProgramLevel):
            return simulator
        earlier = (other for other in self.ledger.jobs[: job.id] if level in other.levels)
        repeat = sum(input_of(other) == x for other in earlier)
        return simulator.prepared(x, repeat, self.executor.timeout)

    def _has_failed(self, job: Job) -> bool:
        """Return whether the job's last result, below the levels that are left, was a failure."""
        last = next((r for r in reversed(self._cleaned_results) if r.job == job.id), None)
        return last is not None and last.failed and last.level < job.levels[0]

    def _is_ruled_out(self, job: Job) -> bool:
        """Return whether the job breaks a constraint added since it was asked for, and warn."""
        if self.planner.settings.region.contains(job.X):
            return False
        warn(f"Job {job.id}, at {job.inputs}, breaks the constraints, and is cancelled.")
        return True

    def _wait_for_worker(self) -> None:
        if not self.tracker.wait_for_worker(self.executor):
            self._stop_reason = "stuck"
            warn(
                "Stopped, as every worker is held by a run that timed out or was cancelled, and "
                "that the executor cannot stop. Call run again with fresh workers.",
                RuntimeWarning,
            )

    def _update_stop_reason(self) -> bool:
        """Look for a reason to stop asking. Return whether there was a model to look at."""
        if self._stop_reason is not None:
            return False
        limit = self.max_failures  # An output that is blank this often stops the campaign too.
        latest = self._cleaned_results[self._first_result :]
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
        is_due = closed > before or not self.ledger.pending
        if has_model := is_due and self.planner.has_opened(self._free_budget):
            reason = self.should_stop(closed > before)
            self._is_checking = reason == CHECK
            self._stop_reason = None if self._is_checking else reason
        return has_model

    def _count_closed_jobs(self) -> int:
        with self.ledger.lock:
            return len(self.ledger.jobs) - len(self.ledger.pending)
