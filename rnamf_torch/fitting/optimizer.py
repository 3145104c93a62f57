"""Multi-start optimisation of all of a level's candidates in one batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from rnamf_torch.fitting import lbfgs
from rnamf_torch.fitting.objective import Objective
from rnamf_torch.fitting.prior import Prior

_BATCH_ELEMENTS = 2**16
_HESSIAN_STEP = 0.02
_RIDGE_FTOL = 1e-7
_CLOSE = 6.0  # A log posterior this near the best may still get much weight.
_HEAD_START = 5  # Steps before any start is given up.


class Points(NamedTuple):
    """`B x P` parameters, and the index of the candidate that owns each row."""

    owners: np.ndarray
    parameters: np.ndarray


class Optimizer:
    """An objective with its prior. Without `use_prior`, that only gives starts and bounds."""

    def __init__(self, objective: Objective, prior: Prior, use_prior: bool) -> None:
        self.objective, self.prior, self._use_prior = objective, prior, use_prior

    def screen(self, count: int) -> Points:
        """The `count` best of the prior's starts for each candidate."""
        # Kernels share their starts, with a warp at zero. A ridge cannot, as zero is a saddle.
        kinds = [(c.family.ridged, c.view, c.white, c.alone) for c in self.objective.candidates]
        tried, kind_of = np.unique([kinds.index(kind) for kind in kinds], return_inverse=True)
        used, means = self.prior.used[tried], self.prior.means[tried, None]
        used[[not kinds[i][0] for i in tried], self.objective.layout.bend] = False
        rows = self.prior.clip(means + self.prior.offsets() * used[:, None])
        points = Points(tried.repeat(rows.shape[1]), np.concatenate(rows))
        (values,) = self._in_batches(lambda *batch: [self.objective.values(*batch)], points)
        # Even without a prior, its penalty keeps the starts off the likelihood's plateaus.
        values = values + self.prior.penalty(np.concatenate(rows - means))[0]
        ranks = values.reshape(len(rows), -1).argsort(kind="stable")[:, :count, None]
        best = np.take_along_axis(rows, ranks, axis=1)[kind_of]
        return Points(np.arange(len(kinds)).repeat(best.shape[1]), np.concatenate(best))

    def minimize(
        self, starts: Points, margin: float = np.inf, apart: bool = True
    ) -> tuple[Points, np.ndarray]:
        """Each candidate's best optimum, and its negative log posterior.

        A start that trails the best by more than `margin` is given up, and so is a candidate that
        has no other. With `apart`, those that are alone race only each other.
        """
        candidates = [self.objective.candidates[i] for i in starts.owners]
        races = np.array([int(candidate.alone and apart) for candidate in candidates])
        handicaps = np.array([candidate.handicap for candidate in candidates])
        # The first step is as long as the gradient, which would overshoot onto a plateau.
        scale = 1 / max(float(self.objective.freedom.min()), 1)
        ftol, gtol = (5e-5 if self._use_prior else 1e-8), 1e-2
        # A ridge has long valleys, where slow progress does not mean the end.
        is_ridged = np.array([candidate.family.ridged for candidate in candidates])
        least_ftol, gtol = (_RIDGE_FTOL, 3e-2) if is_ridged.any() else (ftol, gtol)
        lowest, own_lowest, calls = np.full(2, np.inf), np.full(len(races), np.inf), 0 * races
        finished: set[float] = set()

        def scaled(parameters: np.ndarray, rows: Sequence[int]) -> tuple[Any, Any]:
            owners = starts.owners[rows]
            value, gradient = self._in_batches(self.objective, Points(owners, parameters))
            if self._use_prior:
                penalty, pull = self.prior.penalty(parameters - self.prior.means[owners])
                value, gradient = value + penalty, gradient + pull
            calls[rows] += 1
            standing = value + handicaps[rows]
            np.minimum.at(lowest, races[rows], standing)
            behind, progress = standing - lowest[races[rows]], scale * (own_lowest[rows] - value)
            own_lowest[rows] = np.minimum(own_lowest[rows], value)
            is_slow = progress < ftol * np.maximum(scale * np.abs(value), 1)
            is_over = is_slow & ~(is_ridged[rows] & (behind < _CLOSE))
            finished.update(
                scale * value[is_over | ((behind > margin) & (calls[rows] > _HEAD_START))]
            )
            return scale * value, scale * gradient

        def give_up(intermediate_result: Any) -> None:
            # The value is all that tells which start this is.
            if float(intermediate_result.fun) in finished:
                raise StopIteration

        ends, bounds = starts.parameters, self.prior.bounds
        if ends.size:
            ends, values = lbfgs.minimize(scaled, ends, bounds, least_ftol, gtol * scale, give_up)
        else:
            values = scaled(ends, range(len(ends)))[0]
        standing = values / scale + handicaps
        order = np.lexsort([standing, starts.owners])
        best = order[np.unique(starts.owners[order], return_index=True)[1]]
        leaders = np.array([standing[races == race].min(initial=np.inf) for race in range(2)])
        best = best[standing[best] <= leaders[races[best]] + margin]
        return Points(starts.owners[best], ends[best]), values[best] / scale

    def curvatures(self, optima: Points) -> np.ndarray:
        """How many times sharper the posterior is than the prior along its axes, `K x P`."""
        size = optima.parameters.shape[1]
        # Differences of the gradient. The last row is the optimum itself.
        rows = optima.parameters[:, None] + _HESSIAN_STEP * np.eye(size + 1, size)
        matters = np.pad(self.prior.used[optima.owners], ((0, 0), (0, 1)), constant_values=True)
        points = Points(optima.owners[matters.nonzero()[0]], rows[matters])
        gradients = np.zeros_like(rows)
        gradients[matters] = self._in_batches(self.objective, points)[1]
        hessian = (gradients[:, :-1] - gradients[:, -1:]) * matters[:, :-1, None] / _HESSIAN_STEP
        whitened = self.prior.root.T @ (hessian + hessian.swapaxes(1, 2)) @ self.prior.root / 2
        # Beside a point where the objective fails, nothing is known of the curvature.
        whitened[~np.isfinite(whitened).all((1, 2))] = 0
        return 1 + np.linalg.eigvalsh(whitened).clip(min=0)

    def profile(self, optima: Points) -> list[np.ndarray]:
        """The parts of the objective's `Profile`."""
        return self._in_batches(self.objective.profile, optima)

    def _in_batches(self, function: Callable[..., Any], points: Points) -> list[np.ndarray]:
        parameters = torch.from_numpy(points.parameters).to(self.objective.device)
        size, owners = max(_BATCH_ELEMENTS // self.objective.size**2, 1), points.owners.tolist()
        parts = [
            function(parameters[i : i + size], owners[i : i + size])
            for i in range(0, len(owners), size)
        ]
        return [np.concatenate([piece.cpu().numpy() for piece in part]) for part in zip(*parts)]
