"""One Gaussian process for all the outputs of a level (Gu and Berger 2016).

They share a correlation between runs, so one factorisation serves any number of them. Above level
0 each output also has a slope in the lower output at its place, and the kernel has a term that is
linear in all the lower outputs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rnamf_torch.data import Runs, varies
from rnamf_torch.emulators.field.grids import alignment_of, best_alignment, matrix_of
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.fitting import Choices, minimize_with_autograd
from rnamf_torch.kriging import Kriging, RandomSlopeKriging
from rnamf_torch.linalg import cholesky

_MEAN_VARIANCE = 10.0  # Of the unknown constant, over the kernel's.
_NUGGET = 1e-9
_FITTED_RUNS, _FITTED_OUTPUTS = 150, 128
_EFFECTIVE_OUTPUTS = 3.0  # Outputs are far from independent, so their evidence counts as a few's.
_MAX_RANK = 32
_MAX_WARP, _MAX_TILT = 6.0, 2.0
_FITTED_DOF, _FITTED_DOF_OF_LINK = (
    3,
    2,
)  # Degrees of freedom that a fit uses up. Both are empirical.
_TINY = 1e-30


class FieldKernel:
    """A level's kernel, from its stored row. Variances are relative to that of the kernel.

    Attributes:
        mean_slope, slope_variance: The prior of the outputs' slopes in the lower output.
        mixing_variance: The variance of the weights that mix all the lower outputs.
        noise_variance: The variance of solver noise, or of noise that differs from run to run.
        coordinates: They have the lengthscales and the warp.
    """

    def __init__(self, level: FieldLevel, row: Tensor) -> None:
        # The kernel is a sum of a Matérn 5/2 and an RBF, which has these odds.
        self.slope_variance, self.mixing_variance, noise, self._rbf_odds = row[1:5].exp()
        self.mean_slope, self.noise_variance = row[0], noise + _NUGGET
        # The tilt is the growth of the log standard deviation across each input's range.
        logs, warp_rate, self._tilt = row[5:].chunk(3)
        self.coordinates, self._categorical = (
            level.coordinates(logs.exp(), warp_rate),
            level.categorical,
        )
        self._is_number = row.new_tensor([i not in level.categorical for i in range(len(logs))])

    def variance(self, X: Tensor, lower: Tensor | None) -> Tensor:
        """Return the smooth part's at `... x m x d` inputs with `... x m x p'` lower outputs."""
        variance = self._sd(X) ** 2 + _MEAN_VARIANCE
        return (
            variance if lower is None else variance + self.mixing_variance * lower.square().mean(-1)
        )

    def covariance(
        self, A: Tensor, B: Tensor, lower_products: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the smooth part's covariance and which inputs are equal, each `... x m x n`."""
        U, V = (self.coordinates.of_inputs(X) * self._is_number for X in (A, B))
        squared = torch.cdist(U, V, compute_mode="donot_use_mm_for_euclid_dist").square()
        for i in self._categorical:
            differ = A[..., :, None, i] != B[..., None, :, i]
            squared = squared + differ / self.coordinates.lengthscale[i] ** 2
        r, sds = (
            (5 * squared).clamp_min(_TINY).sqrt(),
            self._sd(A)[..., None] * self._sd(B)[..., None, :],
        )
        both = (1 + r + r * r / 3) * torch.exp(-r) + self._rbf_odds * torch.exp(-squared / 2)
        covariance = sds * both / (1 + self._rbf_odds) + _MEAN_VARIANCE
        if lower_products is not None:
            covariance = covariance + self.mixing_variance * lower_products
        return covariance, squared < 1e-24

    def _sd(self, X: Tensor) -> Tensor:
        unit = (self.coordinates.scale(X) - self.coordinates.center) / self.coordinates.width
        return (unit.clamp(-1, 1) * self._is_number @ self._tilt).exp()


class FieldState(NamedTuple):
    """A shared process at `... x m` inputs. Its covariances are multiples of the outputs'."""

    X: Tensor
    lower: Tensor | None  # The mean of the level below, ... x m x p'.
    mean: Tensor  # Standardised, ... x m x p.
    features: Tensor  # See `Kriging.features`, ... x m x n.
    variance: Tensor  # ... x m.
    influence: Tensor  # On the mean, of the k incomplete runs of this level and those below.
    is_known: Tensor  # Where it has an exact run, ... x m.


class SharedProcess:
    """A level's process, conditioned on these runs and on the process below.

    It has the level's kernel and grid, unless it is given another result of `estimate_kernel`.

    Attributes:
        solver_noise_variance: The variance that no run can remove, apart from at its own input.
        output_root: A root of the covariance between the outputs, `r x p`. By default, the level's.
        imputed_variance: What each of the `k` incomplete runs adds to each output's, `k x p`.
    """

    def __init__(
        self,
        level: FieldLevel,
        runs: Runs,
        below: SharedProcess | None,
        estimate: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        row, grid = estimate or (level.kernel_parameters, level.grid)
        self.level, self.below, self.output_root, self._X = level, below, level.output_root, runs.X
        self.kernel = kernel = FieldKernel(level, row)
        self.solver_noise_variance = kernel.noise_variance * (not level.is_noisy)
        state = below.states(runs.X)[-1] if below is not None and len(grid) else None
        self._lower, outputs = state and state.mean, level.standardized(runs.y).mT
        smooth, _ = kernel.covariance(runs.X, runs.X, _products(self._lower, self._lower))
        factor = cholesky(smooth + kernel.noise_variance * _relative_noise(level, runs))

        # An error in an imputed value reaches the mean as its run does, less what is undone here.
        influence, self.imputed_variance = (
            factor.new_zeros(factor.shape[-1], 0),
            level.imputed_variance,
        )
        if len(level.incomplete):
            rows, is_incomplete = level.find_incomplete(runs.X)
            influence = torch.eye(len(rows)).to(factor)[:, is_incomplete]
            self.imputed_variance = level.imputed_variance[rows[is_incomplete]]
        if below is None or state is None:
            self.kriging = Kriging(factor, outputs)
        else:
            self._regrid = matrix_of(alignment_of(grid), below.level.unit, level.unit)
            moves = outputs.any(-1, keepdim=True)  # A constant takes nothing from the level below.
            covariates = _times(state.mean, self._regrid).mT * moves
            prior = kernel.slope_variance, kernel.mean_slope
            self.kriging = kriging = RandomSlopeKriging(factor, outputs, covariates, *prior)
            self._slopes = kriging.slopes.unsqueeze(-2) * moves.mT
            influence = torch.cat(
                [influence.expand(*state.influence.shape[:-1], -1), -state.influence], -1
            )
            if len(below.imputed_variance):
                raised = (
                    self._slopes * _times(below.imputed_variance.sqrt(), self._regrid)
                ).square()
                self.imputed_variance = torch.cat(
                    [self.imputed_variance, raised[(0,) * (raised.ndim - 2)]]
                )
        self._weights, self._influence = (
            self.kriging.weights().mT,
            self.kriging.features(influence.mT).mT,
        )

    def states(self, X: Tensor) -> list[FieldState]:
        """Predict the levels up to this one at `... x m x d` inputs."""
        states = [] if self.below is None else self.below.states(X)
        lower = None if self._lower is None else states[-1].mean
        smooth, is_same = self.kernel.covariance(X, self._X, _products(lower, self._lower))
        cross = smooth + self.solver_noise_variance * is_same
        mean, features = cross @ self._weights, self.kriging.features(cross)
        prior = self.kernel.variance(X, lower) + self.solver_noise_variance
        variance = (prior - features.square().sum(-1)).clamp_min(_NUGGET / 100)
        influence = features @ self._influence
        if lower is not None:
            mean, inherited = (
                mean + self._slopes * _times(lower, self._regrid),
                states[-1].influence,
            )
            influence = influence + pad(inherited, (influence.shape[-1] - inherited.shape[-1], 0))
        is_known = is_same.any(-1) & (not self.level.is_noisy)
        return [*states, FieldState(X, lower, mean, features, variance, influence, is_known)]

    def covariance(self, a: FieldState, b: FieldState) -> Tensor:
        """Return the posterior covariance between two sets of points, `... x m x n`."""
        smooth, is_same = self.kernel.covariance(a.X, b.X, _products(a.lower, b.lower))
        return smooth + self.solver_noise_variance * is_same - a.features @ b.features.mT

    def new_run_variance(self, state: FieldState) -> Tensor:
        """Return the variance of new runs at these points, with all noise."""
        return state.variance + self.kernel.noise_variance - self.solver_noise_variance

    def output_roots(self) -> list[Tensor]:
        """Return how each level's error reaches this level's outputs, each `... x r x p`."""
        roots = [] if self.below is None else self.below.output_roots()
        return [*map(self._raised, roots), self.output_root]

    def lowered(self, projection: Tensor) -> Tensor:
        """Return the derivatives of `K x p` sums of its outputs in the lower outputs, `K x p'`."""
        assert self.below is not None
        if self._lower is None:
            return projection.new_zeros(len(projection), self.below.level.size)
        mixed = self.kernel.mixing_variance / self._lower.shape[-1] * (projection @ self._weights.T)
        return _times(projection * self._slopes, self._regrid.t()) + mixed @ self._lower

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each run's errors, `n x p`, and their precision for known slopes, `n x 1`."""
        precision = self.kriging.precision()
        return precision.leave_one_out()[0].T, precision.matrix.diagonal()[:, None]

    def estimate_root(self, is_given: Tensor | bool = True) -> Tensor:
        """Estimate `output_root` from the leave-one-out errors under an `n x p` mask."""
        errors, precision = self.leave_one_out()
        counts = (torch.ones_like(errors) * is_given).sum(0).clamp_min(1)
        # The hyperparameters have seen the runs that are left out, so those errors are too small.
        dof = counts - _FITTED_DOF - _FITTED_DOF_OF_LINK * (self._lower is not None)
        root = errors * is_given * (precision / dof.maximum(counts / 3)).sqrt()
        rows = principal_rows(root, _MAX_RANK)  # Fewer rows, with the same variance in each output.
        return rows * (root.norm(dim=0) / rows.norm(dim=0)).nan_to_num(0, 0, 0)

    @cached_property
    def widening(self) -> Tensor:
        """The factor by which the fit has widened `output_root`."""
        return (self.output_root.norm() / self.estimate_root().norm()).nan_to_num(1)

    def _raised(self, root: Tensor) -> Tensor:
        if self._lower is None:
            return root.new_zeros(0, self.level.size)
        mixed = self.kernel.mixing_variance / root.shape[-1] * (root @ self._lower.mT)
        return self._slopes * _times(root, self._regrid) + mixed @ self._weights


