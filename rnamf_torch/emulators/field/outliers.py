"""Runs of a field that are wrong in any of their outputs. Such a run is ignored whole."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import Runs, box_of, extremes, match_rows, within_bounds
from rnamf_torch.emulators.field.blanks import fit_and_impute, impute
from rnamf_torch.emulators.field.grids import is_ordered
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.scales import likely_signs
from rnamf_torch.emulators.field.shared import SharedProcess
from rnamf_torch.fitting import Choices, failed_runs

_MAX_SHARE, _MAX_COUNT, _MIN_KEPT = 0.25, 30, 5
# Of one run's error over that of the next worst. Sound runs in a corner reach about 20.
_SUSPECT_GAP, _CLEAR_GAP = 2.0, 30.0
_SPIKE_GAP = 4.0  # The same for a curve's greatest spike, which differs far less between runs.
_ABRUPT = 3.0  # A change of this many of a curve's neighbouring steps is a break in it.
# The least errors that matter, in the output's standard deviations: in a few outputs, or in many.
_LEAST_LONE, _LEAST_BROAD = 0.1, 0.7
_LONE_SHARE = 0.1
_ALIKE = 1.5  # Two levels that are off by amounts within this ratio confirm each other.


class _Miss(NamedTuple):
    """The output in which a run is worst predicted, and the error there, on the level's scale."""

    row: int
    output: int
    error: float
    score: float
    is_lone: bool = True  # Whether only a few outputs are off.


def ignore_wild_runs(levels: Sequence[FieldLevel], choices: Sequence[Choices]) -> None:
    """Ignore the runs whose least or greatest output is a failure code, or far beyond the rest."""
    ends = [[Runs(level.X, y, 0 * y) for y in extremes(level.y)] for level in levels]
    for index, (level, choice) in enumerate(zip(levels, choices)):
        low, high = (failed_runs(side, index, level.categorical) for side in zip(*ends))
        is_wild = (low | high) & (choice.ignore_outliers is not False)
        is_wild |= within_bounds(level.y, level.bounds)[1].any(0)  # These are failure codes.
        worst = level.y.nan_to_num(0)[:, is_wild].abs().argmax(0)
        level.ignore(dict(zip(is_wild.nonzero()[:, 0].tolist(), worst.tolist())))


def ignore_misfits(levels: Sequence[FieldLevel], choices: Sequence[Choices]) -> None:
    """Ignore the runs that are padded, spiked, or far worse predicted than the others."""
    if all(choice.ignore_outliers is False for choice in choices):
        return
    wild = [level.ignored for level in levels]
    found: list[list[_Miss]] = [[] for _ in levels]
    beside = [[j for j in (i - 1, i + 1) if j in range(len(levels))] for i in range(len(levels))]

    def ignore(index: int, misses: Sequence[_Miss]) -> None:
        levels[index].ignore(wild[index] | {miss.row: miss.output for miss in misses})

    wanted = [i for i, choice in enumerate(choices) if choice.ignore_outliers is not False]
    for index, level in enumerate(levels):
        found[index] += _padded(level) if index in wanted else []
        ignore(index, found[index])
        level.set_scale(likely_signs(level))
        found[index] += _spiked(level) if index in wanted else []
    below = None
    for index, (level, choice) in enumerate(zip(levels[: wanted[-1] + 1], choices)):
        ignore(index, found[index])
        level.set_scale(likely_signs(level))
        choice, is_top = choice._replace(solver_noise=None), level is levels[-1]
        process = fit_and_impute(level, below, choice)
        if index in wanted and (suspects := _before_a_gap(process, _SUSPECT_GAP, is_top)):
            # A wrong value makes all runs look rough, which hides it. So fit without the suspects.
            ignore(index, found[index] + suspects)
            fit_and_impute(level, below, choice)
            ignore(index, found[index])
            found[index] += _before_a_gap(impute(level, below), _CLEAR_GAP, is_top)
            ignore(index, found[index])
            process = impute(level, below)
        below = process
    for index, level in enumerate(levels):
        others = [(levels[j], miss) for j in beside[index] for miss in found[j]]
        ignore(
            index, [m for m in found[index] if not any(_is_shared(level, m, *o) for o in others)]
        )


def _padded(level: FieldLevel) -> list[_Miss]:
    """List the curves that stop, and go on as zeros that the others give no reason to expect."""
    y, rows = level.typical, level.is_used.nonzero()[:, 0]
    lengths = level.size - (y == 0).flip(1).cumprod(1).sum(1)
    is_short = lengths < lengths.max()
    if not 0 < 2 * is_short.sum() < len(y) or (~is_short).sum() < _MIN_KEPT:
        return []
    are_few = is_short.sum() <= _most(level)
    misses = []
    for i, end in zip(is_short.nonzero()[:, 0].tolist(), lengths[is_short].tolist()):
        last, before = y[i, max(end - 1, 0)], y[i, max(end - 2, 0)]
        others = y[~is_short, end:]
        # An output that takes both signs is not clipped at zero.
        is_abrupt = last.abs() > _ABRUPT * (last - before).abs()
        if others.min() < 0 < others.max() or (are_few and is_abrupt):
            misses.append(_Miss(int(rows[i]), end, 0.0, 0.0))
    return misses


