"""Mixtures of normal distributions, from which the samplers draw their proposals."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from rnamf_torch.linalg import cholesky, solve_rows

_EM_STEPS = 6
_MAX_COMPONENTS, _LEAST_POINTS = 32, 4
_LEAST_GAIN = 0.03  # In mean log density, for twice as many components to be kept.
_LEAST_VARIANCE = 1e-20


class NormalMixture(NamedTuple):
    """`K` normals in `d` dimensions: `K` weights, `K x d` means, `K x d x d` Cholesky factors."""

    weights: Tensor
    means: Tensor
    factors: Tensor

    @staticmethod
    def standard(dim: int) -> NormalMixture:
        """Return the standard normal distribution."""
        identity = torch.eye(dim, dtype=torch.float64)
        return NormalMixture(identity.new_ones(1), identity.new_zeros(1, dim), identity[None])

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map `n x (d + 1)` uniform values, whose first picks the component, to `n x d` draws."""
        picks = torch.searchsorted(self.weights.cumsum(0)[:-1], unit[:, 0].contiguous())
        draws = ndtri(unit[:, 1:].clamp(1e-15, 1 - 1e-15))
        for k, (mean, factor) in enumerate(zip(self.means, self.factors)):
            draws[picks == k] = mean + draws[picks == k] @ factor.T
        return draws

    def log_terms(self, points: Tensor) -> Tensor:
        """Return the log of each component's weighted density at `n x d` points, `K x n`."""
        scaled = solve_rows(self.factors, points - self.means[:, None])
        volumes = (math.sqrt(2 * math.pi) * self.factors.diagonal(dim1=1, dim2=2)).log().sum(1)
        return (self.weights.log() - volumes)[:, None] - scaled.square().sum(-1) / 2

    def log_density(self, points: Tensor) -> Tensor:
        """Return the log density at `n x d` points, `n`."""
        return self.log_terms(points).logsumexp(0)

    def refitted(self, points: Tensor) -> NormalMixture:
        """Return the mixture after one step of expectation-maximisation on `n x d` points."""
        return _maximisation(points, self.log_terms(points).softmax(0))


def fit_mixture(
    points: Tensor, weights: Tensor, held_out: Tensor, held_out_weights: Tensor
) -> NormalMixture:
    """Fit a mixture to `n x d` points with `n` weights, by expectation-maximisation (EM).

    Every component is split in two for as long as that raises the density of the held-out points.
    """

    def score(mixture: NormalMixture) -> float:
        return float(mixture.log_density(held_out) @ held_out_weights / held_out_weights.sum())

    # On this scale, a sum of weights is an effective number of points.
    weights = weights * weights.sum() / weights.square().sum()
    best = _maximisation(points, shares := weights[None])
    best_score = score(best)
    while 2 * len(best.weights) <= _MAX_COMPONENTS:
        shares = _split(points, shares, best)
        for _ in range(_EM_STEPS):
            if not len(shares := shares[shares.sum(1) > _LEAST_POINTS]):
                return best
            trial = _maximisation(points, shares)
            shares = trial.log_terms(points).softmax(0) * weights
        if not (trial_score := score(trial)) > best_score + _LEAST_GAIN:
            break
        best, best_score = trial, trial_score
    return best


def _maximisation(points: Tensor, shares: Tensor) -> NormalMixture:
    """Carry out the M step, for each of `K` components' shares of `n x d` points, `K x n`."""
    counts = shares.sum(1)
    means = shares @ points / counts[:, None]
    gaps = points - means[:, None]
    covariances = (gaps * shares[..., None]).mT @ gaps / counts[:, None, None]
    # Too few points to show a shape still mark a small mode, so only their correlations shrink.
    identity = torch.eye(dim := points.shape[1]).to(points)
    trust = (counts / (3 * dim)).clamp_max(1)[:, None, None]
    covariances = covariances * (identity + (1 - identity) * trust) + _LEAST_VARIANCE * identity
    return NormalMixture(counts / counts.sum(), means, cholesky(covariances, jitter=1e-12))


def _split(points: Tensor, shares: Tensor, mixture: NormalMixture) -> Tensor:
    """Cut each component at its mean, across the coordinate or principal axis most like two lumps.

    That is the one with the least kurtosis less squared skewness, which is 1 for two points.
    """
    gaps, shares_of_one = points - mixture.means[:, None], shares / shares.sum(1, keepdim=True)
    sd = mixture.factors.norm(dim=-1)
    axes = torch.linalg.svd(mixture.factors / sd[..., None])
    standard = gaps / sd[:, None]
    scores = torch.cat([standard, standard @ axes.U / axes.S[:, None]], dim=-1)
    skewness, kurtosis = ((shares_of_one[..., None] * scores**power).sum(1) for power in (3, 4))
    chosen = (kurtosis - skewness**2).argmin(1)
    is_above = scores[torch.arange(len(chosen)), :, chosen] > 0
    return torch.cat([shares * is_above, shares * ~is_above])