def condition_levels(levels: Iterable[FieldLevel], runs: Iterable[Runs]) -> list[SharedProcess]:
    """Return the processes of the first few levels, each conditioned on its runs."""
    processes: list[SharedProcess] = []
    for level, level_runs in zip(levels, runs):
        processes.append(SharedProcess(level, level_runs, processes[-1] if processes else None))
    return processes


def estimate_kernel(
    level: FieldLevel, runs: Runs, below: SharedProcess | None, choices: Choices
) -> tuple[Tensor, Tensor]:
    """Estimate a level's `kernel_parameters` and `grid` from these runs."""
    grid, outputs = level.X.new_zeros(0), level.standardized(runs.y)
    rows = _spaced(outputs.sum(1).argsort(stable=True), _FITTED_RUNS)
    columns = _spaced((varies(outputs) | ~outputs.any()).nonzero()[:, 0], _FITTED_OUTPUTS)
    runs, outputs, covariates, products = runs.take(rows), outputs[rows], None, None
    if below is not None and choices.use_lower is not False:
        lower = below.states(runs.X)[-1].mean
        units, labels = (below.level.unit, level.unit), (below.level.labels, level.labels)
        alignment = best_alignment(lower * units[0], outputs * units[1], *labels)
        grid, products = lower.new_tensor(alignment.stored), _products(lower, lower)
        covariates = _times(lower, matrix_of(alignment, *units))[:, columns].T
    outputs, noise = outputs[:, columns].T, _relative_noise(level, runs)
    mean, sd, low, high = _prior(level, choices.solver_noise is False, len(grid) > 0)
    row = mean.clone().requires_grad_()

    def condition() -> Kriging:
        kernel = FieldKernel(level, row)
        factor = cholesky(
            kernel.covariance(runs.X, runs.X, products)[0] + kernel.noise_variance * noise
        )
        if covariates is None:
            return Kriging(factor, outputs)
        return RandomSlopeKriging(factor, outputs, covariates, kernel.slope_variance)

    def loss() -> Tensor:
        """Return the negative log posterior, with the variance and the mean slope profiled out."""
        kriging = condition()
        misfit = (len(rows) - 1) / 2 * (kriging.misfit().mean() + _TINY).log()
        likelihood = _EFFECTIVE_OUTPUTS * (misfit + kriging.half_log_determinant())
        return (likelihood + ((row - mean) / sd).square().sum() / 2) / len(rows)

    minimize_with_autograd(loss, {"row": row}, {"row": (low, high)}, maxiter=50, ftol=1e-6)
    found = row.detach()
    if isinstance(kriging := condition(), RandomSlopeKriging):
        found[0] = kriging.mean_slope.detach()
    return found, grid


