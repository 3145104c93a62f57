"""The loop of `ActiveLearner.run`: ask while a worker is idle, tell as results arrive."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from rnamf_torch.acquisition.suggest import NoRunAvailable
from rnamf_torch.learning.ledger import Job
from rnamf_torch.learning.outcomes import Outcome, Simulator

if TYPE_CHECKING:
    from rnamf_torch.learning.learner import ActiveLearner


class Campaign:
    """One call of `run`. See there for the arguments."""

    def __init__(
        self,
        learner: ActiveLearner,
        simulators: Sequence[Simulator],
        budget: float,
        target_sd: float | None,
        callback: Callable[[ActiveLearner], Any] | None,
        max_failures: int,
    ) -> None:
        self._learner, self._simulators, self._budget = learner, simulators, budget
        self._target_sd, self._callback, self._max_failures = target_sd, callback, max_failures
        self._ledger, self._workers = learner._ledger, learner._workers
        self._first_result = len(self._ledger.results)
        self._closed_jobs = self._count_closed_jobs()
        self._stop_reason: str | None = None

    def play(self, progress: bool) -> str:
        """Run until there is a reason to stop and nothing is in flight. Returns the reason."""
        layout = "{percentage:3.0f}%|{bar}| spent {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
        total = self._budget if math.isfinite(self._budget) else None
        start = min(self._ledger.spent, self._budget)
        with tqdm(
            total=total, initial=start, disable=not progress, bar_format=total and layout or None
        ) as bar:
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
                self._learner.cancel(job)
                return None
            if math.fsum([self._ledger.spent, *in_flight, job.costs[0]]) <= self._budget:
                self._workers.start(job, self._simulators[job.levels[0]], self._report)
                return None
        if self._stop_reason is not None:
            return self._stop_reason
        try:
            self._learner._planner.next_job(self._budget)
        except NoRunAvailable as refusal:
            return "budget" if refusal.reason == "waiting" else refusal.reason
        return None

    def _report(self, job: Job, outcome: Outcome) -> None:
        self._learner.tell(job, outcome.value, level=job.levels[0], error=outcome.error)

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
        is_between_jobs = closed > before or not self._ledger.pending
        if not is_between_jobs or not self._learner._has_opened:
            return
        if closed > before and self._callback is not None and self._callback(self._learner):
            self._stop_reason = "callback"
        elif self._target_sd is not None and self._learner.uncertainty() <= self._target_sd:
            self._stop_reason = "target"

    def _count_closed_jobs(self) -> int:
        with self._ledger.lock:
            return len(self._ledger.jobs) - len(self._ledger.pending)
