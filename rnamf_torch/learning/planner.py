"""From a ledger to the next job. The same ledger always gives the same job."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.acquisition import NoRunAvailable, OpenRuns, Optimum, Tried, best_run, with_slack
from rnamf_torch.learning import opening
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.records import Job, Result, level_mask
from rnamf_torch.learning.rounding import Rounding
from rnamf_torch.learning.scout import Scout
from rnamf_torch.models import RecursiveNonAdditiveModel

Run = tuple[Tensor, list[int]]  # One input, `1 x d`, and the levels to run there.

# After this many top-level runs, the lower levels may cost as much as one before the next.
_RUNS_TO_TRUST = 6
# Up to this many top-level runs come with the lower levels, if those raise the cost only so far.
# A goal puts its runs close together, where they say less about the link, and so allows more.
_RUNS_TO_JUDGE, _SLIGHT, _SLIGHT_WITH_GOAL = 8, 1.2, 1.5
_KNOWN = 0.05  # A level is known at an input within this share of its outputs' standard deviation.


class Planner:
    """Hands out the initial design, makes up for failures until a model fits, then suggests."""

    def __init__(
        self, ledger: Ledger, settings: Settings, modeller: Modeller | None = None
    ) -> None:
        self.settings, self._ledger = settings, ledger
        self.region, self.costs = settings.suggest.region, settings.suggest.costs
        self._top = len(self.costs) - 1
        self.modeller = modeller or Modeller(ledger, settings)
        self._scout = Scout(ledger, settings, self.modeller)

    def has_opened(self, budget: float) -> bool:
        """Whether the initial design has been handed out, and there is a model."""
        results, pending, remaining = self._snapshot(budget)
        if self.modeller.short_level(results) is not None:
            return False
        return self._planned(results, self._open_runs(results, pending, remaining)) is None

    def next_job(self, budget: float) -> Job:
        """Record and return one more job.

        Raises:
            NoRunAvailable: For the reason `"budget"`, `"pool"`, or `"waiting"` for results.
        """
        ledger = self._ledger
        results, pending, remaining = self._snapshot(budget)
        open_runs = self._open_runs(results, pending, remaining)
        outputs = [own for level in self._levels if (own := ledger.outputs(level))]
        self.settings.require_room(outputs, open_runs.tried.taken)
        if ledger.plan is None:
            ledger.record("plan", jobs=self._opening(results, remaining))
        self._keep_plan_allowed(open_runs)
        if (goal := self.settings.suggest.goal) and (size := ledger.output_size(self._top)):
            goal.columns(ledger.output_names[-1], size)  # A mistaken name costs one run at most.
        X, levels = self._planned(results, open_runs) or self._chosen(results, open_runs, budget)
        costs = [float(self.costs.own(X, i)) for i in levels]
        with ledger.lock:
            if math.fsum(costs) > ledger.remaining(budget):
                raise NoRunAvailable("budget")
            ledger.record("ask", job=len(ledger.jobs), x=X[0].tolist(), levels=levels, costs=costs)
            return ledger.pending[-1]

    def _snapshot(self, budget: float) -> tuple[list[Result], list[Job], float]:
        with self._ledger.lock:
            results, pending = list(self._ledger.results), self._ledger.pending
            remaining = self._ledger.remaining(budget)
        return self.modeller.screen(results), pending, remaining

    def _opening(self, results: Sequence[Result], remaining: float) -> list[dict[str, Any]]:
        sizes = self.settings.initial_sizes
        if sizes is None and self.modeller.short_level(results) is None:
            return []
        if sizes is None:
            sizes = opening.default_sizes(self.settings.suggest, remaining)
        jobs = opening.plan(
            sizes, self._finished(results), self.settings.suggest, self.settings.seed
        )
        price = math.fsum(
            float(self.costs.own(self._rows([job["x"]]), i)) for job in jobs for i in job["levels"]
        )
        if price > remaining:
            raise ValueError(
                f"The initial design, {list(sizes)} runs, costs {price:g}, but only {remaining:g} "
                "of the budget is left. Raise the budget, or pass smaller initial_sizes."
            )
        return jobs

    def _unasked(self, open_runs: OpenRuns) -> list[dict[str, Any]]:
        """The planned jobs that have yet to be handed out, and would still bring a new run."""
        asked = {tuple(job.X[0].tolist()) for job in self._ledger.jobs}
        left = [entry for entry in self._ledger.plan or () if tuple(entry["x"]) not in asked]
        is_new = [open_runs.is_new(self._rows([e["x"] for e in left]), i) for i in self._levels]
        return [entry for row, entry in enumerate(left) if is_new[entry["levels"][-1]][row]]

    def _keep_plan_allowed(self, open_runs: OpenRuns) -> None:
        """Plan the rest of the design again if the region has shrunk since it was planned."""
        left, taken = self._unasked(open_runs), open_runs.tried.taken
        X = self._rows([entry["x"] for entry in left])
        if not opening.is_allowed(X, self.region, taken).all():
            sizes = [len(taken[i]) + sum(i in e["levels"] for e in left) for i in self._levels]
            jobs = opening.plan(sizes, taken, self.settings.suggest, self.settings.seed)
            self._ledger.record("plan", jobs=jobs)

    def _planned(self, results: Sequence[Result], open_runs: OpenRuns) -> Run | None:
        for entry in self._unasked(open_runs):
            X, level = self._rows([entry["x"]]), entry["levels"][-1]
            if open_runs.is_open(X, level):
                is_wanted = self._is_wanted(level, results)
                return _with_missing(X, level, open_runs) if is_wanted else None
        return None

    def _is_wanted(self, level: int, results: Sequence[Result]) -> bool:
        """Whether to begin on the planned runs of this level alone, given the costlier ones."""
        ledger = self._ledger
        planned = {tuple(entry["x"]): entry["levels"][-1] for entry in ledger.plan or ()}
        asked, running = (
            {planned.get(tuple(job.X[0].tolist()), -1) for job in jobs}
            for jobs in (ledger.jobs, ledger.pending)
        )
        is_open = not self.settings.initial_sizes and not self.settings.suggest.goal
        is_open = is_open and level < self._top
        can_tell = max(running, default=-1) <= level and self.modeller.short_level(results) is None
        if not is_open or level in asked or not can_tell:
            return True
        return self.modeller.working(results).uncertainty().is_relied_on(level)

    def _chosen(self, results: Sequence[Result], open_runs: OpenRuns, budget: float) -> Run:
        entropy = [self.settings.seed, len(self._ledger.jobs)]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        if self._scout.is_needed(open_runs):
            if (level := self.modeller.short_level(results, self._top)) is not None:
                return self._filler(level, results, open_runs, seed)
            if scouted := self._scout.next_run(results, open_runs, budget, seed):
                return _with_missing(*scouted, open_runs)
        if (level := self.modeller.short_level(results)) is not None:
            return self._filler(level, results, open_runs, seed)

        model, search, run = self.modeller.working(results), self.settings.suggest, None
        top_cost = opening.typical_costs(search)[-1]
        search = replace(search, runs_left=self._ledger.remaining(budget) / top_cost)
        arguments = open_runs, seed, self._ledger.awaits_news
        if self._top_is_due(open_runs, top_cost):
            with contextlib.suppress(NoRunAvailable):
                run = best_run(model, replace(search, levels=[self._top]), *arguments)
        run = run or best_run(model, search, *arguments)
        if isinstance(search.goal, Optimum) and run.level == self._top:
            # The last run confirms the favourite, which cheap runs in flight may yet change.
            is_last = self._ledger.remaining(budget) < run.cost + self.costs.own(run.X, self._top)
            if is_last and not open_runs.tried.pending_levels[:, -1].all():
                raise NoRunAvailable("waiting")
        if run.level < self._top and self._is_leftover(run.X, budget):
            raise NoRunAvailable("budget")
        if run.level == self._top and self._link_is_unproven(run.X, model, open_runs):
            nested = self._open_runs(results, *self._snapshot(budget)[1:])
            if nested.is_open(run.X, self._top):
                return _with_missing(run.X, self._top, nested)
        return run.X, list(run.levels)

    def _is_leftover(self, X: Tensor, budget: float) -> bool:
        """Whether the top level is too dear now, and no lower one has ever earned its cost."""
        planned = {tuple(entry["x"]) for entry in self._ledger.plan or ()}
        chosen = {j.levels for j in self._ledger.jobs if tuple(j.X[0].tolist()) not in planned}
        is_short = self._ledger.remaining(budget) < float(self.costs.own(X, self._top))
        return is_short and chosen == {(self._top,)} and not self.settings.suggest.follows_paper

    def _link_is_unproven(
        self, X: Tensor, model: RecursiveNonAdditiveModel, open_runs: OpenRuns
    ) -> bool:
        """Whether a few more nested runs, at little cost, may yet show a use for lower levels."""
        most = _SLIGHT if self.settings.suggest.goal is None else _SLIGHT_WITH_GOAL
        top_cost = self.costs.own(X, self._top)
        is_slight = self.costs.total(X, self._levels) <= with_slack(most) * top_cost
        may_link = self.settings.model.use_lower is None and not self.settings.suggest.follows_paper
        is_early = len(open_runs.tried.taken[-1]) < _RUNS_TO_JUDGE
        is_wanted = may_link and bool(is_slight) and is_early
        return is_wanted and not all(_is_known(model, X, level) for level in range(self._top))

    def _top_is_due(self, open_runs: OpenRuns, top_cost: float) -> bool:
        """Whether the lower levels have had their turn. Only the top can show that they mislead."""
        search = self.settings.suggest
        if search.follows_paper or self._top not in search.levels:
            return False
        turn = takewhile(lambda job: job.level < self._top, reversed(self._ledger.jobs))
        trust = len(open_runs.tried.taken[-1]) / _RUNS_TO_TRUST
        return with_slack(sum(sum(job.costs) for job in turn)) >= trust * top_cost

    def _filler(self, level: int, results: Sequence[Result], open_runs: OpenRuns, seed: int) -> Run:
        """A run for a level that has too few for a model."""
        if len(open_runs.tried.pending):
            raise NoRunAvailable("waiting")
        points = opening.candidates(self.region, seed)
        usable = points[open_runs.is_open(points, level)]
        if not len(usable):
            raise NoRunAvailable("budget" if open_runs.is_new(points, level).any() else "pool")
        tried = self._rows([r.x for r in results if r.level == level or r.failed])
        return _with_missing(opening.remote_points(usable, tried, 1, self.region), level, open_runs)

    def _open_runs(
        self, results: Sequence[Result], pending: Sequence[Job], remaining: float
    ) -> OpenRuns:
        tried = Tried(
            finished=self._finished(results),
            failed=self._failed(results),
            pending=self._rows([job.X[0].tolist() for job in pending]),
            pending_levels=level_mask(pending, self._top + 1),
        )
        moves = {r.job: r.x for r in results if r.job is not None and not r.retracted}
        asked = self._rows([self._ledger.jobs[id].X[0].tolist() for id in moves])
        rounding = Rounding(asked, self._rows(list(moves.values())), self.region.bounds) or None
        return OpenRuns(tried, self.settings.suggest, max_cost=remaining, rounding=rounding)

    def _finished(self, results: Sequence[Result]) -> list[Tensor]:
        runs = dict.fromkeys((r.level, r.x) for r in results if r.y is not None)
        return [self._rows([x for i, x in runs if i == level]) for level in self._levels]

    def _failed(self, results: Sequence[Result]) -> list[Tensor]:
        """Where asking was in vain: the run failed, or was moved onto one that existed."""
        finished: set[tuple[int, tuple[float, ...]]] = set()
        wasted = []
        for result in (result for result in results if not result.retracted):
            run = (result.level, result.x)
            job = None if result.job is None else self._ledger.jobs[result.job]
            if result.failed:
                wasted.append(run)
            was_repeat = job is not None and result.level == job.level and run in finished
            if job is not None and (result.failed or was_repeat):
                wasted.append((result.level, tuple(job.X[0].tolist())))
            if not result.failed:
                finished.add(run)
        wasted = [entry for entry in dict.fromkeys(wasted) if entry not in finished]
        return [self._rows([x for i, x in wasted if i == level]) for level in self._levels]

    @property
    def _levels(self) -> range:
        return range(len(self.costs))

    def _rows(self, rows: Sequence[Sequence[float]]) -> Tensor:
        return self.region.bounds.new_tensor(rows).reshape(-1, self.region.bounds.shape[1])


@torch.no_grad()
def _is_known(model: RecursiveNonAdditiveModel, X: Tensor, level: int) -> bool:
    """Whether a run at this input would only return what the model expects."""
    variance, y = model.predict(X, level=level).sd.square(), model.records[level].runs.y
    spread = (y - y.nanmean(-1, keepdim=True)).square().nanmean(-1)
    return bool((variance <= _KNOWN**2 * spread).all())


def _with_missing(X: Tensor, level: int, open_runs: OpenRuns) -> Run:
    return X, open_runs.missing(X, level)[0].nonzero()[:, 0].tolist()
