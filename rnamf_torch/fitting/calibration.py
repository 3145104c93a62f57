"""The factor by which a component's variances are multiplied, so that its error bars hold."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from rnamf_torch.fitting import rules
from rnamf_torch.fitting.estimates import Estimate
from rnamf_torch.fitting.scaled import UnitRuns


def calibrations(average: Sequence[tuple[Estimate, float]], is_noisy: bool) -> list[float]:
    """Equation (16) of docs/method.md, for each of a level's components, with their weights."""
    heaviest, rough = average[0][0], sum(weight for e, weight in average if e.candidate.white)
    # Solver noise that is too unlikely to move the mean still belongs in the variance.
    doubt = rules.RUNS_TO_SEE_NOISE / (rules.RUNS_TO_SEE_NOISE + heaviest.freedom)
    # Noisy runs each tell about the noise, however close they are.
    surplus = 0.0 if is_noisy else crowded(heaviest.candidate.data.runs)
    return [
        widening(e, surplus) * _on_grid(e) / rough ** (doubt * e.candidate.white)
        for e, _ in average
    ]


def widening(estimate: Estimate, surplus: float = 0.0) -> float:
    """For the doubt in the outputscale, as by Student's t, and in the other hyperparameters.

    That many `surplus` runs say nothing of either.
    """
    apart = max(estimate.freedom - surplus, min(estimate.freedom, 1))
    cost = rules.COST_OF_A_PARAMETER[estimate.candidate.white]
    return estimate.freedom / max(apart - 2, 1) * (1 + cost * estimate.fitted / apart)


def crowded(runs: UnitRuns) -> float:
    """How many runs are lost if each crowd counts once, beyond the share that chance explains.

    Nearness is judged by the runs' own spacing, as a real table may fill little of its ranges.
    """
    distances = cdist(*[runs.inputs.cpu().numpy()] * 2)
    if runs.codes is not None:
        distances[cdist(*[runs.codes.cpu().numpy()] * 2) > 0] = math.inf
    spacings = np.where(distances > 0, distances, math.inf).min(1)
    if not np.isfinite(spacings).any():
        return 0.0
    radius = rules.NEAR * np.quantile(spacings[np.isfinite(spacings)], rules.LONELY)
    lost = 1 - np.mean(1 / (distances < radius).sum(1))
    by_chance, most = rules.CROWDED
    return len(distances) * float(np.clip(lost - by_chance, 0, most))


def _on_grid(estimate: Estimate) -> float:
    """How much more the runs are missed by when whole slices are held out, if they share values."""
    X = estimate.candidate.data.runs.inputs.cpu().numpy()
    if (np.diff(np.sort(X, axis=0), axis=0) != 0).all():
        return 1.0
    squares, variances = held_out(estimate.precision, estimate.weighted, X[:, X.any(0)])
    return max(float(np.mean(squares / variances)), 1.0)


def held_out(
    precision: np.ndarray, weighted: np.ndarray, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's squared error when it is held out, and the variance expected of that, each `n`.

    On a grid a run is predicted along every line through it, as no new input is. So each input in
    turn holds out all the runs that share its value, and the inputs' results are averaged. Where no
    runs share a value, this is leave-one-out.

    Args:
        precision: Of the `n` outputs, `n x n`.
        weighted: That times the outputs, `n`.
        X: The inputs that are numbers, `n x d`.
    """
    diagonal = precision.diagonal()
    variances = np.tile(1 / diagonal.clip(min=1e-16 * diagonal.max()), (max(X.shape[1], 1), 1))
    errors = weighted * variances
    for column, values in enumerate(X.T):
        distinct, counts = np.unique(values, return_counts=True)
        # The others could say little of half the runs or more.
        for value in distinct[(counts > 1) & (2 * counts < len(X))]:
            rows = np.flatnonzero(values == value)
            covariance = np.linalg.pinv(precision[np.ix_(rows, rows)], rtol=1e-15, hermitian=True)
            errors[column, rows] = covariance @ weighted[rows]
            variances[column, rows] = np.maximum(covariance.diagonal(), variances[column, rows])
    return np.square(errors).mean(0), variances.mean(0)
