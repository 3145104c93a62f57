"""Reading what users and simulators report, and recording it in the ledger."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import torch

from rnamf_torch import data
from rnamf_torch.learning.arguments import CampaignSettings, read_amount
from rnamf_torch.learning.executors import Outcome
from rnamf_torch.learning.ledger import Ledger, uninterrupted
from rnamf_torch.learning.records import Job, Result, input_of, output_from_json, output_to_json


class ResultRecorder:
    """Checks each report whole before any of it is recorded, and charges each run once."""

    def __init__(self, ledger: Ledger, settings: CampaignSettings) -> None:
        self.ledger, self._settings = ledger, settings
        self._region, self._costs = settings.suggest.design_region, settings.costs

    def id_of(self, job: Job | int) -> int:
        """Return a job's id, and refuse a job that is not this campaign's."""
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
        """Record a user's results, given as for `ActiveLearner.tell`."""
        if job is None and (level is None or X is None):
            raise ValueError("A run that was not asked for needs level= and X=.")
        given = None if X is None else self._region.schema.read_point(X, "X")
        with self.ledger.lock:
            id = None if job is None else self.id_of(job)
            levels = self._levels_told(id, level, y)
            columns = [
                _split_by_level(values, what, levels, self._costs.names)
                for what, values in (("y", y), ("cost", cost), ("noise", noise))
            ]
            events = []
            for i, value, paid, variance in zip(levels, *columns):
                replaced = self._replaced_result(id, i, given)
                x = given or (list(replaced.x) if replaced else self._asked_x(id))
                event = self._event(id, i, x, Outcome(value, error), is_paid=bool(replaced))
                if paid is not None:
                    event["cost"] = read_amount(paid, f"The cost of level {i}")
                if variance is not None:
                    event["noise"] = read_amount(variance, f"The noise of level {i}")
                elif replaced and replaced.noise is not None:
                    event["noise"] = replaced.noise
                events.append(event)
            self._record(events)
        region = self._settings.region
        if id is not None and given and not region.contains(region.bounds.new([given])):
            data.warn(
                f"Job {id} was run at {given}, outside the bounds or constraints. The emulator "
                "learns from it, but it cannot be the best run. If X is the job's own input, "
                "rounded, leave X out."
            )

    def report(self, id: int, level: int, outcome: Outcome, cost: float | None) -> None:
        """Record a worker's result. A run that timed out, or was told by hand, is paid already."""
        with self.ledger.lock:
            told = self.ledger.results_of(id, level)
            event = self._event(id, level, self._asked_x(id), outcome, is_paid=bool(told))
            if cost is not None and not told:
                event["cost"] = cost
            if not told or output_from_json(event["y"]) not in (
                None,
                *(result.y for result in told),
            ):
                self._record([event])

    def is_failure(self, id: int, level: int, outcome: Outcome) -> bool:
        """Return whether `report` would record this as a failed run."""
        try:
            output, _ = _read_output(outcome.value, level, self._asked_x(id), None, None)
        except ValueError:
            return False  # `report` raises it again, where it can be shown.
        return output["y"] is None

    def retract(self, result: Result) -> None:
        """Record that a result is withdrawn."""
        with self.ledger.lock:
            results = self.ledger.results
            if not isinstance(result, Result) or result.retracted or result not in results:
                raise ValueError(
                    f"{result!r} is not in this learner's history, or has been retracted already. "
                    "Pass a result from learner.history."
                )
            run = {"job": result.job, "x": list(result.x), "level": result.level}
            self.ledger.record("retract", **run, y=output_to_json(result.y), cost=result.cost)

    def _event(
        self, id: int | None, level: int, x: list[float], outcome: Outcome, *, is_paid: bool
    ) -> dict[str, Any]:
        size, names = self.ledger.output_size(level), self.ledger.output_names[level]
        output, cause = _read_output(outcome.value, level, x, size, names)
        cost = 0.0 if is_paid else self._costs.own(torch.tensor([x], dtype=torch.float64), level)
        error = None if cause is None else str(outcome.error or cause)
        event = {"job": id, "x": x, "level": level, **output, "cost": float(cost), "error": error}
        return event | ({"folder": outcome.folder} if outcome.folder else {})

    def _record(self, events: Sequence[dict[str, Any]]) -> None:
        with uninterrupted():
            for event in events:
                self.ledger.record("result", **event)
        for result in self.ledger.results[-len(events) :]:
            self._warn_if_contradicted(result)

    def _asked_x(self, id: int | None) -> list[float]:
        return [] if id is None else list(input_of(self.ledger.jobs[id]))

    def _replaced_result(self, id: int | None, level: int, x: list[float] | None) -> Result | None:
        """Return the retracted result, if any, that a value for this run would replace."""
        same = [r for r in self.ledger.results_of(id, level) if id is not None or list(r.x) == x]
        retracted = [result for result in same if result.retracted]
        # Each retraction allows one free result in its place.
        is_owed = len(retracted) > sum(result.cost == 0 for result in same)
        return retracted[-1] if retracted and (is_owed or same[-1].retracted) else None

    def _levels_told(self, id: int | None, level: int | None, y: Any) -> list[int]:
        all_levels = self._settings.levels
        named = None if level is None else [data.read_level(level, len(all_levels))]
        if named is None and isinstance(y, Mapping):
            keys, names = data.keys_of(y) or (), self._costs.names or [str(i) for i in all_levels]
            named = [i for i in all_levels if str(i) in keys or names[i] in keys] or None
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
        firsts = data.first_repeats(widths.new_tensor(inputs), widths)
        same = list(compress(runs, (firsts == firsts[inputs.index(result.x)]).tolist()))
        outputs: set[Any] = {r.y for r in same if r.y is not None and not ledger.variance_of(r)}
        values = np.array(list(outputs)).reshape(len(outputs), -1) if result.y in outputs else None
        if values is not None and (np.fmax.reduce(values) > np.fmin.reduce(values)).any():
            data.warn(
                f"Level {level} gave {str(sorted(outputs))[:300]} at the same input, "
                f"{list(result.x)}. The model uses their mean. If the simulator is noisy, pass "
                "infer_noise=True; if a value is wrong, retract it."
            )


