"""Multi-start L-BFGS-B on one kernel's objective, and the evidence at its optimum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

from rnamf_torch.models.objective import Objective
from rnamf_torch.models.prior import Prior

OPT = dict(ftol=1e-7, gtol=1e-3)
_BATCH_ELEMENTS = 2**21
_HESSIAN_STEP = 0.02


class Optimum(NamedTuple):
    """A row of parameters, and its negative log posterior."""

    parameters: np.ndarray
    value: float


class Search:
    """An objective with its prior. Without `use_prior`, that only gives starts and bounds."""

    def __init__(self, objective: Objective, prior: Prior, use_prior: bool) -> None:
        self.objective, self.prior, self._use_prior = objective, prior, use_prior

    def screen(self, count: int) -> np.ndarray:
        """The `count` best of the prior's candidates."""
        candidates = self.prior.candidates()
        values = torch.cat([self.objective.values(rows) for rows in self._batches(candidates)])
        # Even without a prior, its penalty keeps the starts off the likelihood's plateaus.
        scores = values.cpu().numpy() + self.prior.penalty(candidates)[0]
        return candidates[np.argsort(scores, kind="stable")[:count]]

    def minimize(self, starts: np.ndarray, max_iterations: int = 200) -> Optimum:
        """The best optimum from `B x P` starts, all stepped together."""
        if not starts.size:
            return Optimum(starts[0], float(self._evaluate(starts)[0][0]))
        # The first step is as long as the gradient, which would overshoot onto a plateau.
        scale = 1 / max(self.objective.freedom, 1)
        offset = self._evaluate(starts[:1])[0][0]

        def scaled(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = self._evaluate(parameters)
            return scale * value, scale * gradient

        optima, values, _ = fmin_l_bfgs_b_batched(
            scaled,
            starts,
            bounds=self.prior.bounds.tolist(),
            factr=None,
            ftol=OPT["ftol"],
            pgtol=OPT["gtol"] * scale,
            maxiter=max_iterations,
            maxls=8,
        )
        best = int(np.argmin(values))
        return Optimum(optima[best], float(values[best]) / scale)

    def curvature(self, optimum: Optimum) -> np.ndarray:
        """How much sharper the posterior is than the prior, along each of `P` directions."""
        size = len(optimum.parameters)
        if not size:
            return np.empty(0)
        steps = _HESSIAN_STEP * np.eye(size + 1, size)
        gradients = self._evaluate(optimum.parameters + steps)[1]
        hessian = (gradients[:-1] - gradients[-1]) / _HESSIAN_STEP
        root = np.linalg.cholesky(np.linalg.inv(self.prior.precision))
        return np.linalg.eigvalsh(root.T @ (hessian + hessian.T) @ root / 2).clip(min=1)

    def _evaluate(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = zip(*(self.objective(rows) for rows in self._batches(parameters)))
        value, gradient = (np.concatenate([p.cpu().numpy() for p in part]) for part in parts)
        if not self._use_prior:
            return value, gradient
        penalty, pull = self.prior.penalty(parameters)
        return value + penalty, gradient + pull

    def _batches(self, parameters: np.ndarray) -> Sequence[torch.Tensor]:
        y = self.objective.runs.y
        rows = torch.from_numpy(parameters).to(y.device)
        size = max(_BATCH_ELEMENTS // len(y) ** 2, 1)
        return (rows,) if len(rows) <= size else rows.split(size)
