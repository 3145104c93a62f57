"""How closely the top level follows a cheaper one, as far as the runs show."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rnamf_torch.inference.chain import Chain
from rnamf_torch.linalg import TINY

_MOST_RUNS = 256  # The latest of the top level.
_FEWEST_RUNS = 3  # A line passes through any two.
_CLOSEST = 1 - 1e-6  # The greatest correlation, so that Fisher's z is finite.
_STANDARD_ERRORS = 1.0  # These are taken off Fisher's z.
_KNOWN = 0.1  # A lower output counts as known if no more than this share of its variance is left.


@torch.no_grad()
def agreement(chain: Chain, level: int, points: Tensor) -> float:
    """Return Fisher's z of the correlation of a level with the top, less one standard error.

    It is the greater of two estimates. That of the runs is the sharper one while they are few. That
    of the fitted link, over `p x d` points, also sees a link that is not a line. It is 0 for a
    level that the model ignores.
    """
    if level not in chain.used:
        return 0.0
    count = chain.levels[-1].runs.y.shape[-1]
    of_link = _lower_bound(_correlation_by_link(chain, level, points), count)
    return max(_lower_bound(*_correlation_of_runs(chain, level)), of_link)


@torch.no_grad()
def unknown_share(chain: Chain, level: int, points: Tensor) -> float:
    """Return the share of a level's variance over `p x d` points that its runs leave unknown."""
    output = chain.levels[level].marginals(chain.states(points, level)[-1])
    unknown = output.variance.mean()
    return float(unknown / (unknown + output.mean.var(correction=0)).clamp_min(TINY))


def _correlation_of_runs(chain: Chain, level: int) -> tuple[float, int]:
    """Return Pearson's correlation on the levels' scales, and how many runs it rests on."""
    cheap, top = chain.levels[level], chain.levels[-1]
    lower = chain.states(top.runs.X[-_MOST_RUNS:], level)[-1]
    is_known = lower.variance <= _KNOWN * cheap.transforms.outputs(cheap.runs.y).var()
    pairs = torch.stack([lower.mean, top.transforms.outputs(top.runs.y[-_MOST_RUNS:])])[:, is_known]
    count = pairs.shape[1]
    return float(pairs.corrcoef()[0, 1].nan_to_num(0)) if count >= _FEWEST_RUNS else 0.0, count


def _correlation_by_link(chain: Chain, level: int, points: Tensor) -> float:
    """Return the root of the share of the top's variance that follows this level.

    That is the total Sobol index of the level's output (Jansen 1999): how far the top's mean moves
    when that output alone is swapped for another point's. The top level's kriging variance follows
    no cheaper level.
    """
    others = points[torch.randperm(len(points), generator=torch.Generator().manual_seed(0))]
    states, swapped, top = chain.states(points), chain.states(others), chain.levels[-1]
    mixed = swapped[: level + 1]
    for mixture in chain.levels[level + 1 :]:
        lower, source = chain.lower_output(mixed)
        mixed.append(mixture.state(points, lower)._replace(source=source))
    moved, whole = ((s[-1].mean - states[-1].mean).square().mean() for s in (mixed, swapped))

    output = top.output(states[-1])
    total = (output.mean.var(correction=0) + output.variance.mean()).clamp_min(TINY)
    unknown = chain.decomposition(states)[:, -1].mean() / total
    return float((moved / whole.clamp_min(TINY)).minimum(1 - unknown).clamp_min(0).sqrt())


def _lower_bound(correlation: float, count: int) -> float:
    """The usual standard error is 1 / √(n - 3). Half a run more keeps it finite for three."""
    if count < _FEWEST_RUNS or not correlation > 0:
        return 0.0
    return max(
        math.atanh(min(correlation, _CLOSEST)) - _STANDARD_ERRORS / math.sqrt(count - 2.5), 0.0
    )
