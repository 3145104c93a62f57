"""A campaign's first runs, which are chosen before there is a model of the top level."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.acquisition import (
    Costs,
    Goal,
    NoRunAvailable,
    OpenRuns,
    Region,
    StartedRuns,
    SuggestSettings,
    best_run,
    with_slack,
)
from rnamf_torch.data import MIN_RUNS, MappedInputs, OutputLabels, match_rows
from rnamf_torch.designs import extend_design, farthest_rows
from rnamf_torch.fitting import is_log_distributed
from rnamf_torch.learning.allowance import (
    TRIAL_RUNS,
    CheapLevelAllowance,
    needs_resolving,
    runs_to_resolve,
    trial_cost,
)
from rnamf_torch.learning.arguments import CampaignSettings
from rnamf_torch.learning.fidelity_rules import at_coarse_fidelities, design_size
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.model_builder import ModelBuilder
from rnamf_torch.learning.planning_state import PlannedRun, PlanningState
from rnamf_torch.learning.records import input_of
from rnamf_torch.models import RecursiveNonAdditiveModel

_CANDIDATES = 1024
_PAPER_BUDGET_SHARE = 0.5
_TOP_BUDGET_SHARE = 0.3  # Without a goal, this goes to the inputs that run at every level.
_TOP_PER_INPUT, _CHEAP_PER_INPUT = 2, 5  # The most runs of a level are these times `d + 1`.
# A level whose change between two runs is within this share of the top's gets a longer trial.
_MAX_MISMATCH, _LONGER_TRIAL = 0.35, 2.5


class InitialDesign:
    """Plans a space-filling design, and hands out its runs.

    A design that the user has sized is run in full. The default one drops runs that do not help.
    """

    def __init__(self, ledger: Ledger, settings: CampaignSettings, builder: ModelBuilder) -> None:
        self._ledger, self._settings, self._builder = ledger, settings, builder

    def update(self, state: PlanningState) -> None:
        """Record a plan if there is none, and plan the rest again if the region has shrunk."""
        if self._ledger.plan is None:
            self._ledger.record("plan", jobs=self._first_plan(state))
        settings, left, taken = self._settings, self._unasked(state), state.open_runs.tried.taken
        if not is_allowed(settings.as_rows([e["x"] for e in left]), settings.region, taken).all():
            sizes = [len(taken[i]) + sum(i in e["levels"] for e in left) for i in settings.levels]
            self._ledger.record("plan", jobs=_plan(sizes, taken, state.suggest, settings.seed))

    def next_run(self, state: PlanningState) -> PlannedRun | None:
        """Return the plan's next run that is affordable and still wanted, or None."""
        left, is_default = self._unasked(state), not self._settings.initial_sizes
        if left and is_default and state.suggest.costs is not self._settings.costs:
            # The design shrinks if runs cost more than was guessed.
            sizes, taken = _default_sizes(state.suggest, state.budget), state.open_runs.tried.taken
            left = [e for e in left if len(taken[e["levels"][-1]]) < sizes[e["levels"][-1]]]
        allowance = CheapLevelAllowance(self._builder, state)
        for entry in left:
            X, level = self._settings.as_rows([entry["x"]]), entry["levels"][-1]
            if state.open_runs.is_open(X, level):
                X, levels = state.with_lower_levels(X, level)
                if not is_default or self._awaits_top_runs(state):
                    return X, levels
                if level == self._settings.top or self._is_still_wanted(level, state, allowance):
                    return X, allowance.allowed_levels(levels)
        return None

    def _first_plan(self, state: PlanningState) -> list[dict[str, Any]]:
        settings, sizes, costs = self._settings, self._settings.initial_sizes, state.suggest.costs
        if sizes is None and self._builder.can_fit(state.results):
            return []
        if sizes is None:
            sizes = _default_sizes(state.suggest, state.remaining)
        jobs = _plan(sizes, state.open_runs.tried.finished, state.suggest, settings.seed)
        cost = math.fsum(float(costs.total(settings.as_rows([e["x"]]), e["levels"])) for e in jobs)
        if cost > state.remaining:
            raise ValueError(
                f"The initial design, {list(sizes)} runs, costs {cost:g}, but only "
                f"{state.remaining:g} of the budget is left. Raise the budget, or pass smaller "
                "initial_sizes."
            )
        return jobs

    def _unasked(self, state: PlanningState) -> list[dict[str, Any]]:
        """Return the planned jobs that have yet to be handed out, and would bring a new run."""
        asked = {input_of(job) for job in state.jobs}
        left = [entry for entry in self._ledger.plan or () if tuple(entry["x"]) not in asked]
        X = self._settings.as_rows([entry["x"] for entry in left])
        is_new = [state.open_runs.is_new(X, level) for level in self._settings.levels]
        return [entry for row, entry in enumerate(left) if is_new[entry["levels"][-1]][row]]

    def _awaits_top_runs(self, state: PlanningState) -> bool:
        """Return whether the runs that can judge the cheap levels have yet to come back."""
        is_waiting = any(job.level == self._settings.top for job in state.pending)
        return is_waiting or not self._builder.can_fit(state.results)

    def _is_still_wanted(
        self, level: int, state: PlanningState, allowance: CheapLevelAllowance
    ) -> bool:
        """Return whether to hand out a planned job whose highest level is this cheap one."""
        planned = {tuple(entry["x"]): entry["levels"][-1] for entry in self._ledger.plan or ()}
        asked_levels = [planned.get(input_of(job)) for job in state.jobs]  # None if not planned.
        if state.suggest.follows_paper:
            return level in asked_levels or allowance.model.uncertainty().is_relied_on(level)
        # Once the criterion has chosen a run, it places the cheap ones better than the plan.
        return asked_levels[-1:] != [None] and allowance.allows(level)


