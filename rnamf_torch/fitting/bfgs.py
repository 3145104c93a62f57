"""BFGS in a trust region, from many starts in step.

SciPy's L-BFGS-B cannot be told the prior's curvature, and needs half as many evaluations again. At
these sizes an evaluation's cost is mostly overhead, which a batch shares.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_MAX_STEPS = 200
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 3.0, 1e-3
_DAMPING = 0.2  # Powell's: the least share of its curvature that a direction keeps in one update.
_WILD_RISE = 30.0  # So far up, the gradient says nothing of the curvature near the start.


def minimize(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    bounds: np.ndarray,
    curvature: np.ndarray,
    tolerance: Callable[[np.ndarray, int], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the minima from `B x P` starts, and their `B` values.

    Args:
        function: Maps rows, and the indices of their starts, to values and gradients.
        starts: Within the bounds.
        bounds: `P x 2`.
        curvature: A first guess at the Hessian, `P x P`.
        tolerance: Maps all `B` values and the number of steps to the gain that each start must
            expect of its next step to go on.
    """
    points, rows, (low, high) = starts.copy(), np.arange(len(starts)), bounds.T
    values, gradient = function(points, rows)
    hessian, radius = np.tile(curvature, (len(rows), 1, 1)), np.full(len(rows), _FIRST_RADIUS)
    for count in range(_MAX_STEPS if points.size else 0):
        x = points[rows]
        is_held = np.where(gradient > 0, x <= low, x >= high)
        direction = _newton_step(hessian, gradient, is_held)
        gain = -0.5 * (direction * gradient).sum(1)
        goes_on = (gain > tolerance(values, count)[rows]) & (radius > _SMALLEST_RADIUS)
        if not goes_on.all():
            if not goes_on.any():
                break
            parts = rows, x, gradient, hessian, radius, direction, gain
            rows, x, gradient, hessian, radius, direction, gain = (part[goes_on] for part in parts)

        share = np.minimum(radius / np.abs(direction).max(1), 1)
        trial = (x + share[:, None] * direction).clip(low, high)
        value, slope = function(trial, rows)
        drop, step = values[rows] - value, trial - x
        radius = _next_radius(radius, np.abs(step).max(1), drop / (gain * share * (2 - share)))
        hessian = _damped_update(hessian, step, slope - gradient, drop > -_WILD_RISE)
        is_better = drop > 0
        points[rows[is_better]], values[rows[is_better]] = trial[is_better], value[is_better]
        gradient = np.where(is_better[:, None], slope, gradient)
    return points, values


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Return Newton's step, with the coordinates that press on a bound held there."""
    if is_held.any():
        identity = np.eye(gradient.shape[1])
        hessian = np.where(is_held[:, None] | is_held[..., None], identity, hessian)
        gradient = gradient * ~is_held
    try:
        return -np.linalg.solve(hessian, gradient[..., None])[..., 0]
    except np.linalg.LinAlgError:  # Rounding in an update has cancelled some curvature.
        return -(np.linalg.pinv(np.nan_to_num(hessian)) @ gradient[..., None])[..., 0]


def _next_radius(radius: np.ndarray, length: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return the trust radius after a step of this length, by its actual over expected gain."""
    wider = np.maximum(radius, np.minimum(2 * length, _LARGEST_RADIUS))
    narrower = np.where(ratio > 0, 0.6, 0.35) * length
    return np.where(ratio > 0.5, wider, np.where(ratio > 0.2, radius, narrower))


def _damped_update(
    hessian: np.ndarray, step: np.ndarray, change: np.ndarray, is_telling: np.ndarray
) -> np.ndarray:
    """Return the BFGS update with Powell's damping, where the gradient's change `is_telling`."""
    expected = (hessian @ step[..., None])[..., 0]
    assumed, found = (step * expected).sum(1) + 1e-300, (step * change).sum(1)
    trust = (1 - _DAMPING) * assumed / np.maximum(assumed - found, (1 - _DAMPING) * assumed)
    trust = np.where(is_telling, trust, 0.0)
    change = expected + trust[:, None] * (change - expected)
    new = change / np.sqrt(assumed + trust * (found - assumed))[:, None]
    old = expected / np.sqrt(assumed)[:, None]
    return hessian + new[:, None] * new[..., None] - old[:, None] * old[..., None]
