"""The factor by which a component's variances are multiplied, so that its error bars hold."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from rnamf_torch.fitting import rules
from rnamf_torch.fitting.candidates import UnitRuns
from rnamf_torch.fitting.estimates import CandidateFit
from rnamf_torch.kriging import Precision


def widening_factors(average: Sequence[tuple[CandidateFit, float]], is_noisy: bool) -> list[float]:
    """Return (16) of docs/method.md for each of a level's fits, which come with their weights."""
    heaviest = average[0][0]
    noise_weight = sum(weight for fit, weight in average if fit.candidate.has_solver_noise)
    # Solver noise that is too unlikely to move the mean still belongs in the variance.
    exponent = rules.RUNS_TO_SEE_NOISE / (rules.RUNS_TO_SEE_NOISE + heaviest.dof)
    # Noisy runs each tell about the noise, however close they are.
    redundant = 0.0 if is_noisy else redundant_runs(heaviest.candidate.data.runs)
    return [
        float(parameter_factor(fit, redundant) * _grid_factor(fit))
        / noise_weight ** float(exponent * fit.candidate.has_solver_noise)
        for fit, _ in average
    ]


def parameter_factor(fit: CandidateFit, redundant: float = 0.0) -> float:
    """Allow for the uncertainty in the outputscale, as Student's t does, and in the other values.

    That many `redundant` runs say nothing of either.
    """
    dof = max(fit.dof - redundant, min(fit.dof, 1))
    cost = rules.COST_OF_A_PARAMETER[fit.candidate.has_solver_noise]
    return fit.dof / max(dof - 2, 1) * (1 + cost * fit.effective_parameters / dof)


def redundant_runs(runs: UnitRuns) -> float:
    """Count the runs lost if each cluster counts once, beyond what a random design would lose.

    Nearness is judged by the runs' own spacing, as a real table may fill little of its ranges.
    """
    distances = cdist(*[runs.inputs.cpu().numpy()] * 2)
    if runs.codes is not None:
        distances[cdist(*[runs.codes.cpu().numpy()] * 2) > 0] = math.inf
    spacings = np.where(distances > 0, distances, math.inf).min(1)
    if not np.isfinite(spacings).any():
        return 0.0
    radius = rules.CLUSTER_RADIUS * np.quantile(spacings[np.isfinite(spacings)], rules.WIDE_SPACING)
    lost = 1 - np.mean(1 / (distances < radius).sum(1))
    at_random, most = rules.CLUSTERED_SHARE
    return len(distances) * float(np.clip(lost - at_random, 0, most))


def _grid_factor(fit: CandidateFit) -> float:
    """Return the mean squared standardised error of held-out slices, if runs share input values."""
    X = fit.candidate.data.runs.inputs
    if (X.sort(dim=0).values.diff(dim=0) != 0).all():
        return 1.0
    squares, variances = hold_out_slices(fit.precision, X[:, X.any(0)])
    return max(float((squares / variances).mean()), 1.0)


def hold_out_slices(precision: Precision, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return each run's squared held-out error and its expected value, for `n x d` numeric inputs.

    On a grid a run is predicted along every line through it, as no new input is. So each input in
    turn holds out all the runs that share its value, and the inputs' results are averaged. Where no
    runs share a value, this is leave-one-out.
    """
    errors, variances = (part.repeat(max(X.shape[1], 1), 1) for part in precision.leave_one_out())
    for column, values in enumerate(X.T):
        distinct, counts = values.unique(return_counts=True)
        # The others could say little of half the runs or more.
        slices = distinct[(counts > 1) & (2 * counts < len(X)), None] == values
        if len(slices):
            copies = precision._replace(weights=precision.weights.expand_as(slices))
            error, variance = (part.sum(0) for part in copies.held_out(slices))
            errors[column] = error.where(slices.any(0), errors[column])
            variances[column] = torch.maximum(variance, variances[column])
    return errors.square().mean(0), variances.mean(0)
