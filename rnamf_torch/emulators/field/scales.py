"""Choosing which of a field's outputs are modelled by their logarithms."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from rnamf_torch.data import varies
from rnamf_torch.emulators.field.blanks import fit_and_impute, impute
from rnamf_torch.emulators.field.grids import is_ordered
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.shared import SharedProcess
from rnamf_torch.fitting import Choices
from rnamf_torch.scales import common_sign, spans_a_ratio

_DECADE = 10.0
_MAX_LOG_VARIANCE = 2.0  # A log-normal mean is then e times its median.
_GAIN_OF_ALL = 0.9  # The log scale must cut the errors to this share.
_GAIN_OF_ONE = 0.3  # A curve is best kept on one scale, so an exception must earn far more.


def fit_on_best_scales(
    levels: Sequence[FieldLevel], choices: Sequence[Choices]
) -> list[SharedProcess]:
    """Fit each level's process. The cheapest has the most runs, so the others follow its scale."""
    signs = [signs_of(level) for level in levels]
    choice = next((c.log_outputs for c in choices if c.log_outputs is not None), None)
    mixed = [i for i, level in enumerate(levels) if not _all_keep_a_sign(level)]
    if choice and mixed:
        raise ValueError(
            f"log_outputs needs outputs that each keep one sign, but some of level {mixed[0]} do "
            "not. Remove any runs that failed, or leave log_outputs out."
        )
    allowed = [sign * (choice is not False) for sign in signs]
    if choice is not None:
        return _fitted(levels, choices, allowed, _Trial(levels[0], None, choices[0], allowed[0]))
    linear = _Trial(levels[0], None, choices[0], 0 * signs[0])
    if not mixed and spans_a_ratio(levels[0].typical[:, signs[0] != 0]):
        logs = _Trial(levels[0], None, choices[0], signs[0])
        if logs.errors.mean() < _GAIN_OF_ALL * linear.errors.mean():
            processes = _fitted(levels, choices, signs, logs)
            if not _is_unbounded(processes[-1]).any():
                return processes
    processes, below = [], None
    for level, level_choices, sign in zip(levels, choices, signs):
        if below is not None and level.size == below.level.size:
            trial = _Trial(level, below, level_choices, sign * below.level.is_log)
        else:
            trial = linear if below is None else _Trial(level, below, level_choices, 0 * sign)
            # Values on two scales cannot be interpolated from one grid to another.
            is_regridded = len({other.size for other in levels}) > 1 and is_ordered(level.typical)
            if not is_regridded and (is_wide := _spans_decades(level)).any():
                logs = _Trial(level, below, level_choices, sign * is_wide)
                gains = is_wide & (logs.errors < _GAIN_OF_ONE * trial.errors)
                trial = _Trial(level, below, level_choices, sign * gains) if gains.any() else trial
        if (is_unbounded := trial.errors.isinf()).any():
            trial = _Trial(level, below, level_choices, trial.sign * ~is_unbounded)
        processes.append(below := trial.taken())
    return processes


def _fitted(
    levels: Sequence[FieldLevel], choices: Sequence[Choices], signs: Sequence[Tensor], first: _Trial
) -> list[SharedProcess]:
    processes = [first.taken()]
    for level, level_choices, sign in list(zip(levels, choices, signs))[1:]:
        processes.append(_Trial(level, processes[-1], level_choices, sign).taken())
    return processes


def _is_unbounded(process: SharedProcess) -> Tensor:
    """Mark the logarithms that are so uncertain, even among the runs, that their mean is huge."""
    level, (_, precision) = process.level, process.leave_one_out()
    variance = level.output_root.square().sum(0) * level.unit**2 / precision.min()
    return level.is_log & (variance > _MAX_LOG_VARIANCE)


def signs_of(level: FieldLevel) -> Tensor:
    """Return the sign that each output keeps, or 0, `p`. Constants have none."""
    return common_sign(level.typical) * varies(level.typical)


def likely_signs(level: FieldLevel) -> Tensor:
    """Guess the signs of the logarithms from the ranges alone, for use before any fit, `p`."""
    sign = signs_of(level)
    if _all_keep_a_sign(level) and spans_a_ratio(level.typical[:, sign != 0], _DECADE):
        return sign
    return sign * _spans_decades(level, _DECADE**2)


class _Trial:
    """A level's process, fitted with the logarithms of the outputs that have a sign.

    Attributes:
        errors: Each output's mean leave-one-out error, over its standard deviation, `p`. It is
            infinite where a logarithm is too unsure to use.
    """

    def __init__(
        self, level: FieldLevel, below: SharedProcess | None, choices: Choices, sign: Tensor
    ) -> None:
        level.set_scale(sign)
        self._process = fit_and_impute(level, below, choices)
        self.sign, self._fitted = sign, (level.kernel_parameters, level.grid, level.output_root)
        y, errors = level.runs.y.T, self._process.leave_one_out()[0]
        left_out = level.in_units(level.standardized(y.T) - errors)
        self.errors = ((left_out - y).abs().mean(0) / y.std(0)).where(varies(y), 0.0)
        self.errors[_is_unbounded(self._process)] = math.inf

    def taken(self) -> SharedProcess:
        """Put the level back as this trial left it, and return its process."""
        level = self._process.level
        if level.kernel_parameters is self._fitted[0]:
            return self._process
        level.set_scale(self.sign)
        level.kernel_parameters, level.grid, level.output_root = self._fitted
        return impute(level, self._process.below)


def _all_keep_a_sign(level: FieldLevel) -> bool:
    sign = signs_of(level)
    return bool(sign.any() and sign[varies(level.typical)].all())


def _spans_decades(level: FieldLevel, ratio: float = _DECADE) -> Tensor:
    low, high = level.typical.abs().aminmax(dim=0)
    return (high > ratio * low) & (signs_of(level) != 0)
