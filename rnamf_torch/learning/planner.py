"""From a ledger to the next job. The same ledger always gives the same job."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition import NoRunAvailable, best_run
from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import levels_within_allowance
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.paid import PaidCosts
from rnamf_torch.learning.records import Job
from rnamf_torch.learning.scout import Scout
from rnamf_torch.learning.situation import Situation
from rnamf_torch.models import RecursiveNonAdditiveModel

Run = tuple[Tensor, list[int]]  # One input, `1 x d`, and the levels to run there.


class Planner:
    """Hands out the initial design, makes up for failures until a model fits, then suggests."""

    def __init__(
        self, ledger: Ledger, settings: Settings, modeller: Modeller | None = None
    ) -> None:
        self.settings, self._ledger = settings, ledger
        self.region, self.costs = settings.suggest.region, settings.suggest.costs
        self._top, self._levels = len(self.costs) - 1, range(len(self.costs))
        self.modeller = modeller or Modeller(ledger, settings)
        self._scout = Scout(ledger, settings, self.modeller)
        self._paid = PaidCosts(self.costs, self.region)

    def situation(self, budget: float) -> Situation:
        """What is known at this moment."""
        return Situation(self._ledger, self.settings, self.modeller.screen, self._paid, budget)

    def has_opened(self, budget: float) -> bool:
        """Whether the initial design has been handed out, and there is a model."""
        now = self.situation(budget)
        return self.modeller.short_level(now.results) is None and self._planned(now) is None

    def next_job(self, budget: float, *, is_check: bool = False) -> Job:
        """Record and return one more job. A check looks for what the model does not suspect.

        Raises:
            NoRunAvailable: For the reason `"budget"`, `"pool"`, or `"waiting"` for results.
        """
        ledger, now = self._ledger, self.situation(budget)
        outputs = [own for level in self._levels if (own := ledger.outputs(level))]
        self.settings.require_room(outputs, now.open_runs.tried.taken)
        if ledger.plan is None:
            ledger.record("plan", jobs=self._opening(now))
        self._keep_plan_allowed(now)
        if (goal := now.search.goal) and (size := ledger.output_size(self._top)):
            goal.columns(ledger.output_names[-1], size)  # A mistaken name costs one run at most.
        X, levels = self._check(now) if is_check else self._planned(now) or self._chosen(now)
        costs = [float(now.search.costs.own(X, i)) for i in levels]
        fields: dict[str, Any] = {"x": X[0].tolist(), "levels": levels, "costs": costs}
        fields |= {"check": True} if is_check else {}
        with ledger.lock:
            if math.fsum(costs) > ledger.remaining(budget):
                raise NoRunAvailable("budget")
            ledger.record("ask", job=len(ledger.jobs), **fields)
            return ledger.pending[-1]

    def _opening(self, now: Situation) -> list[dict[str, Any]]:
        sizes = self.settings.initial_sizes
        if sizes is None and self.modeller.short_level(now.results) is None:
            return []
        if sizes is None:
            sizes = opening.default_sizes(now.search, now.remaining)
        jobs = opening.plan(sizes, now.open_runs.tried.finished, now.search, self.settings.seed)
        price = math.fsum(
            float(now.search.costs.total(now.rows([job["x"]]), job["levels"])) for job in jobs
        )
        if price > now.remaining:
            raise ValueError(
                f"The initial design, {list(sizes)} runs, costs {price:g}, but only "
                f"{now.remaining:g} of the budget is left. Raise the budget, or pass smaller "
                "initial_sizes."
            )
        return jobs

    def _unasked(self, now: Situation) -> list[dict[str, Any]]:
        """The planned jobs that have yet to be handed out, and would still bring a new run."""
        asked = {tuple(job.X[0].tolist()) for job in now.jobs}
        left = [entry for entry in self._ledger.plan or () if tuple(entry["x"]) not in asked]
        is_new = [now.open_runs.is_new(now.rows([e["x"] for e in left]), i) for i in self._levels]
        return [entry for row, entry in enumerate(left) if is_new[entry["levels"][-1]][row]]

    def _keep_plan_allowed(self, now: Situation) -> None:
        """Plan the rest of the design again if the region has shrunk since it was planned."""
        left, taken = self._unasked(now), now.open_runs.tried.taken
        if not opening.is_allowed(now.rows([e["x"] for e in left]), self.region, taken).all():
            sizes = [len(taken[i]) + sum(i in e["levels"] for e in left) for i in self._levels]
            jobs = opening.plan(sizes, taken, now.search, self.settings.seed)
            self._ledger.record("plan", jobs=jobs)

    def _planned(self, now: Situation) -> Run | None:
        left, is_ours = self._unasked(now), not self.settings.initial_sizes
        if left and is_ours and now.search.costs is not self.costs:
            # Runs that cost more than was guessed make for a smaller opening.
            sizes, taken = opening.default_sizes(now.search, now.budget), now.open_runs.tried.taken
            left = [e for e in left if len(taken[e["levels"][-1]]) < sizes[e["levels"][-1]]]
        for entry in left:
            X, level = now.rows([entry["x"]]), entry["levels"][-1]
            if now.open_runs.is_open(X, level):
                X, levels = _with_missing(X, level, now)
                if not is_ours or self._is_too_early_to_judge(now):
                    return X, levels
                if level == self._top or self._is_still_wanted(level, now):
                    return X, self._affordable(levels, now)
        return None

    def _is_too_early_to_judge(self, now: Situation) -> bool:
        """Whether the top-level runs that can judge the cheap levels have yet to come back."""
        is_waiting = any(job.level == self._top for job in now.pending)
        return is_waiting or self.modeller.short_level(now.results) is not None

    def _is_still_wanted(self, level: int, now: Situation) -> bool:
        """Whether to hand out a planned job that ends at this cheap level."""
        planned = {tuple(entry["x"]): entry["levels"][-1] for entry in self._ledger.plan or ()}
        ends = [planned.get(tuple(job.X[0].tolist())) for job in now.jobs]
        if now.search.follows_paper:
            return level in ends or self._model(now).uncertainty().is_relied_on(level)
        # Once a run has been chosen, the criterion places the cheap ones better than the plan.
        return ends[-1:] != [None] and level in self._within_allowance(now)

    def _affordable(self, levels: Sequence[int], now: Situation) -> list[int]:
        """A job's levels, less the lower ones that have used up their allowance."""
        if now.search.nested or len(levels) == 1:
            return list(levels)
        within = self._within_allowance(now)
        return [level for level in levels if level in within or level == levels[-1]]

    def _within_allowance(self, now: Situation) -> Sequence[int]:
        return levels_within_allowance(partial(self._model, now), now)

    def _model(self, now: Situation) -> RecursiveNonAdditiveModel:
        return self.modeller.working(now.results)

    def _chosen(self, now: Situation) -> Run:
        if self._scout.is_needed(now):
            if (level := self.modeller.short_level(now.results, self._top)) is not None:
                return self._filler(level, now)
            if scouted := self._scout.next_run(now):
                return _with_missing(*scouted, now)
        if (level := self.modeller.short_level(now.results)) is not None:
            return self._filler(level, now)

        within = self._within_allowance(now)
        search = replace(
            now.search,
            levels=[level for level in now.search.levels if level in within],
            looks_first=now.search.goal is not None and not now.search.nested,
        )
        run = best_run(self._model(now), search, now.open_runs, now.seed, self._ledger.awaits_news)
        levels = self._affordable(run.levels, now)
        if search.looks_first:
            levels = levels[:1]  # The next choice sees its result before it pays for more.
        if levels[-1] == self._top and self._is_last_and_early(run.X, now):
            raise NoRunAvailable("waiting")
        return run.X, levels

    def _is_last_and_early(self, X: Tensor, now: Situation) -> bool:
        """Whether this run would use up the goal's reserve, while cheap ones may yet move it."""
        cost = float(now.search.costs.own(X, self._top))
        is_last = now.remaining - cost < now.search.reserved_runs * cost
        return is_last and not now.open_runs.tried.pending_levels[:, -1].all()

    def _check(self, now: Situation) -> Run:
        """The open top-level run that is nearest to the goal's blind spot."""
        goal, runs, region = now.search.goal_in_region, now.open_runs, self.region
        assert goal is not None
        seen = torch.cat([runs.tried.taken[-1], runs.tried.failed[-1]])
        model = self._model(now)
        wanted = goal.blind_spot(model, now.search.inputs, seen, now.seed).to(seen)
        inside = region.space.snapped(wanted.clamp(*region.bounds), region.bounds)
        X = opening.candidates(region, now.seed)
        X = torch.cat([inside[opening.is_allowed(inside, region)], X])
        runs.learn_from(model)
        if not (is_open := runs.is_open(X, self._top)).any():
            raise NoRunAvailable("budget" if runs.is_new(X, self._top).any() else "pool")
        nearest = ((X[is_open] - wanted) / region.widths).norm(dim=-1).argmin()
        return X[is_open][nearest, None], [self._top]

    def _filler(self, level: int, now: Situation) -> Run:
        """A run for a level that has too few for a model."""
        if now.pending:
            raise NoRunAvailable("waiting")
        points = opening.candidates(self.region, now.seed)
        usable = points[now.open_runs.is_open(points, level)]
        if not len(usable):
            raise NoRunAvailable("budget" if now.open_runs.is_new(points, level).any() else "pool")
        tried = now.rows([r.x for r in now.results if r.level == level or r.failed])
        return _with_missing(opening.remote_points(usable, tried, 1, self.region), level, now)


def _with_missing(X: Tensor, level: int, now: Situation) -> Run:
    return X, now.open_runs.missing(X, level)[0].nonzero()[:, 0].tolist()
