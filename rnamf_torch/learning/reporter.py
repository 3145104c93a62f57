"""From what users and workers report to events in the ledger."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import torch

from rnamf_torch.data import first_repeats, keys_of, read_level, warn
from rnamf_torch.learning import outcomes
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger, uninterrupted
from rnamf_torch.learning.pool import Outcome
from rnamf_torch.learning.records import Job, Result, frozen, stored


class Reporter:
    """Checks each report whole before any of it is recorded, and charges each run once."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger, self._settings = ledger, settings
        self._region, self._costs = settings.suggest.region, settings.suggest.costs

    def id_of(self, job: Job | int) -> int:
        """Refuses a job that is not this campaign's."""
        jobs, id = self.ledger.jobs, job.id if isinstance(job, Job) else job
        if not isinstance(id, Integral) or not 0 <= id < len(jobs):
            raise ValueError(
                f"This learner has no job {id!r}. Pass one that ask returned, or its id."
            )
        if isinstance(job, Job) and not set(job.levels) <= set(jobs[id].levels):
            raise ValueError(f"Job {id} came from another learner. Tell that one.")
        return int(id)

    def tell(
        self,
        job: Job | int | None,
        y: Any,
        *,
        level: int | None,
        X: Any,
        cost: Any,
        noise: Any,
        error: str | None,
    ) -> None:
        """See `ActiveLearner.tell`."""
        if job is None and (level is None or X is None):
            raise ValueError("A run that was not asked for needs level= and X=.")
        given = None if X is None else self._region.schema.read_point(X, "X")
        with self.ledger.lock:
            id = None if job is None else self.id_of(job)
            levels = self._levels_told(id, level, y)
            columns = [
                outcomes.one_for_each(values, what, levels, self._costs.names)
                for what, values in (("y", y), ("cost", cost), ("noise", noise))
            ]
            events = []
            for i, value, paid, variance in zip(levels, *columns):
                corrected = self._corrected(id, i, given)
                x = given or (list(corrected.x) if corrected else self._asked(id))
                event = self._result(id, i, x, Outcome(value, error), is_paid=bool(corrected))
                if paid is not None:
                    event["cost"] = outcomes.read_amount(paid, f"The cost of level {i}")
                if variance is not None:
                    event["noise"] = outcomes.read_amount(variance, f"The noise of level {i}")
                elif corrected and corrected.noise is not None:
                    event["noise"] = corrected.noise
                events.append(event)
            self._record(events)
        if id is not None and given and not self._region.contains(self._region.bounds.new([given])):
            warn(
                f"Job {id} was run at {given}, outside the bounds or constraints. The emulator "
                "learns from it, but it cannot be the best run. If X is the job's own input, "
                "rounded, leave X out."
            )

    def report(self, id: int, level: int, outcome: Outcome, cost: float | None) -> None:
        """From a worker. A run that has timed out, or was told by hand, is paid for already."""
        with self.ledger.lock:
            told = self.ledger.results_of(id, level)
            event = self._result(id, level, self._asked(id), outcome, is_paid=bool(told))
            if cost is not None and not told:
                event["cost"] = cost
            if not told or frozen(event["y"]) not in (None, *(result.y for result in told)):
                self._record([event])

    def is_failure(self, id: int, level: int, outcome: Outcome) -> bool:
        """Whether `report` would record this as a failed run."""
        try:
            output, _ = outcomes.read_output(outcome.value, level, self._asked(id), None, None)
        except ValueError:
            return False  # `report` raises it again, where it can be shown.
        return output["y"] is None

    def retract(self, result: Result) -> None:
        """See `ActiveLearner.retract`."""
        with self.ledger.lock:
            results = self.ledger.results
            if not isinstance(result, Result) or result.retracted or result not in results:
                raise ValueError(
                    f"{result!r} is not in this learner's history, or has been retracted already. "
                    "Pass a result from learner.history."
                )
            run = {"job": result.job, "x": list(result.x), "level": result.level}
            self.ledger.record("retract", **run, y=stored(result.y), cost=result.cost)

    def _result(
        self, id: int | None, level: int, x: list[float], outcome: Outcome, *, is_paid: bool
    ) -> dict[str, Any]:
        size, names = self.ledger.output_size(level), self.ledger.output_names[level]
        output, cause = outcomes.read_output(outcome.value, level, x, size, names)
        cost = 0.0 if is_paid else self._costs.own(torch.tensor([x], dtype=torch.float64), level)
        error = None if cause is None else str(outcome.error or cause)
        return {"job": id, "x": x, "level": level, **output, "cost": float(cost), "error": error}

    def _record(self, events: Sequence[dict[str, Any]]) -> None:
        with uninterrupted():
            for event in events:
                self.ledger.record("result", **event)
        for result in self.ledger.results[-len(events) :]:
            self._warn_if_contradicted(result)

    def _asked(self, id: int | None) -> list[float]:
        return [] if id is None else self.ledger.jobs[id].X[0].tolist()

    def _corrected(self, id: int | None, level: int, x: list[float] | None) -> Result | None:
        """The retracted result, if any, that a value for this run would replace."""
        same = [r for r in self.ledger.results_of(id, level) if id is not None or list(r.x) == x]
        retracted = [result for result in same if result.retracted]
        # Each retraction is made good once, by a result that was not charged.
        is_owed = len(retracted) > sum(result.cost == 0 for result in same)
        return retracted[-1] if retracted and (is_owed or same[-1].retracted) else None

    def _levels_told(self, id: int | None, level: int | None, y: Any) -> list[int]:
        every = range(len(self._costs))
        named = None if level is None else [read_level(level, len(every))]
        if named is None and isinstance(y, Mapping):
            keys, names = keys_of(y) or (), self._costs.names or [str(i) for i in every]
            named = [i for i in every if str(i) in keys or names[i] in keys] or None
            if named and len(named) < len(keys):
                raise ValueError(
                    f"y has the keys {list(keys)}, of which only some are levels. If they name "
                    "one run's outputs, pass level= too."
                )
        if id is None:
            return named or []
        told = {r.level: r.y for r in self.ledger.results if r.job == id and not r.retracted}
        asked = self.ledger.jobs[id].levels
        if level is None and not {*(named or ())} <= {*asked}:
            raise ValueError(
                f"y has the levels {named}, but job {id} has {list(asked)}. Report a level that "
                "was not asked for with level=."
            )
        levels = named or [i for i in asked if i not in told]
        if not levels or any(told.get(i) is not None for i in levels):
            raise ValueError(
                f"Job {id} has already been told: {told}, by level. Withdraw a wrong value with "
                "retract. Report a retry of a failure with level=, and a further run with "
                "tell(None, y, level=..., X=...)."
            )
        return levels

    def _warn_if_contradicted(self, result: Result) -> None:
        level, ledger = result.level, self.ledger
        if self._settings.infers_noise[level]:
            return
        runs, widths = [r for r in ledger.results if r.level == level], self._region.widths
        inputs = [r.x for r in runs]
        firsts = first_repeats(widths.new_tensor(inputs), widths)
        same = list(compress(runs, (firsts == firsts[inputs.index(result.x)]).tolist()))
        outputs: set[Any] = {r.y for r in same if r.y is not None and not ledger.variance_of(r)}
        values = np.array(list(outputs)).reshape(len(outputs), -1) if result.y in outputs else None
        disagree = values is not None and (np.fmax.reduce(values) > np.fmin.reduce(values)).any()
        if disagree:
            warn(
                f"Level {level} gave {str(sorted(outputs))[:300]} at the same input, "
                f"{list(result.x)}. The model uses their mean. If the simulator is noisy, pass "
                "infer_noise=True; if a value is wrong, retract it."
            )
