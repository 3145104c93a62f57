"""The fit's two optimisers: all candidates at once by analytic gradients, or one by autograd."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions.warnings import OptimizationWarning
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from torch import Tensor

from rnamf_torch.fitting import bfgs
from rnamf_torch.fitting.candidates import Candidate
from rnamf_torch.fitting.objective import Objective, Profile
from rnamf_torch.fitting.parameters import Prior
from rnamf_torch.levels import Hyperparameters

_BATCH_ELEMENTS = 2**16
_TOLERANCE, _PLAIN_TOLERANCE = 0.01, 1e-6  # In log density, with and without the prior.
_LONE_TOLERANCE = 0.001  # A lone candidate has no average to blur where its search ended.
_RIDGE_SHARE = 0.1  # A ridge has long valleys, where slow progress does not mean the end.
_RUNS_A_UNIT_OF_CURVATURE = 8
# After these steps, a start that trails by more than the margin must expect this share of the rest.
_HEAD_START, _CATCHING_UP = 2, 0.5


class Points(NamedTuple):
    """The index of the candidate that owns each of `B` rows, and those `B x P` parameters."""

    owners: np.ndarray
    parameters: np.ndarray

    def joined(self, others: Points) -> Points:
        """Return these rows and then the others."""
        return Points(*map(np.concatenate, zip(self, others)))


class Optimizer:
    """Minimises an objective plus its prior. Without `use_prior`, that only gives starts."""

    def __init__(self, objective: Objective, prior: Prior, use_prior: bool) -> None:
        self.objective, self.prior, self._use_prior = objective, prior, use_prior

    def best_starts(self, count: int) -> Points:
        """Return the `count` best of the prior's starts for each candidate."""
        # Kernels share their starts, with a warp at zero. A ridge cannot, as zero is a saddle.
        kinds = [(c.family.ridged, *c[1:4]) for c in self.objective.candidates]
        tried, kind_of = np.unique([kinds.index(kind) for kind in kinds], return_inverse=True)
        used, means = self.prior.used[tried], self.prior.means[tried, None]
        used[[not kinds[i][0] for i in tried], self.objective.layout.bend] = False
        rows = self.prior.clip(means + self.prior.start_offsets() * used[:, None])
        points = Points(tried.repeat(rows.shape[1]), np.concatenate(rows))
        (values,) = self._in_batches(lambda *batch: [self.objective.values(*batch)], points)
        # Even without a prior, its penalty keeps the starts off the likelihood's plateaus.
        totals = values.cpu().numpy() + self.prior.penalty(np.concatenate(rows - means))[0]
        ranks = totals.reshape(len(rows), -1).argsort(kind="stable")[:, :count, None]
        best = np.take_along_axis(rows, ranks, axis=1)[kind_of]
        return Points(np.arange(len(kinds)).repeat(best.shape[1]), np.concatenate(best))

    def warm_starts(self, previous: Sequence[Hyperparameters]) -> Points:
        """Return for each candidate the values of any previous component that is like it."""
        prior, layout, owners, rows = self.prior, self.objective.layout, [], []
        for owner, candidate in enumerate(self.objective.candidates):
            for values in (values for values in previous if _is_like(candidate, values)):
                row = prior.clip(layout.row(values, candidate))
                rows.append(np.where(prior.used[owner], row, prior.means[owner]))
                owners.append(owner)
        return Points(np.array(owners, dtype=int), np.array(rows).reshape(len(rows), layout.size))

    def minimize(self, starts: Points, margin: float = np.inf) -> tuple[Points, np.ndarray]:
        """Return each candidate's best optimum, and its negative log posterior.

        A start that will end more than `margin` behind the best is given up, and so is a candidate
        that has no other. But unless the margin is 0, the best of each group goes on to the end.
        """
        candidates = [self.objective.candidates[i] for i in starts.owners]
        least_gains = np.array([_RIDGE_SHARE if c.family.ridged else 1.0 for c in candidates])
        usual = _TOLERANCE if len(self.objective.candidates) > 1 else _LONE_TOLERANCE
        least_gains *= usual if self._use_prior else _PLAIN_TOLERANCE
        means, used = self.prior.means[starts.owners], self.prior.used[starts.owners]

        def function(parameters: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            parts = self._in_batches(self.objective, Points(starts.owners[rows], parameters))
            value, gradient = (part.cpu().numpy() for part in parts)
            if self._use_prior:
                penalty, penalty_gradient = self.prior.penalty(parameters - means[rows])
                value, gradient = value + penalty, gradient + penalty_gradient
            return value, gradient * used[rows]

        groups = [(c.data, c.ignores_lower) if margin else None for c in candidates]
        is_same_group = np.equal.outer(*[[groups.index(group) for group in groups]] * 2)

        def excess(values: np.ndarray) -> np.ndarray:
            leaders = np.where(is_same_group, values, np.inf).min(1)
            return values - np.maximum(values.min() + margin, leaders)

        def tolerance(values: np.ndarray, steps: int) -> np.ndarray:
            return np.maximum(least_gains, _CATCHING_UP * excess(values) * (steps >= _HEAD_START))

        from_runs = np.eye(means.shape[1]) * self.objective.size / _RUNS_A_UNIT_OF_CURVATURE
        hessian, bounds = self.prior.precision + from_runs, self.prior.bounds
        ends, values = bfgs.minimize(function, starts.parameters, bounds, hessian, tolerance)
        order = np.lexsort([values, starts.owners])
        best = order[np.unique(starts.owners[order], return_index=True)[1]]
        best = best[excess(values)[best] <= 0]
        return Points(starts.owners[best], ends[best]), values[best]

    def profile(self, optima: Points) -> Profile:
        """Return what was profiled out at these rows."""
        return Profile(*self._in_batches(self.objective.profile, optima))

    def _in_batches(self, function: Callable[..., Any], points: Points) -> Sequence[Tensor]:
        parameters = torch.from_numpy(points.parameters).to(self.objective.device)
        size, owners = max(_BATCH_ELEMENTS // self.objective.size**2, 1), points.owners.tolist()
        parts = [
            function(parameters[i : i + size], owners[i : i + size])
            for i in range(0, len(owners), size)
        ]
        return parts[0] if len(parts) == 1 else [torch.cat(part) for part in zip(*parts)]


def _is_like(candidate: Candidate, values: Hyperparameters) -> bool:
    kind = values.family.name, bool(values.solver_noise_variance > 0), values.ignores_lower
    is_same = kind == (candidate.family.name, candidate.has_solver_noise, candidate.ignores_lower)
    return is_same and candidate.data.scaling.transforms.is_like(values.transforms)


def minimize_with_autograd(
    loss: Callable[[], Tensor],
    parameters: dict[str, Tensor],
    bounds: Mapping[str, Any],
    **options: float,
) -> float:
    """Minimise a loss by L-BFGS-B with these SciPy options. The parameters change in place."""
    with torch.enable_grad(), warnings.catch_warnings():
        # An interpolator's line search ends in rounding error, which BoTorch calls a failure.
        warnings.simplefilter("ignore", OptimizationWarning)
        closure = ForwardBackwardClosure(loss, parameters)
        return scipy_minimize(closure, parameters, dict(bounds), options=options).fval
