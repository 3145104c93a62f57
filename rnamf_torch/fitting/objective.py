"""A level's negative log likelihood and its gradient, for many kernels and starts at once.

This is the inner loop of fitting, so it bypasses GPyTorch and autograd. The trend, and the
outputscale unless a known variance pins it, are profiled out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.kernels import Factor, Family, along, ridge_gain, warp

# Per run: keeps the outputscale positive when the trend alone explains the outputs.
_RESIDUAL_FLOOR = 1e-16
FAILED = 1e10


class UnitRuns(NamedTuple):
    """A level's runs in the units of its scaling, with only the columns that vary."""

    inputs: Tensor  # n x d.
    lower: Tensor | None  # n x 1.
    regressors: Tensor  # n x p.
    y: Tensor  # n.
    noise: Tensor  # Known variances, n.
    root: Tensor | None  # Of the covariance of the lower outputs, n x u.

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


class _Correlation(NamedTuple):
    matrix: Tensor  # Of the runs, B x n x n.
    pullback: Callable[[Tensor], list[Tensor]]  # From weights on its log to the kernel's gradient.


class _Solution(NamedTuple):
    value: Tensor  # B.
    factor: Tensor  # Cholesky's, B x n x n.
    basis: Tensor  # With `triangle`, the QR of the whitened regressors and residual.
    triangle: Tensor
    squared: Tensor  # The whitened residual's squared length, B.
    precision: Tensor  # One over the outputscale, B.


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
        if runs.root is not None:
            errors = runs.root @ runs.root.T
            self._known = torch.diag(runs.noise) + slope**2 * errors
            self._blur = (errors.diagonal() + errors.diagonal()[:, None] - 2 * errors).clamp_min(0)

        bends = dim * any(family.warped or family.ridged for family in families)
        counts = [dim, runs.lower is not None, bends, infer_noise, self._known is not None]
        self.layout = Layout(*(slice(sum(counts[:i]), sum(counts[: i + 1])) for i in range(5)))

    def values(self, parameters: Tensor, families: Sequence[Family]) -> Tensor:
        """Without the gradient, `B`."""
        return self._solve(parameters, self._correlation(parameters, families, False)).value

    def __call__(self, parameters: Tensor, families: Sequence[Family]) -> tuple[Tensor, Tensor]:
        """The values, `B`, and their gradients, `B x P`. A row that fails gets `FAILED` and 0."""
        correlation = self._correlation(parameters, families, True)
        solution = self._solve(parameters, correlation)
        slope = self._slope_in_matrix(solution)
        by_kernel = correlation.pullback(slope * correlation.matrix)
        gradient = torch.cat([*by_kernel, *self._by_variances(parameters, solution, slope)], dim=1)
        works = gradient.sum(1).isfinite() & (solution.value < FAILED)
        return solution.value.where(works, FAILED), gradient.where(works[:, None], 0.0)

    def profile(self, parameters: Tensor, families: Sequence[Family]) -> Profile:
        """What was profiled out."""
        solution = self._solve(parameters, self._correlation(parameters, families, False))
        triangle = solution.triangle
        shift = torch.linalg.solve_triangular(
            triangle[:, :-1, :-1], triangle[:, :-1, -1:], upper=True
        )
        return Profile(self._ordinary + shift[..., 0], solution.precision.reciprocal())

    def _correlation(
        self, parameters: Tensor, families: Sequence[Family], gradient: bool
    ) -> _Correlation:
        layout, runs, groups = self.layout, self.runs, _groups(families)
        rows = parameters.unsqueeze(1)
        inverse = rows[..., : layout.link.stop].neg().exp_()
        unit = runs.inputs
        if has_bend := layout.bend.stop > layout.bend.start:
            is_warped = parameters.new_tensor([[[family.warped]] for family in families])
            unit, unit_by_rate = warp(unit, rows[..., layout.bend] * is_warped)
        U = points = unit * inverse[..., layout.inputs]
        if has_ridge := any(family.ridged for family in families):
            strength = ridge_gain(U.shape[-1])
            gain = parameters.new_tensor([[[family.ridged * strength]] for family in families])
            points = torch.cat([U, along(runs.inputs, rows[..., layout.bend] * gain)], dim=-1)
        grams, pullbacks = zip(*(factor.gram(points[group]) for factor, group in groups))
        matrix = torch.cat(grams)
        if runs.lower is not None:
            link, link_by_scale = self._link(inverse[..., layout.link], gradient)
            matrix *= link

        def pullback(weights: Tensor) -> list[Tensor]:
            pull = torch.cat([own(weights[group]) for own, (_, group) in zip(pullbacks, groups)])
            on_inputs = pull[..., : U.shape[-1]]
            parts = [-(on_inputs * U).sum(1)]
            if runs.lower is not None:
                parts.append(-0.5 * (weights * link_by_scale).sum((1, 2)).unsqueeze(-1))
            if has_bend:
                reach = is_warped * inverse[..., layout.inputs]
                parts.append((on_inputs * unit_by_rate * reach).sum(1))
                if has_ridge:
                    parts[-1] += (pull[..., -1] @ runs.inputs) * gain[:, 0]
            return parts

        return _Correlation(matrix, pullback)

    def _solve(self, parameters: Tensor, correlation: _Correlation) -> _Solution:
        """Add the noise, factorise, and fit the trend by generalised least squares."""
        # The gradient ignores the diagonal of the correlation, so that may share its memory.
        matrix = correlation.matrix
        diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(self._nugget)
        if self.layout.noise.stop > self.layout.noise.start:
            diagonal.add_(parameters[:, self.layout.noise].exp())
        if self._known is not None:
            precision = parameters[:, -1].neg().exp()
            matrix = matrix + precision[:, None, None] * self._known

        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed.any():
            factor[failed > 0] = torch.eye(
                len(diagonal[0]), dtype=factor.dtype, device=factor.device
            )
        basis, triangle = torch.linalg.qr(
            torch.linalg.solve_triangular(factor, self._columns, upper=False)
        )
        norms = triangle.diagonal(dim1=-2, dim2=-1)
        squared = norms[:, -1].square() + _RESIDUAL_FLOOR * len(self.runs.y)
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        if self._restricted:
            pivots = torch.cat([pivots, norms[:, :-1].abs()], dim=1)
        value = pivots.log().sum(-1)
        if self._known is None:
            precision = squared.reciprocal().mul_(self.freedom)
        value.addcmul_(precision, squared, value=0.5).sub_(precision.log(), alpha=self.freedom / 2)
        value.nan_to_num_(FAILED, FAILED, FAILED).masked_fill_(failed > 0, FAILED)
        return _Solution(value, factor, basis, triangle, squared, precision)

    def _slope_in_matrix(self, solution: _Solution) -> Tensor:
        """Twice the derivative of the value in the covariance matrix, `B x n x n`."""
        factor, basis = solution.factor, solution.basis
        basis[..., -1] *= (solution.precision.sqrt() * solution.triangle[:, -1, -1]).unsqueeze(-1)
        kept = basis if self._restricted else basis[..., -1:]
        directions = torch.linalg.solve_triangular(factor.mT, kept, upper=True)
        return torch.cholesky_inverse(factor).baddbmm_(directions, directions.mT, alpha=-1)

    def _by_variances(self, parameters: Tensor, solution: _Solution, slope: Tensor) -> list[Tensor]:
        """The gradient in the noise and the outputscale, where they are parameters."""
        parts = []
        if self.layout.noise.stop > self.layout.noise.start:
            trace = slope.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
            parts.append(0.5 * parameters[:, self.layout.noise].exp() * trace)
        if self._known is not None:
            total = solution.squared + (slope * self._known).sum((1, 2))
            parts.append(0.5 * (self.freedom - solution.precision * total).unsqueeze(-1))
        return parts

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
        return value, ((shorter - longer) / value).nan_to_num_(0, 0, 0) / (2 * step)


def _groups(families: Sequence[Family]) -> list[tuple[Factor, slice]]:
    """The stretches of rows that share a factor."""
    groups, start = [], 0
    for factor, stretch in groupby(family.factor for family in families):
        groups.append((factor, slice(start, start := start + len(list(stretch)))))
    return groups
