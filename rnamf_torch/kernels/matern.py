"""The Matérn 3/2 and 5/2 factors: a polynomial times a decaying exponential."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import mul
from typing import Any

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from rnamf_torch.data import is_untransformed, largest
from rnamf_torch.kernels.factor import MIN_VARIANCE, Factor, Pullback, gap_blocks, times_all

_QUADRATURE_ERROR, _SETTLED_TAIL = 1e-5, 1e-7
_CACHED_ELEMENTS = 2**20
# The series' degree below each variance, and beyond the last.
_VARIANCES, _ORDERS = (1e-6, 1e-4, 0.025), (3, 7, 11, 23)
_FAR_TAIL, _FRACTION_DEPTH = 5.0, 30  # Beyond so many sds, moments take a continued fraction.
_NEGLIGIBLE = 200.0  # Minus the log of a value that is too small to matter.
_LEGENDRE = leggauss(16)


class Matern(Factor):
    """`p(u) exp(-u)` at `u = rate |gap|`, where `p(u) = 1 + u + curvature u²`."""

    rate: float
    curvature: float

    @property
    def _coefficients(self) -> list[float]:
        return [1.0, 1.0, self.curvature] if self.curvature else [1.0, 1.0]

    def _polynomial(self, u: Tensor) -> Tensor:
        return torch.addcmul(u + 1, u, u, value=self.curvature) if self.curvature else u + 1

    def value(self, gap: Tensor) -> Tensor:
        u = self.rate * _abs(gap)
        return self._polynomial(u) * u.neg().exp()

    def log_slope(self, gap: Tensor) -> Tensor:
        u = self.rate * gap.abs()
        return (
            self.rate**2 * gap * (2 * self.curvature - 1 - self.curvature * u) / self._polynomial(u)
        )

    def log_spectrum(self, frequency: Tensor) -> Tensor:
        return -len(self._coefficients) * (self.rate**2 + frequency**2).log()

    def product_by_parts(self, U: Tensor, V: Tensor) -> Tensor:
        blocks = (_abs(gaps) for gaps in gap_blocks(self.rate * U, self.rate * V))
        return reduce(mul, (times_all((-u.sum(-3)).exp(), self._polynomial(u)) for u in blocks))

    def gram(self, U: Tensor) -> tuple[Tensor, Pullback]:
        # Fitting spends most of its time here, so it works in place and takes one exponential.
        scaled = self.rate * U
        is_small = U.numel() * U.shape[-2] <= _CACHED_ELEMENTS

        def parts() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            for gaps in gap_blocks(scaled, scaled):
                u = gaps.abs()
                yield gaps, u, u.add(1).addcmul_(u, u, value=self.curvature)

        cached = list(parts()) if is_small else None
        gram = U.new_ones(*U.shape[:-1], U.shape[-2])
        for _, u, polynomial in cached or parts():
            gram *= u.sum(-3).neg_().exp_()
            for row in polynomial.unbind(-3):
                gram *= row

        def pullback(weights: Tensor) -> Tensor:
            sums = []
            for gaps, u, polynomial in cached or parts():
                falling = u.mul_(-self.curvature).add_(2 * self.curvature - 1)
                sums.append(falling.mul_(gaps).div_(polynomial).mul_(weights.unsqueeze(-3)).sum(-1))
            return self.rate * torch.cat(sums, dim=-2).mT

        return gram, pullback

    def expectation(self, gap: Tensor, variance: Tensor) -> Tensor:
        return self._first_terms(gap, variance)[0]

    def order(self, variance: Tensor) -> int:
        return _ORDERS[bisect.bisect(_VARIANCES, largest(variance))]

    def hermite(self, gap: Tensor, variance: Tensor, weights: Tensor, order: int) -> Tensor:
        higher = self._quadrature(gap, variance, order, order + 1)[..., 2:, :, :].unbind(-3)
        return torch.stack([*self._first_terms(gap, variance), *higher], -3) * weights.unsqueeze(-3)

    def _first_terms(self, gap: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and, by Stein's lemma, the first Hermite coefficient."""
        p = self._coefficients
        gap, sd = self.rate * gap, self.rate * variance.clamp_min(MIN_VARIANCE).sqrt()
        right, left = _damped_moments(gap, sd, 1.0, len(p) - 1)
        slope = [(k + 1) * higher - p[k] for k, higher in enumerate([*p[1:], 0.0])]
        return (
            _combine(p, [a + b for a, b in zip(right, left)]),
            sd * _combine(slope, [a - b for a, b in zip(right, left)]),
        )

    def rounding_allowance(self, gap: Tensor, variance: Tensor) -> Tensor:
        # Quadrature worsens as the density widens; the closed form, with the span of its powers.
        powers = (self.rate * gap) ** (2 * len(self._coefficients) - 2)
        return _QUADRATURE_ERROR * (1 + 30 * variance) ** 3 / (1 + powers / 100)

    def is_settled(self, tail: Tensor, variance: Tensor) -> Tensor:
        # A wide density's nodes can miss the factor's peak, and the tail then looks small.
        return (tail < _SETTLED_TAIL) & (variance < 1)

    def quadratic_forms(
        self, matrices: Tensor, weights: Tensor, mean: Tensor, variance: Tensor, centers: Tensor
    ) -> Tensor:
        # Split the line at a pair of centers. Each of the three pieces is a sum of terms that
        # pair a function of their distance with a moment about one of them, so the double sum
        # over pairs is a few matrix products.
        centers = self.rate * centers.unsqueeze(-2)
        gap = self.rate * mean - centers
        sd = self.rate * variance.clamp_min(MIN_VARIANCE).sqrt()
        p = self._coefficients
        degree = 2 * len(p) - 2
        right, left = _damped_moments(gap, sd, 2.0, degree)
        between = _interval_moments(gap, sd, centers.amax(-1, keepdim=True) - centers, degree)

        offsets = (centers - centers.mT).unsqueeze(-3)
        distance = offsets.abs()
        ordered = matrices * (1 + offsets.sign()) * torch.exp(-distance)
        shifted = _shift(p, distance)
        outer = _multiply(p, shifted)
        from_left = _multiply(p, _reflect(shifted))
        from_right = _multiply(_reflect(p), shifted)

        total: Any = 0.0
        for k in range(degree + 1):
            outside = ordered * outer[k]
            inside = ordered * from_left[k] - (ordered * from_right[k]).mT
            for moment, matrix in ((left, outside), (right, outside.mT), (between, inside)):
                total = total + (weights * moment[k]).unsqueeze(-3) @ matrix
        return (total * weights.unsqueeze(-3)).sum(-1).mT


