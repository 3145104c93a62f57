"""The limit on what each cheap level may cost, which grows with its correlation with the top.

Within the limit, the criterion chooses (see docs/spending.md). Only `SearchOpening` may exceed it.
The study `campaign_rules` measures what each rule gains.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from rnamf_torch.acquisition import SuggestSettings, with_slack
from rnamf_torch.learning.model_builder import ModelBuilder
from rnamf_torch.learning.planning_state import PlanningState
from rnamf_torch.models import RecursiveNonAdditiveModel

TRIAL_RUNS = 3  # At every level. Fewer cannot tell how the top level follows the one below.
_TRIAL_BUDGET_SHARE, _TRIAL_MAX_TOP_RUNS = 0.06, 1.5
# A level is unresolved, and cannot be judged, while its runs leave this share of its variance
# unexplained. It may then have further runs, which can resolve it only if there are few inputs.
_UNRESOLVED_VARIANCE = 0.2
_RESOLVE_MAX_RUNS, _RESOLVE_BUDGET_SHARE, _RESOLVE_MAX_INPUTS = 16, 0.2, 2
_REFERENCE_POINTS = 64


class CheapLevelAllowance:
    """Decides which levels may have another run. It fits a model only if the answer needs one."""

    def __init__(self, builder: ModelBuilder, state: PlanningState) -> None:
        self._builder, self._state, self._costs = builder, state, state.suggest.typical_costs

    @cached_property
    def model(self) -> RecursiveNonAdditiveModel:
        """The working model, which also chooses the runs."""
        return self._builder.working_model(self._state.results)

    def allows(self, level: int) -> bool:
        """Return whether a level may run again. Under the paper's protocol, every level may."""
        state, suggest, top = self._state, self._state.suggest, len(self._costs) - 1
        if level == top or suggest.follows_paper or top not in suggest.levels:
            return True
        total_cost = state.allowance_used[level] + self._costs[level]
        trial = trial_cost(suggest, state.budget) if suggest.scouts else 0.0
        return (
            total_cost <= with_slack(max(TRIAL_RUNS * self._costs[level], trial))
            or total_cost <= self._optimal_allocation(level)
            or needs_resolving(self.model, state, level)
        )

    def allowed_levels(self, levels: Sequence[int]) -> list[int]:
        """Return a job's highest level, with those of its lower levels that may run again."""
        *lower, last = levels
        return [*(i for i in lower if self._state.suggest.nested or self.allows(i)), last]

    def _optimal_allocation(self, level: int) -> float:
        """Return the cost (1) of docs/spending.md, from Peherstorfer and others (2016)."""
        squared, top_cost = self._correlations[level] ** 2, self._costs[-1]
        share = math.sqrt(self._costs[level] / top_cost * squared / (1 - squared))
        return share * len(self._state.open_runs.tried.taken[-1]) * top_cost

    @cached_property
    def _correlations(self) -> list[float]:
        return correlations_with_top(self.model, self._state.suggest)


def trial_cost(suggest: SuggestSettings, budget: float) -> float:
    """Return what one cheap level may cost before the top level has shown whether it helps."""
    total = min(_TRIAL_BUDGET_SHARE * budget, _TRIAL_MAX_TOP_RUNS * suggest.typical_costs[-1])
    return total / _num_cheap_levels(suggest)


def runs_to_resolve(suggest: SuggestSettings, budget: float, level: int) -> int:
    """Return how many runs a cheap level may have while it is unresolved."""
    affordable = with_slack(_RESOLVE_BUDGET_SHARE * budget) / _num_cheap_levels(suggest)
    return int(min(affordable / suggest.typical_costs[level], _RESOLVE_MAX_RUNS))


def needs_resolving(model: RecursiveNonAdditiveModel, state: PlanningState, level: int) -> bool:
    """Return whether a cheap level may have another run because it is unresolved."""
    count, dim = state.open_runs.tried.taken[level].shape
    if dim > _RESOLVE_MAX_INPUTS or count >= runs_to_resolve(state.suggest, state.budget, level):
        return False
    return model.uncertainty().unknown_share(level, _points(state.suggest)) > _UNRESOLVED_VARIANCE


def correlations_with_top(
    model: RecursiveNonAdditiveModel, suggest: SuggestSettings
) -> list[float]:
    """Return a low estimate of each cheap level's correlation with the weighted top outputs."""
    uncertainty, points = model.uncertainty(suggest.weights_for(model)), _points(suggest)
    return [uncertainty.correlation(level, points) for level in range(model.num_levels - 1)]


def _num_cheap_levels(suggest: SuggestSettings) -> int:
    return max(sum(level < len(suggest.costs) - 1 for level in suggest.levels), 1)


def _points(suggest: SuggestSettings) -> Tensor:
    points = suggest.reference_points(seed=0)
    stride = max(len(points) // _REFERENCE_POINTS, 1)
    return points[::stride] if suggest.mc_points else points[:_REFERENCE_POINTS]