def _spiked(level: FieldLevel) -> list[_Miss]:
    """List the curves in which one value stands out from its neighbours far more than usual."""
    values, rows = level.typical, level.is_used.nonzero()[:, 0]
    values = level.scale(values) if 2 * level.is_log.sum() > level.size else values
    if level.size < 3 or not is_ordered(values):
        return []
    deviations, is_given = values - values.median(0).values, ~level.given.blanks.T
    steps = deviations.diff().abs().mean(1)

    def spikes(values: Tensor) -> Tensor:
        up, down = values.diff()[:, :-1], -values.diff()[:, 1:]
        return up.abs().minimum(down.abs()) * (up * down > 0) * is_given.unfold(1, 3, 1).all(-1)

    # A peak that all runs share is none, and nor is a front where it crosses the median's.
    sizes, places = spikes(values).minimum(spikes(deviations)).max(1)
    scores = sizes.maximum(steps)  # A smooth curve has no spike at all.
    ranked = []
    for i in scores.argsort(descending=True)[: _most(level) + 1].tolist():
        j, is_lone = int(places[i]) + 1, bool(sizes[i] > steps[i])
        error = float(deviations[i, j] - deviations[i, j - 1])
        ranked.append(_Miss(int(rows[i]), j, error, float(scores[i]), is_lone))
    return [miss for miss in _up_to_gap(ranked, _SPIKE_GAP) if miss.is_lone]


def _before_a_gap(process: SharedProcess, gap: float, is_top: bool) -> list[_Miss]:
    """List the worst runs, as far as the last whose score is this many times that of the next.

    Errors count once in each output's standard deviation, and once in the units that a curve's
    outputs share.
    """
    level, found = process.level, dict[int, _Miss]()
    is_mixed = level.is_log.any() and 2 * level.is_log.sum() < level.size
    for units in (torch.ones_like(level.unit), level.unit * (~level.is_log | (not is_mixed))):
        found |= {miss.row: miss for miss in _up_to_gap(_worst_runs(process, units), gap)}
    values, rows = level.scale(level.typical), level.is_used.nonzero()[:, 0]

    def matters(miss: _Miss) -> bool:
        if is_top and not miss.is_lone:
            # It may be a regime that one run has found, such as a stall, unless it dwarfs the rest.
            rest = values[rows != miss.row]
            return abs(miss.error) > _LEAST_BROAD * float(rest.max() - rest.min())
        least = _LEAST_LONE if miss.is_lone else _LEAST_BROAD
        return abs(miss.error) > least * float(level.unit[miss.output])

    return [miss for miss in found.values() if matters(miss)]


def _up_to_gap(ranked: list[_Miss], gap: float) -> list[_Miss]:
    ends = [i + 1 for i, (a, b) in enumerate(pairwise(ranked)) if a.score > gap * b.score]
    return ranked[: max(ends, default=0)]


def _most(level: FieldLevel) -> int:
    """Return how many runs one test may set aside."""
    size = len(level.given.X)
    return max(min(int(_MAX_SHARE * size), _MAX_COUNT, size - _MIN_KEPT), 0)


def _worst_runs(process: SharedProcess, units: Tensor) -> list[_Miss]:
    """Rank the runs by their worst held-out error, with each of the `p` outputs in these units."""
    level, misses = process.level, []
    rows, importance = level.is_used.nonzero()[:, 0], units[:, None] * ~level.given.blanks
    for i, j, errors, score in process.kriging.precision().worst_first(
        _most(level) + 1, importance
    ):
        sizes = (errors * importance[:, i]).abs()
        are_few = int((sizes > sizes[j] / 4).sum()) <= max(_LONE_SHARE * level.size, 1)
        is_sudden = bool((sizes.diff().abs() > 0.75 * sizes[j]).any())
        error = float(errors[j] * level.unit[j])
        misses.append(_Miss(int(rows[i]), j, error, score, are_few and is_sudden))
    return misses


def _is_shared(level: FieldLevel, miss: _Miss, other: FieldLevel, other_miss: _Miss) -> bool:
    """Return whether two levels share a real feature at one input, and not a failure code."""
    is_code = level.y[miss.output, miss.row] == other.y[other_miss.output, other_miss.row]
    is_alike = 1 / _ALIKE < miss.error / (other_miss.error or math.inf) < _ALIKE
    widths = box_of([level.given, other.given])[1]
    is_same = match_rows(level.X[miss.row, None], other.X[other_miss.row, None], widths)[1]
    return is_alike and bool(is_same & ~is_code)
