"""Universal kriging: the one conditioned Gaussian process behind every fit and prediction.

Notation, as in docs/method.md, whose equations the numbers in brackets cite:

    K = L Lᵀ   the correlations of the n runs, with their noise
    H          the k regressors of the trend, whose coefficients β are integrated out
    R Rᵀ       Hᵀ K⁻¹ H
    Y          p outputs that share K and H. One output is the case p = 1
    P          K⁻¹ − K⁻¹ H (R Rᵀ)⁻¹ Hᵀ K⁻¹, the precision of the outputs

Vectors over the runs are rows, so `H` is `... x k x n` and `Y` is `... x p x n`. To *whiten* a row
is to apply `L⁻¹` to it. "R&W" is Rasmussen and Williams (2006).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import join
from rnamf_torch.linalg import EPS, BatchFolding, cholesky, multiply_rows, solve_rows

_VALUES_AT_ONCE = 2**22
_robust_cholesky = partial(cholesky, jitter=EPS)


class Kriging:
    """A Gaussian process of unit variance, conditioned on its runs.

    Args:
        factor: `L`, `... x n x n`.
        outputs: `Y`, less any trend that is plugged in.
        regressors: `H`. Without any, this is simple kriging.
        unused: 1 for each regressor that is all zeros and only pads a batch, `... x k`.
        factorise: Gives `R`. The default adds jitter if it must.
    """

    def __init__(
        self,
        factor: Tensor,
        outputs: Tensor,
        regressors: Tensor | None = None,
        unused: Tensor | None = None,
        factorise: Callable[[Tensor], Tensor] = _robust_cholesky,
    ) -> None:
        self.factor = factor
        self.white_outputs = solve_rows(factor, outputs)
        self.white_regressors = white = factor[..., :0, :]
        self.trend_factor = factor[..., :0, :0]
        if regressors is not None and regressors.shape[-2]:
            self.white_regressors = white = solve_rows(factor, regressors)
            gram = white @ white.mT
            self.trend_factor = factorise(gram if unused is None else gram + unused.diag_embed())
        self.num_terms = white.shape[-2]
        # An orthonormal basis of the whitened trend, and each output's coordinates in it.
        self.trend_basis = torch.linalg.solve_triangular(self.trend_factor, white, upper=False)
        self._trend_scores = multiply_rows(self.white_outputs, self.trend_basis.mT)

    def features(self, correlations: Tensor, regressors: Tensor | None = None) -> Tensor:
        """Return `L⁻¹c` and then `u` of (2), `... x m x (n + k)`, for `m` new points.

        `correlations` with the runs are `... x m x n`, and `regressors` are `... x m x k`. The mean
        is `features @ targets().mT`, and the variance that the runs explain `features² @ signs()`.
        """
        if not self.num_terms:
            return solve_rows(self.factor, correlations)
        folding = BatchFolding(correlations, self.factor)
        white = solve_rows(self.factor, folding.fold(correlations))
        fitted = white @ self.white_regressors.mT
        gaps = -fitted if regressors is None else folding.fold(regressors) - fitted
        return folding.unfold(torch.cat([white, solve_rows(self.trend_factor, gaps)], dim=-1))

    def targets(self) -> Tensor:
        """Return the weight of each feature in the mean of each output, `... x p x (n + k)`."""
        return join(self.white_outputs, self._trend_scores, -1)

    def signs(self) -> Tensor:
        """Return 1 for each feature that lowers the variance, and -1 for each that raises it."""
        return self.factor.new_tensor([1.0] * self.factor.shape[-1] + [-1.0] * self.num_terms)

    def coefficients(self) -> Tensor:
        """Return `β` by generalised least squares, `... x p x k`."""
        return solve_rows(self.trend_factor, self._trend_scores, transposed=True)

    def white_residuals(self) -> Tensor:
        """Return `L⁻¹(y - Hβ)` for each output, `... x p x n`."""
        return self.white_outputs - multiply_rows(self._trend_scores, self.trend_basis)

    def weights(self) -> Tensor:
        """Return the kriging weights `P y = K⁻¹(y - Hβ)`, `... x p x n`."""
        return solve_rows(self.factor, self.white_residuals(), transposed=True)

    def solve(self, rows: Tensor, terms: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Solve the kriging system `K a + Hᵀ b = rows` and `H a = terms`, or 0, for `a` and `b`."""
        white, trend = self.features(rows, terms).tensor_split([rows.shape[-1]], dim=-1)
        weights = solve_rows(self.factor, white + trend @ self.trend_basis, transposed=True)
        return weights, -solve_rows(self.trend_factor, trend, transposed=True)

    def misfit(self) -> Tensor:
        """Return `yᵀ P y` for each output, `... x p`."""
        return self.white_residuals().square().sum(-1)

    def half_log_determinant(self, restricted: bool = True) -> Tensor:
        """Return `½ log |K|`, and for the restricted likelihood `½ log |H K⁻¹ Hᵀ|` on top."""
        pivots = self.factor.diagonal(dim1=-2, dim2=-1)
        if restricted and self.num_terms:
            pivots = join(pivots, self.trend_factor.diagonal(dim1=-2, dim2=-1), -1)
        return pivots.log().sum(-1)

    def log_likelihood(self, outputscale: Tensor | None = None) -> Tensor:
        """Return the restricted log likelihood of an average output, up to a constant.

        The process has this variance, or by default the likeliest one for each batch.
        """
        misfit, dof = self.misfit().mean(-1), self.factor.shape[-1] - self.num_terms
        if outputscale is None:
            return -self.half_log_determinant() - dof / 2 * misfit.clamp_min(1e-300).log()
        return -self.half_log_determinant() - (misfit / outputscale + dof * outputscale.log()) / 2

    def precision_matrix(self, restricted: bool = True) -> Tensor:
        """Return `P`, or `K⁻¹` if the trend is plugged in, `... x n x n`."""
        inverse = torch.cholesky_inverse(self.factor)
        if not (restricted and self.num_terms):
            return inverse
        directions = solve_rows(self.factor, self.trend_basis, transposed=True)
        return inverse - directions.mT @ directions

    def precision(self, outputscale: Tensor | float = 1.0) -> Precision:
        """Return what cross-validation needs, for a process of this variance."""
        return Precision(self.precision_matrix() / outputscale, self.weights() / outputscale)


