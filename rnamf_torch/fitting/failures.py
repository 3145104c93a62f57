"""Outputs that are wrong without any model: failure codes, and values far beyond the rest."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import MIN_RUNS, Range, Runs, box_of, match_rows
from rnamf_torch.fitting import rules
from rnamf_torch.kernels import indicators
from rnamf_torch.scales import common_sign

MIN_KEPT = 4
_NINES = re.compile(r"9\.99+0*e|-9\.9+0*e")  # Of a number in scientific notation.
_LEAST_CODE = 999.0  # A smaller positive value may well be a percentage or another ceiling.
# The sizes of what marks a missing value in well logs, integers, netCDF and floats.
_FILL_VALUES = (999.25, 2.0**31, 2.0**63, 9.96921e36, 3.4028235e38, sys.float_info.max)


def failed_runs(levels: Sequence[Runs], index: int, categorical: Sequence[int]) -> Tensor:
    """Mark one level's wild runs, except those at which a level beside it is extreme too."""

    def wild(runs: Runs) -> Tensor:
        return wild_runs(runs._replace(X=indicators(runs.X, categorical)))

    runs, found = levels[index], wild(levels[index])
    for other in [*levels[:index][-1:], *levels[index + 1 : index + 2]] if found.any() else ():
        # A run that diverged at both levels is no witness for itself.
        found &= ~shared_extremes(runs, other.take(~wild(other)), box_of(levels)[1])
    return found


def wild_runs(runs: Runs) -> Tensor:
    """Mark the outputs that are failure codes, or far beyond the others on any scale."""
    wild = failure_codes(runs.X, runs.y)
    if len(wild) - int(wild.sum()) < MIN_RUNS:
        wild = torch.zeros_like(wild)
    while True:
        rest = runs.take(~wild)
        found = _beyond_a_gap(rest, 1) | _beyond_a_gap(rest, -1) | _negative_code(rest.y)
        if not found.any() or len(rest.y) - int(found.sum()) < MIN_KEPT:
            return wild
        wild[(~wild).nonzero()[found]] = True


def wild_repeats(y: Tensor, group: Tensor) -> Tensor:
    """Mark the outputs that are far from the most ordinary repeat in their group, both of `n`."""
    values, index = y.detach().cpu().numpy(), group.cpu().numpy()
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    order = np.lexsort([np.abs(values - middle), index])
    ordinary = values[order[np.searchsorted(index[order], index)]]
    reach = rules.WILD_GAP * np.maximum(2 * (high - low), np.abs(ordinary - middle))
    return torch.from_numpy((np.abs(values - ordinary) > reach) & (high > low)).to(y.device)


def is_far_outside(value: float, others: Tensor) -> bool:
    """Return whether an output lies further from the others than their range is wide."""
    low, high = map(float, others.detach().aminmax())
    return max(low - value, value - high) > high - low


def failure_codes(X: Tensor, y: Tensor) -> Tensor:
    """Mark those of `n` outputs at `n x d` inputs that even a few runs show to be codes.

    A code is the least or the greatest value, and no computation would give it. Blanks are none.
    """
    found = torch.zeros_like(y, dtype=torch.bool)
    while len(rest := y[~found & ~y.isnan()]):
        ends = {float(rest.min()), float(rest.max())}
        codes = [end for end in ends if _is_code(end, X[y == end], rest[rest != end])]
        if not codes:
            break
        found |= y == max(codes, key=abs)
    return found


def codes_outside(X: Tensor, y: Tensor, bounds: Range) -> Tensor:
    """Mark those of `n` outputs at `n x d` inputs that break their bounds as failure codes do."""
    is_outside = (y < bounds.lower) | (y > bounds.upper)
    inside = y[~is_outside & ~y.isnan()]
    if len(inside) < MIN_RUNS:
        return torch.zeros_like(is_outside)
    # A count may overshoot to a whole number, but hardly to -1 or far beyond the others.
    is_apart = torch.zeros_like(is_outside)
    is_apart[is_outside] = is_outside.new_tensor(
        [is_far_outside(value, inside) for value in y[is_outside].tolist()]
    )
    return is_outside & (failure_codes(X, y) | (_looks_like_a_code(y) & (is_apart | (y == -1))))


