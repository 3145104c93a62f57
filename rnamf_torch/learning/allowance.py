"""What each cheap level may cost: little while it is on trial, and more as it proves itself.

This is the only place where a campaign limits its cheap runs. Within the limit, the criterion
chooses (see docs/spending.md). The study `campaign_rules` measures what each part gains.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

from torch import Tensor

from rnamf_torch.acquisition import SuggestSettings, with_slack
from rnamf_torch.learning.situation import Situation
from rnamf_torch.models import RecursiveNonAdditiveModel

TRIAL_RUNS = 3  # At every level. Fewer cannot tell how the top level follows the one below.
_TRIAL_SHARE, _MOST_ON_TRIAL = 0.06, 1.5  # Of the budget, and in top-level runs.
# A link that is not a line shows only in more pairs of runs, and later than that in a few more.
_PAIRS, _LEAST_SHARE = 8, 0.02
# While a level's runs leave this much of its variance unknown, it cannot be judged. It may then
# have so many runs, for no more than this share of the budget. They can resolve only few inputs.
_UNRESOLVED, _RUNS_TO_RESOLVE, _SHARE_TO_RESOLVE = 0.2, 16, 0.2
_MOST_INPUTS_TO_RESOLVE = 2
_POINTS = 64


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
    known = model.uncertainty(search.weights_for(model))
    return [known.correlation(level, _points(search)) for level in range(model.num_levels - 1)]


def levels_within_allowance(
    model_of: Callable[[], RecursiveNonAdditiveModel], now: Situation
) -> Sequence[int]:
    """The top level, and the cheap ones whose allowance pays for another run.

    `model_of` may take a fit, and is called only if the evidence matters.
    """
    search, costs = now.search, now.search.typical_costs
    top, top_runs = len(costs) - 1, len(now.open_runs.tried.taken[-1])
    if search.follows_paper or top not in search.levels:
        return range(top + 1)
    top_cost, shown = top_runs * costs[top], cache(lambda: correlations(model_of(), search))

    # A search's runs crowd around its favourite, where further pairs say little of the link.
    follows_top = bool(now.jobs) and now.jobs[-1].level == top
    is_pairing = follows_top and top_runs < _PAIRS and not search.scouts

    def on_trial(level: int) -> float:
        opening = max(TRIAL_RUNS * costs[level], trial_cost(search, now.budget) * search.scouts)
        return with_slack(opening + _LEAST_SHARE * top_cost)

    def earned(level: int) -> float:
        """The optimal allocation of Peherstorfer, Willcox and Gunzburger (2016), as a cost."""
        odds = shown()[level] ** 2 / (1 - shown()[level] ** 2)
        return top_cost * math.sqrt(costs[level] / costs[top] * odds)

    def is_within(level: int) -> bool:
        wanted = now.chosen_costs[level] + costs[level]
        is_paid_for = is_pairing or wanted <= on_trial(level) or wanted <= earned(level)
        return is_paid_for or needs_resolving(model_of(), now, level)

    return [*filter(is_within, range(top)), top]


def _rivals(search: SuggestSettings) -> int:
    """How many cheap levels share a trial."""
    return max(sum(level < len(search.costs) - 1 for level in search.levels), 1)


def _points(search: SuggestSettings) -> Tensor:
    points = search.reference_points(seed=0)
    return points[:: max(len(points) // _POINTS, 1)] if search.mc_points else points[:_POINTS]
