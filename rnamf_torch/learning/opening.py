"""Space-filling runs, for when there are too few to fit a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition import Region, SuggestSettings, with_slack
from rnamf_torch.data import MIN_RUNS, MappedInputs, match_rows
from rnamf_torch.designs import extend_design
from rnamf_torch.fitting import spread_in_logs
from rnamf_torch.learning.allowance import TRIAL_RUNS, runs_to_resolve, trial_cost

_CANDIDATES = 1024
_BUDGET_SHARE = 0.5
_TOP_SHARE = 0.3  # Without a goal, what the runs at every level take of it.
_TOP_PER_INPUT, _CHEAP_PER_INPUT = 2, 5  # The most runs, counting one input more than there are.


def default_sizes(settings: SuggestSettings, budget: float) -> list[int]:
    """The runs a level that a campaign opens with."""
    costs, dim = settings.typical_costs, len(settings.region.widths)
    if settings.follows_paper:
        return _nested_sizes(settings, costs, budget)
    top = TRIAL_RUNS
    if settings.goal is None:
        top = max(int(min(_TOP_SHARE * budget / sum(costs), _TOP_PER_INPUT * (dim + 1))), top + 1)
    trial, most = with_slack(trial_cost(settings, budget)), most_cheap_runs(settings)
    sizes = [top] * len(costs)
    # A level that may not be chosen gets no runs but those that the level above needs.
    for level in {*settings.levels} - {len(costs) - 1}:
        on_trial = int(min(trial / costs[level], most))
        if settings.scouts:  # The other half of the trial seeks that level's own optimum.
            sizes[level] = max(on_trial // 2, top)
        else:  # The planner hands these out only while the allowance lasts.
            sizes[level] = max(runs_to_resolve(settings, budget, level), on_trial, top)
    if settings.scouts:
        sizes[-1] = 0
    least = [max(size, MIN_RUNS) for size in sizes]
    return sizes if _price(least, costs) <= budget else [MIN_RUNS] * len(costs)


def most_cheap_runs(settings: SuggestSettings) -> int:
    """How many runs of one cheap level the opening may have, however little they cost."""
    return _CHEAP_PER_INPUT * (len(settings.region.widths) + 1)


def _nested_sizes(settings: SuggestSettings, costs: Sequence[float], budget: float) -> list[int]:
    """Up to `5 (d + 1)` runs at the top and twice as many a level down, within half the budget."""
    below_top = [level for level in settings.levels if level < len(costs) - 1]
    doubling = [2 ** min(sum(i >= level for i in below_top), 2) for level in range(len(costs))]
    for top in range(5 * (len(settings.region.widths) + 1), MIN_RUNS, -1):
        sizes = [top * factor for factor in doubling]
        if _price(sizes, costs) <= _BUDGET_SHARE * budget:
            return sizes
    return sizes if _price(sizes, costs) <= budget else [MIN_RUNS] * len(costs)


def _price(sizes: Sequence[int], costs: Sequence[float]) -> float:
    return sum(size * cost for size, cost in zip(sizes, costs))


def plan(
    sizes: Sequence[int], existing: Sequence[Tensor], settings: SuggestSettings, seed: int
) -> list[dict[str, Any]]:
    """The jobs that bring each level up to its size, costliest first."""
    region = settings.region
    done = [set(map(tuple, X.tolist())) for X in existing]
    if region.space:
        sizes = [int(min(size, region.space.count(region.bounds))) for size in sizes]
    # Runs that exist above a level must be nested in it too, whatever its size.
    sizes = [max(size, len(set().union(*done[level:]))) for level, size in enumerate(sizes)]
    sizes = [max(sizes[level:]) for level in range(len(sizes))]
    if region.is_box:
        design = extend_design(list(existing), sizes, region.bounds, region.space, seed)
        if not any(done) and settings.mc_points is not None and not region.space:
            X = _spread_like_the_inputs(design[0], settings, seed)
            design = [X[: len(own)] for own in design]
    else:
        design, above = [], existing[0][:0]
        for size, X in zip(sizes[::-1], existing[::-1]):
            above = torch.cat([X, above]).unique(dim=0)
            above = torch.cat(
                [above, remote_points(candidates(region, seed), above, size - len(above), region)]
            )
            design.insert(0, above)
    jobs: dict[tuple[float, ...], list[int]] = {}
    for level in reversed(range(len(design))):
        for x in map(tuple, design[level][region.contains(design[level])].tolist()):
            if x not in done[level]:
                jobs.setdefault(x, []).insert(0, level)
    return [{"x": list(x), "levels": levels} for x, levels in jobs.items()]


def _spread_like_the_inputs(X: Tensor, settings: SuggestSettings, seed: int) -> Tensor:
    """An even design, moved to a widened distribution, or to the logarithms that points fill."""
    region, inputs = settings.region, settings.mc_points
    low, high = region.bounds
    unit = (X - low) / region.widths
    if isinstance(inputs, MappedInputs):
        moved = inputs.widened(unit.cpu())[0].to(X)
        return moved.where((low <= moved) & (moved <= high), X)
    is_log = spread_in_logs(settings.reference_points(seed)) & (low > 0)
    return (low * (high / low) ** unit).clamp(low, high).where(is_log, X)


def candidates(region: Region, seed: int) -> Tensor:
    """`m x d` allowed inputs."""
    return region.sample(_CANDIDATES, seed) if region.pool is None else region.pool.roll(-seed, 0)


def is_allowed(X: Tensor, region: Region, runs: Sequence[Tensor] = ()) -> Tensor:
    """Which of `n x d` inputs lie in the region, and among any candidates or these runs."""
    if region.pool is None or not len(X):
        return region.contains(X)
    known = torch.cat([region.pool, *runs])
    return region.contains(X) & (match_rows(X, known, region.widths)[1] if len(known) else False)


def remote_points(points: Tensor, taken: Tensor, count: int, region: Region) -> Tensor:
    """Up to `count` of `m x d` points, each the farthest from those taken before it."""
    unit, others = ((X - region.bounds[0]) / region.widths for X in (points, taken))
    gaps = torch.full_like(unit[:, 0], torch.inf)
    for other in others:
        gaps = gaps.minimum((unit - other).norm(dim=-1))
    chosen: list[int] = []
    while len(chosen) < count and (gaps > 0).any():
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((unit - unit[chosen[-1]]).norm(dim=-1))
    return points[chosen]
