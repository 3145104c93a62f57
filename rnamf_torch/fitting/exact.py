"""A fit on all of a level's runs: candidates, estimates, weights, calibration."""

from __future__ import annotations

import torch

from rnamf_torch.fitting.borrowed import fit_borrowed
from rnamf_torch.fitting.calibration import calibrations
from rnamf_torch.fitting.estimates import estimates_for
from rnamf_torch.fitting.outliers import without_outliers
from rnamf_torch.fitting.result import Component, LevelFit
from rnamf_torch.fitting.task import Task
from rnamf_torch.fitting.weights import averaged


def fit_exactly(task: Task) -> LevelFit:
    """The steps are those of docs/method.md."""
    if task.families[0].borrowed is not None:
        return fit_borrowed(task)
    if task.choices.ignore_outliers is False:
        ignored, estimates = torch.zeros_like(task.runs.y, dtype=torch.bool), estimates_for(task)
    else:
        ignored, estimates = without_outliers(task)
    average, _ = averaged(estimates, task.below)
    is_noisy = task.infer_noise or bool(task.runs.noise.any())
    factors = calibrations(average, is_noisy) if task.options.use_prior else [1.0] * len(average)
    components = [Component.of_estimate(task, *pair, own) for pair, own in zip(average, factors)]
    # Only a linked candidate says whether the level takes the lower output with its solver noise.
    linked = min((each.candidate for each, _ in average), key=lambda candidate: candidate.alone)
    outliers = torch.column_stack(task.runs[:2])[ignored]
    return LevelFit(linked.data.scaling, components, outliers)
