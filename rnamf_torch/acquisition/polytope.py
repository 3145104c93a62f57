"""Sampling and optimisation in the unit cube under linear constraints, however thin the set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, linprog, minimize

SLACK = 1e-6
_DIFFERENCE = 1e-4
# A climb under nonlinear constraints has these steps, and ends this near to them.
_FIRST_STEP, _CURVED_STEPS, _CURVED_TOLERANCE = 0.1, 6, 5e-4
_ROUNDS, _STEPS_PER_DIMENSION = 3, 10


class LinearRows(NamedTuple):
    """Constraints `weights @ x >= limits`, or `==`. The `m x d` rows have length 1 or 0."""

    weights: np.ndarray
    limits: np.ndarray

    def excess(self, X: np.ndarray) -> np.ndarray:
        """Return `weights @ x - limits` at `n x d` points, `n x m`."""
        return X @ self.weights.T - self.limits


class _Geometry(NamedTuple):
    """Vertices that span the polytope, the weights whose sums are constant on it, and its faces."""

    vertices: np.ndarray
    invariants: np.ndarray
    faces: LinearRows


class Polytope:
    """The feasible set. It finds the equalities that the inequalities imply, too."""

    def __init__(self, inequalities: LinearRows, equalities: LinearRows) -> None:
        self._inequalities, self._equalities = inequalities, equalities
        self._weights = np.vstack([inequalities.weights, equalities.weights])

    def __bool__(self) -> bool:
        return len(self._weights) > 0

    @property
    def columns(self) -> np.ndarray:
        """Which inputs appear in any constraint, `d`."""
        return np.asarray(self._weights.any(0))

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Return which of `n x d` points meet the constraints, `n`."""
        is_above = (self._inequalities.excess(X) >= -SLACK).all(-1)
        return is_above & (np.abs(self._equalities.excess(X)) <= SLACK).all(-1)

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Return `count x d` uniform points, each the end of a hit-and-run chain.

        Directions are drawn from the points' covariance, so a thin slab mixes as fast as a cube.
        """
        (vertices, invariants, faces), rng = self._geometry, np.random.default_rng(seed)
        origin, basis = vertices.mean(0), _free_directions(invariants)
        slopes, slack = faces.weights @ basis, faces.excess(origin)
        dim = basis.shape[1]
        shares = rng.dirichlet(np.full(len(vertices), 0.2), max(count, 8 * dim))
        Z = shares @ (vertices - origin) @ basis
        for _ in range(_ROUNDS if dim else 0):
            root = np.linalg.qr(Z - Z.mean(0), mode="r")
            for _ in range(_STEPS_PER_DIMENSION * dim):
                direction = rng.normal(size=Z.shape) @ root
                # The faces lie at -1 / rate along the direction.
                rates = direction @ slopes.T / np.maximum(slack + Z @ slopes.T, 1e-15)
                Z += rng.uniform(-1 / rates.max(1), -1 / rates.min(1))[:, None] * direction
        return (origin + Z[:count] @ basis.T).clip(0, 1)

    def repair(self, X: np.ndarray, inside: np.ndarray, fixed: Sequence[int]) -> np.ndarray:
        """Make `n x d` points feasible again after a change in their `fixed` columns.

        The other columns restore the sums that `inside` has: the invariant ones, or else all.
        """
        is_free = ~np.isin(np.arange(X.shape[1]), fixed)

        def restoring(weights: np.ndarray) -> np.ndarray:
            projection = np.linalg.pinv(weights * is_free, 1e-9) @ weights
            return X + (inside - X) @ projection.T * is_free

        first = restoring(self._geometry.invariants)
        return np.where(self.contains(first)[:, None], first, restoring(self._weights)).clip(0, 1)

    def climb(
        self,
        score: Callable[[np.ndarray], tuple[float, np.ndarray]],
        start: np.ndarray,
        fixed: Sequence[int],
        margins: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Maximise a score, given with its gradient, by SLSQP over all but the `fixed` columns.

        `margins` maps `n x d` points to `n x c` values of further constraints, met from 0 up.
        """
        _, invariants, faces = self._geometry
        basis = _free_directions(np.vstack([invariants, np.eye(len(start))[list(fixed)]]))
        basis[list(fixed)] = 0
        if not basis.shape[1]:
            return start
        slopes, slack = faces.weights @ basis, faces.excess(start).clip(min=0)
        is_reachable = np.abs(slopes).max(1) > 1e-9

        @lru_cache(1)
        def loss(*z: float) -> tuple[float, np.ndarray]:
            value, gradient = score((start + basis @ z).clip(0, 1))
            return -value, -gradient @ basis

        limits: list[Any] = [LinearConstraint(slopes[is_reachable], -slack[is_reachable])]
        z, factor, options = np.zeros(basis.shape[1]), 1.0, {"maxiter": 40, "ftol": 1e-6}
        if margins is not None:
            limits.append(_by_differences(lambda Z: margins(start + Z @ basis.T), len(z)))
            # SLSQP's first step is the gradient, and a long one would overshoot a curved boundary.
            factor = _FIRST_STEP / (float(np.linalg.norm(loss(*z)[1])) or 1.0)
            options = {"maxiter": _CURVED_STEPS, "ftol": _FIRST_STEP * _CURVED_TOLERANCE}

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(*z)
            return factor * value, factor * gradient

        z = minimize(scaled, z, jac=True, method="SLSQP", constraints=limits, options=options).x
        return (start + basis @ z).clip(0, 1)

    @cached_property
    def _geometry(self) -> _Geometry:
        (weights, limits), identity = self._inequalities, np.eye(self._weights.shape[1])
        dim = len(identity)
        limits = np.r_[limits, [0] * dim, [-1] * dim]
        faces = LinearRows(np.vstack([weights, identity, -identity]), limits)
        # A face is an implied equality if even the vertex farthest from it lies on it.
        others = np.random.default_rng(0).normal(size=(2 * dim, dim))
        vertices = np.array([self._farthest_vertex(row) for row in (*faces.weights, *others)])
        is_tight = faces.excess(vertices).max(0) < SLACK / 2
        invariants = np.vstack([self._equalities.weights, faces.weights[is_tight]])
        return _Geometry(vertices, invariants, LinearRows(*(part[~is_tight] for part in faces)))

    def _farthest_vertex(self, direction: np.ndarray) -> np.ndarray:
        weights, limits = self._inequalities
        result = linprog(-direction, -weights, -limits, *self._equalities, bounds=(0, 1))
        if not result.success:
            raise ValueError(
                "The constraints leave no room inside the bounds. Each inequality "
                "(indices, coefficients, rhs) means sum(coefficients * x[indices]) >= rhs."
            )
        return result.x


def _by_differences(margins: Callable[[np.ndarray], np.ndarray], dim: int) -> dict[str, Any]:
    """Return SLSQP's form of constraints, with central differences from one batched call."""

    @lru_cache(1)
    def linearised(*z: float) -> tuple[np.ndarray, np.ndarray]:
        steps = _DIFFERENCE * np.eye(dim)
        values = margins(np.vstack([z, z + steps, z - steps]))
        ahead, behind = np.split(values[1:], 2)
        return values[0], (ahead - behind).T / (2 * _DIFFERENCE)

    # Each is measured by its slope at the start, so that its units do not matter.
    values, jacobian = linearised(*np.zeros(dim))
    slopes = np.linalg.norm(jacobian, axis=1)
    slopes = np.where(slopes > 0, slopes, np.abs(values) + (values == 0))
    return {
        "type": "ineq",
        "fun": lambda z: linearised(*z)[0] / slopes - _FIRST_STEP * _CURVED_TOLERANCE,
        "jac": lambda z: linearised(*z)[1] / slopes[:, None],
    }


def _free_directions(invariants: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis, `d x k`, of the moves that preserve `m x d` weighted sums."""
    return null_space(np.vstack([invariants, np.zeros(invariants.shape[1])]), 1e-9)
