"""Imputing the outputs that some runs of a field lack (see docs/outputs.md).

All outputs share one factorisation, so each needs a value at every run.
"""

from __future__ import annotations

import torch
from torch import Tensor

from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.shared import SharedProcess, estimate_kernel
from rnamf_torch.fitting import Choices

_OTHER_RUNS = 64  # At most this many show how a run's outputs err together.
_RIDGES = (1e9, *(10.0**-power for power in range(9)))
_SWEEPS, _ROUNDS = 2, 4


def fit_and_impute(
    level: FieldLevel, below: SharedProcess | None, choices: Choices
) -> SharedProcess:
    """Set the level's kernel, grid and output root, by turns with the estimates of any blanks."""
    level.impute_medians()
    for _ in range(_ROUNDS if len(level.incomplete) else 1):
        level.kernel_parameters, level.grid = estimate_kernel(level, level.runs, below, choices)
        process = SharedProcess(level, level.runs, below)
        level.output_root = process.output_root = process.estimate_root(~level.given.blanks.T)
        process = impute(level, below) if len(level.incomplete) else process
    return process


@torch.no_grad()
def impute(level: FieldLevel, below: SharedProcess | None) -> SharedProcess:
    """Estimate the level's blanks, from its runs and hyperparameters alone. Return its process."""
    level.impute_medians()
    process = SharedProcess(level, level.runs, below)
    if not len(level.incomplete):
        return process
    blanks, values = level.given.blanks.T, level.standardized(level.runs.y)
    rows = blanks.any(1)

    def condition(values: Tensor, variances: Tensor) -> SharedProcess:
        level.set_imputed(level.in_units(values[rows]), (variances * blanks)[rows])
        return SharedProcess(level, level.runs, below)

    # First predict each blank from the other runs of its output.
    errors, held_out_variances = (part.T for part in process.kriging.precision().held_out(blanks.T))
    values, variances = values - errors, torch.zeros_like(values)
    # Then correct it by how far its run is off in the outputs that it has.
    kriging = condition(values, held_out_variances).kriging
    residuals, columns = (
        kriging.white_residuals().T,
        kriging.features(torch.eye(len(rows)).to(values)),
    )
    for row in rows.nonzero()[:, 0].tolist() * _SWEEPS:
        lacks, column = blanks[row], columns[row]
        direction = column / column.norm()
        run_errors = direction @ residuals
        other_errors = residuals[-_OTHER_RUNS:] - direction[-_OTHER_RUNS:, None] * run_errors
        expected, variance = _regress_errors(run_errors, other_errors, lacks)
        change = (expected - run_errors[lacks]) / column.norm()
        values[row, lacks] += change
        residuals[:, lacks] += column[:, None] * change
        variances[row, lacks] = variance * held_out_variances[row, lacks]
    # The other runs' estimates show no error, so only their given values count.
    return condition(values, variances * len(blanks) / (~blanks).sum(0).clamp_min(1))


def _regress_errors(errors: Tensor, others: Tensor, lacks: Tensor) -> tuple[Tensor, Tensor]:
    """Predict a run's errors in the outputs that it lacks from its other `p`, with variances.

    This is a ridge regression, learned from the `r x p` errors of other runs. The ridge is the one
    that predicts each of those best from the rest.
    """
    known, wanted = others[:, ~lacks], others[:, lacks]
    squares, axes = torch.linalg.eigh(known @ known.T)
    squares = squares.clamp_min(0)
    ridges = squares.new_tensor(_RIDGES)[:, None] * squares[-1].clamp_min(1e-100)
    inverses = axes / (squares + ridges)[:, None] @ axes.T
    missed = (inverses / inverses.diagonal(0, 1, 2)[..., None]).matmul(wanted).square().mean(1)
    best = missed.sum(1).argmin()
    return known @ errors[~lacks] @ inverses[best] @ wanted, missed[best]
