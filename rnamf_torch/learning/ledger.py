"""A campaign's state, which is a replay of its events."""

from __future__ import annotations

import copy
import math
import os
import signal
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

from rnamf_torch.data import OutputLabels, Space
from rnamf_torch.learning.journal import Journal
from rnamf_torch.learning.records import Job, Result, output_from_json, output_to_json


class Ledger:
    """Holds the results, jobs and planned design. Each change reaches the journal before memory.

    Args:
        problem: The campaign's description, as in a journal's header (see docs/formats.md).
        path: A journal's path, or None. Its stored runs and events are replayed.

    Attributes:
        crashes: For each job and level, how often its executor or worker died while it ran.
        checks: The ids of the jobs that tested the model far from all runs, before a stop.
        output_names: For each level, the names of its outputs, or None.
        variances: For each level, the known noise variance of a run that has none of its own.
    """

    def __init__(self, problem: dict[str, Any], path: str | os.PathLike[str] | None) -> None:
        journal = None if path is None else Journal(path, problem)
        header, count = problem if journal is None else journal.problem, len(problem["costs"])
        self.results: list[Result] = []
        self.jobs: list[Job] = []
        self.plan: list[dict[str, Any]] | None = None
        self.last_event_was_ask = False
        self.checks: set[int] = set()
        self.crashes: Counter[tuple[int, int]] = Counter()
        self.lock = threading.RLock()  # Executors report from their own threads.
        self._open_levels: dict[int, list[int]] = {}
        self._spent = Fraction()  # Exact, so that a budget is met to the last digit.
        self._problem, self._journal = problem, journal
        self._space = Space.from_description(problem)
        self.output_names = list(header.get("output_names") or [None] * count)
        noise = problem["noise"] or header.get("noise") or [0.0] * count
        self.variances = [fmean(v or [0]) if isinstance(v, list) else v for v in noise]
        run_noise = [iter(v if isinstance(v, list) else ()) for v in noise]
        given = {"event": "result", "job": None, "error": None}
        runs = header["initial_runs"] or ()
        events = [(1, given | run | {"noise": next(run_noise[run["level"]], None)}) for run in runs]
        for line, event in events + ([] if journal is None else journal.events):
            try:
                self._require_valid(event)
                self._apply(event)
            except (KeyError, IndexError, TypeError, ValueError) as error:
                if journal is not None:
                    journal.release()
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                raise ValueError(
                    f"Line {line} of the journal is not a valid event, as {cause}: {event}. "
                    "Repair it, or restore the file from a copy."
                ) from error
        if journal is not None:
            journal.repair()

    @property
    def spent(self) -> float:
        """The cost of all results."""
        return self.results[-1].spent if self.results else 0.0

    @property
    def pending(self) -> list[Job]:
        """The open jobs, each with only the levels that it still lacks."""
        with self.lock:
            jobs = [(self.jobs[id], tuple(levels)) for id, levels in self._open_levels.items()]
        return [
            replace(
                job,
                X=job.X.clone(),
                levels=levels,
                costs=tuple(job.costs[job.levels.index(i)] for i in levels),
            )
            for job, levels in jobs
        ]

    @property
    def path(self) -> Path | None:
        """The journal's path, or None."""
        return None if self._journal is None else self._journal.path

    def is_pending(self, id: int, level: int) -> bool:
        """Return whether this level of this job is still expected."""
        return level in self._open_levels.get(id, ())

    def results_of(self, id: int | None, level: int) -> list[Result]:
        """Return the results of one level of one job, oldest first."""
        return [result for result in self.results if (result.job, result.level) == (id, level)]

    def variance_of(self, result: Result) -> float:
        """Return the known noise variance of one run."""
        return self.variances[result.level] if result.noise is None else result.noise

    def output_size(self, level: int) -> int | None:
        """Return this level's number of outputs, or None until one of its runs has finished."""
        found = (r.y for r in self.results if r.level == level and r.y is not None)
        return next((len(y) if isinstance(y, tuple) else 1 for y in found), None)

    def outputs(self, level: int) -> OutputLabels | None:
        """Return the number and names of this level's outputs, or None until a run has finished."""
        size = self.output_size(level)
        return OutputLabels(size, self.output_names[level]) if size else None

    def remaining(self, budget: float) -> float:
        """Return the part of the budget that neither results nor pending jobs have claimed."""
        with self.lock:
            claims = (_as_decimal(cost) for job in self.pending for cost in job.costs)
            return budget - float(sum(claims, self._spent))

    def record(self, event: str, **fields: Any) -> None:
        """Add an event of one of the kinds in docs/formats.md."""
        with self.lock, uninterrupted():
            entry = {"event": event, **fields}
            self._require_valid(entry)
            if self._journal is not None:
                self._journal.append(entry)
            self._apply(entry)

    def draft(self) -> Ledger:
        """Return a copy without the journal, in which jobs can be planned and discarded."""
        with self.lock:
            names = vars(self).keys() - {"lock", "_journal"}
            state = {name: copy.copy(getattr(self, name)) for name in names}
            state["_open_levels"] = copy.deepcopy(self._open_levels)
        draft = Ledger.__new__(Ledger)
        draft.__setstate__({**state, "_journal": None})
        return draft

    def require_open(self) -> None:
        """Raise if the journal is closed, so that no run starts that could not be recorded."""
        if self._journal is not None:
            self._journal.require_open()

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            with self.lock:
                self._journal.close()

    def _require_valid(self, event: dict[str, Any]) -> None:
        kind, id = event["event"], event.get("job")
        if kind not in ("plan", "ask", "result", "cancel", "retract", "crash"):
            raise ValueError("there is no such kind")
        known = [len(self.jobs)] if kind == "ask" else range(len(self.jobs))
        is_optional = id is None and kind in ("plan", "result", "retract")
        if not is_optional and (not isinstance(id, int) or id not in known):
            raise ValueError(
                f"the next job is number {len(self.jobs)}, so a line is missing or repeated"
            )
        for entry in event["jobs"] if kind == "plan" else [event]:
            self._require_few_blanks(entry)
        if kind == "ask" and len(event["costs"]) != len(event["levels"]):
            raise ValueError("it needs one cost a level")
        if kind == "result" and event["y"] is not None:
            size = len(event["y"]) if _is_vector(event["y"]) else 1
            if (before := self.output_size(event["level"])) not in (None, size):
                raise ValueError(f"its level has {before} output(s), not {size}")
        if kind == "retract":
            self._retracted_row(event)

    def _require_few_blanks(self, entry: dict[str, Any]) -> None:
        def is_number(value: Any, low: float = -math.inf) -> bool:
            return isinstance(value, (int, float)) and math.isfinite(value) and value >= low

        def has_values(y: list[Any]) -> bool:
            return {is_number(value) for value in y if value is not None} == {True}

        def is_level(value: Any) -> bool:
            return isinstance(value, int) and 0 <= value < len(self._problem["costs"])

        rules = {
            "x": lambda x: len(x) == len(self._problem["bounds"][0]) and all(map(is_number, x)),
            "y": lambda y: y is None or is_number(y) or (_is_vector(y) and has_values(y)),
            "names": lambda names: len({*map(str, names)}) == np.size(entry["y"]),
            "level": is_level,
            "levels": lambda levels: levels and all(map(is_level, levels)),
            "cost": lambda cost: is_number(cost, 0),
            "costs": lambda costs: all(is_number(cost, 0) for cost in costs),
            "noise": lambda noise: noise is None or is_number(noise, 0),
            "check": lambda check: isinstance(check, bool),
            "error": lambda error: error is None or isinstance(error, str),
            "folder": lambda folder: isinstance(folder, str),
        }
        for key, holds in rules.items():
            if key in entry and not holds(entry[key]):
                raise ValueError(f"its {key} cannot be {entry[key]!r}")

    def _retracted_row(self, event: dict[str, Any]) -> int:
        """Find the latest result that a retraction describes. Rows can shift in a damaged file."""
        wanted = event["job"], event["level"], tuple(event["x"]), event["y"], event["cost"]
        for row, r in reversed(list(enumerate(self.results))):
            if (r.job, r.level, r.x, output_to_json(r.y), r.cost) == wanted and not r.retracted:
                return row
        raise ValueError("no result matches it")

    def _apply(self, event: dict[str, Any]) -> None:
        kind = event["event"]
        self.last_event_was_ask = kind == "ask"
        labels = {"input_names": self._problem["input_names"], "space": self._space}
        if kind == "plan":
            self.plan = [{"x": job["x"], "levels": job["levels"]} for job in event["jobs"]]
        elif kind == "ask":
            id, X = event["job"], torch.tensor([event["x"]], dtype=torch.float64)
            self.jobs.append(Job(id, X, tuple(event["levels"]), tuple(event["costs"]), **labels))
            self._open_levels[id] = list(event["levels"])
            if event.get("check"):
                self.checks.add(id)
        elif kind == "result":
            id, level, cost = event["job"], event["level"], event["cost"]
            x, y, noise = tuple(event["x"]), output_from_json(event["y"]), event.get("noise")
            self.output_names[level] = event.get("names", self.output_names[level])
            self._spent += _as_decimal(cost)
            spent, error = float(self._spent), event["error"]
            labels["folder"] = Path(event["folder"]) if event.get("folder") else None
            self.results.append(Result(id, level, x, y, cost, spent, error, noise=noise, **labels))
            if self.is_pending(id, level):
                self._open_levels[id].remove(level)
                if not self._open_levels[id]:
                    del self._open_levels[id]
        elif kind == "cancel":
            self._open_levels.pop(event["job"], None)
        elif kind == "retract":
            old = self.results[row := self._retracted_row(event)]
            error = f"retracted: {old.error if old.y is None else old.y}"
            self.results[row] = replace(old, y=None, error=error, retracted=True)
            if self.output_size(old.level) is None:
                self.output_names[old.level] = None
        else:
            self.crashes[event["job"], event["level"]] += 1

    def __getstate__(self) -> dict[str, Any]:
        if self._journal is not None:
            raise TypeError(
                "A learner with a journal cannot be copied. Reopen its journal instead."
            )
        return {name: value for name, value in self.__dict__.items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.RLock())


def _as_decimal(cost: float) -> Fraction:
    """Return the decimal that a float stands for, so that six costs of 0.1 add up to 0.6."""
    return Fraction(repr(float(cost)))


def _is_vector(y: Any) -> bool:
    return isinstance(y, (list, tuple)) and len(y) > 1


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delay Ctrl-C, so that it cannot come between a run, the journal and memory."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    delayed: list[tuple[Any, ...]] = []
    process = os.getpid()  # A worker that is forked meanwhile inherits the handler.
    signal.signal(
        signal.SIGINT, lambda *a: delayed.append(a) if os.getpid() == process else handler(*a)
    )
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if delayed:
            handler(*delayed[0])
