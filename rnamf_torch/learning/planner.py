"""From a ledger to the next job. The same ledger always gives the same job."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition import NoRunAvailable, best_run
from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import Allowance
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.initial_design import InitialDesign
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.paid import PaidCosts
from rnamf_torch.learning.records import Job
from rnamf_torch.learning.scout import Scout
from rnamf_torch.learning.situation import Run, Situation


class Planner:
    """Hands out the initial design, makes up for failures until a model fits, then suggests."""

    def __init__(
        self, ledger: Ledger, settings: Settings, modeller: Modeller | None = None
    ) -> None:
        self.settings, self._ledger = settings, ledger
        self.region, self.costs = settings.suggest.region, settings.suggest.costs
        self._top, self._levels = len(self.costs) - 1, range(len(self.costs))
        self.modeller = modeller or Modeller(ledger, settings)
        self._design = InitialDesign(ledger, settings, self.modeller)
        self._scout = Scout(ledger, settings, self.modeller)
        self._paid = PaidCosts(self.costs, self.region)

    def has_opened(self, budget: float) -> bool:
        """Whether the initial design has been handed out, and there is a model."""
        now = self._situation(budget)
        return self.modeller.short_level(now.results) is None and not self._design.next_run(now)

    def next_job(self, budget: float, *, is_check: bool = False) -> Job:
        """Record and return one more job. A check looks for what the model does not suspect.

        Raises:
            NoRunAvailable: For the reason `"budget"`, `"pool"`, or `"waiting"` for results.
        """
        ledger, now = self._ledger, self._situation(budget)
        outputs = [own for level in self._levels if (own := ledger.outputs(level))]
        self.settings.require_room(outputs, now.open_runs.tried.taken)
        self._design.update(now)
        if (goal := now.search.goal) and (size := ledger.output_size(self._top)):
            goal.columns(ledger.output_names[-1], size)  # A mistaken name costs one run at most.
        X, levels = (
            self._check(now) if is_check else self._design.next_run(now) or self._chosen(now)
        )
        costs = [float(now.search.costs.own(X, i)) for i in levels]
        fields: dict[str, Any] = {"x": X[0].tolist(), "levels": levels, "costs": costs}
        fields |= {"check": True} if is_check else {}
        with ledger.lock:
            if math.fsum(costs) > ledger.remaining(budget):
                raise NoRunAvailable("budget")
            ledger.record("ask", job=len(ledger.jobs), **fields)
            return ledger.pending[-1]

    def _situation(self, budget: float) -> Situation:
        return Situation(self._ledger, self.settings, self.modeller.screen, self._paid, budget)

    def _chosen(self, now: Situation) -> Run:
        if self._scout.is_needed(now):
            if (level := self.modeller.short_level(now.results, self._top)) is not None:
                return self._filler(level, now)
            if scouted := self._scout.next_run(now):
                return now.run_of(*scouted)
        if (level := self.modeller.short_level(now.results)) is not None:
            return self._filler(level, now)

        allowance = Allowance(self.modeller, now)
        search = replace(
            now.search,
            levels=list(filter(allowance.pays_for, now.search.levels)),
            looks_first=now.search.goal is not None and not now.search.nested,
        )
        run = best_run(allowance.model, search, now.open_runs, now.seed, self._ledger.awaits_news)
        levels = allowance.trimmed(run.levels)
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
        model = self.modeller.working(now.results)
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
        return now.run_of(opening.remote_points(usable, tried, 1, self.region), level)