class SearchOpening:
    """Chooses the first runs of a search for an optimum, with the level below in place of the top.

    It searches that level, runs the top at the best input, and then far from it. If both levels
    change alike between those two runs, the search below goes on, and the third top-level run
    confirms what it finds. Otherwise the third is far from both.
    """

    def __init__(self, ledger: Ledger, settings: CampaignSettings, builder: ModelBuilder) -> None:
        self._ledger, self._settings, self._builder = ledger, settings, builder
        self._top = settings.top

    def is_needed(self, state: PlanningState) -> bool:
        """Return whether a search has too few top-level runs, and the initial design has none."""
        applies = self._settings.initial_sizes is None and state.suggest.scouts
        has_design = any(self._top in job["levels"] for job in self._ledger.plan or ())
        return applies and not has_design and len(state.open_runs.tried.taken[-1]) < TRIAL_RUNS

    def next_run(self, state: PlanningState) -> tuple[Tensor, int] | None:
        """Return a `1 x d` input and its level, or None. The lower levels must have enough runs."""
        top, tried = self._top, state.open_runs.tried
        goal, region = state.suggest.goal_in_region, state.suggest.region
        assert goal is not None
        X, top_X = tried.finished[top - 1], torch.cat([tried.taken[top], tried.failed[top]])
        if self._has_outputs_below(goal) and (not len(top_X) or self._levels_agree(goal, state)):
            model = self._builder.lower_model(state.results)
            is_on_trial = self._is_on_trial(state, _LONGER_TRIAL if len(top_X) else 1)
            if is_on_trial or needs_resolving(model, state, top - 1):
                with contextlib.suppress(NoRunAvailable):
                    return self._best_below(model, state), top - 1
            X = goal.ranked(model)
            if len(top_X) and state.open_runs.is_open(X[:1], top):
                X = X[:1]
        elif self._ledger.plan:
            # Keep to the design: searched runs may be in corners, which tell little of the link.
            design = X.new_tensor([job["x"] for job in self._ledger.plan])
            X = X[match_rows(X, design, region.widths)[1]]
        X = X[state.open_runs.is_open(X, top) & is_allowed(X, region)]
        return (farthest_points(X, top_X, 1, region), top) if len(X) else None

    def _best_below(self, model: RecursiveNonAdditiveModel, state: PlanningState) -> Tensor:
        """Return the `1 x d` input that the goal picks if the level below is taken for the top."""
        suggest, tried = state.suggest, state.open_runs.tried
        costs = Costs(suggest.costs.entries[:-1])
        lower = replace(suggest, costs=costs, levels=[self._top - 1], runs_left=math.inf)
        levels = tried.pending_levels[:, :-1]
        tried_below = StartedRuns(tried.finished[:-1], tried.failed[:-1], tried.pending, levels)
        max_cost = state.remaining - TRIAL_RUNS * suggest.typical_costs[-1]
        runs = OpenRuns(tried_below, lower, max_cost=max_cost)
        return best_run(model, lower, runs, state.seed, self._ledger.last_event_was_ask).X

    def _is_on_trial(self, state: PlanningState, factor: float) -> bool:
        """Return whether another run of the level below fits in `factor` times the trial's cost."""
        level, suggest = self._top - 1, state.suggest
        has_room = len(state.open_runs.tried.taken[level]) < _max_cheap_runs(suggest)
        total_cost = state.allowance_used[level] + suggest.typical_costs[level]
        return has_room and total_cost <= with_slack(factor * trial_cost(suggest, state.budget))

    def _levels_agree(self, goal: Goal, state: PlanningState) -> bool:
        """Return whether both levels change by about as much between the top's first two runs."""
        lower_y, top_y = (
            {r.x: np.ravel(r.y) for r in state.results if r.level == level and r.y is not None}
            for level in (self._top - 1, self._top)
        )
        if len(top_y) != 2 or not top_y.keys() <= lower_y.keys():
            return False
        steps = []
        for outputs, names in zip((lower_y, top_y), self._ledger.output_names[-2:]):
            first, second = (outputs[x] for x in top_y)
            steps.append((second - first)[goal.columns(names, len(first))])
        return bool((abs(steps[1] - steps[0]) <= _MAX_MISMATCH * abs(np.array(steps)).max(0)).all())

    def _has_outputs_below(self, goal: Goal) -> bool:
        """Return whether the level below the top has the goal's outputs."""
        size, names = self._ledger.outputs(self._top - 1) or OutputLabels(1)
        if size == 1 and names and any(isinstance(o, str) and o not in names for o in goal.outputs):
            return False
        try:
            return bool(goal.columns(names, size))
        except ValueError:
            return False