class RandomSlopeKriging(Kriging):
    """Simple kriging in which each output also has a slope in a covariate of its own.

    The slopes have a normal prior and are integrated out. That changes each output's precision by a
    matrix of rank one, so one factorisation still serves all outputs.

    Args:
        covariates: Each output's covariate at the runs, `... x p x n`.
        slope_variance, mean_slope: The prior. By default its mean is the likeliest one.
    """

    def __init__(
        self,
        factor: Tensor,
        outputs: Tensor,
        covariates: Tensor,
        slope_variance: Tensor,
        mean_slope: Tensor | None = None,
    ) -> None:
        super().__init__(factor, outputs)
        self._white_covariates = white = solve_rows(factor, covariates)
        squares, products = white.square().sum(-1), (white * self.white_outputs).sum(-1)
        self._slope_variance = slope_variance
        self._shrinkage = 1 / (1 + slope_variance * squares)  # Posterior over prior variance.
        if mean_slope is None:
            mean_slope = (self._shrinkage * products).sum() / (
                (self._shrinkage * squares).sum() + 1e-30
            )
        self.mean_slope = mean_slope
        self.slopes = mean_slope + slope_variance * self._shrinkage * (
            products - mean_slope * squares
        )

    def white_residuals(self) -> Tensor:
        return self.white_outputs - self.slopes.unsqueeze(-1) * self._white_covariates

    def misfit(self) -> Tensor:
        return super().misfit() + (self.slopes - self.mean_slope) ** 2 / self._slope_variance

    def half_log_determinant(self, restricted: bool = True) -> Tensor:
        return super().half_log_determinant() - self._shrinkage.log().mean(-1) / 2

    def precision(self, outputscale: Tensor | float = 1.0) -> Precision:
        slope_sd = (self._slope_variance * self._shrinkage / outputscale).sqrt().unsqueeze(-1)
        downdates = solve_rows(self.factor, slope_sd * self._white_covariates, transposed=True)
        return super().precision(outputscale)._replace(downdates=downdates)


