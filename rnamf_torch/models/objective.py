"""A level's negative log likelihood and its gradient, for many kernels and starts at once.

This is the inner loop of fitting, so it bypasses GPyTorch and autograd. The trend, and the
outputscale unless a known variance pins it, are profiled out.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.kernels.coordinates import along, ridge_gain, warp
from rnamf_torch.kernels.factor import Factor
from rnamf_torch.kernels.families import Family

# Per run: keeps the outputscale positive when the trend alone explains the outputs.
_RESIDUAL_FLOOR = 1e-16
_FAILED = 1e10


class UnitRuns(NamedTuple):
    """A level's runs in the units of its scaling, with only the columns that vary."""

    inputs: Tensor  # n x d.
    lower: Tensor | None  # n x 1.
    regressors: Tensor  # n x p.
    y: Tensor  # n.
    noise: Tensor  # Known variances, n.
    loadings: Tensor | None  # Of the lower output on its anchors, n x u.

    def take(self, rows: Tensor) -> UnitRuns:
        """The runs at these indices."""
        return UnitRuns(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class Layout(NamedTuple):
    """Where each hyperparameter sits in a row of parameters. A slice may be empty."""

    inputs: slice  # Log lengthscales.
    link: slice  # Log lengthscale of the lower output.
    bend: slice  # The warp's rates or the ridge, whichever the kernel has.
    noise: slice  # Log of the noise variance over the outputscale.
    outputscale: slice  # Its log, unless it is profiled out.

    @property
    def size(self) -> int:
        return self.outputscale.stop


class Profile(NamedTuple):
    """What `B` rows of parameters imply."""

    coefficients: Tensor  # Of the trend, B x p.
    outputscale: Tensor  # B.


class Objective:
    """Maps `B x P` parameters, each row of its own kernel, to `B` values, up to a constant.

    Args:
        runs: The data.
        families: The kernels, which share their link. Plain ones ignore the bend.
        nugget: As a fraction of the outputscale.
        infer_noise: Whether a shared noise variance is a parameter.
        restricted: Integrate the trend out, instead of maximising over it.
        slope: How strongly errors in the runs' lower outputs carry into their outputs.
    """

    def __init__(
        self,
        runs: UnitRuns,
        families: Sequence[Family],
        nugget: float,
        infer_noise: bool,
        restricted: bool,
        slope: float,
    ) -> None:
        self.runs, self.families = runs, families
        self._nugget, self._restricted = nugget, restricted
        (size, dim), terms = runs.inputs.shape, runs.regressors.shape[1]
        self.freedom = size - terms if restricted else size
        # Starting from the ordinary least squares residual avoids cancellation on a linear link.
        self._ordinary = torch.linalg.pinv(runs.regressors) @ runs.y
        residual = runs.y - runs.regressors @ self._ordinary
        self._columns = torch.cat([runs.regressors, residual[:, None]], dim=1)

        self._known: Tensor | None = torch.diag(runs.noise) if runs.noise.any() else None
        self._blur: Tensor | None = None
        if runs.loadings is not None:
            errors = runs.loadings @ runs.loadings.T
            self._known = torch.diag(runs.noise) + slope**2 * errors
            self._blur = (errors.diagonal() + errors.diagonal()[:, None] - 2 * errors).clamp_min(0)

        bends = dim * any(family.warped or family.ridged for family in families)
        counts = [dim, runs.lower is not None, bends, infer_noise, self._known is not None]
        self.layout = Layout(*(slice(sum(counts[:i]), sum(counts[: i + 1])) for i in range(5)))

    def values(self, parameters: Tensor, kinds: Sequence[Family]) -> Tensor:
        """Without the gradient, `B`."""
        return self._evaluate(parameters, kinds, gradient=False)[0]

    def __call__(self, parameters: Tensor, kinds: Sequence[Family]) -> tuple[Tensor, Tensor]:
        """The values, `B`, and their gradients, `B x P`."""
        value, gradient, _ = self._evaluate(parameters, kinds, gradient=True)
        return value, gradient

    def profile(self, parameters: Tensor, kinds: Sequence[Family]) -> Profile:
        """What was profiled out."""
        triangle = self._evaluate(parameters, kinds, gradient=False)[2]
        shift = torch.linalg.solve_triangular(
            triangle[:, :-1, :-1], triangle[:, :-1, -1:], upper=True
        )
        outputscale = self._squared_residual(triangle[:, -1, -1]) / self.freedom
        if self._known is not None:
            outputscale = parameters[:, -1].exp()
        return Profile(self._ordinary + shift[..., 0], outputscale)

    def _squared_residual(self, norm: Tensor) -> Tensor:
        return norm * norm + _RESIDUAL_FLOOR * len(self.runs.y)

    def _evaluate(
        self, parameters: Tensor, kinds: Sequence[Family], gradient: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        layout, runs, groups = self.layout, self.runs, _groups(kinds)
        rows = parameters.unsqueeze(1)
        inverse = rows[..., : layout.link.stop].neg().exp_()
        unit = runs.inputs
        if has_bend := layout.bend.stop > layout.bend.start:
            is_warped = parameters.new_tensor([[[kind.warped]] for kind in kinds])
            unit, unit_by_rate = warp(unit, rows[..., layout.bend] * is_warped)
        U = unit * inverse[..., layout.inputs]
        if has_ridge := any(kind.ridged for kind in kinds):
            strength = ridge_gain(U.shape[-1])
            gain = parameters.new_tensor([[[kind.ridged * strength]] for kind in kinds])
            U = torch.cat([U, along(runs.inputs, rows[..., layout.bend] * gain)], dim=-1)
        grams, pullbacks = zip(*(kind.gram(U[group]) for kind, group in groups))
        matrix = torch.cat(grams)
        if runs.lower is not None:
            link, link_by_scale = self._link(inverse[..., layout.link], gradient)
            matrix *= link

        # The gradient ignores the diagonal of the correlation, so that may share its memory.
        correlation = matrix
        diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(self._nugget)
        if has_noise := layout.noise.stop > layout.noise.start:
            noise = parameters[:, layout.noise].exp()
            diagonal.add_(noise)
        if self._known is not None:
            precision = parameters[:, -1].neg().exp()
            matrix = matrix + precision[:, None, None] * self._known

        factor, failed = torch.linalg.cholesky_ex(matrix)
        if any_failed := bool(failed.any()):
            factor[failed > 0] = torch.eye(len(runs.y), dtype=factor.dtype, device=factor.device)
        basis, triangle = torch.linalg.qr(
            torch.linalg.solve_triangular(factor, self._columns, upper=False)
        )
        norms = triangle.diagonal(dim1=-2, dim2=-1)
        squared = self._squared_residual(norms[:, -1])
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        if self._restricted:
            pivots = torch.cat([pivots, norms[:, :-1].abs()], dim=1)
        value = pivots.log().sum(-1)
        if self._known is None:
            precision = squared.reciprocal().mul_(self.freedom)
        value.addcmul_(precision, squared, value=0.5).sub_(precision.log(), alpha=self.freedom / 2)
        if any_failed:
            value[failed > 0] = _FAILED
        if not gradient:
            return value, value, triangle

        # Twice the derivative of the value in the matrix.
        basis[..., -1] *= (precision.sqrt() * norms[:, -1]).unsqueeze(-1)
        kept = basis if self._restricted else basis[..., -1:]
        directions = torch.linalg.solve_triangular(factor.mT, kept, upper=True)
        slope = torch.cholesky_inverse(factor).baddbmm_(directions, directions.mT, alpha=-1)

        weights = slope * correlation
        pull = torch.cat(
            [pullback(weights[group]) for pullback, (_, group) in zip(pullbacks, groups)]
        )
        if has_ridge:
            by_ridge = (pull[..., -1] @ runs.inputs) * gain[:, 0]
            pull, U = pull[..., :-1], U[..., :-1]
        parts = [-(pull * U).sum(1)]
        if runs.lower is not None:
            parts.append(-0.5 * (weights * link_by_scale).sum((1, 2)).unsqueeze(-1))
        if has_bend:
            parts.append((pull * unit_by_rate * (is_warped * inverse[..., layout.inputs])).sum(1))
            if has_ridge:
                parts[-1] += by_ridge
        if has_noise:
            parts.append(0.5 * noise * slope.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True))
        if self._known is not None:
            known = (slope * self._known).sum((1, 2))
            parts.append(0.5 * (self.freedom - precision * (squared + known)).unsqueeze(-1))
        gradients = torch.cat(parts, dim=1)
        if any_failed:
            gradients[failed > 0] = 0
        return value, gradients, triangle

    def _link(self, inverse: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The lower output's factor, and its log's derivative in the log of `inverse`."""
        assert self.runs.lower is not None
        link, gap = self.families[0].link, (self.runs.lower - self.runs.lower.T) * inverse
        if self._blur is None:
            return link.value(gap), link.log_slope(gap).mul_(gap) if gradient else gap
        variance = self._blur * inverse**2
        value = link.expectation(gap, variance)
        if not gradient:
            return value, gap
        step = 1e-5
        longer, shorter = (link.expectation(gap * s, variance * s**2) for s in (1 - step, 1 + step))
        return value, torch.where(value == 0, 0.0, (shorter - longer) / (2 * step * value))


def _groups(kinds: Sequence[Family]) -> list[tuple[Factor, slice]]:
    """The stretches of rows that share a factor."""
    groups, start = [], 0
    for factor, stretch in groupby(kind.factor for kind in kinds):
        groups.append((factor, slice(start, start := start + len(list(stretch)))))
    return groups
