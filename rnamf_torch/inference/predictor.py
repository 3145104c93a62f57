"""One Gaussian process, conditioned on its runs, at inputs whose lower output is uncertain.

The kriging equations are expanded in Hermite polynomials of the lower output. The mean, both parts
of the variance and the covariance are then sums over the same coefficients. Numbers in brackets are
the equations of docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import Runs, is_untransformed, join, largest, unwrapped
from rnamf_torch.inference import censoring
from rnamf_torch.inference.moments import LowerOutput
from rnamf_torch.kernels import input_factor
from rnamf_torch.kriging import Kriging, Precision
from rnamf_torch.levels import Hyperparameters
from rnamf_torch.linalg import EPS, cholesky, cholesky_in_place, multiply_rows, power_series

_STRIP = 48
_NEGLIGIBLE_TAIL = 1e-5  # Of a variance.


class Expansion(NamedTuple):
    """A component's posterior at `... x m` points, with `J` Hermite terms and `F` features."""

    inputs: Tensor  # In lengthscales, ... x m x d.
    lower: LowerOutput | None
    coefficients: Tensor  # The aⱼ of the posterior mean, ... x m x J.
    features: Tensor  # See `Kriging.features`, ... x J x m x F.
    inherited_variance: Tensor  # The variance of the posterior mean over the lower output.
    kriging_variance: Tensor  # The mean of the posterior variance over the lower output.
    sd_ratio: Tensor | None = None  # The sd over that of the series, where a closed form gave it.
    block: Tensor | None = None  # Which of a large level's blocks gave it.

    @property
    def mean(self) -> Tensor:
        return self.coefficients[..., 0]


def _cached(compute: Callable[[Predictor], Tensor]) -> Callable[[Predictor], Tensor]:
    """Compute once, in a form that serves any later call, whatever autograd mode this one is in."""

    @wraps(compute)
    def get(self: Predictor) -> Tensor:
        if (value := self.cache.get(compute.__name__)) is None:
            with torch.inference_mode(False), torch.enable_grad():
                value = compute(self)
            if is_untransformed(value):
                self.cache[compute.__name__] = value
        return value

    return get


