"""Where a campaign stands, how it got there, and what more budget would buy."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from rnamf_torch import data
from rnamf_torch.acquisition import NoRunAvailable, Optimum, Standing, Threshold, believe
from rnamf_torch.analysis import TOLERANCE, Probability
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.records import Result, level_mask
from rnamf_torch.models import RecursiveNonAdditiveModel

_CHECKPOINTS = 12  # Each needs a fit.
_SMALL = 1 / 3  # Of the sampling error. A lesser emulator's error hardly widens the interval.

T = TypeVar("T")


class Progress:
    """Reads a ledger in the light of its planner's goal. It changes neither."""

    def __init__(self, ledger: Ledger, planner: Planner) -> None:
        self._ledger, self._planner, self._modeller = ledger, planner, planner.modeller
        self._top = len(planner.costs) - 1
        self._latest: dict[str, tuple[object, Any]] = {}
        self._tolerance = TOLERANCE  # Of a probability's sampling error. A target may lower it.

    def typical_sd(self, model: RecursiveNonAdditiveModel) -> float:
        """See `ActiveLearner.uncertainty`."""
        search = self._planner.settings.suggest
        weights = model.schema.outputs[-1].read_weights(search.output_weights)
        outputs = model.train_Y[-1].reshape(-1, len(weights))[:, weights > 0]
        if not any(data.varies(y[y.isfinite()]) for y in outputs.T):
            return math.inf
        points = search.reference_points(seed=0)
        variances = model.predict(points).sd.reshape(len(points), -1).square()
        return float((variances @ weights).mean().sqrt())

    def standing(self, model: RecursiveNonAdditiveModel, quick: bool = False) -> Standing:
        """See `ActiveLearner.standing`."""
        search = self._planner.settings.suggest
        if (goal := search.goal_in_region) is None:
            return Standing(*[self.typical_sd(model)] * 3)
        if isinstance(goal, Threshold) and self._tolerance < TOLERANCE and not quick:
            value, _, lower, upper = self._probability(model).estimate
            return Standing(value, lower, upper)
        return goal.standing(model, search.inputs, quick)

    def reason_to_stop(self, sd: float | None, precision: float | None) -> str | None:
        """`"target"` if either of `run`'s is met, or `"sampling"` if no run can help to meet it.

        A full fit must bear out the working model.
        """
        results, modeller = list(self._ledger.results), self._modeller
        models = (build(results) for build in (modeller.working, modeller.fitted))
        if sd is not None and all(self.typical_sd(model) <= sd for model in models):
            return "target"
        if precision is None:
            return None
        self._tolerance = min(TOLERANCE, precision / 2)
        if _verdict(self._after_last_top_run(self._probability), precision) is None:
            return None
        found = self._probability(modeller.fitted(results))
        if (reason := _verdict(found, precision)) == "sampling":
            self._warn_of_sampling("Stopped, as more runs cannot", found, precision)
        return reason

    def warn_of_short_table(self, precision: float) -> None:
        """Say so if the table of draws alone would have kept a campaign from this precision."""
        inputs, results = self._planner.settings.suggest.mc_points, list(self._ledger.results)
        if (
            inputs is None
            or inputs.table is None
            or self._modeller.short_level(results) is not None
        ):
            return
        found = self._after_last_top_run(self._probability)
        if found.sampling_error >= precision * _rarer_side(found):
            self._warn_of_sampling("More runs alone cannot", found, precision)

    def describe(self) -> str:
        """For the progress bar. Without a goal it is empty, and costs nothing."""
        if (goal := self._planner.settings.suggest.goal) is None:
            return ""
        value, lower, upper = self._after_last_top_run(self._quick_standing)
        if math.isnan(value):
            return "no feasible run yet"
        if lower == upper:
            return f"{goal.label} {value:.6g}"
        return f"{goal.label} {value:.4g} ({lower:.4g} to {upper:.4g})"

    def best(self) -> Result:
        """See `ActiveLearner.best`."""
        if not isinstance(goal := self._planner.settings.suggest.goal_in_region, Optimum):
            raise ValueError("best needs goal=Maximize() or goal=Minimize().")
        if not (records := self._records(goal)):
            raise RuntimeError(
                f"No run of the top level is feasible for {goal!r} yet. Raise the budget, or "
                "loosen the limits."
            )
        return records[-1][0]

    def trace(self) -> list[tuple[float, Standing]]:
        """See `ActiveLearner.trace`."""
        results, goal = list(self._ledger.results), self._planner.settings.suggest.goal_in_region
        if isinstance(goal, Optimum):
            steps = [(run.spent, Standing(y, y, y)) for run, y in self._records(goal)]
            return [*steps, (self._ledger.spent, steps[-1][1])] if steps else []
        ends = [
            i for i, run in enumerate(results, 1) if run.level == self._top or i == len(results)
        ]
        results = self._modeller.screen(results)  # What is now known to be a code always was one.
        past = Modeller(self._ledger, self._planner.settings)  # The present one keeps its models.
        with data.no_data_warnings():
            ends = [end for end in ends if past.short_level(results[:end]) is None]
        picks = np.linspace(len(ends) - 1, 0, min(len(ends), _CHECKPOINTS)).round()[::-1]
        with data.no_data_warnings():
            return [
                (
                    results[end - 1].spent,
                    self.standing(past.fitted(results[:end]), end < len(results)),
                )
                for end in (ends[int(pick)] for pick in picks)
            ]

    def forecast(self, budget: float) -> Standing:
        """See `ActiveLearner.forecast`."""
        draft, settings = self._ledger.draft(), self._planner.settings
        model = self._modeller.fitted(draft.results)
        planner = Planner(draft, settings, self._modeller)
        with contextlib.suppress(NoRunAvailable):
            while True:
                planner.next_job(budget)
        believed = model
        if jobs := draft.pending:
            X = torch.cat([job.X for job in jobs])
            believed = believe(model, X, level_mask(jobs, self._top + 1))
        if (goal := settings.suggest.goal_in_region) is None:
            return self.standing(believed)
        return goal.forecast(model, believed, settings.suggest.inputs)

    def _after_last_top_run(self, answer: Callable[[RecursiveNonAdditiveModel], T]) -> T:
        """One of its methods' answers for the working model, which is cheap to ask for often."""
        results, name = list(self._ledger.results), answer.__name__
        top_runs = [run for run in results if run.level == self._top and run.y is not None]
        key = self._planner.settings.suggest.goal, self._tolerance, top_runs
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, answer(self._modeller.working(results))
        return self._latest[name][1]

    def _quick_standing(self, model: RecursiveNonAdditiveModel) -> Standing:
        with data.no_data_warnings():
            return self.standing(model, quick=True)

    def _probability(self, model: RecursiveNonAdditiveModel) -> Probability:
        search = self._planner.settings.suggest
        assert isinstance(search.goal, Threshold)
        return search.goal.probability(model, search.inputs, tolerance=self._tolerance)

    def _warn_of_sampling(self, start: str, found: Probability, precision: float) -> None:
        inputs = self._planner.settings.suggest.mc_points
        table = None if inputs is None else inputs.table
        source = "The draws" if table is None else f"The {len(table):,} rows of mc_points"
        data.warn(
            f"{start} give target_precision={precision:g}. {source} leave the probability, "
            f"{found.estimate.mean:.3g}, uncertain by {found.sampling_error:.2g}, and the emulator "
            f"by {found.emulator_error:.2g}. Ask for less precision"
            f"{'' if table is None else ', or pass more draws or the distributions themselves'}."
        )

    def _records(self, goal: Optimum) -> list[tuple[Result, float]]:
        """Each allowed, feasible top-level run that beat all before it, and its value."""
        told, region = list(self._ledger.results), self._planner.region
        results = self._modeller.screen(told)
        rows = [i for i, run in enumerate(results) if run.level == self._top and run.y is not None]
        if not rows:
            return []
        X = region.bounds.new_tensor([results[row].x for row in rows])
        Y = X.new_tensor([results[row].y for row in rows]).reshape(len(rows), -1)
        values = Y[:, goal.columns(self._ledger.output_names[-1], Y.shape[1])]
        counts = goal.allows(X) & ~values.isnan().any(1)
        if self._modeller.short_level(results) is None:
            model = self._modeller.working(results)
            # A run takes the value of its input, as repeats count together, unless it is ignored.
            known, confirmed = goal.confirmed(model)
            if not (is_whole := ~confirmed.isnan().any(1)).any():
                return []
            nearest, same = data.match_rows(X, known[is_whole], region.widths)
            values, counts = confirmed[is_whole][nearest], counts & same
            for run in model.outliers(self._top):
                if run.output in (None, *goal.columns_of(model)):
                    counts &= ~((run.x == X).all(1) & Y.eq(run.y).any(1))
        merits = goal.merit(values).where(counts, -math.inf)
        before = torch.cat([merits.new_tensor([-math.inf]), merits.cummax(0).values[:-1]])
        better = (merits > before).nonzero()[:, 0].tolist()
        return [(told[rows[i]], float(values[i, 0])) for i in better]


def _verdict(found: Probability, precision: float) -> str | None:
    """`"target"` if a probability is this precise, and `"sampling"` if only draws are lacking."""
    value, _, lower, upper = found.estimate
    allowed = precision * _rarer_side(found)
    if max(upper - value, value - lower) < allowed:
        return "target"
    # While no draw passes the limit, the emulator may not have found where it does.
    is_limited = found.has_passes and found.sampling_error >= allowed
    is_settled = found.emulator_error <= max(allowed, _SMALL * found.sampling_error)
    return "sampling" if is_limited and is_settled else None


def _rarer_side(found: Probability) -> float:
    return min(found.estimate.mean, 1 - found.estimate.mean)
