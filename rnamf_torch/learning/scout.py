"""How a search for an optimum opens: the level below stands in until the top has a few runs."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rnamf_torch.acquisition import Costs, NoRunAvailable, OpenRuns, Optimum, Tried, best_run
from rnamf_torch.data import OutputLabels, match_rows
from rnamf_torch.learning import opening
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.records import Result


class Scout:
    """Searches the level below the top, runs the top at its best input, and then far from that."""

    def __init__(self, ledger: Ledger, settings: Settings, modeller: Modeller) -> None:
        self._ledger, self._settings, self._modeller = ledger, settings, modeller
        self._top = len(settings.suggest.costs) - 1

    def is_needed(self, open_runs: OpenRuns) -> bool:
        """Whether the top level has too few runs, and the initial design gives it none."""
        is_open = self._settings.initial_sizes is None and opening.scouts(self._settings.suggest)
        has_design = any(self._top in job["levels"] for job in self._ledger.plan or ())
        return is_open and not has_design and len(open_runs.tried.taken[-1]) < opening.TOP_RUNS

    def next_run(
        self, results: Sequence[Result], open_runs: OpenRuns, budget: float, seed: int
    ) -> tuple[Tensor, int] | None:
        """An input, `1 x d`, and its level, or None. The lower levels must have enough runs."""
        search, top, tried = self._settings.suggest, self._top, open_runs.tried
        goal, region = search.goal_in_region, search.region
        assert isinstance(goal, Optimum)
        X, tops = tried.finished[top - 1], torch.cat([tried.taken[top], tried.failed[top]])
        if not len(tops) and self._has_outputs(goal):
            model = self._modeller.of_lower_levels(results)
            if self._has_allowance(open_runs, budget):
                lower = replace(search, costs=Costs(search.costs.entries[:-1]), levels=[top - 1])
                levels = tried.pending_levels[:, :-1]
                seen = Tried(tried.finished[:-1], tried.failed[:-1], tried.pending, levels)
                reserve = opening.TOP_RUNS * opening.typical_costs(search)[-1]
                runs = OpenRuns(seen, lower, max_cost=self._ledger.remaining(budget) - reserve)
                with contextlib.suppress(NoRunAvailable):
                    return best_run(model, lower, runs, seed, self._ledger.awaits_news).X, top - 1
            X, values = goal.confirmed(model)
            X = X[goal.merit(values).argsort(descending=True, stable=True)]
        elif self._ledger.plan:
            # The search's own runs may be in the corners, which tell little about the link.
            spread = X.new_tensor([job["x"] for job in self._ledger.plan])
            X = X[match_rows(X, spread, region.widths)[1]]
        X = X[open_runs.is_open(X, top) & opening.is_allowed(X, region)]
        return (opening.remote_points(X, tops, 1, region), top) if len(X) else None

    def _has_allowance(self, open_runs: OpenRuns, budget: float) -> bool:
        search = self._settings.suggest
        spent = sum(sum(job.costs) for job in self._ledger.jobs)
        has_room = len(open_runs.tried.taken[-2]) < opening.most_cheap_runs(search)
        return has_room and opening.cheap_allowance(search, budget) - spent > 1e-9 * spent

    def _has_outputs(self, goal: Optimum) -> bool:
        """Whether the level below the top has those of the goal."""
        level, ledger = self._top - 1, self._ledger
        size, names = ledger.outputs(level) or OutputLabels(1)
        if size == 1 and names and any(isinstance(o, str) and o not in names for o in goal.outputs):
            return False
        try:
            return bool(goal.columns(names, size))
        except ValueError:
            return False
