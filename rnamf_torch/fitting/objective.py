"""A level's negative log likelihood and its gradient, for many candidates and starts at once.

This is the inner loop of fitting, so it bypasses GPyTorch and autograd. The trend, and the
outputscale unless a known variance pins it, are profiled out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.fitting.candidates import Candidate
from rnamf_torch.fitting.parameters import Layout
from rnamf_torch.kernels import Factor, Family, along, gap_blocks, ridge_gain
from rnamf_torch.kriging import Kriging
from rnamf_torch.linalg import solve_rows
from rnamf_torch.scales import ExponentialWarp

# Per run: keeps the outputscale positive when the trend alone explains the outputs.
_LEAST_MISFIT = 1e-16
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
FAILED = 1e10


class Profile(NamedTuple):
    """What `B` rows of parameters imply."""

    coefficients: Tensor  # Of the trend, B x k.
    outputscale: Tensor  # B.
    slope_variance: Tensor  # B, and 0 without a slope.
    information: Tensor  # About the parameters, B x P x P.
    mean_squared_slope: Tensor  # Of the posterior mean in the lower output, over the runs, B.
    precision: Tensor  # With `weights`, a `Precision`: B x n x n and B x n.
    weights: Tensor


class _Batch(NamedTuple):
    """What `B` candidates bring to an evaluation."""

    versions: Tensor  # Which version of the runs each takes, B.
    inputs: Tensor  # B x n x d.
    lower: Tensor  # B x n x 1, and 0 for a candidate that ignores it; or B x n x 0.
    residuals: Tensor  # Of ordinary least squares, B x 1 x n.
    regressors: Tensor  # B x k x n.
    unused: Tensor  # 1 for the slope of a candidate that ignores the lower output, B x k.
    ordinary: Tensor  # The coefficients of ordinary least squares, B x k.
    dof: Tensor  # B.
    offset: Tensor  # Makes the values of different candidates comparable, B.
    warped: Tensor  # 0 or 1, like `linked` and `noisy`. From here on, B x 1 x 1.
    ridge_gain: Tensor
    linked: Tensor
    slope: Tensor
    noisy: Tensor


class _Correlation(NamedTuple):
    matrix: Tensor  # Of the runs, B x n x n.
    # Maps B x n x n weights on the matrix's logarithm to the gradient in the kernel's parameters.
    pullback: Callable[[Tensor], list[Tensor]]
    # Maps B x n weights to the matrix's derivatives times them, in parts that are B x n x k.
    pushforward: Callable[[Tensor], list[Tensor]]


class _Solution(NamedTuple):
    value: Tensor  # B.
    kriging: Kriging
    misfit: Tensor  # B.
    outputscale: Tensor  # B.
    known: Tensor | None  # The covariance that does not grow with the outputscale, B x n x n.


class Objective:
    """Maps `B x P` parameters, and the indices of the `B` candidates that own them, to `B` values.

    A value is a negative log density of the first candidate's outputs, up to a constant.

    Args:
        candidates: Their runs have the same shapes.
        layout: The layout of a row of parameters.
        infer_noise: Whether a shared noise variance is a parameter of all.
        nugget: A share of the outputscale.
        restricted: Integrate the trend out, instead of maximising over it.
        slopes: For each candidate, how strongly errors in the runs' lower outputs carry into their
            outputs. By default, as ordinary least squares has it.
        rows: Use only these runs.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        layout: Layout,
        infer_noise: bool,
        nugget: float,
        restricted: bool,
        slopes: Sequence[float] | None = None,
        rows: Tensor | None = None,
    ) -> None:
        self.candidates, self.layout, self._restricted = candidates, layout, restricted
        self._nugget, versions = nugget, list(dict.fromkeys(c.data for c in candidates))
        tables = [data.runs if rows is None else data.runs.take(rows) for data in versions]
        (self.size, terms), self.device = tables[0].regressors.shape, tables[0].y.device
        self._noise = torch.stack([runs.noise for runs in tables])
        roots = [runs.lower_root for runs in tables if runs.lower_root is not None]
        self._lower_covariance = torch.stack([root @ root.T for root in roots]) if roots else None
        if (covariance := self._lower_covariance) is not None:
            variance = covariance.diagonal(dim1=1, dim2=2)
            self._gap_variance = (
                variance[:, None] + variance[..., None] - 2 * covariance
            ).clamp_min(0)
        self._differ = None  # Which runs differ in each of c categorical inputs, n x n x c.
        if (codes := tables[0].codes) is not None:
            self._categorical = versions[0].runs.codes.any(0).nonzero()[:, 0]  # type: ignore[union-attr]
            codes = codes[:, self._categorical]
            self._differ = (codes[:, None] != codes).to(codes)

        index = torch.tensor([versions.index(c.data) for c in candidates], device=self.device)
        gain = ridge_gain(layout.inputs.stop)
        settings = [
            [
                family.warped,
                family.ridged * gain,
                not ignores_lower,
                has_solver_noise or infer_noise,
            ]
            for family, _, has_solver_noise, ignores_lower, _ in candidates
        ]
        warped, ridge, linked, noisy = self._noise.new_tensor(settings).T[..., None, None]
        inputs, lower, regressors, y = (
            torch.stack(parts)[index] for parts in zip(*(runs[:4] for runs in tables))
        )
        regressors[..., 1:] *= linked
        # Starting from the ordinary least squares residual avoids cancellation on a linear link.
        ordinary = torch.linalg.pinv(regressors) @ y.unsqueeze(-1)
        unused = torch.zeros_like(regressors[:, 0])
        unused[:, 1:] = 1 - linked[:, 0]
        spared = unused.sum(1) * restricted
        self.dof = self.size - terms * restricted + spared
        jacobians = y.new_tensor([data.log_jacobian for data in versions])
        offset = (jacobians[0] - jacobians[index]) * self.size / len(versions[0].order)
        slope = ordinary[:, 1:].sum((1, 2)) if slopes is None else y.new_tensor(slopes)
        self._all = _Batch(
            versions=index,
            inputs=inputs,
            lower=lower * linked,
            residuals=y.unsqueeze(1) - (regressors @ ordinary).mT,
            regressors=regressors.mT,
            unused=unused,
            ordinary=ordinary[..., 0],
            dof=self.dof,
            offset=offset + spared * _LOG_ROOT_TWO_PI,
            warped=warped,
            ridge_gain=ridge,
            linked=linked,
            slope=slope[:, None, None] * linked,
            noisy=noisy,
        )
        # This less a value is a log density in the user's units.
        self.constant = (
            versions[0].log_jacobian - (self.size - terms * restricted) * _LOG_ROOT_TWO_PI
        )
        self._last: tuple[list[int], _Batch] = [], self._all

    def values(self, parameters: Tensor, owners: list[int]) -> Tensor:
        """Return the `B` values without their gradients."""
        return self._solve(parameters, owners, self._correlation(parameters, owners, False)).value

    def __call__(self, parameters: Tensor, owners: list[int]) -> tuple[Tensor, Tensor]:
        """Return the values and their `B x P` gradients. A row that fails gets `FAILED` and 0."""
        correlation = self._correlation(parameters, owners, True)
        value, kriging, misfit, outputscale, known = self._solve(parameters, owners, correlation)
        # Twice the derivative in the covariance matrix, as in Rasmussen and Williams (5.9).
        weights, batch = kriging.weights() * outputscale.rsqrt()[:, None, None], self._batch(owners)
        slope = kriging.precision_matrix(self._restricted).baddbmm_(weights.mT, weights, alpha=-1)
        parts = correlation.pullback(slope * correlation.matrix)
        if self.layout.has("noise"):
            trace = slope.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
            parts.append(0.5 * parameters[:, self.layout.noise].exp() * trace * batch.noisy[:, 0])
        if known is not None:
            total = misfit + (slope * known).sum((1, 2))
            parts.append(0.5 * (batch.dof - total / outputscale).unsqueeze(-1))
        gradient = torch.cat(parts, dim=1)
        works = gradient.sum(1).isfinite() & (value < FAILED)
        return value.where(works, FAILED), gradient.where(works[:, None], 0.0)

    def profile(self, parameters: Tensor, owners: list[int]) -> Profile:
        """Return the values that were profiled out, and what follows from them."""
        correlation, batch = self._correlation(parameters, owners, True), self._batch(owners)
        _, kriging, misfit, outputscale, known = self._solve(parameters, owners, correlation)
        coefficients, weights = batch.ordinary + kriging.coefficients()[:, 0], kriging.weights().mT
        pivots = kriging.trend_factor.diagonal(dim1=1, dim2=2)
        slope_variance = pivots[:, 1:].pow(-2).sum(1) * outputscale
        coefficients[:, 1:] *= batch.linked[:, 0]
        slopes = coefficients[:, 1:].sum(1, keepdim=True)
        if batch.lower.numel():
            inverse = parameters[:, None, self.layout.link].neg().exp()
            gaps = (batch.lower - batch.lower.mT) * inverse
            links = _groups(self.candidates[i].family.link for i in owners)
            rises = torch.cat([link.log_slope(gaps[rows]) for link, rows in links]) * inverse
            slopes = slopes + ((rises * correlation.matrix) @ weights)[..., 0]

        # The mean of the observed and the expected information: (13) of docs/method.md.
        parts, basis = correlation.pushforward(weights[..., 0]), kriging.trend_basis
        if self.layout.has("noise"):
            parts.append(parameters[:, None, self.layout.noise].exp() * batch.noisy * weights)
        if known is None:  # The outputscale is profiled out, so it takes up any change along y.
            basis = torch.cat([basis, kriging.white_residuals() / misfit.sqrt()[:, None, None]], 1)
        else:
            parts.append(correlation.matrix @ weights)
        white = solve_rows(kriging.factor, torch.cat(parts, -1).mT)
        white, scale = white - (white @ basis.mT) @ basis, outputscale[:, None, None]
        information, (matrix, weights, _) = 0.5 * white @ white.mT / scale, kriging.precision(scale)
        squared = slopes.square().mean(1)
        return Profile(
            coefficients, outputscale, slope_variance, information, squared, matrix, weights[:, 0]
        )

    def _batch(self, owners: list[int]) -> _Batch:
        if owners != self._last[0]:
            index = torch.tensor(owners, device=self.device)
            self._last = owners, _Batch(*(part.index_select(0, index) for part in self._all))
        return self._last[1]

    def _correlation(self, parameters: Tensor, owners: list[int], gradient: bool) -> _Correlation:
        """Return the runs' correlations, (1) of docs/method.md, with both ways to differentiate."""
        batch, families = self._batch(owners), [self.candidates[i].family for i in owners]
        groups, has_ridge = _groups(f.factor for f in families), any(f.ridged for f in families)
        layout, rows, unit = self.layout, parameters.unsqueeze(1), batch.inputs
        inverse = rows[..., : layout.link.stop].neg().exp_()
        if has_bend := layout.has("bend"):
            warp = ExponentialWarp(rows[..., layout.bend] * batch.warped)
            unit, unit_by_rate = warp.with_derivative(unit)
        U = points = unit * inverse[..., layout.inputs]
        if has_ridge:
            ridge = rows[..., layout.bend] * batch.ridge_gain
            points = torch.cat([U, along(batch.inputs, ridge)], dim=-1)
        grams, pullbacks = zip(*(factor.gram(points[group]) for factor, group in groups))
        matrix = torch.cat(grams) if len(grams) > 1 else grams[0]
        if batch.lower.numel():
            link, link_by_scale = self._link(inverse[..., layout.link], batch, families, gradient)
            matrix *= link
        if (differ := self._differ) is not None:
            rates = 0.5 * inverse[:, 0, self._categorical] ** 2
            matrix *= (differ @ rates.T).movedim(-1, 0).neg_().exp_()

        def pullback(weights: Tensor) -> list[Tensor]:
            pull = torch.cat([back(weights[rows]) for back, (_, rows) in zip(pullbacks, groups)])
            on_inputs = pull[..., : U.shape[-1]]
            parts = [-(on_inputs * U).sum(1)]
            if differ is not None:
                parts[0][:, self._categorical] = rates * torch.tensordot(weights, differ)
            if batch.lower.numel():
                parts.append(-0.5 * (weights * link_by_scale).sum((1, 2)).unsqueeze(-1))
            if has_bend:
                reach = batch.warped * inverse[..., layout.inputs]
                parts.append((on_inputs * unit_by_rate * reach).sum(1))
                if has_ridge:
                    parts[-1] += (pull[..., -1:] * batch.inputs * batch.ridge_gain).sum(1)
            return parts

        def pushforward(weights: Tensor) -> list[Tensor]:
            weighted = matrix * weights.unsqueeze(1)

            def moved(columns: slice, motion: Tensor) -> Tensor:
                """Return the change for `B x n x k` derivatives of some of the coordinates."""
                parts = (
                    _moved(f, points[g, :, columns], motion[g], weighted[g]) for f, g in groups
                )
                return torch.cat(list(parts))

            parts = [moved(layout.inputs, -U)]
            if differ is not None:
                by_pair = torch.einsum("bij,ijc->bic", weighted, differ)
                parts[0][..., self._categorical] = 2 * rates.unsqueeze(1) * by_pair
            if batch.lower.numel():
                parts.append(-(weighted * link_by_scale).sum(-1, keepdim=True))
            if has_bend:
                reach = batch.warped * inverse[..., layout.inputs]
                parts.append(moved(layout.inputs, unit_by_rate * reach))
                if has_ridge:
                    parts[-1] += moved(slice(-1, None), batch.inputs * batch.ridge_gain)
            return parts

        return _Correlation(matrix, pullback, pushforward)

    def _solve(self, parameters: Tensor, owners: list[int], correlation: _Correlation) -> _Solution:
        """Add the noise, factorise, and fit the trend by generalised least squares."""
        # The gradient ignores the diagonal of the correlation, so that may share its memory.
        batch, matrix, known = self._batch(owners), correlation.matrix, None
        diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(self._nugget)
        if self.layout.has("noise"):
            diagonal.addcmul_(parameters[:, self.layout.noise].exp(), batch.noisy[:, 0])
        if self.layout.has("outputscale"):
            known, outputscale = (
                torch.diag_embed(self._noise[batch.versions]),
                parameters[:, -1].exp(),
            )
            if self._lower_covariance is not None:
                known.addcmul_(batch.slope**2, self._lower_covariance[batch.versions])
            matrix = matrix.addcdiv(known, outputscale[:, None, None])

        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed.any():
            factor[failed > 0] = torch.eye(self.size, dtype=factor.dtype, device=self.device)
        kriging = Kriging(factor, batch.residuals, batch.regressors, batch.unused, _try_cholesky)
        misfit = kriging.misfit()[:, 0] + _LEAST_MISFIT * self.size
        if known is None:
            outputscale = misfit / batch.dof
        value = kriging.half_log_determinant(self._restricted).add_(batch.offset)
        value.addcdiv_(misfit, outputscale, value=0.5).addcmul_(
            outputscale.log(), batch.dof, value=0.5
        )
        value.nan_to_num_(FAILED, FAILED, FAILED).masked_fill_(failed > 0, FAILED)
        return _Solution(value, kriging, misfit, outputscale, known)

    def _link(
        self, inverse: Tensor, batch: _Batch, families: Sequence[Family], gradient: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the lower output's factor, and its log's derivative in the log of `inverse`."""
        scaled, links = batch.lower * inverse, _groups(family.link for family in families)
        gap = scaled - scaled.mT
        if self._lower_covariance is None:
            value = torch.cat([link.value(gap[rows]) for link, rows in links])
            slopes = (link.log_slope(gap[rows]).mul_(gap[rows]) for link, rows in links)
        else:
            variance = self._gap_variance[batch.versions] * (batch.linked * inverse**2)
            value = torch.cat([link.expectation(gap[rows], variance[rows]) for link, rows in links])
            slopes = (link.log_expectation_slope(gap[rows], variance[rows]) for link, rows in links)
        return value, torch.cat(list(slopes)) if gradient else gap


def _try_cholesky(gram: Tensor) -> Tensor:
    """Factorise without raising. A failure gives NaN, and so spoils only its own row."""
    gram.diagonal(dim1=-2, dim2=-1).mul_(
        1 + 1e-14
    )  # On a subset, the lower output may be constant.
    return torch.linalg.cholesky_ex(gram)[0]


def _moved(factor: Factor, points: Tensor, motion: Tensor, weighted: Tensor) -> Tensor:
    """Return the rate of change of the sums of `B x n x n` rows as `B x n x k` coordinates move.

    Each column of the `motion` moves its own coordinate, or the only one.
    """
    blocks = zip(*(gap_blocks(part, part) for part in (points.expand_as(motion), motion)))
    sums = [(factor.log_slope(gap) * change * weighted[:, None]).sum(-1) for gap, change in blocks]
    return torch.cat(sums, dim=1).mT


def _groups(factors: Iterable[Factor]) -> list[tuple[Factor, slice]]:
    """List the stretches of rows that share a factor."""
    groups, start = [], 0
    for factor, stretch in groupby(factors):
        groups.append((factor, slice(start, start := start + len(list(stretch)))))
    return groups