def _read_output(
    value: Any, level: int, x: Sequence[float], size: int | None, names: list[str] | None
) -> tuple[dict[str, Any], str | None]:
    """Return the `y` and any `names` for one run's event, and the cause of any missing value.

    `size` and `names` are those of the level's earlier results, if it has any.
    """
    if value is None:
        return {"y": None}, "returned None"
    what, given_names = f"The output of level {level} at {list(x)}", None
    if isinstance(value, (list, tuple)) and len(value) == 1 and isinstance(value[0], Mapping):
        (value,) = value  # A table with a mapping for each row, as `train_Y` may be.
    if hasattr(value, "keys") and len(value.keys()) > 1:
        table = value if hasattr(value, "columns") else dict(value)
        given_names = data.output_names(table, what)
        if table is not value:
            value = [data.as_float64(entry, what).squeeze() for entry in table.values()]
    elif isinstance(value, Mapping) or hasattr(value, "columns"):  # One output, perhaps by name.
        given_names = None if data.is_numbered([*value]) else [*map(data.text_of, value)]
        value = [*value.values()][0] if isinstance(value, Mapping) and given_names else value
    y = data.as_float64(value, what).detach()
    is_column = y.ndim > 1 and len(y) > 1 and y.shape[-1] == 1
    if not y.numel() or is_column or (size not in (None, y.numel()) and y.isfinite().any()):
        rule = {None: "n values or n x p", 1: "n values"}.get(size, f"{size} outputs each")
        raise ValueError(
            f"{what} has shape {tuple(y.shape)}: {y.tolist()}. A simulator maps n x d inputs to "
            f"{rule}, as in its earlier results if it has any, so one input gives one row."
        )
    named = {"names": given_names} if given_names and not names else {}
    if y.numel() == 1 and not y.isfinite():
        return {"y": None}, f"returned {float(y)}"
    if y.numel() == 1:
        return {"y": float(y)} | named, None
    values = y.flatten()[data.output_order(given_names, names, what)].tolist()
    bad = [column for column, entry in enumerate(values) if not math.isfinite(entry)]
    cause = f"returned {values[bad[0]]} in output {bad[0]}" if bad else None
    if len(bad) == len(values):
        return {"y": None}, cause
    return {"y": output_to_json(values)} | named, cause


def _split_by_level(
    values: Any, what: str, levels: Sequence[int], names: Sequence[str] | None
) -> list[Any]:
    """Split what `tell` was given among the levels."""
    if values is None:
        return [None] * len(levels)
    if len(levels) == 1 and (not hasattr(values, "keys") or _is_by_output(values, names)):
        return [values]
    is_many = hasattr(values, "__iter__") and getattr(values, "ndim", 1) > 0
    entries = data.per_level(values, what, levels, names) if is_many else [values]
    if len(entries) != len(levels):
        raise ValueError(
            f"{what} must hold one value for each of the levels {list(levels)}, not {values!r}. "
            "To report one level alone, pass level=."
        )
    return entries


def _is_by_output(values: Any, names: Sequence[str] | None) -> bool:
    """Return whether labelled values are one run's outputs, and not one for each level."""
    keys = [str(key) for key in values.keys()]  # noqa: SIM118
    is_named = len(keys) > 1 or (isinstance(values, Mapping) and not "".join(keys).isdigit())
    return is_named and not {*keys} & {*(names or ())}
