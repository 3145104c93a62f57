"""How a search for an optimum opens: the level below stands in until the top has a few runs."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.acquisition import (
    Costs,
    Goal,
    NoRunAvailable,
    OpenRuns,
    Tried,
    best_run,
    with_slack,
)
from rnamf_torch.data import OutputLabels, match_rows
from rnamf_torch.learning import opening
from rnamf_torch.learning.allowance import TRIAL_RUNS, needs_resolving, trial_cost
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.situation import Situation
from rnamf_torch.models import RecursiveNonAdditiveModel

# A level whose change between two runs is within this share of the top's earns a longer trial.
_MISMATCH, _LONGER = 0.35, 2.5


class Scout:
    """Searches the level below the top, runs the top at its best input, and then far from that.

    If the levels change alike between those two runs, the search below goes on, and the third run
    confirms what it finds. Otherwise the third is far from both.
    """

    def __init__(self, ledger: Ledger, settings: Settings, modeller: Modeller) -> None:
        self._ledger, self._settings, self._modeller = ledger, settings, modeller
        self._top = len(settings.suggest.costs) - 1

    def is_needed(self, now: Situation) -> bool:
        """Whether the top level has too few runs, and the initial design gives it none."""
        is_open = self._settings.initial_sizes is None and now.search.scouts
        has_design = any(self._top in job["levels"] for job in self._ledger.plan or ())
        return is_open and not has_design and len(now.open_runs.tried.taken[-1]) < TRIAL_RUNS

    def next_run(self, now: Situation) -> tuple[Tensor, int] | None:
        """An input, `1 x d`, and its level, or None. The lower levels must have enough runs."""
        top, tried = self._top, now.open_runs.tried
        goal, region = now.search.goal_in_region, now.search.region
        assert goal is not None
        X, tops = tried.finished[top - 1], torch.cat([tried.taken[top], tried.failed[top]])
        if self._has_outputs(goal) and (not len(tops) or self._agrees(goal, now)):
            model = self._modeller.of_lower_levels(now.results)
            is_on_trial = self._is_on_trial(now, _LONGER if len(tops) else 1)
            if is_on_trial or needs_resolving(model, now, top - 1):
                with contextlib.suppress(NoRunAvailable):
                    return self._best_below(model, now), top - 1
            X = goal.ranked(model)
            if len(tops) and now.open_runs.is_open(X[:1], top):
                X = X[:1]
        elif self._ledger.plan:
            # The search's own runs may be in the corners, which tell little about the link.
            spread = X.new_tensor([job["x"] for job in self._ledger.plan])
            X = X[match_rows(X, spread, region.widths)[1]]
        X = X[now.open_runs.is_open(X, top) & opening.is_allowed(X, region)]
        return (opening.remote_points(X, tops, 1, region), top) if len(X) else None

    def _best_below(self, model: RecursiveNonAdditiveModel, now: Situation) -> Tensor:
        """The input that the goal picks if the level below is taken for the top, `1 x d`."""
        search, tried = now.search, now.open_runs.tried
        costs = Costs(search.costs.entries[:-1])
        lower = replace(search, costs=costs, levels=[self._top - 1], runs_left=math.inf)
        levels = tried.pending_levels[:, :-1]
        seen = Tried(tried.finished[:-1], tried.failed[:-1], tried.pending, levels)
        runs = OpenRuns(seen, lower, max_cost=now.remaining - TRIAL_RUNS * search.typical_costs[-1])
        return best_run(model, lower, runs, now.seed, self._ledger.awaits_news).X

    def _is_on_trial(self, now: Situation, factor: float) -> bool:
        """Whether the level below the top may have another run before the top has any."""
        level, search = self._top - 1, now.search
        has_room = len(now.open_runs.tried.taken[level]) < opening.most_cheap_runs(search)
        wanted = now.chosen_costs[level] + search.typical_costs[level]
        return has_room and wanted <= with_slack(factor * trial_cost(search, now.budget))

    def _agrees(self, goal: Goal, now: Situation) -> bool:
        """Whether both levels change by about as much between the top's first two runs."""
        values = [
            {r.x: np.ravel(r.y) for r in now.results if r.level == level and r.y is not None}
            for level in (self._top - 1, self._top)
        ]
        if len(values[1]) != 2 or not values[1].keys() <= values[0].keys():
            return False
        steps = []
        for own, names in zip(values, self._ledger.output_names[-2:]):
            first, second = (own[x] for x in values[1])
            steps.append((second - first)[goal.columns(names, len(first))])
        return bool((abs(steps[1] - steps[0]) <= _MISMATCH * abs(np.array(steps)).max(0)).all())

    def _has_outputs(self, goal: Goal) -> bool:
        """Whether the level below the top has those of the goal."""
        level, ledger = self._top - 1, self._ledger
        size, names = ledger.outputs(level) or OutputLabels(1)
        if size == 1 and names and any(isinstance(o, str) and o not in names for o in goal.outputs):
            return False
        try:
            return bool(goal.columns(names, size))
        except ValueError:
            return False