class Predictor:
    """`Kriging` for one component of a level, or for a stack of components.

    In a stack, the last batch dimension of every argument and result is the component.

    Args:
        values: The hyperparameters.
        runs: Its runs, with the outputs on their scale. They may have batch dimensions.
        lower: The lower output at those runs, or None at level 0.
    """

    def __init__(self, values: Hyperparameters, runs: Runs, lower: LowerOutput | None) -> None:
        self.values, self.outputscale = values, values.outputscale
        self._coordinates, self._link = values.coordinates, values.family.link
        self.input_factor = input_factor(values.family, values.coordinates, values.input_kernel)
        self._link_variance = values.coordinates.link_lengthscale.square().unsqueeze(-1)
        self._least_variance, self._trend = EPS * values.outputscale, _TrendSeries(values)
        self.condition(runs, lower)

    def condition(self, runs: Runs, lower: LowerOutput | None) -> None:
        """Factorise these runs, in the place of any others. Censored ones become sites."""
        scale, self.site_variance = self.values.transforms.outputs, runs.y.new_zeros(())
        if scale.is_bounded and unwrapped(sides := scale.censored_side(runs.y)).any():
            low, high = runs.y.detach().aminmax(dim=-1, keepdim=True)
            variance = self.outputscale.detach() + (high - low) ** 2 / 16
            self._factorise(runs._replace(noise=runs.noise + variance * sides.abs()), lower)
            offsets, self.site_variance = censoring.sites(self.precision(), sides, variance)
            runs = Runs(runs.X, runs.y + offsets, runs.noise + self.site_variance)
        self._factorise(runs, lower)

    def _factorise(self, runs: Runs, lower: LowerOutput | None) -> None:
        self.runs, self.lower, self.cache = runs, lower, dict[str, Tensor]()
        self._inputs = self._coordinates.of_inputs(runs.X)
        self._centers = lower and self._coordinates.of_lower_output(lower.mean)
        size, noise = runs.y.shape[-1], self.values.run_variance(runs.noise) / self.outputscale
        if size > 4 * _STRIP:
            factor = cholesky_in_place(lambda: self._gram_in_strips(noise))
        else:
            gram = self._prior(self._inputs, lower, self._inputs, lower)
            factor = cholesky(gram + torch.diag_embed(noise))
        regressors, plugged_in = self._trend.means(lower, size)
        self.residuals = (runs.y - plugged_in).unsqueeze(-2)
        self.kriging = Kriging(factor, self.residuals, regressors.mT, self._trend.unused)
        self._targets, self._signs = self.kriging.targets(), self.kriging.signs()

    def predict(self, X: Tensor, lower: LowerOutput | None) -> Expansion:
        """Predict at `... x m x d` inputs, given the lower output there."""
        inputs = self._coordinates.of_inputs(X)
        by_inputs = self.input_factor.product(inputs, self._inputs)
        terms = by_inputs.unsqueeze(-3) if lower is None else self._expand(by_inputs, lower)
        shape = terms.shape[-3:-1]
        regressors, plugged_in = self._trend.terms(lower, shape[0])
        features = self.kriging.features(terms.flatten(-3, -2), regressors)
        # (4): the aⱼ, from the L⁻¹cⱼ.
        coefficients = multiply_rows(features, self._targets.mT) + plugged_in
        coefficients = torch.unflatten(coefficients.squeeze(-1), -1, shape).mT
        explained = torch.unflatten((features * features) @ self._signs, -1, shape)

        prior, diagonal = self.outputscale, self.input_factor.diagonal(inputs)
        prior = prior * diagonal if isinstance(diagonal, Tensor) else prior
        if lower is not None and lower.shared_root is not None:
            prior = prior + self.values.trend_slope**2 * lower.shared_root.square().sum(-1)
        # (5), which is (2) where the lower output is known.
        variance = (prior - self.outputscale * explained.sum(-2)).maximum(self._least_variance)
        higher = coefficients[..., 1:]
        inherited = (higher * higher).sum(-1)
        variance = variance if variance.shape == inherited.shape else variance.expand_as(inherited)
        features = torch.unflatten(features, -2, shape)
        series = Expansion(inputs, lower, coefficients, features, inherited, variance)
        return self._with_closed_form(series, by_inputs, terms, explained)

    def covariance(self, a: Expansion, b: Expansion, correlation: Tensor | None) -> Tensor:
        """Return (6), `... x m x n`, given any correlation of the lower outputs' free parts."""
        free_gap = None
        if correlation is not None:
            assert a.lower is not None and b.lower is not None
            rows, columns = a.lower.free_sd.unsqueeze(-1), b.lower.free_sd.unsqueeze(-2)
            free_gap = (rows - columns) ** 2 + 2 * (1 - correlation) * rows * columns
        prior = self._prior(a.inputs, a.lower, b.inputs, b.lower, free_gap)
        scale = self.outputscale.unsqueeze(-1)
        rows = a.features[..., 0, :, :] * (-scale * self._signs)
        # Unlike `@`, this makes one product of batches that broadcast.
        explained = torch.einsum("...mf,...nf->...mn", rows, b.features[..., 0, :, :])
        covariance = torch.addcmul(explained, prior, scale)
        if correlation is not None:
            covariance = covariance + self._mehler(a, b, correlation)
        if a.sd_ratio is not None:
            covariance = covariance * a.sd_ratio.unsqueeze(-1)
        return covariance if b.sd_ratio is None else covariance * b.sd_ratio.unsqueeze(-2)

    def basis(self, X: Tensor, lower: LowerOutput | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return what kriging combines at `... x m x d` inputs whose lower output is given.

        Returns:
            The correlations with the runs, `... x m x n`; the trend's regressors, `... x m x k`;
            and the plugged-in trend, `... x m`.
        """
        by_inputs = self.input_factor.product(self._coordinates.of_inputs(X), self._inputs)
        kernels = by_inputs if lower is None else self._expand(by_inputs, lower)[..., 0, :, :]
        return kernels, *self._trend.means(lower, X.shape[-2])

    def box_of(self, X: Tensor) -> Tensor:
        """Put every input in box 0, so that it can stand in for a `BlockPredictor`."""
        return X.new_zeros(X.shape[:-1], dtype=torch.long)

    def block(self, box: int) -> tuple[Predictor, Tensor | slice]:
        """Return itself and all its runs, as the one block."""
        return self, slice(None)

    def shared_variance(self, expansion: Expansion) -> Tensor:
        """Return the kriging variance that unobserved lower outputs cause, to first order."""
        if (lower := expansion.lower) is None or lower.shared_root is None:
            return torch.zeros_like(expansion.kriging_variance)
        features = expansion.features[..., 0, :, :] * self._signs
        cancelled = multiply_rows(features, self._error_features.mT)
        error = _slope_in_lower(expansion).unsqueeze(-1) * lower.shared_root - cancelled
        return error.square().sum(-1).minimum(expansion.kriging_variance)

    def precision(self) -> Precision:
        """Return the precision of its outputs."""
        return self.kriging.precision(self.outputscale.unsqueeze(-1))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each output's mean and variance given the other runs, with noise, `... x n`."""
        errors, variances = self.precision().leave_one_out()
        variances = variances[..., 0, :]
        variances = (variances - self.site_variance).maximum(EPS * variances)
        return self.runs.y - errors[..., 0, :], variances

    def _gram_in_strips(self, noise: Tensor) -> Tensor:
        """Return the runs' correlations plus `... x n` noise. A strip stays in the CPU's cache."""
        inputs, lower, size = self._inputs, self.lower, noise.shape[-1]
        for start in range(0, size, _STRIP):
            rows, left = slice(start, start + _STRIP), slice(start + _STRIP)
            a, b = (lower and lower.take(part) for part in (rows, left))
            strip = self._prior(inputs[..., rows, :], a, inputs[..., left, :], b)
            if not start:
                corner = strip + noise[..., None, rows]  # Has every batch dimension.
                gram = corner.new_empty(*corner.shape[:-2], size, size)
            gram[..., rows, left], gram[..., :start, rows] = strip, strip[..., :start].mT
        gram.diagonal(dim1=-2, dim2=-1).add_(noise)
        return gram

    def _prior(
        self,
        U: Tensor,
        a: LowerOutput | None,
        V: Tensor,
        b: LowerOutput | None,
        free_gap: Tensor | None = None,
    ) -> Tensor:
        """Return (1) over the outputscale, or where lower outputs are uncertain its mean (11)."""
        by_inputs = self.input_factor.product(U, V)
        if a is None or b is None:
            return by_inputs
        rows, columns = (self._coordinates.of_lower_output(side.mean) for side in (a, b))
        gap = rows.unsqueeze(-1) - columns.unsqueeze(-2)
        parts = [part for part in (a.shared_gap_variance(b), free_gap) if part is not None]
        if not parts:
            return by_inputs * self._link.value(gap)
        variance = sum(parts[1:], parts[0]) / self._link_variance
        prior, shared = by_inputs * self._link.expectation(gap, variance), a.shared_covariance(b)
        return prior if shared is None else prior + self._trend_variance * shared

    def _expand(self, by_inputs: Tensor, lower: LowerOutput) -> Tensor:
        """Return the cⱼ of (4): Hermite coefficients of each correlation, `... x J x m x n`."""
        assert self.lower is not None and self._centers is not None
        link, unit = self._link, self._link_variance
        mean = self._coordinates.of_lower_output(lower.mean)
        gap = mean.unsqueeze(-1) - self._centers.unsqueeze(-2)
        shared_gap = lower.shared_gap_variance(self.lower)
        if lower.free_variance is None:
            mean = (
                link.value(gap) if shared_gap is None else link.expectation(gap, shared_gap / unit)
            )
            terms = (by_inputs * mean).unsqueeze(-3)
        else:
            free = lower.free_variance.unsqueeze(-1) / unit
            variance = free if shared_gap is None else free + shared_gap / unit
            terms = link.hermite(gap, variance, by_inputs, link.order(free))
            if shared_gap is not None:
                degrees = torch.arange(terms.shape[-3], device=gap.device)[:, None, None]
                terms = terms * (free / variance).sqrt().unsqueeze(-3) ** degrees
        if (shared := lower.shared_covariance(self.lower)) is None:
            return terms
        first = terms[..., :1, :, :] + (self._trend_variance * shared).unsqueeze(-3)
        return torch.cat([first, terms[..., 1:, :, :]], dim=-3)

    def _mehler(self, a: Expansion, b: Expansion, correlation: Tensor) -> Tensor:
        """Return the sum in (6), whose terms of degree `j` correlate by the `j`-th power."""
        count = min(a.features.shape[-3], b.features.shape[-3])
        rows, columns = (
            join(side.features[..., 1:count, :, :], side.coefficients.mT[..., 1:count, :, None], -1)
            for side in (a, b)
        )
        weights = torch.nn.functional.pad(-self.outputscale * self._signs, (0, 1), value=1.0)
        rows = rows * weights[..., None, None, :]
        if torch.compiler.is_compiling() or correlation.numel() * count < 2**22:
            return power_series((rows @ columns.mT).movedim(-3, -1), correlation)
        total = torch.zeros_like(correlation)
        for j in reversed(range(count - 1)):
            total = (total + rows[..., j, :, :] @ columns[..., j, :, :].mT) * correlation
        return total

    def _where_series_fails(
        self, series: Expansion, mean: Tensor, variance: Tensor
    ) -> Tensor | None:
        """Return where the closed form beats the series, `... x m`, or None if it does nowhere."""
        assert self._centers is not None
        low, high = self._centers.aminmax(dim=-1, keepdim=True)
        allowance = self._link.rounding_allowance((mean - low).maximum(high - mean), variance)
        if not largest(allowance):
            return None
        total = series.inherited_variance + series.kriging_variance
        tail = self.outputscale * series.features[..., -2:, :, :].square().sum((-3, -1))
        tail = tail + series.coefficients[..., -2:].square().sum(-1)
        is_unsettled = ~self._link.is_settled(tail / total, variance) & (allowance > 0)
        if not largest(is_unsettled):
            return None
        # Where the series has converged, the closed form would only add its rounding error.
        is_slow = (variance > 1) | (tail > self._rounding_error.minimum(_NEGLIGIBLE_TAIL * total))
        return is_unsettled & is_slow & (self._rounding_error < allowance * total)

    def _with_closed_form(
        self, series: Expansion, by_inputs: Tensor, kernel_terms: Tensor, explained: Tensor
    ) -> Expansion:
        """Replace the terms of (5) from degree 2 by the paper's closed form, where it is better."""
        lower, link = series.lower, self._link
        if lower is None or lower.free_variance is None or lower.shared_root is not None:
            return series
        assert self._centers is not None
        variance = lower.free_variance.unsqueeze(-1) / self._link_variance
        if largest(variance, link.series_limit or math.inf) <= link.series_limit:
            return series
        mean = self._coordinates.of_lower_output(lower.mean)
        with torch.no_grad():
            is_better = self._where_series_fails(series, mean, variance[..., 0])
        if is_better is None:
            return series
        is_needed = is_better.reshape(-1, is_better.shape[-1]).any(0)
        if unwrapped(is_needed).ndim > 1:  # Under vmap, each copy must do the same work.
            is_needed = torch.full(
                is_needed.shape, bool(unwrapped(is_needed).any()), device=mean.device
            )
        points = is_needed.nonzero()[:, 0]
        if not largest(is_needed):
            return series

        def at_points(values: Tensor, dim: int = -1) -> Tensor:
            return values.index_select(dim, points)

        weights = at_points(by_inputs, -2).expand(*is_better.shape[:-1], -1, -1)
        means, variances = (at_points(part, -2) for part in (mean.unsqueeze(-1), variance))
        forms = link.quadratic_forms(self._form_matrices, weights, means, variances, self._centers)
        squared_mean, explained_in_all = forms.unbind(-1)
        # Take off the kernel's terms of degree 0 and 1. The series has those, with the trend.
        first = self.kriging.features(at_points(kernel_terms[..., :2, :, :], -2).flatten(-3, -2))
        first_mean, first_explained = (
            torch.unflatten(part, -1, (2, points.shape[0])).sum(-2)
            for part in (
                multiply_rows(first, self._targets.mT).squeeze(-1).square(),
                first.square() @ self._signs,
            )
        )
        inherited = at_points(series.coefficients[..., 1]) ** 2
        inherited = inherited + (squared_mean - first_mean).clamp_min(0)
        prior = self.input_factor.diagonal(at_points(series.inputs, -2))
        unexplained = prior - at_points(explained[..., :2, :]).sum(-2)
        unexplained = (unexplained - (explained_in_all - first_explained)).clamp_min(EPS)

        before = series.inherited_variance, series.kriging_variance
        inherited, variance = (
            torch.where(is_better, old.scatter(-1, points.expand_as(new), new), old)
            for old, new in zip(before, (inherited, self.outputscale * unexplained))
        )
        ratio = ((inherited + variance) / (before[0] + before[1])).sqrt()
        return series._replace(
            inherited_variance=inherited, kriging_variance=variance, sd_ratio=ratio
        )

    @property
    def _trend_variance(self) -> Tensor:
        """The trend's variance over the outputscale, for a unit of the lower output's."""
        return (self.values.trend_slope**2 / self.outputscale).unsqueeze(-1)

    @property
    @_cached
    def _form_matrices(self) -> Tensor:
        """The quadratic forms of the squared mean and the explained variance, `... x 2 x n x n`."""
        matrix, weights, _ = self.kriging.precision()
        return torch.stack(torch.broadcast_tensors(weights.mT @ weights, matrix), -3)

    @property
    @_cached
    def _rounding_error(self) -> Tensor:
        """A bound on the rounding error of the closed form's variance, `... x 1`."""
        sizes = self._form_matrices.detach().abs().sum((-2, -1))
        return EPS * (sizes[..., :1] + self.outputscale * sizes[..., 1:])

    @property
    @_cached
    def _error_features(self) -> Tensor:
        """The features of each unobserved lower output's effect on the runs, `... x u x F`."""
        assert self.lower is not None and self.lower.shared_root is not None
        tiny = EPS * self._coordinates.link_lengthscale**2 * torch.ones_like(self.lower.mean)
        slopes = _slope_in_lower(self.predict(self.runs.X, self.lower._replace(free_variance=tiny)))
        return self.kriging.features((slopes.unsqueeze(-1) * self.lower.shared_root).mT)


def _slope_in_lower(expansion: Expansion) -> Tensor:
    assert expansion.lower is not None
    return expansion.coefficients[..., 1] / expansion.lower.free_sd


class _TrendSeries:
    """The trend's `k` regressors and its plugged-in value, as Hermite series in the lower output.

    Each is a line in the lower output, so it has coefficients of degree 0 and 1 only.
    """

    def __init__(self, values: Hyperparameters) -> None:
        uncertain, self._origin = (
            torch.atleast_2d(values.uncertain_terms),
            values.coordinates.link_origin,
        )
        constant, linear = torch.eye(2, uncertain.shape[-1]).to(uncertain)
        height, slope, width = (
            part.unsqueeze(-1).expand(*uncertain.shape[:-1], 1)
            for part in (values.trend_height, values.trend_slope, values.coordinates.width[..., -1])
        )
        self.unused, self._sizes = 1 - uncertain[..., 0, :], [uncertain.shape[-1], 1]
        self._constants = torch.cat([uncertain * constant, height], dim=-1)
        self._slopes = torch.cat([uncertain * linear / width, slope], dim=-1)

    def terms(self, lower: LowerOutput | None, degrees: int) -> tuple[Tensor, ...]:
        """Return both by degree, `... x (J m) x k` and `x 1`. At level 0 one row stands for all."""
        if lower is None:
            return self._constants.split_with_sizes(self._sizes, -1)
        gap = (lower.mean - self._origin).unsqueeze(-1)
        rows = torch.addcmul(self._constants, gap, self._slopes)
        if degrees > 1:
            first = lower.free_sd.unsqueeze(-1) * self._slopes
            rows = torch.stack(torch.broadcast_tensors(rows, first), dim=-3)
            rows = torch.nn.functional.pad(rows, (0, 0, 0, 0, 0, degrees - 2)).flatten(-3, -2)
        return rows.split_with_sizes(self._sizes, -1)

    def means(self, lower: LowerOutput | None, count: int) -> tuple[Tensor, Tensor]:
        """Return the means of both at `count` points, `... x m x k` and `... x m`."""
        terms, value = (rows.expand(*rows.shape[:-2], count, -1) for rows in self.terms(lower, 1))
        return terms, value[..., 0]
