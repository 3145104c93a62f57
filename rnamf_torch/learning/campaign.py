"""The loop of `ActiveLearner.run`: ask while a worker is idle, tell as results arrive."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence

from tqdm import tqdm

from rnamf_torch.acquisition import NoRunAvailable
from rnamf_torch.learning.ledger import Job, Ledger
from rnamf_torch.learning.outcomes import Simulator
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.workers import Report, Workers


class Campaign:
    """One call of `run`.

    Args:
        report: Records the outcome of a job's lowest open level.
        should_stop: Gives a reason to stop, or None. It is told whether jobs have just finished.
    """

    def __init__(
        self,
        ledger: Ledger,
        planner: Planner,
        workers: Workers,
        simulators: Sequence[Simulator],
        budget: float,
        max_failures: int,
        report: Report,
        should_stop: Callable[[bool], str | None],
    ) -> None:
        self._ledger, self._planner, self._workers = ledger, planner, workers
        self._simulators, self._budget, self._max_failures = simulators, budget, max_failures
        self._report, self._should_stop = report, should_stop
        self._first_result = len(ledger.results)
        self._closed_jobs = self._count_closed_jobs()
        self._stop_reason: str | None = None

    def play(self, progress: bool) -> str:
        """Run until there is a reason to stop and nothing is in flight. Returns the reason."""
        layout = "{percentage:3.0f}%|{bar}| spent {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
        scale = {"total": self._budget, "bar_format": layout} if self._budget < math.inf else {}
        start = min(self._ledger.spent, self._budget)
        with tqdm(initial=start, disable=not progress, **scale) as bar:
            while True:
                self._workers.collect(wait=False)
                bar.update(min(self._ledger.spent, self._budget) - bar.n)
                self._review()
                idle_reason = self._start_one() if self._workers.has_room else "busy"
                if idle_reason is None:
                    continue
                if not self._workers.running:
                    return idle_reason
                self._workers.collect(wait=True)

    def _start_one(self) -> str | None:
        """Put one worker to use, or say why not. Jobs that were begun come first."""
        if self._stop_reason == "failures":
            return self._stop_reason
        pending = self._ledger.pending
        in_flight = [job.costs[0] for job in pending if job.id in self._workers.running]
        for job in pending:
            if job.id in self._workers.running:
                continue
            if self._has_failed(job):
                self._ledger.record("cancel", job=job.id)
                return None
            if math.fsum([self._ledger.spent, *in_flight, job.costs[0]]) <= self._budget:
                self._workers.start(job, self._simulators[job.levels[0]], self._report)
                return None
        if self._stop_reason is not None:
            return self._stop_reason
        try:
            self._planner.next_job(self._budget)
        except NoRunAvailable as refusal:
            return "budget" if refusal.reason == "waiting" else refusal.reason
        return None

    def _has_failed(self, job: Job) -> bool:
        """Whether the job's last result, below the levels that are left, was a failure."""
        last = next((r for r in reversed(self._ledger.results) if r.job == job.id), None)
        return last is not None and last.y is None and last.level < job.levels[0]

    def _review(self) -> None:
        """Look for a reason to stop asking."""
        if self._stop_reason is not None:
            return
        for level in range(len(self._simulators)):
            results = [r for r in self._ledger.results[self._first_result :] if r.level == level]
            recent = results[-self._max_failures :]
            if len(recent) == self._max_failures and all(result.y is None for result in recent):
                self._stop_reason = "failures"
                warnings.warn(
                    f"Stopped after {len(recent)} failures in a row at level {level}. The last, at "
                    f"{list(recent[-1].x)}: {recent[-1].error}",
                    RuntimeWarning,
                    stacklevel=4,
                )
                return
        closed, before = self._count_closed_jobs(), self._closed_jobs
        self._closed_jobs = closed
        if (closed > before or not self._ledger.pending) and self._planner.has_opened:
            self._stop_reason = self._should_stop(closed > before)

    def _count_closed_jobs(self) -> int:
        with self._ledger.lock:
            return len(self._ledger.jobs) - len(self._ledger.pending)
