"""Runs that may have diverged: several sources of suspects, and one test by a fit without them."""

from __future__ import annotations

import math
from functools import cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import box_of
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.candidates import UnitRuns, scaled_runs
from rnamf_torch.fitting.estimates import CandidateFit, fit_candidates, likeliest
from rnamf_torch.fitting.failures import MIN_KEPT, failed_runs, is_varied, shared_extremes
from rnamf_torch.fitting.task import FitTask
from rnamf_torch.kriging import Precision

_ROUNDS = 3
_BUMP_WIDTHS = (0.5, 1.0, 2.0)  # In distances to the nearest run.


class FitsWithout(NamedTuple):
    """The candidates, fitted without the runs under a mask of `n`."""

    ignored: Tensor
    fits: list[CandidateFit]


def fit_without_outliers(task: FitTask) -> FitsWithout:
    """Drop suspected outliers if the log evidence rises by more than the prior penalty."""
    levels = [*task.all_runs[: task.index], task.runs, *task.all_runs[task.index + 1 :]]
    y, failed = task.runs.y, failed_runs(levels, task.index, task.categorical)
    trusted = task.is_on_bound
    failed &= ~trusted
    if task.below:  # The level below has judged these already, on more runs.
        trusted = trusted | shared_extremes(task.runs, task.below.runs[-1], box_of(levels)[1])
    fits_without = cache(lambda mask: fit_candidates(task.on(~failed.new_tensor(mask))))

    def without(ignored: Tensor) -> FitsWithout:
        return FitsWithout(ignored, fits_without(tuple(ignored.tolist())))

    def test(current: FitsWithout, suspects: Tensor) -> FitsWithout:
        while suspects.any():
            trial = without(current.ignored | suspects)
            if not (cleared := _cleared_suspects(task, current, trial)).any():
                return trial
            suspects = suspects & ~cleared
        return current

    result = test(without(failed), sign_breakers(y, failed) & ~task.is_on_bound)
    result = test(result, remote_outputs(y, result.ignored) & ~trusted)
    for _ in range(_ROUNDS):
        best, suspects = likeliest(result.fits), torch.zeros_like(failed)
        rows = (~result.ignored).nonzero()[best.candidate.data.order, 0]
        suspects[rows[badly_predicted(best.precision, best.candidate.data.runs.y)]] = True
        before, result = result, test(result, suspects & ~trusted)
        if result is before:
            break
    return result


def sign_breakers(y: Tensor, ignored: Tensor) -> Tensor:
    """Mark a few runs at one whole number, such as 0 or -1, that alone rule out the log scale."""
    breakers = (y * y[~ignored].median() <= 0) & ~ignored
    values, rest = y[breakers].unique(), y[~breakers & ~ignored]
    is_code = len(values) == 1 and bool(values == values.round())
    are_few = breakers.sum() <= rules.MAX_OUTLIER_SHARE * len(y)
    return breakers & (is_code and are_few and is_varied(rest, 1 / 2))


def remote_outputs(y: Tensor, ignored: Tensor) -> Tensor:
    """Mark a few outputs well apart from the rest. A flexible kernel may bend to fit them."""
    found, size = torch.zeros_like(ignored), int((~ignored).sum())
    if size < 2 * MIN_KEPT or not is_varied(y[~ignored], 1 / 2):
        return found
    first = size - 1 - int(rules.MAX_OUTLIER_SHARE * size)
    for side in (1, -1):
        values = (side * y[~ignored]).sort().values
        ratio, index = (values.diff() / (values - values[0])[:-1])[first:].max(0)
        found |= (side * y > values[first + index]) & (ratio > rules.REMOTE_GAP)
    return found & ~ignored


