"""The steps of one level's fit, in the order of docs/method.md. They do not change the model."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from rnamf_torch.data import within_bounds
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.estimates import fit_candidates
from rnamf_torch.fitting.gpytorch_kernel import fit_gpytorch_kernel
from rnamf_torch.fitting.large import fit_large_level
from rnamf_torch.fitting.outliers import fit_without_outliers
from rnamf_torch.fitting.rivals import with_best_lower_output
from rnamf_torch.fitting.task import FitOptions, FitTask, LevelFit
from rnamf_torch.fitting.weights import average_candidates
from rnamf_torch.fitting.widening import widening_factors
from rnamf_torch.inference import Chain
from rnamf_torch.levels import MAX_EXACT_RUNS, Level


@torch.no_grad()
def fit_level(
    levels: Sequence[Level], below: Chain, options: FitOptions, previous: Level | None
) -> LevelFit:
    """Fit the first level that `below` lacks. Any `previous` fit of it gives more starts."""
    task, choice = FitTask.of(levels, below, options, previous), options.choices.approximate
    # What lies outside the bounds is a failure code, or the model would have refused it.
    is_code = within_bounds(task.runs.y[None], [options.bounds])[1][0]
    codes, count = torch.column_stack(task.runs[:2])[is_code], len(task.runs.y)
    task = task.on(~is_code) if len(codes) else task
    if choice is False and count > MAX_EXACT_RUNS:
        raise ValueError(
            f"Level {task.index} has {count:,} runs, above the limit of {MAX_EXACT_RUNS:,} for an "
            "exact fit. Leave approximate out."
        )
    approximate = count > rules.LARGE if choice is None else choice
    task = with_best_lower_output(task)
    is_large = approximate and count > rules.SUBSET
    fit = fit_large_level(task, _fit_all_runs) if is_large else _fit_all_runs(task)
    weights = task.below.weights if task.below else ()
    outliers = torch.cat([fit.outliers, codes])
    return fit._replace(outliers=outliers, approximate=approximate, lower_weights=weights)


def _fit_all_runs(task: FitTask) -> LevelFit:
    """Fit each candidate without the outliers, average the best, and widen their variances."""
    if task.families[0].borrowed is not None:
        return fit_gpytorch_kernel(task)
    if task.choices.ignore_outliers is False:
        ignored, fits = torch.zeros_like(task.runs.y, dtype=torch.bool), fit_candidates(task)
    else:
        ignored, fits = fit_without_outliers(task)
    average, _ = average_candidates(fits, task.below)
    is_noisy = task.infer_noise or bool(task.runs.noise.any())
    factors = widening_factors(average, is_noisy) if task.options.use_prior else [1] * len(average)
    components = [
        fit.hyperparameters(task).widened(factor)._replace(weight=weight, calibration=factor)
        for (fit, weight), factor in zip(average, factors)
    ]
    # Only a linked candidate says whether the level takes the lower output with its solver noise.
    linked = min((fit.candidate for fit, _ in average), key=lambda c: c.ignores_lower)
    return LevelFit(linked.data.scaling, components, torch.column_stack(task.runs[:2])[ignored])