class Matern32(Matern):
    """The Matérn 3/2 factor, whose sample paths are once differentiable."""

    rate, curvature, roughness = math.sqrt(3), 0.0, 3


class Matern52(Matern):
    """The Matérn 5/2 factor, whose sample paths are twice differentiable."""

    rate, curvature, roughness = math.sqrt(5), 1 / 3, 2


def _abs(gap: Tensor) -> Tensor:
    """Return `|gap|` with slope 1 at 0. Torch's slope of 0 would lose the factor's curvature."""
    is_differentiated = gap.requires_grad or not is_untransformed(gap)
    return gap.where(gap >= 0, -gap) if is_differentiated else gap.abs()


def _damped_moments(
    mean: Tensor, sd: Tensor, damping: float, degree: int, sides: Sequence[int] = (1, -1)
) -> list[list[Tensor]]:
    """Return `E[u^k exp(-damping u); u > 0]` for `k ≤ degree` and each `u ~ N(side mean, sd²)`."""
    variance, is_wide = sd * sd, damping > 0 and damping * largest(sd) > 2
    # The clamps keep clear of underflow, which is slow.
    bell = (mean / sd).square().clamp_max(2 * _NEGLIGIBLE).mul(-0.5).exp()
    edge = bell * (sd / math.sqrt(2 * math.pi))

    def moments_of(side: int) -> list[Tensor]:
        tilted = side * mean - damping * variance
        z = tilted * (-math.sqrt(0.5) / sd)
        exponent = -0.5 * damping**2 * variance - damping * tilted
        if is_wide:
            # Each side of zero has a form that cannot overflow.
            below = z > 0
            tail = 0.5 * bell * torch.special.erfcx(z.where(below, -z))
            first = tail.where(below, exponent.where(~below, 0.0).exp() - tail)
        else:
            first = (
                0.5
                * exponent.clamp_max(_NEGLIGIBLE / 4).exp()
                * z.clamp(-6, _NEGLIGIBLE**0.5).erfc()
            )
        moments = [first, torch.addcmul(edge, tilted, first)]
        for k in range(2, degree + 1):
            moments.append(torch.addcmul(tilted * moments[-1], (k - 1) * variance, moments[-2]))
        return _with_stable_far_tail(moments, -math.sqrt(2) * z, sd) if is_wide else moments

    return [moments_of(side) for side in sides]