def _default_sizes(suggest: SuggestSettings, budget: float) -> list[int]:
    """Return each level's number of runs in the default initial design."""
    costs, dim = suggest.typical_costs, len(suggest.region.widths)
    if suggest.follows_paper:
        return _paper_sizes(suggest, budget)
    if suggest.fidelities and len(costs) == 1:
        return [design_size(suggest, budget, _max_cheap_runs(suggest))]
    top_size = TRIAL_RUNS
    if suggest.goal is None:
        affordable = _TOP_BUDGET_SHARE * budget / sum(costs)
        top_size = max(int(min(affordable, _TOP_PER_INPUT * (dim + 1))), TRIAL_RUNS + 1)
    trial, sizes = with_slack(trial_cost(suggest, budget)), [top_size] * len(costs)
    # A level that may not be chosen gets only the runs that the level above needs.
    for level in {*suggest.levels} - {len(costs) - 1}:
        on_trial = int(min(trial / costs[level], _max_cheap_runs(suggest)))
        if suggest.scouts:  # The other half of the trial seeks that level's optimum.
            sizes[level] = max(on_trial // 2, top_size)
        else:  # The planner hands these out only while the allowance lasts.
            sizes[level] = max(runs_to_resolve(suggest, budget, level), on_trial, top_size)
    if suggest.scouts:
        sizes[-1] = 0
    needed = [max(size, MIN_RUNS) for size in sizes]
    return sizes if _design_cost(needed, costs) <= budget else [MIN_RUNS] * len(costs)


def _paper_sizes(suggest: SuggestSettings, budget: float) -> list[int]:
    """Return up to `5 (d + 1)` top-level runs and twice as many a level down, for half a budget."""
    costs = suggest.typical_costs
    below_top = [level for level in suggest.levels if level < len(costs) - 1]
    doubling = [2 ** min(sum(i >= level for i in below_top), 2) for level in range(len(costs))]
    for top_size in range(5 * (len(suggest.region.widths) + 1), MIN_RUNS, -1):
        sizes = [top_size * factor for factor in doubling]
        if _design_cost(sizes, costs) <= _PAPER_BUDGET_SHARE * budget:
            return sizes
    return sizes if _design_cost(sizes, costs) <= budget else [MIN_RUNS] * len(costs)


def _max_cheap_runs(suggest: SuggestSettings) -> int:
    return _CHEAP_PER_INPUT * (len(suggest.region.widths) + 1)


def _design_cost(sizes: Sequence[int], costs: Sequence[float]) -> float:
    return sum(size * cost for size, cost in zip(sizes, costs))


def _plan(
    sizes: Sequence[int], existing: Sequence[Tensor], suggest: SuggestSettings, seed: int
) -> list[dict[str, Any]]:
    """Return the jobs that bring each level up to its size, costliest first."""
    region = suggest.region
    done = [set(map(tuple, X.tolist())) for X in existing]
    if region.space:
        sizes = [int(min(size, region.space.count(region.bounds))) for size in sizes]
    # Runs that exist above a level must be nested in it too, whatever its size.
    sizes = [max(size, len(set().union(*done[level:]))) for level, size in enumerate(sizes)]
    sizes = [max(sizes[level:]) for level in range(len(sizes))]
    if region.is_box:
        design = extend_design(list(existing), sizes, region.bounds, region.space, seed)
        if not any(done) and suggest.mc_points is not None and not region.space:
            X = _follow_input_distribution(design[0], suggest, seed)
            design = [X[: len(level_X)] for level_X in design]
    else:
        design, above = [], existing[0][:0]
        for size, X in zip(sizes[::-1], existing[::-1]):
            above = torch.cat([X, above]).unique(dim=0)
            added = farthest_points(candidates(region, seed), above, size - len(above), region)
            above = torch.cat([above, added])
            design.insert(0, above)
    jobs: dict[tuple[float, ...], list[int]] = {}
    for level in reversed(range(len(design))):
        for x in map(tuple, design[level][region.contains(design[level])].tolist()):
            if x not in done[level]:
                jobs.setdefault(x, []).insert(0, level)
    if suggest.fidelities:
        jobs = at_coarse_fidelities(jobs, suggest, seed)
    return [{"x": list(x), "levels": levels} for x, levels in jobs.items()]


def _follow_input_distribution(X: Tensor, suggest: SuggestSettings, seed: int) -> Tensor:
    """Map a uniform `n x d` design to the widened distribution, or to the points' log scales."""
    region, inputs = suggest.region, suggest.mc_points
    low, high = region.bounds
    unit = (X - low) / region.widths
    if isinstance(inputs, MappedInputs):
        moved = inputs.widened(unit.cpu())[0].to(X)
        return moved.where((low <= moved) & (moved <= high), X)
    is_log = is_log_distributed(suggest.reference_points(seed)) & (low > 0)
    return (low * (high / low) ** unit).clamp(low, high).where(is_log, X)


def candidates(region: Region, seed: int) -> Tensor:
    """Return `m x d` allowed inputs: the user's candidates, or else a sample of the region."""
    return region.sample(_CANDIDATES, seed) if region.pool is None else region.pool.roll(-seed, 0)


def is_allowed(X: Tensor, region: Region, runs: Sequence[Tensor] = ()) -> Tensor:
    """Mark the `n x d` inputs that lie in the region, and among any candidates or these runs."""
    if region.pool is None or not len(X):
        return region.contains(X)
    known = torch.cat([region.pool, *runs])
    return region.contains(X) & (match_rows(X, known, region.widths)[1] if len(known) else False)


def farthest_points(points: Tensor, taken: Tensor, count: int, region: Region) -> Tensor:
    """Return up to `count` of `m x d` points, each the farthest from those taken before it."""
    unit, others = ((X - region.bounds[0]) / region.widths for X in (points, taken))
    return points[farthest_rows(unit, others, count)]
