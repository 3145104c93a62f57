"""What each cheap level may cost: little while it is on trial, and more as it proves itself.

This is the only place where a campaign limits its cheap runs. Within the limit, the criterion
chooses (see docs/spending.md).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

from rnamf_torch.acquisition import SuggestSettings, with_slack
from rnamf_torch.learning.situation import Situation
from rnamf_torch.models import RecursiveNonAdditiveModel

TRIAL_RUNS = 3  # At every level. Fewer cannot tell how the top level follows the one below.
_TRIAL_SHARE, _MOST_ON_TRIAL = 0.06, 1.5  # Of the budget, and in top-level runs.
_LEAST_SHARE = 0.02  # Of what the top level has cost. It lets a link be found late.
_POINTS = 64


def trial_cost(search: SuggestSettings, budget: float) -> float:
    """What one cheap level may cost before the top level has shown whether it helps."""
    costs = search.typical_costs
    chosen = sum(level < len(costs) - 1 for level in search.levels)
    return min(_TRIAL_SHARE * budget, _MOST_ON_TRIAL * costs[-1]) / max(chosen, 1)


def correlations(model: RecursiveNonAdditiveModel, search: SuggestSettings) -> list[float]:
    """Of each cheap level with the top, in the outputs that count. They err on the low side."""
    known = model.uncertainty(search.weights_for(model))
    points = search.reference_points(seed=0)[:_POINTS]
    return [known.correlation(level, points) for level in range(model.num_levels - 1)]


def levels_within_allowance(
    model_of: Callable[[], RecursiveNonAdditiveModel], now: Situation
) -> Sequence[int]:
    """The top level, and the cheap ones whose allowance pays for another run."""
    search, costs = now.search, now.search.typical_costs
    top = len(costs) - 1
    if search.follows_paper or top not in search.levels:
        return range(top + 1)
    top_cost = len(now.open_runs.tried.taken[top]) * costs[top]
    shown = cache(lambda: correlations(model_of(), search))  # Only if needed, as it takes a fit.

    def is_within(level: int) -> bool:
        wanted = now.chosen_costs[level] + costs[level]
        if wanted <= with_slack(TRIAL_RUNS * costs[level] + _LEAST_SHARE * top_cost):
            return True
        # The optimal allocation of Peherstorfer, Willcox and Gunzburger (2016), in terms of cost.
        odds = shown()[level] ** 2 / (1 - shown()[level] ** 2)
        return wanted <= math.sqrt(costs[level] / costs[top] * odds) * top_cost

    return [*filter(is_within, range(top)), top]
