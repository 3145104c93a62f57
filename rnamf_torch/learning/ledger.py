"""Everything that has happened in a campaign. Its state is a replay of its events."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.learning.journal import Journal


@dataclass(frozen=True, eq=False)
class Job:
    """A request to run one input.

    Attributes:
        id: Counts the campaign's jobs from 0.
        X: The input, `1 x d`.
        levels: The levels to run there, cheapest first.
        costs: What each is expected to cost.
    """

    id: int
    X: Tensor
    levels: tuple[int, ...]
    costs: tuple[float, ...]

    @property
    def level(self) -> int:
        """The highest of `levels`."""
        return self.levels[-1]


@dataclass(frozen=True)
class Result:
    """One simulator run, finished or failed.

    Attributes:
        job: The id of its job, or None for a run that was not asked for.
        level: Its level.
        x: The `d` inputs that were really run.
        y: The output, or None if it failed.
        cost: What it really cost.
        spent: The campaign's cost up to and including it.
        error: Why it failed, or None.
    """

    job: int | None
    level: int
    x: tuple[float, ...]
    y: float | None
    cost: float
    spent: float
    error: str | None


class Ledger:
    """Results, jobs and the planned opening. Each change reaches the journal before memory."""

    def __init__(self, initial_runs: Sequence[dict[str, Any]], journal: Journal | None) -> None:
        self.results: list[Result] = []
        self.jobs: list[Job] = []
        self.plan: list[dict[str, Any]] | None = None
        self.lock = threading.RLock()  # Executors report from their own threads.
        self._open: dict[int, list[int]] = {}
        self._journal = journal
        for run in initial_runs:
            self._apply({"event": "result", "job": None, "error": None, **run})
        for line, event in enumerate([] if journal is None else journal.events, start=2):
            try:
                self._apply(event)
            except (KeyError, IndexError, TypeError, ValueError) as error:
                self.close()
                raise ValueError(
                    f"Line {line} of the journal is not a valid event: {event}"
                ) from error

    @property
    def spent(self) -> float:
        """The cost of all results."""
        return self.results[-1].spent if self.results else 0.0

    @property
    def pending(self) -> list[Job]:
        """The open jobs, each with only the levels that it still lacks."""
        with self.lock:
            jobs = [(self.jobs[id], levels) for id, levels in self._open.items()]
            return [
                Job(
                    job.id,
                    job.X.clone(),
                    tuple(levels),
                    tuple(job.costs[job.levels.index(i)] for i in levels),
                )
                for job, levels in jobs
            ]

    def remaining(self, budget: float) -> float:
        """What neither results nor pending jobs have claimed."""
        with self.lock:
            claims = [r.cost for r in self.results] + [c for job in self.pending for c in job.costs]
        return budget - math.fsum(claims)

    def record(self, event: str, **fields: Any) -> None:
        """Add an event: `"plan"`, `"ask"`, `"result"` or `"cancel"`."""
        with self.lock, _uninterrupted():
            entry = {"event": event, **fields}
            if self._journal is not None:
                self._journal.append(entry)
            self._apply(entry)

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    def _apply(self, event: dict[str, Any]) -> None:
        if event["event"] == "plan":
            self.plan = list(event["jobs"])
        elif event["event"] == "ask":
            X = torch.tensor([event["x"]], dtype=torch.float64)
            job = Job(len(self.jobs), X, tuple(event["levels"]), tuple(event["costs"]))
            self.jobs.append(job)
            self._open[job.id] = list(job.levels)
        elif event["event"] == "result":
            id, level, cost = event["job"], event["level"], event["cost"]
            spent = math.fsum([*(result.cost for result in self.results), cost])
            self.results.append(
                Result(id, level, tuple(event["x"]), event["y"], cost, spent, event["error"])
            )
            if level in self._open.get(id, ()):
                self._open[id].remove(level)
                if not self._open[id]:
                    del self._open[id]
        elif event["event"] == "cancel":
            self._open.pop(event["job"], None)
        else:
            raise ValueError(event["event"])

    def __getstate__(self) -> dict[str, Any]:
        if self._journal is not None:
            raise TypeError(
                "A learner with a journal cannot be copied. Reopen its journal instead."
            )
        return {name: value for name, value in self.__dict__.items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.RLock())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that it cannot come between the journal and memory."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[tuple[Any, ...]] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
