"""What each cheap level may cost: little while it is on trial, and more as it proves itself.

Within the limit, the criterion chooses (see docs/spending.md). Only `Scout` may go beyond it, while
a search opens. The study `campaign_rules` measures what each part gains.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from rnamf_torch.acquisition import SuggestSettings, with_slack
from rnamf_torch.learning.modeller import Modeller
from rnamf_torch.learning.situation import Situation
from rnamf_torch.models import RecursiveNonAdditiveModel

TRIAL_RUNS = 3  # At every level. Fewer cannot tell how the top level follows the one below.
_TRIAL_SHARE, _MOST_ON_TRIAL = 0.06, 1.5  # Of the budget, and in top-level runs.
# While a level's runs leave this much of its variance unknown, it cannot be judged. It may then
# have so many runs, for no more than this share of the budget. They can resolve only few inputs.
_UNRESOLVED, _RUNS_TO_RESOLVE, _SHARE_TO_RESOLVE = 0.2, 16, 0.2
_MOST_INPUTS_TO_RESOLVE = 2
_POINTS = 64


class Allowance:
    """Which levels may have another run now. A model is fitted only if the evidence matters."""

    def __init__(self, modeller: Modeller, now: Situation) -> None:
        self._modeller, self._now, self._costs = modeller, now, now.search.typical_costs
        self._top, self._top_runs = len(self._costs) - 1, len(now.open_runs.tried.taken[-1])

    @cached_property
    def model(self) -> RecursiveNonAdditiveModel:
        """The one that chooses the runs."""
        return self._modeller.working(self._now.results)

    def pays_for(self, level: int) -> bool:
        """The top level has no limit, and neither has any under the paper's protocol."""
        now, top = self._now, self._top
        if level == top or now.search.follows_paper or top not in now.search.levels:
            return True
        wanted = now.chosen_costs[level] + self._costs[level]
        return (
            wanted <= with_slack(self._unproven(level))
            or wanted <= self._earned(level)
            or needs_resolving(self.model, now, level)
        )

    def trimmed(self, levels: Sequence[int]) -> list[int]:
        """A job's levels, less the lower ones that it does not pay for."""
        *lower, last = levels
        return [*(i for i in lower if self._now.search.nested or self.pays_for(i)), last]

    def _unproven(self, level: int) -> float:
        """What a level may cost whatever the evidence."""
        search = self._now.search
        trial = trial_cost(search, self._now.budget) if search.scouts else 0.0
        return max(TRIAL_RUNS * self._costs[level], trial)

    def _earned(self, level: int) -> float:
        """The optimal allocation of Peherstorfer and others (2016): (1) of docs/spending.md."""
        squared, top_cost = self._correlations[level] ** 2, self._costs[-1]
        share = math.sqrt(self._costs[level] / top_cost * squared / (1 - squared))
        return share * self._top_runs * top_cost

    @cached_property
    def _correlations(self) -> list[float]:
        return correlations(self.model, self._now.search)


def trial_cost(search: SuggestSettings, budget: float) -> float:
    """What one cheap level may cost before the top level has shown whether it helps."""
    return min(_TRIAL_SHARE * budget, _MOST_ON_TRIAL * search.typical_costs[-1]) / _rivals(search)


def runs_to_resolve(search: SuggestSettings, budget: float, level: int) -> int:
    """How many runs a cheap level may have while they show no pattern of their own."""
    affordable = with_slack(_SHARE_TO_RESOLVE * budget) / _rivals(search)
    return int(min(affordable / search.typical_costs[level], _RUNS_TO_RESOLVE))


def needs_resolving(model: RecursiveNonAdditiveModel, now: Situation, level: int) -> bool:
    """Whether a cheap level may have another run because too little is known of it."""
    count, dim = now.open_runs.tried.taken[level].shape
    if dim > _MOST_INPUTS_TO_RESOLVE or count >= runs_to_resolve(now.search, now.budget, level):
        return False
    return model.uncertainty().unknown_share(level, _points(now.search)) > _UNRESOLVED


def correlations(model: RecursiveNonAdditiveModel, search: SuggestSettings) -> list[float]:
    """Of each cheap level with the top, in the outputs that count. They err on the low side."""
    known, points = model.uncertainty(search.weights_for(model)), _points(search)
    return [known.correlation(level, points) for level in range(model.num_levels - 1)]


def _rivals(search: SuggestSettings) -> int:
    """How many cheap levels share a trial."""
    return max(sum(level < len(search.costs) - 1 for level in search.levels), 1)


def _points(search: SuggestSettings) -> Tensor:
    points = search.reference_points(seed=0)
    return points[:: max(len(points) // _POINTS, 1)] if search.mc_points else points[:_POINTS]
