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

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import pad

from rnamf_torch.data import Runs, varies
from rnamf_torch.emulators.field.grids import alignment_of, best_alignment, matrix_of
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.inference import cholesky

_MEAN_VARIANCE = 10.0  # Of the unknown constant, over the kernel's.
_NUGGET = 1e-9
_FITTED_RUNS, _FITTED_OUTPUTS = 150, 128
_EFFECTIVE_OUTPUTS = 3.0  # Outputs are far from independent, so their evidence counts as a few's.
_MAX_RANK = 32
_MAX_WARP, _MAX_TILT = 6.0, 2.0
_SPENT, _SPENT_ON_LINK = 3, 2  # Runs' worth of freedom that a fit uses up. Both are empirical.
_TINY = 1e-30


class Hyperparameters(NamedTuple):
    """Variances are relative to the kernel's. A stored row has the positive ones' logarithms.

    Attributes:
        slope: The mean of the outputs' slopes.
        spread: Their variance.
        mixing: The variance of the weights that mix the lower outputs.
        white: That of solver noise, or of noise.
        smoothness: The odds of the squared exponential kernel against the Matérn 5/2.
        lengthscale: In the inputs' ranges, `d`.
        warp: The rate at which each input is stretched towards one end of its range, `d`.
        tilt: The growth of the kernel's log standard deviation across each input's range, `d`.
    """

    slope: Tensor
    spread: Tensor
    mixing: Tensor
    white: Tensor
    smoothness: Tensor
    lengthscale: Tensor
    warp: Tensor
    tilt: Tensor

    @staticmethod
    def of(row: Tensor) -> Hyperparameters:
        """From a stored row."""
        spread, mixing, white, smoothness = row[1:5].exp()
        logs, warp, tilt = row[5:].chunk(3)
        return Hyperparameters(
            row[0], spread, mixing, white + _NUGGET, smoothness, logs.exp(), warp, tilt
        )

    def amplitude(self, level: FieldLevel, X: Tensor) -> Tensor:
        """The kernel's standard deviation at `... x m x d` inputs, `... x m`."""
        return (level.places(X) @ self.tilt).exp()

    def kernel(self, level: FieldLevel, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        """From `... x m x d` to `... x n x d` inputs, and which are equal: `... x m x n`."""
        squared = level.squared_distances(A, B, self.lengthscale, self.warp)
        size = self.amplitude(level, A).unsqueeze(-1) * self.amplitude(level, B).unsqueeze(-2)
        r = (5 * squared).clamp_min(_TINY).sqrt()
        both = (1 + r + r * r / 3) * torch.exp(-r) + self.smoothness * torch.exp(-squared / 2)
        return size * both / (1 + self.smoothness) + _MEAN_VARIANCE, squared < 1e-24


class State(NamedTuple):
    """A process at `... x m` inputs. Its covariances are multiples of `root.T @ root`."""

    X: Tensor
    lower: Tensor | None  # The mean of the level below, ... x m x p'.
    mean: Tensor  # ... x m x p.
    features: Tensor  # What the runs explain, ... x m x n.
    variance: Tensor  # ... x m.
    influence: Tensor  # Of the runs with blanks, of this level and those below, ... x m x k.
    is_known: Tensor  # Where it has an exact run, ... x m.


class SharedProcess:
    """A level's process, conditioned on these runs and on the process below.

    Attributes:
        white: The variance that no run can remove, apart from at its own input.
        root: Of the covariance between the outputs, `r x p`. By default, the level's.
        doubts: The variance that each of the `k` runs with blanks gives each output, `k x p`.
    """

    def __init__(self, level: FieldLevel, runs: Runs, below: SharedProcess | None) -> None:
        self.level, self.below, self.root, self._X = level, below, level.root, runs.X
        self.values = values = Hyperparameters.of(level.values)
        self.white = values.white * (not level.is_noisy)
        self._lower = aligned = inherited = None
        if below is not None and len(level.grid):
            self._regrid = matrix_of(alignment_of(level.grid), below.level.unit, level.unit)
            state = below.states(runs.X)[-1]
            self._lower, inherited = state.mean, state.influence
            aligned = _times(self._lower, self._regrid)
        noise = values.white * _noise_profile(level, runs)
        factor = cholesky(self._prior(runs.X, self._lower, runs.X, self._lower)[0] + noise)
        identity = torch.eye(factor.shape[-1]).to(factor)
        self._whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        outputs = self._whitener @ level.standardized(runs.y)
        moves = outputs.any(-2, keepdim=True)  # A constant takes nothing from the level below.
        self._aligned = None if aligned is None else self._whitener @ aligned * moves
        residual, slopes, _ = _regress(outputs, self._aligned, values.slope, values.spread)
        self._slopes = slopes * moves
        self._weights, self._residual = self._whitener.mT @ residual, residual
        # An error in a filled blank reaches the mean as its run does, less what this level undoes.
        rows, is_gappy = level.among_gappy(runs.X) if len(level.gappy) else (None, None)
        own = identity[:, :0] if is_gappy is None else identity[:, is_gappy]
        self._influence = (
            own
            if inherited is None
            else torch.cat([own.expand(*inherited.shape[:-1], -1), -inherited], -1)
        )
        self.doubts = level.doubts if rows is None else level.doubts[rows[is_gappy]]
        if below is not None and inherited is not None and len(below.doubts):
            raised = (self._slopes * _times(below.doubts.sqrt(), self._regrid)).square()
            self.doubts = torch.cat([self.doubts, raised[(0,) * (raised.ndim - 2)]])

    def states(self, X: Tensor) -> list[State]:
        """Of the levels up to this one, at `... x m x d` inputs."""
        states = [] if self.below is None else self.below.states(X)
        lower = None if self._lower is None else states[-1].mean
        smooth, is_same = self._prior(X, lower, self._X, self._lower)
        cross = smooth + self.white * is_same
        mean = cross @ self._weights
        prior = self.values.amplitude(self.level, X) ** 2 + _MEAN_VARIANCE + self.white
        if lower is not None:
            mean = mean + self._slopes * _times(lower, self._regrid)
            prior = prior + self.values.mixing * lower.square().mean(-1)
        features = cross @ self._whitener.mT
        variance = (prior - features.square().sum(-1)).clamp_min(_NUGGET / 100)
        influence = features @ (self._whitener @ self._influence)
        if lower is not None:
            below = states[-1].influence
            influence = influence + pad(below, (influence.shape[-1] - below.shape[-1], 0))
        is_known = is_same.any(-1) & (not self.level.is_noisy)
        return [*states, State(X, lower, mean, features, variance, influence, is_known)]

    def covariance(self, a: State, b: State) -> Tensor:
        """`... x m x n`."""
        smooth, is_same = self._prior(a.X, a.lower, b.X, b.lower)
        return smooth + self.white * is_same - a.features @ b.features.mT

    def roots(self) -> list[Tensor]:
        """How each level's error reaches this one's outputs, each `... x r x p`."""
        roots = [] if self.below is None else self.below.roots()
        return [*map(self._raised, roots), self.root]

    def lowered(self, scoring: Tensor) -> Tensor:
        """What `K x p` weights on these outputs are worth on the level below's, `K x p'`."""
        assert self.below is not None
        if self._lower is None:
            return scoring.new_zeros(len(scoring), self.below.level.size)
        mixed = self.values.mixing / self._lower.shape[-1] * (scoring @ self._weights.T)
        return _times(scoring * self._slopes, self._regrid.t()) + mixed @ self._lower

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each run's errors given the others, `n x p`, and their expected precision, `n x 1`."""
        whitener, _, explained = self.whitened()
        precision = whitener.square().sum(0)[:, None]
        # Each output's slope is estimated without the run too.
        own = precision if explained is None else precision - (whitener.T @ explained) ** 2
        return self._weights / own.maximum(1e-6 * precision), precision

    def fitted_root(self, has: Tensor | bool = True) -> Tensor:
        """`root`, from the leave-one-out errors of those of its `n x p` values that it `has`."""
        errors, precision = self.leave_one_out()
        counts = (torch.ones_like(errors) * has).sum(0).clamp_min(1)
        # The hyperparameters have seen the runs that are left out, so those errors are too small.
        spent = _SPENT + _SPENT_ON_LINK * (self._lower is not None)
        return _compressed(errors * has * (precision / (counts - spent).maximum(counts / 3)).sqrt())

    @cached_property
    def widening(self) -> Tensor:
        """The factor by which `root` has been calibrated."""
        return (self.root.norm() / self.fitted_root().norm()).nan_to_num(1)

    def whitened(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The whitener, `n x n`; the residuals, `n x p`; and what their slopes explain, or None.

        Output `j` has the precision `W'W - b b'`, where `W' a[:, j]` is `b` for the third, `a`.
        """
        if self._aligned is None:
            return self._whitener, self._residual, None
        sharpness = 1 / self.values.spread + self._aligned.square().sum(0)
        return self._whitener, self._residual, self._aligned / sharpness.sqrt()

    def _raised(self, root: Tensor) -> Tensor:
        if self._lower is None:
            return root.new_zeros(0, self.level.size)
        mixed = self.values.mixing / root.shape[-1] * (root @ self._lower.mT)
        return self._slopes * _times(root, self._regrid) + mixed @ self._weights

    def _prior(
        self, A: Tensor, a: Tensor | None, B: Tensor, b: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The smooth part's covariance, and which inputs are the same."""
        prior, is_same = self.values.kernel(self.level, A, B)
        if a is not None and b is not None:
            prior = prior + self.values.mixing / a.shape[-1] * (a @ b.mT)
        return prior, is_same


def factorise(levels: Iterable[FieldLevel], runs: Iterable[Runs]) -> list[SharedProcess]:
    """The processes of the first few levels, each conditioned on its runs."""
    processes: list[SharedProcess] = []
    for level, own in zip(levels, runs):
        processes.append(SharedProcess(level, own, processes[-1] if processes else None))
    return processes


def fit_shared(
    level: FieldLevel, below: SharedProcess | None, use_lower: bool, is_smooth: bool
) -> SharedProcess:
    """Set the level's `grid`, `values` and `root`. `is_smooth` rules solver noise out."""
    level.values, level.grid = estimate(level, level.runs, below, use_lower, is_smooth)
    process = SharedProcess(level, level.runs, below)
    level.root = process.root = process.fitted_root(~level.given.blanks.T)
    return process


def estimate(
    level: FieldLevel, runs: Runs, below: SharedProcess | None, use_lower: bool, is_smooth: bool
) -> tuple[Tensor, Tensor]:
    """A level's `values` and `grid`, from these runs."""
    grid = level.X.new_zeros(0)
    outputs = level.standardized(runs.y)
    rows = _spaced(outputs.sum(1).argsort(stable=True), _FITTED_RUNS)
    columns = _spaced((varies(outputs) | ~outputs.any()).nonzero()[:, 0], _FITTED_OUTPUTS)
    runs, outputs, aligned, gram = runs.take(rows), outputs[rows], None, 0.0
    if below is not None and use_lower:
        lower = below.states(runs.X)[-1].mean
        units, labels = (below.level.unit, level.unit), (below.level.labels, level.labels)
        alignment = best_alignment(lower * units[0], outputs * units[1], *labels)
        grid = lower.new_tensor(alignment.numbers)
        aligned = _times(lower, matrix_of(alignment, *units))[:, columns]
        gram = lower @ lower.T / lower.shape[1]  # type: ignore[assignment]
    outputs, profile = outputs[:, columns], _noise_profile(level, runs)

    def evaluate(row: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log likelihood, with the outputs' variance and mean slope profiled out."""
        values = Hyperparameters.of(row)
        kernel = values.kernel(level, runs.X, runs.X)[0]
        factor = cholesky(kernel + values.mixing * gram + values.white * profile)
        white, lower, slope = (
            torch.linalg.solve_triangular(factor, outputs, upper=False),
            None,
            row[0],
        )
        if aligned is not None:
            lower = torch.linalg.solve_triangular(factor, aligned, upper=False)
            damping = 1 / (1 + values.spread * lower.square().sum(0))
            slope = (damping * lower * white).sum() / ((damping * lower**2).sum() + _TINY)
        residual, slopes, volume = _regress(white, lower, slope, values.spread)
        misfit = (residual.square().sum(0) + (slopes - slope) ** 2 / values.spread).mean() + _TINY
        return (len(rows) - 1) / 2 * misfit.log() + factor.diagonal().log().sum() + volume, slope

    mean, sd, bounds = _prior(level, is_smooth, len(grid) > 0)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            row = mean.new_tensor(x).requires_grad_()
            value = _EFFECTIVE_OUTPUTS * evaluate(row)[0] + ((row - mean) / sd).square().sum() / 2
            (gradient,) = torch.autograd.grad(value, row)
        return float(value.detach()) / len(rows), gradient.cpu().numpy() / len(rows)

    options = {"maxiter": 50, "ftol": 1e-6}
    found = minimize(
        loss, mean.cpu().numpy(), method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    row = mean.new_tensor(found.x)
    return torch.cat([evaluate(row)[1][None], row[1:]]), grid


def principal_rows(matrix: Tensor, count: int) -> Tensor:
    """Up to `count` of the longest axes of an `n x p` matrix, as rows of their own length."""
    is_wide = matrix.shape[1] > len(matrix)
    squares, axes = torch.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
    squares, axes = squares.flip(0)[:count], axes.flip(1)[:, :count].T
    rows = axes @ matrix if is_wide else squares.clamp_min(0).sqrt()[:, None] * axes
    rows = rows[squares > 1e-13 * squares[0]] * matrix.any(0)  # No rounding reaches a constant.
    return rows * torch.where(rows.sum(1, keepdim=True) < 0, -1, 1)


def _compressed(root: Tensor) -> Tensor:
    """With fewer rows, and the same variance for every output."""
    rows = principal_rows(root, _MAX_RANK)
    return rows * (root.norm(dim=0) / rows.norm(dim=0)).nan_to_num(0, 0, 0)


def _prior(
    level: FieldLevel, is_smooth: bool, has_link: bool
) -> tuple[Tensor, Tensor, list[tuple[float, float]]]:
    """The mean, standard deviation and bounds of a stored row."""
    dim, white = level.X.shape[-1], (-10.0, 5.0, -22.0, 5.0)
    if level.is_noisy or is_smooth:
        white = (-4.0, 4.0, -22.0, 5.0) if level.is_noisy else (-22.0, 1.0, -22.0, -22.0)
    entries = [(0.0, 1.0, 0.0, 0.0), (0.0, 4.0, -15.0, 10.0), (0.0, 5.0, -15.0, 10.0), white]
    entries += [(0.0, 3.0, -12.0, 12.0), *[(math.log(dim) / 2, 1.5, -4.0, 5.0)] * dim]
    # What a level adds to the one below has too few runs to tell a warp by. It has a tilt instead,
    # as a cheap solver errs far more where the problem is hard.
    for limit in (0.0, _MAX_TILT) if has_link else (_MAX_WARP, 0.0):
        entries += [(0.0, 1.0, -limit, limit)] * dim
    mean, sd, _, _ = level.X.new_tensor(entries).T
    return mean, sd, [entry[2:] for entry in entries]


def _regress(
    outputs: Tensor, lower: Tensor | None, slope: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor, Tensor | float]:
    """Of whitened `... x n x p` outputs: the residuals, the slopes, and the evidence they cost."""
    if lower is None:
        return outputs, slope, 0.0
    sharpness = 1 + spread * lower.square().sum(-2, keepdim=True)
    slopes = slope + spread * (lower * (outputs - slope * lower)).sum(-2, keepdim=True) / sharpness
    return outputs - slopes * lower, slopes, sharpness.log().mean() / 2


def _noise_profile(level: FieldLevel, runs: Runs) -> Tensor:
    """How the runs' noise variances compare, on the diagonal of `... x n x n`."""
    if level.infer_noise or not runs.noise.any():
        return torch.eye(runs.X.shape[-2]).to(runs.X)
    known = (runs.noise / (runs.noise.mean(-1, keepdim=True) + _TINY)).mean(-2)
    return torch.diag_embed(known / known.mean(-1, keepdim=True) + _NUGGET)


def _spaced(indices: Tensor, count: int) -> Tensor:
    picks = torch.linspace(0, len(indices) - 1, min(count, len(indices)), dtype=torch.float64)
    return indices[picks.round().long()]


def _times(rows: Tensor, sparse: Tensor) -> Tensor:
    """`rows @ sparse.T`, for `... x m x p` rows."""
    product = torch.sparse.mm(sparse, rows.flatten(0, -2).T.contiguous()).T
    return product.reshape(*rows.shape[:-1], sparse.shape[0])
