"""What a campaign adds to the criterion when it chooses fidelities (see docs/fidelities.md)."""

from __future__ import annotations

import torch
from torch import Tensor

from rnamf_torch.acquisition import SuggestSettings
from rnamf_torch.learning.planning_state import PlanningState

Jobs = dict[tuple[float, ...], list[int]]  # The levels to run at each input.

_DESIGN_SHARE, _FEWEST_RUNS = 0.05, 3  # The initial design's share of the budget, and least size.
_SAMPLES = 1024
_OVERHEAD, _RUNS_PER_INPUT = 0.05, 10  # That share of a target run, once there are so many runs.
_FINE_SHARE = 0.5  # A run that costs this share of one at the target is as good a check.
_COARSE_SPENDING = 3.0  # In target runs. This much may go on coarse ones before each check.


def design_size(suggest: SuggestSettings, budget: float, most: int) -> int:
    """Return how many runs the initial design of a single level has."""
    cost = float(suggest.costs.own(_coarse_inputs(suggest, most, seed=0), 0).mean())
    return max(int(min(_DESIGN_SHARE * budget / cost, most)), _FEWEST_RUNS)


def at_coarse_fidelities(jobs: Jobs, suggest: SuggestSettings, seed: int) -> Jobs:
    """Move a design's jobs to cheap fidelities. Any that then break a constraint are dropped."""
    region, columns = suggest.region, suggest.fidelities.columns
    X = region.bounds.new_tensor([*jobs]).reshape(len(jobs), len(region.widths))
    X[:, columns] = _coarse_inputs(suggest, len(X), seed)[:, columns]
    moved = (region.nearest(x).tolist() for x in X.split(1))
    return {tuple(x): levels for rows, levels in zip(moved, jobs.values()) for x in rows}


def overhead(state: PlanningState) -> float:
    """Return what the criterion adds to each run's price, so that they cannot number thousands."""
    if not state.suggest.fidelities:
        return 0.0
    crowding = len(state.results) / (_RUNS_PER_INPUT * len(state.suggest.region.widths))
    return _OVERHEAD * crowding**2 * state.suggest.typical_costs[-1]


def is_check_due(state: PlanningState) -> bool:
    """Return whether the next run must be at the target, as coarse ones may agree and be wrong."""
    suggest = state.suggest
    if not suggest.fidelities or len(suggest.costs) - 1 not in suggest.levels:
        return False
    costs = _relative_costs(suggest, state.open_runs.tried.taken[-1])
    is_fine = costs >= _FINE_SHARE
    return bool(costs[~is_fine].sum() > _COARSE_SPENDING * (is_fine.sum() + 1))


def _coarse_inputs(suggest: SuggestSettings, count: int, seed: int) -> Tensor:
    """Draw `count x d` inputs, each with a probability that falls with the square of its cost."""
    X = suggest.region.designs(_SAMPLES, seed)
    costs, order = _relative_costs(suggest, X).sort(stable=True)
    cumulative = (costs**-2).cumsum(0)
    strata = torch.randperm(count, generator=torch.Generator().manual_seed(seed)).to(cumulative)
    return X[order[torch.searchsorted(cumulative, (strata + 0.5) / count * cumulative[-1])]]


def _relative_costs(suggest: SuggestSettings, X: Tensor) -> Tensor:
    """Return the top level's cost at `n x d` inputs over that at their target fidelities, `n`."""
    return suggest.costs.own(X, -1) / suggest.costs.own(suggest.fidelities.project(X), -1)