class WorstRun(NamedTuple):
    """A run and its worst output, with its `p` held-out errors and that output's score."""

    row: int
    output: int
    errors: Tensor
    score: float


class Precision(NamedTuple):
    """The precision of a process's outputs, which gives all held-out errors without a refit.

    Attributes:
        matrix: `P` over the process's variance, `... x n x n`.
        weights: Each output's precision times that output, `... x p x n`.
        downdates: None, or rows `b` such that each output's precision is `P - b bᵀ`, `p x n`.
    """

    matrix: Tensor
    weights: Tensor
    downdates: Tensor | None = None

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each run's error given the others, and its variance: (3), or R&W (5.12).

        The errors are `... x p x n`, and the variances broadcast with them.
        """
        diagonal = self._diagonal()
        variances = 1 / diagonal.maximum(EPS * diagonal.amax(-1, keepdim=True))
        return self.weights * variances, variances

    def held_out(self, is_held: Tensor) -> tuple[Tensor, Tensor]:
        """Hold out the runs under an `n` or `p x n` mask together, and predict them from the rest.

        Returns their errors and the variances of those, each `p x n` and 0 outside the mask.
        """
        is_held = is_held.expand_as(self.weights)
        errors, variances = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        size = int(is_held.sum(1).max())
        for outputs in is_held.any(1).nonzero().split(max(_VALUES_AT_ONCE // max(size, 1) ** 2, 1)):
            # An output with fewer held runs is padded with independent ones of a like size.
            is_real, rows = is_held[outputs[:, 0]].to(self.matrix).topk(size)
            block = self.matrix[rows[..., None], rows[:, None]]
            if self.downdates is not None:
                downdates = self.downdates[outputs, rows]
                block = block - downdates[..., None] * downdates[:, None]
            block = block * is_real[..., None] * is_real[:, None]
            block = block + (block.amax((1, 2))[:, None] * (1 - is_real)).diag_embed()
            covariance = torch.linalg.pinv(block, rtol=1e-15, hermitian=True)
            weights = self.weights[outputs, rows] * is_real
            errors[outputs, rows] = (covariance @ weights[..., None])[..., 0]
            variances[outputs, rows] = covariance.diagonal(0, 1, 2).abs() * is_real
        return errors, variances

    def without(self, row: int) -> Precision:
        """Return the precision with one run deleted, whose row and column become zero."""
        column, pivots = self.matrix[row], self._diagonal()[:, row, None]
        errors, downdates = self.weights[:, row, None] / pivots, self.downdates
        shares, weights = column / column[row], self.weights - column * errors
        if downdates is not None:
            at_row = downdates[:, row, None]
            weights = weights + downdates * at_row * errors
            downdates = (downdates - shares * at_row) * (column[row] / pivots).sqrt()
        return Precision(self.matrix - shares.outer(column), weights, downdates)

    def worst_first(self, count: int, importance: Tensor | float = 1.0) -> Iterator[WorstRun]:
        """Yield `count` runs by falling standardised error, times a `p x n` importance.

        Each is deleted before the next is sought, so that none can mask another (Rosner 1983).
        """
        precision, importance = self, importance * torch.ones_like(self.weights)
        for _ in range(count):
            diagonal = precision._diagonal()
            scores = (precision.weights.abs() * diagonal.rsqrt() * importance).nan_to_num(0, 0, 0)
            output, row = divmod(int(scores.argmax()), scores.shape[1])
            errors = precision.weights[:, row] / diagonal[:, row]
            yield WorstRun(row, output, errors, float(scores[output, row]))
            precision, importance[:, row] = precision.without(row), 0

    def _diagonal(self) -> Tensor:
        diagonal = self.matrix.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        if self.downdates is None:
            return diagonal
        return (diagonal - self.downdates**2).maximum(1e-6 * diagonal)