def _is_code(value: float, inputs: Tensor, others: Tensor) -> bool:
    """Return whether a value that these `k x d` inputs gave is a code, beside the other values."""
    size, largest = abs(value), float(others.abs().max()) if len(others) else math.inf
    # A round or repeated value is suspect if the others are fractions that seldom repeat.
    are_measured = len(others.unique()) > len(others) * 2 / 3 and bool((others % 1).any())
    if _is_customary(value):
        # A count may happen to take such a value, and a measurement may be capped at it.
        reach = 1 / 2 if not are_measured else 0 if value <= -_LEAST_CODE else 1 / 10
        return not ((others - value).abs() < reach * size).any()
    is_power = size >= _LEAST_CODE and math.isclose(
        math.log10(size), round(math.log10(size)), abs_tol=4e-8
    )
    if is_power and size > rules.CODE_RATIO * largest > 0:
        return True
    repeats = len(inputs.unique(dim=0))
    if not are_measured or repeats + len(others) < MIN_KEPT:
        return False
    if size >= _LEAST_CODE and size > rules.WILD_GAP * largest:
        is_typed = is_power or (value % 1 == 0 and size < 2**24)  # Beyond, every float32 is whole.
        is_apart = not (others * value > 0).any() or size > rules.WILD_GAP**2 * largest
        return repeats > 1 or (is_typed and is_apart)
    low, high = map(float, others.aminmax())
    is_flag = (repeats > 1 and low - value > high - low) or (repeats > 2 and value == -1)
    return value < 0 < low and value % 1 == 0 and is_flag


def _is_customary(value: float) -> bool:
    """Return whether programs often give this value for a missing one."""
    if (value <= -99 or value >= _LEAST_CODE) and _NINES.match(f"{value:.11e}"):
        return True
    return any(math.isclose(abs(value), fill, rel_tol=1e-6) for fill in _FILL_VALUES)


def shared_extremes(runs: Runs, other: Runs, width: Tensor) -> Tensor:
    """Mark the runs that are extreme where another level's run is too, as at a real peak."""
    nearest, same = match_rows(runs.X, other.X, width)
    here, there = _remoteness(runs.y), _remoteness(other.y)[nearest]
    agree = (here * there > 0) & (torch.minimum(here.abs(), there.abs()) > rules.EXTREME)
    return same & agree & (runs.y != other.y[nearest]) & ~_looks_like_a_code(runs.y)


def is_varied(y: Tensor, share: float) -> bool:
    """Return whether this share of the outputs differ. Beside many ties, any value surprises."""
    return len(y.unique()) >= max(MIN_KEPT, share * len(y))


def _beyond_a_gap(runs: Runs, side: int) -> Tensor:
    """Mark a code or a few stray outputs far above the rest, or for a `side` of -1 below."""
    y, order = (side * runs.y).sort()
    found = torch.zeros_like(y, dtype=torch.bool)
    ranges, gaps = (y - y[0])[:-1], y.diff()
    is_wide = gaps > rules.WILD_GAP * ranges
    # Outputs over decades have wide gaps too, but not between their logarithms.
    if (sign := common_sign(y)) != 0:
        logs = sign * (sign * y).log()
        is_wide &= logs.diff() > (logs - logs[0])[:-1]
    for last in is_wide.nonzero()[:, 0].tolist():
        bulk, beyond = y[: last + 1], order[last + 1 :]
        is_code = len(y[last + 1 :].unique()) == 1 and bool(_looks_like_a_code(runs.y[beyond[:1]]))
        is_stray = len(beyond) < len(bulk) / 2 and not _adjacent(runs.X, beyond)
        if (is_code and is_varied(bulk, 0)) or (is_stray and is_varied(bulk, 1 / 2)):
            found[beyond] = True
            break
    return found


def _negative_code(y: Tensor) -> Tensor:
    """Mark one negative whole number, well apart from measurements that are all positive."""
    negative, rest = y < 0, y[y >= 0]
    codes = y[negative].unique()
    if len(codes) != 1 or len(rest) < 2 * MIN_KEPT or not _looks_like_a_code(codes).all():
        return torch.zeros_like(negative)
    is_measured = (rest != rest.round()).float().mean() > 0.5 or codes[0] <= -99
    # An output that is clipped at a negative value has others between it and zero.
    return negative & is_measured & (rest.min() - codes[0] > rest.quantile(0.25) - rest.min())


def _looks_like_a_code(y: Tensor) -> Tensor:
    return (y == y.round()) & ((y < 0) | (y.abs() >= 99))


def _adjacent(X: Tensor, rows: Tensor) -> bool:
    """Return whether most of these runs are each other's nearest neighbours, as beyond a front."""
    unit = X / (X.amax(0) - X.amin(0)).clamp_min(torch.finfo(X.dtype).tiny)
    distances = torch.cdist(unit[rows], unit, compute_mode="donot_use_mm_for_euclid_dist")
    distances[range(len(rows)), rows] = torch.inf
    return bool(torch.isin(distances.argmin(1), rows).float().mean() > 0.5)


def _remoteness(y: Tensor) -> Tensor:
    low, middle, high = y.quantile(y.new_tensor([0.25, 0.5, 0.75]))
    return ((y - middle) / (high - low)).nan_to_num(0)
