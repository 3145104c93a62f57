"""Space-filling runs, for when there are too few to fit a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition import Region, SuggestSettings
from rnamf_torch.data import MIN_RUNS
from rnamf_torch.designs import extend_design
from rnamf_torch.fitting import spread_in_logs

_CANDIDATES = 1024
_BUDGET_SHARE = 0.5


def default_sizes(settings: SuggestSettings, budget: float) -> list[int]:
    """Up to `5 (d + 1)` runs at the top and twice as many a level down, within half the budget."""
    points, costs = settings.region.sample(64, seed=0), settings.costs
    typical = [float(costs.own(points, level).mean()) for level in range(len(costs))]
    # A level that may not be chosen gets no runs but those that the level above needs.
    below_top = [level for level in settings.levels if level < len(costs) - 1]
    doubling = [2 ** min(sum(i >= level for i in below_top), 2) for level in range(len(costs))]
    choices = [
        [top * factor for factor in doubling] for top in range(5 * (points.shape[1] + 1), 2, -1)
    ]
    prices = [sum(n * cost for n, cost in zip(sizes, typical)) for sizes in choices]
    for sizes, price in zip(choices, prices):
        if price <= _BUDGET_SHARE * budget:
            return sizes
    return choices[-1] if prices[-1] <= budget else [MIN_RUNS] * len(costs)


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
            design = _in_logs_like(settings.mc_points, design, region)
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


def _in_logs_like(points: Tensor, design: list[Tensor], region: Region) -> list[Tensor]:
    """A design from scratch, made even in the logarithm of any input in which the points are."""
    (low, high), X = region.bounds, design[0]
    is_log = spread_in_logs(points) & (low > 0)
    X = (low * (high / low) ** ((X - low) / region.widths)).clamp(low, high).where(is_log, X)
    return [X[: len(own)] for own in design]


def candidates(region: Region, seed: int) -> Tensor:
    """`m x d` allowed inputs."""
    return region.sample(_CANDIDATES, seed) if region.pool is None else region.pool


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
