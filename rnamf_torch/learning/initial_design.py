"""A campaign's initial design: planned once, and handed out while its runs are still wanted."""

from __future__ import annotations

import math
from typing import Any

from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import Allowance
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.situation import Run, Situation


class InitialDesign:
    """One that the user has sized is run in full. The default one gives way to the evidence."""

    def __init__(self, ledger: Ledger, settings: Settings, modeller: Modeller) -> None:
        self._ledger, self._settings, self._modeller = ledger, settings, modeller
        self._levels = range(len(settings.suggest.costs))
        self._top = self._levels[-1]

    def update(self, now: Situation) -> None:
        """Record a plan if there is none, and plan the rest again if the region has shrunk."""
        if self._ledger.plan is None:
            self._ledger.record("plan", jobs=self._first_plan(now))
        left, taken = self._unasked(now), now.open_runs.tried.taken
        if not opening.is_allowed(now.rows([e["x"] for e in left]), now.search.region, taken).all():
            sizes = [len(taken[i]) + sum(i in e["levels"] for e in left) for i in self._levels]
            jobs = opening.plan(sizes, taken, now.search, self._settings.seed)
            self._ledger.record("plan", jobs=jobs)

    def next_run(self, now: Situation) -> Run | None:
        """The next of the plan that is open and wanted, if there is one."""
        left, is_default = self._unasked(now), not self._settings.initial_sizes
        if left and is_default and now.search.costs is not self._settings.suggest.costs:
            # Runs that cost more than was guessed make for a smaller opening.
            sizes, taken = opening.default_sizes(now.search, now.budget), now.open_runs.tried.taken
            left = [e for e in left if len(taken[e["levels"][-1]]) < sizes[e["levels"][-1]]]
        allowance = Allowance(self._modeller, now)
        for entry in left:
            X, level = now.rows([entry["x"]]), entry["levels"][-1]
            if now.open_runs.is_open(X, level):
                X, levels = now.run_of(X, level)
                if not is_default or self._is_too_early_to_judge(now):
                    return X, levels
                if level == self._top or self._is_still_wanted(level, now, allowance):
                    return X, allowance.trimmed(levels)
        return None

    def _first_plan(self, now: Situation) -> list[dict[str, Any]]:
        sizes = self._settings.initial_sizes
        if sizes is None and self._modeller.short_level(now.results) is None:
            return []
        if sizes is None:
            sizes = opening.default_sizes(now.search, now.remaining)
        jobs = opening.plan(sizes, now.open_runs.tried.finished, now.search, self._settings.seed)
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

    def _is_too_early_to_judge(self, now: Situation) -> bool:
        """Whether the top-level runs that can judge the cheap levels have yet to come back."""
        is_waiting = any(job.level == self._top for job in now.pending)
        return is_waiting or self._modeller.short_level(now.results) is not None

    def _is_still_wanted(self, level: int, now: Situation, allowance: Allowance) -> bool:
        """Whether to hand out a planned job that ends at this cheap level."""
        planned = {tuple(entry["x"]): entry["levels"][-1] for entry in self._ledger.plan or ()}
        ends = [planned.get(tuple(job.X[0].tolist())) for job in now.jobs]
        if now.search.follows_paper:
            return level in ends or allowance.model.uncertainty().is_relied_on(level)
        # Once a run has been chosen, the criterion places the cheap ones better than the plan.
        return ends[-1:] != [None] and allowance.pays_for(level)