def _with_stable_far_tail(moments: list[Tensor], z: Tensor, sd: Tensor) -> list[Tensor]:
    """Far out the recurrence cancels, so run it backwards, as a continued fraction of ratios."""
    depth = (-z).clamp_min(_FAR_TAIL)
    ratios = [torch.zeros_like(depth)]
    for k in range(_FRACTION_DEPTH, 0, -1):
        ratios.append(k / (depth + ratios[-1]))
    stable = moments[:1]
    for k in range(1, len(moments)):
        stable.append(torch.where(z < -_FAR_TAIL, stable[-1] * sd * ratios[-k], moments[k]))
    return stable


def _interval_moments(gap: Tensor, sd: Tensor, reach: Tensor, degree: int) -> list[Tensor]:
    """Return `E[u^k; 0 < u < end]` for `u ~ N(gap, sd²)`, `... x m x n` for each `k`.

    Only differences between the `n` columns matter, so each row may pick its own end. It is
    infinity, or `reach` (`... x 1 x n`) for a wide density, whose whole tail would swamp them.
    """
    (moments,) = _damped_moments(gap, sd, 0.0, degree, sides=[1])
    wide = sd > (reach.amax(-1, keepdim=True) / 4).clamp_min(1)
    if not largest(wide):
        return moments
    nodes, weights = (gap.new_tensor(part) for part in _LEGENDRE)
    half, sd = reach.unsqueeze(-1) / 2, sd.unsqueeze(-1)
    u = half * (1 + nodes)
    mass = torch.exp(-0.5 * ((u - gap.unsqueeze(-1)) / sd) ** 2) * half * weights / sd
    mass = mass / math.sqrt(2 * math.pi)
    return [torch.where(wide, (mass * u**k).sum(-1), moment) for k, moment in enumerate(moments)]


# Polynomials are lists of coefficients, numbers or tensors, lowest power first.


def _combine(coefficients: Sequence[Any], terms: Sequence[Any]) -> Any:
    return sum(c * term for c, term in zip(coefficients, terms, strict=True))


def _shift(p: Sequence[float], by: Tensor) -> list[Any]:
    return [
        sum(math.comb(j, k) * p[j] * by ** (j - k) for j in range(k, len(p))) for k in range(len(p))
    ]


def _reflect(p: Sequence[Any]) -> list[Any]:
    return [-c if k % 2 else c for k, c in enumerate(p)]


def _multiply(p: Sequence[Any], q: Sequence[Any]) -> list[Any]:
    return [
        sum(p[j] * q[k - j] for j in range(len(p)) if 0 <= k - j < len(q))
        for k in range(len(p) + len(q) - 1)
    ]
