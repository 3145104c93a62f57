"""Where a campaign stands, how it got there, and what more budget would buy."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from rnamf_torch import data
from rnamf_torch.acquisition import Goal, NoRunAvailable, Standing, believe
from rnamf_torch.analysis import TOLERANCE, Probability
from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import correlations
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.records import Result, level_mask
from rnamf_torch.learning.spending import Spending, spending_of
from rnamf_torch.models import RecursiveNonAdditiveModel

_CHECKPOINTS = 12  # Each needs a fit.

T = TypeVar("T")


class Progress:
    """Reads a ledger in the light of its planner's goal. It changes neither.

    Attributes:
        tolerance: Of a probability's sampling error, as a share of it. A target may lower it.
    """

    def __init__(self, ledger: Ledger, planner: Planner) -> None:
        self._ledger, self._planner, self._modeller = ledger, planner, planner.modeller
        self._top = len(planner.costs) - 1
        self._latest: dict[str, tuple[object, Any]] = {}
        self.tolerance = TOLERANCE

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
        if "target_precision" in goal.targets and self.tolerance < TOLERANCE and not quick:
            value, _, lower, upper = self.probability(model).estimate
            return Standing(value, lower, upper)
        return goal.standing(model, search.inputs, quick)

    def probability(self, model: RecursiveNonAdditiveModel) -> Probability:
        """That of a goal which takes `target_precision`."""
        search = self._planner.settings.suggest
        assert search.goal is not None
        return search.goal.probability(model, search.inputs, tolerance=self.tolerance)

    def expected_gain(self, model: RecursiveNonAdditiveModel) -> float:
        """That of a goal which takes `target_gain`."""
        search = self._planner.settings.suggest
        goal = search.goal_in_region
        assert goal is not None
        return goal.expected_gain(model, opening.candidates(search.region, seed=0), search.region)

    def spending(self) -> Spending:
        """See `ActiveLearner.spending`."""
        results, search = list(self._ledger.results), self._planner.settings.suggest
        has_model = self._modeller.short_level(results) is None
        shown = correlations(self._modeller.fitted(results), search) if has_model else []
        return spending_of(self._modeller.screen(results), self._top + 1, shown)

    def describe(self) -> str:
        """For the progress bar. Without a goal it is empty, and costs nothing."""
        if (goal := self._planner.settings.suggest.goal) is None:
            return ""
        value, lower, upper = self.after_last_top_run(self._quick_standing)
        if math.isnan(value):
            return "no feasible run yet"
        if lower == upper:
            return f"{goal.label} {value:.6g}"
        return f"{goal.label} {value:.4g} ({lower:.4g} to {upper:.4g})"

    def best(self) -> Result:
        """See `ActiveLearner.best`."""
        goal = self._planner.settings.suggest.goal_in_region
        if goal is None or not goal.answers_with_runs:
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
        if goal is not None and goal.answers_with_runs:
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

    def after_last_top_run(self, answer: Callable[[RecursiveNonAdditiveModel], T]) -> T:
        """One of its methods' answers for the working model, which is cheap to ask for often."""
        results, name = list(self._ledger.results), answer.__name__
        top_runs = [run for run in results if run.level == self._top and run.y is not None]
        key = self._planner.settings.suggest.goal, self.tolerance, top_runs
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, answer(self._modeller.working(results))
        return self._latest[name][1]

    def _quick_standing(self, model: RecursiveNonAdditiveModel) -> Standing:
        with data.no_data_warnings():
            return self.standing(model, quick=True)

    def _records(self, goal: Goal) -> list[tuple[Result, float]]:
        """Each top-level run that improved the goal's answer, and its value."""
        told, region = list(self._ledger.results), self._planner.region
        results = self._modeller.screen(told)
        rows = [i for i, run in enumerate(results) if run.level == self._top and run.y is not None]
        if not rows:
            return []
        X = region.bounds.new_tensor([results[row].x for row in rows])
        Y = X.new_tensor([results[row].y for row in rows]).reshape(len(rows), -1)
        has_model = self._modeller.short_level(results) is None
        model = self._modeller.working(results) if has_model else None
        counted = goal.counted(X, Y, self._ledger.output_names[-1], model)
        return [(told[rows[i]], value) for i, value in counted]