def badly_predicted(
    precision: Precision, y: Tensor, z: float | None = None, least: Tensor | None = None
) -> list[int]:
    """List the runs that the others predict far worse than they predict each other.

    A suspect is off by `z` standard deviations, and by the `least` error that matters. That is by
    default a share of the range of the `n` outputs.
    """
    size, deleted, count, z = len(y), [], 0, z or rules.OUTLIER_Z
    remaining, misfit = (
        torch.ones_like(y, dtype=torch.bool),
        float(precision.weights @ (y - y.mean())),
    )
    most = max(int(rules.MAX_OUTLIER_SHARE * size), 1) if size >= 2 * MIN_KEPT else 0
    for step, worst in enumerate(precision.worst_first(most)):
        remaining[worst.row], misfit = False, misfit - worst.score**2
        deleted.append(worst.row)
        is_far = worst.errors.abs() > (least or _least_error(y[remaining]))
        is_significant = worst.score**2 > z**2 * misfit / (size - step - 3)
        if is_far and is_significant and is_varied(y[remaining], 1 / 4):
            count = len(deleted)
    return deleted[:count]


def _cleared_suspects(task: FitTask, current: FitsWithout, trial: FitsWithout) -> Tensor:
    """Mark the runs that only the trial ignores, if it predicts them or gains too little."""
    suspects, best = trial.ignored & ~current.ignored, likeliest(trial.fits)
    cleared, scores = torch.zeros_like(suspects), torch.zeros_like(task.runs.y)
    scaling = best.candidate.data.scaling
    included = ~current.ignored & scaling.transforms.outputs.contains(task.runs.y)
    data, rows = scaled_runs(task.on(included), scaling), included.nonzero()[:, 0]
    if data.shape == best.candidate.data.shape and (held := suspects[rows[data.order]]).any():
        precision, rows = (
            best.precision_for(task, best.candidate._replace(data=data)),
            rows[data.order],
        )
        errors, variances = (part[0, held] for part in precision.held_out(held))
        allowed = (rules.OUTLIER_Z * variances.sqrt()).maximum(_least_error(data.runs.y[~held]))
        cleared[rows[held]] = errors.abs() < allowed
        scores[rows[held]] = peak_scores(precision, data.runs, held)
    if cleared.any():
        return cleared
    # The alternative is that a diverged run is drawn evenly from the outputs' range.
    y = task.runs.y[~current.ignored]
    gain = (best.log_evidence - likeliest(current.fits).log_evidence) / int(suspects.sum())
    penalties = rules.OUTLIER_COST + rules.PEAK_COST * (scores.clamp_min(1) ** 2 - 1)
    return suspects & (penalties + math.log(y.max() - y.min()) >= gain)


def peak_scores(precision: Precision, runs: UnitRuns, suspects: Tensor) -> Tensor:
    """Score how strongly the other runs point to a real feature at each of `k` masked runs.

    The score is about standard normal for a run that diverged at random. A real peak or edge shows
    in two ways: its neighbours lean the same way, and it lies where the others are extreme.
    """
    y, count, errors = runs.y, int((~suspects).sum()), precision.held_out(suspects)[0][0, suspects]
    sides = errors.sign()[:, None]
    exceeded = (sides * ((y[suspects] - errors)[:, None] - y[~suspects]) > 0).sum(1)
    rank_score = torch.special.ndtri((exceeded + 1).to(y) / (count + 2))

    # Student's t for a bump around each, from the other runs only.
    matrix, (weights,), _ = reduce(Precision.without, suspects.nonzero()[:, 0].tolist(), precision)
    squares = (runs.inputs[suspects, None] - runs.inputs).square().sum(-1)
    if runs.codes is not None:
        squares = squares + (runs.codes[suspects, None] != runs.codes).sum(-1)
    nearest = squares.where(~suspects & (squares > 0), torch.inf).amin(1, keepdim=True)
    widths = y.new_tensor(_BUMP_WIDTHS)[:, None, None]
    bumps = sides * (-squares / nearest / widths**2).exp() * ~suspects
    heights = bumps @ weights / ((bumps @ matrix) * bumps).sum(-1).sqrt()
    variances = (weights @ (y - y.mean()) - heights**2) / (count - 2)
    bump_score = (heights / variances.sqrt()).nan_to_num(0, 0, 0).amax(0)
    return (bump_score + rank_score) / 2**0.5


def _least_error(y: Tensor) -> Tensor:
    return rules.LEAST_ERROR * (y.max() - y.min())