def principal_rows(matrix: Tensor, count: int) -> Tensor:
    """Return up to `count` principal axes of an `n x p` matrix, scaled by their singular values."""
    is_wide = matrix.shape[1] > len(matrix)
    squares, axes = torch.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
    squares, axes = squares.flip(0)[:count], axes.flip(1)[:, :count].T
    rows = axes @ matrix if is_wide else squares.clamp_min(0).sqrt()[:, None] * axes
    rows = rows[squares > 1e-13 * squares[0]] * matrix.any(0)  # No rounding reaches a constant.
    return rows * torch.where(rows.sum(1, keepdim=True) < 0, -1, 1)


def _prior(level: FieldLevel, is_smooth: bool, has_link: bool) -> Tensor:
    """Return the mean, the standard deviation and the two bounds of a `FieldKernel`'s row."""
    dim, noise = level.X.shape[-1], (-10.0, 5.0, -22.0, 5.0)
    if level.is_noisy or is_smooth:
        noise = (-4.0, 4.0, -22.0, 5.0) if level.is_noisy else (-22.0, 1.0, -22.0, -22.0)
    entries = [(0.0, 1.0, 0.0, 0.0), (0.0, 4.0, -15.0, 10.0), (0.0, 5.0, -15.0, 10.0), noise]
    entries += [(0.0, 3.0, -12.0, 12.0), *[(math.log(dim) / 2, 1.5, -4.0, 5.0)] * dim]
    # What a level adds to the one below has too few runs to tell a warp by. It has a tilt instead,
    # as a cheap solver errs far more where the problem is hard.
    for limit in (0.0, _MAX_TILT) if has_link else (_MAX_WARP, 0.0):
        entries += [(0.0, 1.0, -limit, limit)] * dim
    return level.X.new_tensor(entries).T


def _relative_noise(level: FieldLevel, runs: Runs) -> Tensor:
    """Return how the runs' noise variances compare, on the diagonal of `... x n x n`."""
    if level.infer_noise or not runs.noise.any():
        return torch.eye(runs.X.shape[-2]).to(runs.X)
    known = (runs.noise / (runs.noise.mean(-1, keepdim=True) + _TINY)).mean(-2)
    return torch.diag_embed(known / known.mean(-1, keepdim=True) + _NUGGET)


def _products(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    """Return the mean products of any lower outputs at two sets of points, `... x m x n`."""
    return None if a is None or b is None else a @ b.mT / a.shape[-1]


def _spaced(indices: Tensor, count: int) -> Tensor:
    picks = torch.linspace(0, len(indices) - 1, min(count, len(indices)), dtype=torch.float64)
    return indices[picks.round().long()]


def _times(rows: Tensor, sparse: Tensor) -> Tensor:
    """Return `rows @ sparse.T`, for `... x m x p` rows."""
    product = torch.sparse.mm(sparse, rows.flatten(0, -2).T.contiguous()).T
    return product.reshape(*rows.shape[:-1], sparse.shape[0])
