"""Multi-start L-BFGS-B for all of a level's kernels in one batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

from rnamf_torch.fitting.objective import Objective
from rnamf_torch.fitting.prior import Prior
from rnamf_torch.kernels import Family

_BATCH_ELEMENTS = 2**16
_HESSIAN_STEP = 0.02
_HEAD_START = 5  # Evaluations before any start is given up.


class Optima(NamedTuple):
    """For each of `K` kernels, a row of parameters and its negative log posterior."""

    families: Sequence[Family]
    parameters: np.ndarray
    values: np.ndarray


class Optimizer:
    """An objective with its prior. Without `use_prior`, that only gives starts and bounds."""

    def __init__(self, objective: Objective, prior: Prior, use_prior: bool) -> None:
        self.objective, self.prior, self._use_prior = objective, prior, use_prior

    def screen(self, count: int) -> np.ndarray:
        """The best of the prior's candidates for each kernel, `K x count x P`."""
        candidates, families = self.prior.candidates(), self.objective.families
        # A warp starts at zero, like its plain kernel. A ridge cannot, as zero is a saddle.
        distinct = {
            (family.factor, family.ridged): family._replace(warped=False) for family in families
        }
        rows = np.tile(candidates, (len(distinct), 1, 1))
        rows[[not ridged for _, ridged in distinct], :, self.objective.layout.bend] = 0
        flat, tried = np.concatenate(rows), _repeat(list(distinct.values()), len(candidates))
        (values,) = self._in_batches(lambda *batch: [self.objective.values(*batch)], flat, tried)
        # Even without a prior, its penalty keeps the starts off the likelihood's plateaus.
        ranks = (values + self.prior.penalty(flat)[0]).reshape(len(rows), -1).argsort(kind="stable")
        best = {key: own[rank[:count]] for key, own, rank in zip(distinct, rows, ranks)}
        return np.stack([best[family.factor, family.ridged] for family in families])

    def minimize(
        self, families: Sequence[Family], starts: np.ndarray, margin: float = np.inf
    ) -> Optima:
        """Each kernel's best optimum from `K x S x P` starts.

        A start that trails the best by more than `margin` is given up, and so is a kernel that has
        no other.
        """
        count, families = starts.shape[1], _repeat(families, starts.shape[1])
        rows = starts.reshape(len(families), starts.shape[2])
        # The first step is as long as the gradient, which would overshoot onto a plateau.
        scale = 1 / max(self.objective.freedom, 1)
        lowest: list[float] = []
        ftol, gtol = (5e-5 if self._use_prior else 1e-8), 1e-2
        if any(family.ridged for family in families):
            # A ridge has long valleys, where slow progress does not mean the end.
            ftol, gtol = 1e-7, 3e-2

        def scaled(parameters: np.ndarray, batch_indices: Sequence[int]) -> tuple[Any, Any]:
            value, gradient = self._evaluate(parameters, [families[i] for i in batch_indices])
            lowest.append(min(value.min(), *lowest[-1:], np.inf))
            return scale * value, scale * gradient

        def give_up(intermediate_result: Any) -> None:
            trails = intermediate_result.fun > scale * (lowest[-1] + margin)
            if trails and len(lowest) > _HEAD_START:
                raise StopIteration

        if rows.size:
            rows, values, _ = fmin_l_bfgs_b_batched(
                scaled,
                rows,
                bounds=self.prior.bounds.tolist(),
                factr=None,
                ftol=ftol,
                pgtol=gtol * scale,
                maxiter=200,
                callback=give_up,
                maxls=6,
                pass_batch_indices=True,
            )
        else:
            values = scaled(rows, range(len(rows)))[0]
        best = values.reshape(-1, count).argmin(1) + count * np.arange(len(starts))
        best = best[values[best] <= values.min() + scale * margin]
        return Optima([families[i] for i in best], rows[best], values[best] / scale)

    def curvatures(self, optima: Optima) -> np.ndarray:
        """How many times sharper the posterior is than the prior along its axes, `K x P`."""
        count, size = optima.parameters.shape
        # Differences of the gradient. The last row is the optimum itself.
        rows = optima.parameters[:, None] + _HESSIAN_STEP * np.eye(size + 1, size)
        matters = np.ones((count, size + 1), dtype=bool)
        is_plain = [not (family.warped or family.ridged) for family in optima.families]
        matters[is_plain, self.objective.layout.bend] = False
        families = [optima.families[i] for i in matters.nonzero()[0].tolist()]
        gradients = np.zeros_like(rows)
        gradients[matters] = self._in_batches(self.objective, rows[matters], families)[1]
        hessian = (gradients[:, :-1] - gradients[:, -1:]) * matters[:, :-1, None] / _HESSIAN_STEP
        whitened = self.prior.root.T @ (hessian + hessian.swapaxes(1, 2)) @ self.prior.root / 2
        # Beside a point where the objective fails, nothing is known of the curvature.
        whitened[~np.isfinite(whitened).all((1, 2))] = 0
        return 1 + np.linalg.eigvalsh(whitened).clip(min=0)

    def profile(self, optima: Optima) -> list[np.ndarray]:
        """The trend's coefficients, `K x p`, and the outputscales, `K`."""
        return self._in_batches(self.objective.profile, optima.parameters, optima.families)

    def _evaluate(
        self, rows: np.ndarray, families: Sequence[Family]
    ) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._in_batches(self.objective, rows, families)
        if not self._use_prior:
            return value, gradient
        penalty, pull = self.prior.penalty(rows)
        return value + penalty, gradient + pull

    def _in_batches(
        self, function: Callable[..., Any], rows: np.ndarray, families: Sequence[Family]
    ) -> list[np.ndarray]:
        y = self.objective.runs.y
        parameters = torch.from_numpy(rows).to(y.device)
        size = max(_BATCH_ELEMENTS // len(y) ** 2, 1)
        parts = [
            function(parameters[i : i + size], families[i : i + size])
            for i in range(0, len(rows), size)
        ]
        return [np.concatenate([piece.cpu().numpy() for piece in part]) for part in zip(*parts)]


def _repeat(families: Sequence[Family], count: int) -> list[Family]:
    return [family for family in families for _ in range(count)]
