"""Reports on a campaign: its answer so far, its spending, and what more budget would buy."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from rnamf_torch import data
from rnamf_torch.acquisition import Goal, NoRunAvailable, Standing, TopRuns, believe
from rnamf_torch.analysis import TOLERANCE, Probability
from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import TRIAL_RUNS, correlations_with_top
from rnamf_torch.learning.arguments import CampaignSettings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.model_builder import ModelBuilder
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.records import Result, level_mask
from rnamf_torch.models import RecursiveNonAdditiveModel

_TRACE_POINTS = 12  # Each needs a fit.

T = TypeVar("T")


@dataclass(frozen=True)
class LevelSpending:
    """What a campaign has spent on one level, and whether that paid.

    Attributes:
        level: Its index, from 0 for the cheapest.
        runs: How many results it has in `history`, the failed ones included.
        cost: What they cost.
        share: That cost over the cost of all levels.
        correlation: A low estimate of its correlation with the top level.
        worth: The cost of the further top-level runs that would do as much for the emulator.
            This and `correlation` are None for the top level, and until that has three runs.
    """

    level: int
    runs: int
    cost: float
    share: float
    correlation: float | None = None
    worth: float | None = None

    @property
    def earned_its_cost(self) -> bool | None:
        """Whether its `worth` exceeds its `cost`, or None if it has no `worth`."""
        return None if self.worth is None else self.worth > self.cost


class Spending(tuple[LevelSpending, ...]):
    """A tuple with one entry for each level, cheapest first, that prints as a table."""

    def __repr__(self) -> str:
        lines = ["level   runs       cost  share  correlation      worth  earned its cost"]
        for entry in self:
            line = f"{entry.level:5} {entry.runs:6} {entry.cost:10.4g} {entry.share:6.0%}"
            if entry.worth is not None:
                verdict = "yes" if entry.earned_its_cost else "no"
                line += f" {entry.correlation:12.3f} {entry.worth:10.3g}  {verdict}"
            lines.append(line)
        return "\n".join(lines)


class Progress:
    """Computes the reports that `ActiveLearner` documents. It never changes the ledger.

    Attributes:
        tolerance: The relative sampling error allowed in a probability. A target may lower it.
    """

    def __init__(self, ledger: Ledger, settings: CampaignSettings, builder: ModelBuilder) -> None:
        self.ledger, self.settings, self.builder = ledger, settings, builder
        self._top, self.tolerance = settings.top, TOLERANCE
        self._cache: dict[str, tuple[object, Any]] = {}

    def rms_sd(self, model: RecursiveNonAdditiveModel) -> float:
        """Return the root mean square of the top level's sd, or infinity if no output varies."""
        suggest = self.settings.suggest
        weights = model.schema.outputs[-1].read_weights(suggest.output_weights)
        outputs = model.train_Y[-1].reshape(-1, len(weights))[:, weights > 0]
        if not any(data.varies(y[y.isfinite()]) for y in outputs.T):
            return math.inf
        points = suggest.reference_points(seed=0)
        variances = model.predict(points).sd.reshape(len(points), -1).square()
        return float((variances @ weights).mean().sqrt())

    def standing(self, model: RecursiveNonAdditiveModel, quick: bool = False) -> Standing:
        """Return the goal's answer with its interval, or `rms_sd` if there is no goal."""
        if (goal := self.settings.suggest.goal_in_region) is None:
            return Standing(*[self.rms_sd(model)] * 3)
        if "target_precision" in goal.targets and self.tolerance < TOLERANCE and not quick:
            return goal.standing_from(self.probability(model))
        return goal.standing(model, self.settings.suggest.inputs, quick)

    def probability(self, model: RecursiveNonAdditiveModel) -> Probability:
        """Return the probability that a goal with `target_precision` estimates."""
        suggest = self.settings.suggest
        assert suggest.goal is not None
        return suggest.goal.probability(model, suggest.inputs, tolerance=self.tolerance)

    def expected_gain(self, model: RecursiveNonAdditiveModel) -> float:
        """Return the improvement that a goal with `target_gain` expects of all further runs."""
        goal, region = self.settings.suggest.goal_in_region, self.settings.region.at_target
        assert goal is not None
        goal = goal.with_inputs(self.settings.suggest.inputs)
        return goal.expected_gain(model, opening.candidates(region, seed=0), region)

    def spending(self) -> Spending:
        """Return each level's cost, and each cheap level's value as a control variate."""
        results, correlations, entries = self.builder.clean(list(self.ledger.results)), [], []
        if self.builder.can_fit(results):
            model = self.builder.full_model(results)
            correlations = correlations_with_top(model, self.settings.suggest)
        levels = [[run for run in results if run.level == level] for level in self.settings.levels]
        costs = [math.fsum(run.cost for run in runs) for runs in levels]
        finished = [sum(run.y is not None for run in runs) for runs in levels]
        for level, (runs, cost) in enumerate(zip(levels, costs)):
            share, correlation, worth = cost / (sum(costs) or 1), None, None
            if level < len(correlations) and finished[-1] >= TRIAL_RUNS:
                correlation = correlations[level]
                # The variance with a control variate, over that of the top level's runs only.
                variance_ratio = 1 - correlation**2 * max(1 - finished[-1] / finished[level], 0)
                worth = costs[-1] * (1 / variance_ratio - 1)
            entries.append(LevelSpending(level, len(runs), cost, share, correlation, worth))
        return Spending(entries)

    def describe(self) -> str:
        """Return the text for the progress bar. Without a goal it is empty, and needs no model."""
        if (goal := self.settings.suggest.goal) is None:
            return ""
        value, lower, upper = self.cached(self._quick_standing)
        if math.isnan(value):
            return "no feasible run yet"
        if lower == upper:
            return f"{goal.label} {value:.6g}"
        return f"{goal.label} {value:.4g} ({lower:.4g} to {upper:.4g})"

    def best(self) -> Result:
        """Return the best feasible run of the top level."""
        goal = self.settings.suggest.goal_in_region
        if goal is None or not goal.answers_with_runs or not goal.has_one_best:
            cure = " A Pareto has a front()." * bool(goal and goal.answers_with_runs)
            raise ValueError(f"best needs goal=Maximize() or goal=Minimize().{cure}")
        if not (answer := self._answer(goal)):
            raise RuntimeError(self._why_none(goal))
        return answer[0]

    def front(self) -> list[Result]:
        """Return the runs that are the goal's answer, and warn if there are none."""
        goal = self.settings.suggest.goal_in_region
        if goal is None or not goal.answers_with_runs:
            raise ValueError("front needs goal=Pareto(minimize=[...], maximize=[...]).")
        if not (answer := self._answer(goal)):
            data.warn(self._why_none(goal))
        return answer

    def trace(self) -> list[tuple[float, Standing]]:
        """Return the cost and the standing at each new best run, or else at a few moments."""
        results, goal = list(self.ledger.results), self.settings.suggest.goal_in_region
        if goal is not None and goal.answers_with_runs:
            steps = [(run.spent, Standing(y, y, y)) for run, y in self._improvements(goal)]
            return [*steps, (self.ledger.spent, steps[-1][1])] if steps else []
        results, count = self.builder.clean(results), len(results)  # Codes found since count too.
        ends = [i for i, run in enumerate(results, 1) if run.level == self._top or i == count]
        past = ModelBuilder(self.ledger, self.settings)  # This spares the campaign's model cache.
        with data.no_data_warnings():
            ends = [end for end in ends if past.can_fit(results[:end])]
            picks = np.linspace(len(ends) - 1, 0, min(len(ends), _TRACE_POINTS)).round()[::-1]
            return [
                (results[end - 1].spent, self.standing(past.full_model(results[:end]), end < count))
                for end in (ends[int(pick)] for pick in picks)
            ]

    def forecast(self, budget: float) -> Standing:
        """Plan the rest of the budget on a copy of the ledger, and return the expected standing."""
        draft, suggest = self.ledger.draft(), self.settings.suggest
        model = believed = self.builder.full_model(draft.results)
        planner = Planner(draft, self.settings, self.builder)
        with contextlib.suppress(NoRunAvailable):
            while True:
                planner.next_job(budget)
        if jobs := draft.pending:
            X = torch.cat([job.X for job in jobs])
            believed = believe(model, X, level_mask(jobs, self._top + 1))
        if (goal := suggest.goal_in_region) is None:
            return self.standing(believed)
        return goal.forecast(model, believed, suggest.inputs)

    def cached(self, method: Callable[[RecursiveNonAdditiveModel], T]) -> T:
        """Apply one of these methods to the working model, at most once for each top-level run."""
        results, name = list(self.ledger.results), method.__name__
        top_runs = [run for run in results if run.level == self._top and run.y is not None]
        key = self.settings.suggest.goal, self.tolerance, top_runs
        if name not in self._cache or self._cache[name][0] != key:
            self._cache[name] = key, method(self.builder.working_model(results))
        return self._cache[name][1]

    def _quick_standing(self, model: RecursiveNonAdditiveModel) -> Standing:
        with data.no_data_warnings():
            return self.standing(model, quick=True)

    def _answer(self, goal: Goal) -> list[Result]:
        history, rows, runs = self._top_runs()
        return [history[rows[i]] for i in goal.answer(runs)] if runs else []

    def _why_none(self, goal: Goal) -> str:
        """Say that no run is feasible, and which came nearest."""
        (history, rows, runs), nearest = self._top_runs(), ""
        if runs and (miss := goal.nearest_miss(runs)):
            row = rows[miss[0]]
            nearest = f" The nearest is history[{row}], at {history[row].inputs}, where {miss[1]}."
        return (
            f"No run of the top level is feasible for {goal!r} yet.{nearest} Raise the budget, or "
            "loosen the limits."
        )

    def _improvements(self, goal: Goal) -> list[tuple[Result, float]]:
        """Return each top-level run that improved the goal's answer, with its value."""
        history, rows, runs = self._top_runs()
        return [(history[rows[i]], value) for i, value in goal.counted(*runs)] if runs else []

    def _top_runs(self) -> tuple[list[Result], list[int], TopRuns | None]:
        """Return the history, its rows that finished at the top level, and those runs if any."""
        history = list(self.ledger.results)
        results = self.builder.clean(history)
        rows = [i for i, run in enumerate(results) if run.level == self._top and run.y is not None]
        if not rows:
            return history, rows, None
        X = self.settings.as_rows([results[row].x for row in rows])
        Y = X.new_tensor([results[row].y for row in rows]).reshape(len(rows), -1)
        model = self.builder.working_model(results) if self.builder.can_fit(results) else None
        return history, rows, TopRuns(X, Y, self.ledger.output_names[-1], model)
