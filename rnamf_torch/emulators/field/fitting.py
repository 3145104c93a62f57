"""The steps of a field's fit: outliers, scales, the shared processes, widening, and the modes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rnamf_torch.data import Runs, box_of
from rnamf_torch.emulators.base import RunRecord
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.outliers import ignore_misfits, ignore_wild_runs
from rnamf_torch.emulators.field.scales import fit_on_best_scales
from rnamf_torch.emulators.field.shared import SharedProcess, estimate_kernel, principal_rows
from rnamf_torch.emulators.single import SingleOutput
from rnamf_torch.fitting import Choices, InputScales, probes_among

_MIN_MODES, _MAX_MODES = 4, 7
_CLEAR_WEIGHT = 0.7  # Further modes are fitted while the last ones earn this much.
_BASIS_RUNS = 200
_FOLDS = 4
_ENOUGH_RUNS = 4  # For each hyperparameter. With more, the fit cannot follow single runs.

# Maps each level's runs of one score, and the index of its mode, to its fitted emulator.
FitMode = Callable[[Sequence[RunRecord], int], SingleOutput]


def fit_field(
    levels: Sequence[FieldLevel], choices: Sequence[Choices], fit_mode: FitMode
) -> list[SingleOutput]:
    """Fit the levels, and return the emulators of the top level's first principal components."""
    ignore_wild_runs(levels, choices)
    log_inputs = next((c.log_inputs for c in choices if c.log_inputs is not None), None)
    runs = [level.runs for level in levels]
    inputs = InputScales(runs, levels[0].categorical)
    scale = inputs.scale(
        inputs.sampled_in_logs if log_inputs is None else inputs.positive & log_inputs
    )
    box = torch.stack(box_of([level._replace(X=scale(level.X)) for level in runs]))
    for level in levels:
        level.input_scales, level.box = scale.stored_like(box[0]).clone(), box
    ignore_misfits(levels, choices)
    processes = fit_on_best_scales(levels, choices)
    for process, level_choices in zip(processes, choices):
        _widen(process, level_choices)

    # A few costly runs give a poor basis, so it comes from the top's predictions at cheap ones too.
    top, X = processes[-1], torch.cat([level.runs.X[level.runs.y[0].argsort()] for level in levels])
    predicted = top.states(X[:: len(X) // _BASIS_RUNS + 1])[-1].mean
    axes, singles = _axes(predicted - predicted.mean(0), levels[-1].is_log)
    projections = projections_of(processes, axes)
    scores = zip(*map(FieldLevel.score_records, levels, projections))

    probes = probes_among(X, scale, levels[0].categorical)
    parts = zip(top.states(probes), top.output_roots())
    shared = sum(state.variance.mean() * (root @ axes.T).square().sum(0) for state, root in parts)
    modes, weights = [], list[float]()
    for index, (records, shared_sd) in enumerate(
        zip(scores, torch.as_tensor(shared).sqrt().tolist())
    ):
        if index >= singles + _MIN_MODES and sum(weights[-2:]) < 2 * _CLEAR_WEIGHT:
            break
        modes.append(fit_mode(records, index))
        mode_sd = float(modes[-1].posterior(probes, len(levels) - 1, False).variance.mean().sqrt())
        # By standard deviations, as neither variance is sure enough for weights by precision.
        weights.append(shared_sd / (shared_sd + mode_sd))
    for level, projection in zip(levels, projections):
        # Below the top, the scores are only what the modes' emulators start from.
        level.projection = projection[: len(modes)]
        level.mode_weights = X.new_tensor(weights) * (level is levels[-1])
    return modes


def projections_of(processes: Sequence[SharedProcess], axes: Tensor) -> list[Tensor]:
    """Return for each level the weights on its outputs that best predict the top's `K x p` axes."""
    projections = [axes]
    for process in processes[:0:-1]:
        projections.insert(0, process.lowered(projections[0]))
    return projections


def refitted(process: SharedProcess, runs: Runs, choices: Choices) -> SharedProcess:
    """Return the process with its kernel estimated from only these runs. Its level is unchanged."""
    level, below = process.level, process.below
    return SharedProcess(level, runs, below, estimate_kernel(level, runs, below, choices))


def _widen(process: SharedProcess, choices: Choices) -> None:
    """Scale the output root up to the errors at runs that the hyperparameters have not seen."""
    level, runs = process.level, process.level.runs
    count, dim = runs.X.shape
    if not _FOLDS < count <= _ENOUGH_RUNS * (dim + 3):
        return
    outputs, is_given = level.standardized(runs.y), ~level.given.blanks.T
    folds = outputs.sum(1).argsort(stable=True).argsort() % _FOLDS
    missed = expected = outputs.new_zeros(())
    for fold in range(_FOLDS):
        rest, X = runs.take(folds != fold), runs.X[rows := folds == fold]
        variance = process.new_run_variance(SharedProcess(level, rest, process.below).states(X)[-1])
        expected = expected + variance @ (is_given[rows] * level.output_root.square().sum(0)).sum(1)
        mean = refitted(process, rest, choices).states(X)[-1].mean
        missed = missed + ((outputs[rows] - mean) * is_given[rows]).square().sum()
    if missed > expected > 0:
        level.output_root = process.output_root = level.output_root * (missed / expected).sqrt()


def _axes(values: Tensor, is_log: Tensor) -> tuple[Tensor, int]:
    """Return orthonormal rows for the modes of `n x p` values, and how many are single outputs.

    A few logarithms among other outputs come first, each alone, or the others' errors would inflate
    them.
    """
    is_single = is_log & (2 * is_log.sum() < len(is_log))
    columns = is_single.nonzero()[:_MAX_MODES, 0]
    singles = (columns[:, None] == torch.arange(len(is_log)).to(columns)).to(values)
    axes = principal_rows(values * ~is_single, _MAX_MODES)
    axes = torch.cat([singles, axes / axes.norm(dim=1, keepdim=True)])
    return axes if len(axes) else torch.eye(1, len(is_log)).to(values), len(singles)
