"""Choosing a campaign's next job. The same ledger always gives the same job."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition import NoRunAvailable, best_run
from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import CheapLevelAllowance
from rnamf_torch.learning.arguments import CampaignSettings
from rnamf_torch.learning.fidelity_rules import is_check_due, overhead
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.model_builder import ModelBuilder
from rnamf_torch.learning.planning_state import CostEstimator, PlannedRun, PlanningState
from rnamf_torch.learning.records import Job


class Planner:
    """Hands out the initial design, makes up for failures until a model fits, then suggests."""

    def __init__(self, ledger: Ledger, settings: CampaignSettings, builder: ModelBuilder) -> None:
        self._ledger, self.settings, self.builder = ledger, settings, builder
        self._design = opening.InitialDesign(ledger, settings, builder)
        self._search_opening = opening.SearchOpening(ledger, settings, builder)
        self._cost_estimator, self._top = CostEstimator(settings), settings.top

    def has_opened(self, budget: float) -> bool:
        """Return whether the initial design has been handed out, and there is a model."""
        state = self._state(budget)
        return self.builder.can_fit(state.results) and not self._design.next_run(state)

    def next_job(self, budget: float, *, is_check: bool = False) -> Job:
        """Record and return one more job. A check tests the model far from all runs, before a stop.

        Raises:
            NoRunAvailable: For the reason `"budget"`, `"pool"`, or `"waiting"` for results.
        """
        ledger, state = self._ledger, self._state(budget)
        outputs = [labels for level in self.settings.levels if (labels := ledger.outputs(level))]
        self.settings.require_room(outputs, state.open_runs.tried.taken)
        self._design.update(state)
        if (goal := state.suggest.goal_in_region) and (size := ledger.output_size(self._top)):
            goal.columns(ledger.output_names[-1], size)  # A mistaken name costs one run at most.
        X, levels = self._check_run(state) if is_check and goal else self._next_run(state, is_check)
        costs = [float(state.suggest.costs.own(X, i)) for i in levels]
        fields: dict[str, Any] = {"x": X[0].tolist(), "levels": levels, "costs": costs}
        fields |= {"check": True} if is_check else {}
        with ledger.lock:
            if math.fsum(costs) > ledger.remaining(budget):
                raise NoRunAvailable("budget")
            ledger.record("ask", job=len(ledger.jobs), **fields)
            return ledger.pending[-1]

    def _state(self, budget: float) -> PlanningState:
        clean = self.builder.clean
        return PlanningState(self._ledger, self.settings, clean, self._cost_estimator, budget)

    def _next_run(self, state: PlanningState, is_check: bool) -> PlannedRun:
        if planned := self._design.next_run(state):
            return planned
        if self._search_opening.is_needed(state):
            if (level := self.builder.short_level(state.results, self._top)) is not None:
                return self._space_filling_run(level, state)
            if input_and_level := self._search_opening.next_run(state):
                return state.with_lower_levels(*input_and_level)
        if (level := self.builder.short_level(state.results)) is not None:
            return self._space_filling_run(level, state)

        allowance = CheapLevelAllowance(self.builder, state)
        suggest = replace(
            state.suggest,
            levels=list(filter(allowance.allows, state.suggest.levels)),
            overhead=overhead(state),
            awaits_cheap_result=state.suggest.goal is not None and not state.suggest.nested,
        )
        run, follows_ask = None, self._ledger.last_event_was_ask
        if is_check or is_check_due(state):
            region = suggest.design_region.at_target
            at_target = replace(suggest, design_region=region, levels=[self._top])
            with contextlib.suppress(NoRunAvailable):
                run = best_run(allowance.model, at_target, state.open_runs, state.seed)
        run = run or best_run(allowance.model, suggest, state.open_runs, state.seed, follows_ask)
        levels = allowance.allowed_levels(run.levels)
        if suggest.awaits_cheap_result:
            levels = levels[:1]  # The next choice sees its result before it pays for more.
        if levels[-1] == self._top and self._should_await_cheap_runs(run.X, state):
            raise NoRunAvailable("waiting")
        return run.X, levels

    def _should_await_cheap_runs(self, X: Tensor, state: PlanningState) -> bool:
        """Return whether a top-level run would use the goal's reserve while cheap runs are out."""
        cost = float(state.suggest.costs.own(X, self._top))
        uses_reserve = state.remaining - cost < state.suggest.reserved_runs * cost
        return uses_reserve and not state.open_runs.tried.pending_levels[:, -1].all()

    def _check_run(self, state: PlanningState) -> PlannedRun:
        """Return the open top-level run that is nearest to the goal's `blind_spot`."""
        goal, runs = state.suggest.goal_in_region, state.open_runs
        region = self.settings.region.at_target
        assert goal is not None
        tried = torch.cat([runs.tried.taken[-1], runs.tried.failed[-1]])
        model = self.builder.working_model(state.results)
        wanted = goal.blind_spot(model, state.suggest.inputs, tried, state.seed).to(tried)
        inside = region.space.snapped(wanted.clamp(*region.bounds), region.bounds)
        X = opening.candidates(region, state.seed)
        runs.update_from_model(model)
        X = _open_rows(torch.cat([inside[opening.is_allowed(inside, region)], X]), self._top, state)
        nearest = ((X - wanted) / region.widths).norm(dim=-1).argmin()
        return X[nearest, None], [self._top]

    def _space_filling_run(self, level: int, state: PlanningState) -> PlannedRun:
        """Return a run for a level that has too few for a model."""
        if state.pending:
            raise NoRunAvailable("waiting")
        region = self.settings.region
        X = _open_rows(opening.candidates(region, state.seed), level, state)
        tried = self.settings.as_rows([r.x for r in state.results if r.level == level or r.failed])
        return state.with_lower_levels(opening.farthest_points(X, tried, 1, region), level)


def _open_rows(X: Tensor, level: int, state: PlanningState) -> Tensor:
    """Return the rows of `X` at which a run is new and affordable. Raise if there are none."""
    if not (is_open := state.open_runs.is_open(X, level)).any():
        raise NoRunAvailable("budget" if state.open_runs.is_new(X, level).any() else "pool")
    return X[is_open]
