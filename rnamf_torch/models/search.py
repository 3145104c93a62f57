"""Multi-start L-BFGS-B for all of a level's kernels in one batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

from rnamf_torch.kernels.families import Family
from rnamf_torch.models.objective import Objective
from rnamf_torch.models.prior import Prior

OPT = dict(ftol=1e-5, gtol=1e-2)
_BATCH_ELEMENTS = 2**17
_HESSIAN_STEP = 0.02


class Optima(NamedTuple):
    """For each of `K` kernels, a row of parameters and its negative log posterior."""

    kinds: Sequence[Family]
    parameters: np.ndarray
    values: np.ndarray


class Search:
    """An objective with its prior. Without `use_prior`, that only gives starts and bounds."""

    def __init__(self, objective: Objective, prior: Prior, use_prior: bool) -> None:
        self.objective, self.prior, self._use_prior = objective, prior, use_prior

    def screen(self, count: int) -> np.ndarray:
        """The best of the prior's candidates for each kernel, `K x count x P`."""
        candidates, families = self.prior.candidates(), self.objective.families
        distinct = list({family.factor: family for family in families}.values())
        rows, kinds = np.tile(candidates, (len(distinct), 1)), _repeat(distinct, len(candidates))
        (values,) = self._in_batches(lambda *batch: [self.objective.values(*batch)], rows, kinds)
        # Even without a prior, its penalty keeps the starts off the likelihood's plateaus.
        scores = values.reshape(len(distinct), -1) + self.prior.penalty(candidates)[0]
        ranks = dict(zip((family.factor for family in distinct), scores.argsort(kind="stable")))
        return np.stack([candidates[ranks[family.factor][:count]] for family in families])

    def minimize(self, families: Sequence[Family], starts: np.ndarray, max_iterations: int = 200) -> Optima:
        """Each kernel's best optimum from `K x S x P` starts."""
        count, kinds = starts.shape[1], _repeat(families, starts.shape[1])
        rows = starts.reshape(len(kinds), starts.shape[2])
        # The first step is as long as the gradient, which would overshoot onto a plateau.
        scale = 1 / max(self.objective.freedom, 1)

        def scaled(parameters: np.ndarray, batch_indices: Sequence[int]) -> tuple[Any, Any]:
            value, gradient = self._evaluate(parameters, [kinds[i] for i in batch_indices])
            return scale * value, scale * gradient

        if rows.size:
            rows, values, _ = fmin_l_bfgs_b_batched(
                scaled,
                rows,
                bounds=self.prior.bounds.tolist(),
                factr=None,
                ftol=OPT["ftol"],
                pgtol=OPT["gtol"] * scale,
                maxiter=max_iterations,
                maxls=6,
                pass_batch_indices=True,
            )
        else:
            values = scaled(rows, range(len(rows)))[0]
        best = values.reshape(-1, count).argmin(1) + count * np.arange(len(families))
        return Optima(families, rows[best], values[best] / scale)

    def curvatures(self, optima: Optima) -> np.ndarray:
        """How many times sharper the posterior is than the prior along its axes, `K x P`."""
        count, size = optima.parameters.shape
        # Differences of the gradient. The last row is the optimum itself.
        rows = optima.parameters[:, None] + _HESSIAN_STEP * np.eye(size + 1, size)
        matters = np.ones((count, size + 1), dtype=bool)
        matters[[not kind.warped for kind in optima.kinds], self.objective.layout.warp] = False
        kinds = [optima.kinds[i] for i in matters.nonzero()[0]]
        gradients = np.zeros_like(rows)
        gradients[matters] = self._in_batches(self.objective, rows[matters], kinds)[1]
        hessian = (gradients[:, :-1] - gradients[:, -1:]) * matters[:, :-1, None] / _HESSIAN_STEP
        whitened = self.prior.root.T @ (hessian + hessian.swapaxes(1, 2)) @ self.prior.root / 2
        return 1 + np.linalg.eigvalsh(whitened).clip(min=0)

    def profile(self, optima: Optima) -> list[np.ndarray]:
        """The trend's coefficients, `K x p`, and the outputscales, `K`."""
        return self._in_batches(self.objective.profile, optima.parameters, optima.kinds)

    def _evaluate(self, rows: np.ndarray, kinds: Sequence[Family]) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._in_batches(self.objective, rows, kinds)
        if not self._use_prior:
            return value, gradient
        penalty, pull = self.prior.penalty(rows)
        return value + penalty, gradient + pull

    def _in_batches(
        self, function: Callable[..., Any], rows: np.ndarray, kinds: Sequence[Family]
    ) -> list[np.ndarray]:
        y = self.objective.runs.y
        parameters, size = torch.from_numpy(rows).to(y.device), max(_BATCH_ELEMENTS // len(y) ** 2, 1)
        parts = [function(parameters[i : i + size], kinds[i : i + size]) for i in range(0, len(rows), size)]
        return [np.concatenate([piece.cpu().numpy() for piece in part]) for part in zip(*parts)]


def _repeat(families: Sequence[Family], count: int) -> list[Family]:
    return [family for family in families for _ in range(count)]
