"""The scale of an output that keeps within bounds, and may sit on them (see docs/bounds.md)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rnamf_torch.quadrature import legendre_rule
from rnamf_torch.scales.base import Scale, scale_from
from rnamf_torch.scales.log import NO_FLOOR

OPEN = 1e200  # Stands for a bound that is missing, as stored values must be finite.
_NODES, _VALUES_AT_ONCE = 48, 2**21
_REACH, _TAIL, _FARTHEST = 7.0, 3.0, 30.0  # Of the quadrature, in standard deviations.
_LARGEST_LOG, _LEAST_VARIANCE = 300.0, 1e-250


class Bounded(Scale):
    """`z = log(y - lower + δ₁) - log(upper - y + δ₂)`, and `y` is clipped to its bounds.

    The parameters are `lower`, `upper`, `δ₁` and `δ₂`. A small offset δ suits a response that nears
    that bound ever more slowly. An offset of 0 leaves its term out, for a response that runs
    straight into the bound, and with neither term `z = y`. A value on a bound is *censored*: it
    says only that `z` is at or past the bound's image.
    """

    code, neutral = 2, (-OPEN, OPEN, 0.0, 0.0)
    is_bounded = True
    description = "kept within their bounds (output_bounds=)"

    def __init__(self, stored: Tensor) -> None:
        super().__init__(stored)
        _, self._lower, self._upper, self._below, self._above = self.stored.unbind(-1)
        self._bends_below, self._bends_above = self._below > 0, self._above > 0
        self._bends = self._bends_below | self._bends_above
        self._is_straight = not self._bends.any()
        self._ends = self(self._lower), self(self._upper)

    @staticmethod
    def between(lower: Tensor, upper: Tensor, below: Tensor, above: Tensor) -> Bounded:
        """Build the scale from its bounds, which may be infinite, and their offsets."""
        ends = lower.clamp_min(-OPEN), upper.clamp_max(OPEN)
        code = torch.full_like(lower, Bounded.code)
        return Bounded(torch.stack(torch.broadcast_tensors(code, *ends, below, above), dim=-1))

    def __call__(self, values: Tensor) -> Tensor:
        values = self.clamp(values)
        if self._is_straight:
            return values
        below, above = self._distances(values)
        return (below.log() - above.log()).where(self._bends, values)

    def inverse(self, latent: Tensor) -> Tensor:
        values = latent
        if not self._is_straight:
            logs = latent.clamp(-_LARGEST_LOG, _LARGEST_LOG)
            rising, falling = logs.exp(), (-logs).exp()
            is_logistic = self._bends_below & self._bends_above
            width = (self._upper - self._lower + self._below + self._above).where(is_logistic, 1.0)
            from_below = (width / (1 + falling)).where(is_logistic, rising) - self._below
            from_above = (width / (1 + rising)).where(is_logistic, falling) - self._above
            # Each is exact near its own bound.
            is_low = self._bends_below & (~self._bends_above | (latent < 0))
            values = (self._lower + from_below).where(is_low, self._upper - from_above)
            values = values.where(self._bends, latent)
        values = self.clamp(values).where(latent > self._ends[0], self._lower)
        return values.where(latent < self._ends[1], self._upper)

    def log_jacobian(self, values: Tensor) -> Tensor:
        return self._slope(values, 0.0).log()

    def support(self) -> tuple[Tensor, Tensor]:
        lower, upper = self._lower, self._upper
        return lower.where(lower > -OPEN, -math.inf), upper.where(upper < OPEN, math.inf)

    def contains(self, values: Tensor) -> Tensor:
        return (self._lower <= values) & (values <= self._upper)

    def clamp(self, values: Tensor) -> Tensor:
        # Unlike `clamp`, this keeps the whole gradient of a value that is on a bound.
        values = torch.where(values < self._lower, self._lower, values)
        return torch.where(values > self._upper, self._upper, values)

    def censored_side(self, latent: Tensor) -> Tensor:
        return (latent >= self._ends[1]).to(latent) - (latent <= self._ends[0]).to(latent)

    def moments(self, latent_mean: Tensor, latent_variance: Tensor) -> tuple[Tensor, Tensor]:
        median, (first, second, _) = self._integrals(latent_mean, latent_variance)
        return self.clamp(median + first), (second - first**2).clamp_min(_LEAST_VARIANCE)

    def mean_slope(self, latent_mean: Tensor, latent_variance: Tensor) -> Tensor:
        latent_variance = latent_variance.clamp_min(1e-24 * latent_mean**2 + _LEAST_VARIANCE)
        return self._integrals(latent_mean, latent_variance)[1][2] / latent_variance.sqrt()

    def covariance(self, latent_mean: Tensor, latent_covariance: Tensor) -> Tensor:
        """Give Mehler's correlations the exact variances, as his series is rough at a corner."""
        rough = super().covariance(latent_mean, latent_covariance)
        variance = self.moments(latent_mean, latent_covariance.diagonal(dim1=-2, dim2=-1))[1]
        gain = variance.sqrt() / rough.diagonal(dim1=-2, dim2=-1).maximum(variance / 4).sqrt()
        covariance = gain.unsqueeze(-1) * rough * gain.unsqueeze(-2)
        return covariance + (variance - covariance.diagonal(dim1=-2, dim2=-1)).diag_embed()

    def latent_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Use the delta method, as a mean on a bound does not say how far past it `z` is."""
        return self(mean), variance * self._slope(mean, variance) ** 2

    def noise_in_units(self, mean: Tensor, variance: Tensor, latent_noise: Tensor) -> Tensor:
        return latent_noise / self._slope(mean, 0.0) ** 2

    def add_noise(
        self, latent_mean: Tensor, latent_variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add it before the clip, so that noisy runs keep within the bounds too."""
        return latent_mean, self.latent_noise(self.moments(latent_mean, latent_variance)[0], noise)

    def describe_sd(self, latent_sd: float) -> str:
        return f"{latent_sd:.3g}" + " on that scale" * (not self._is_straight)

    def is_like(self, other: Scale) -> bool:
        return isinstance(other, Bounded) and self.stored.tolist() == other.stored.tolist()

    @property
    def is_log(self) -> Tensor:
        return self._bends_below != self._bends_above

    def _distances(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the arguments of both logarithms, or 1 for a term that is left out."""
        below = (values - self._lower + self._below).where(self._bends_below, 1.0)
        return below, (self._upper - values + self._above).where(self._bends_above, 1.0)

    def _slope(self, values: Tensor, variance: Tensor | float) -> Tensor:
        """Return `g′(y)`, no nearer to a bound than an error of this variance would reach."""
        distances = self._distances(self.clamp(values))
        below, above = ((distance**2 + variance).rsqrt() for distance in distances)
        return (below * self._bends_below + above * self._bends_above).where(self._bends, 1.0)

    def _integrals(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the median of `y`, and the means of `e`, `e²` and `e u`.

        Here `e` is `y` less its median, and `u` is `z` standardised. Each bound adds the mass that
        lies past it to a Gauss-Legendre sum over the part between them.
        """
        sd, median = variance.clamp_min(_LEAST_VARIANCE).sqrt(), self.inverse(mean)
        reach = _FARTHEST * sd
        low, high = ((end - mean).minimum(reach).maximum(-reach) / sd for end in self._ends)
        totals = [torch.zeros_like(low)] * 3
        for bound, past, side in ((self._lower, low, -1), (self._upper, -high, 1)):
            error = (bound - median).where(past > 1 - _FARTHEST, 0.0)
            mass = _mass_below(past)
            terms = error * mass, error**2 * mass, side * error * _density(past)
            totals = [total + term for total, term in zip(totals, terms)]

        # The mean of an exponential's square lies two standard deviations further out.
        span = _REACH + 2 * sd.clamp_max(2) * self.is_log
        start = low.maximum((-span).minimum(high - _TAIL))
        stop = high.minimum(span.maximum(low + _TAIL))
        shape, half = (-1, *[1] * low.ndim), (stop - start) / 2
        count = _NODES if torch.compiler.is_compiling() else _VALUES_AT_ONCE // max(low.numel(), 1)
        rule = (part.view(shape).split(max(count, 1)) for part in legendre_rule(_NODES, low))
        for nodes, weights in zip(*rule):
            u = start + half * (nodes + 1)
            error = self.inverse(mean + sd * u) - median
            weighted = half * weights * _density(u) * error
            terms = weighted.sum(0), (weighted * error).sum(0), (weighted * u).sum(0)
            totals = [total + term for total, term in zip(totals, terms)]
        return median, totals


def confined(scale: Scale, lower: Tensor, upper: Tensor) -> Scale:
    """Clip a linear or log scale to any of these bounds that it could pass."""
    start, stop = scale.support()
    if not (could_pass := (lower > start) | (upper < stop)).any():
        return scale
    # A logarithm stays one about zero, which it never reaches.
    is_positive, is_negative = start == 0, stop == 0
    lower = lower.clamp_min(NO_FLOOR).where(is_positive, lower)
    upper = upper.clamp_max(-NO_FLOOR).where(is_negative, upper)
    below, above = lower.where(is_positive, 0.0), (-upper).where(is_negative, 0.0)
    clipped = Bounded.between(lower, upper, below, above).stored
    return scale_from(clipped.where(could_pass.unsqueeze(-1), scale.stored_like(lower)))


def _mass_below(u: Tensor) -> Tensor:
    """Return Φ(u). An export integrates the tail, as ONNX Runtime has no erf in float64."""
    if not torch.compiler.is_compiling():
        return torch.special.erfc(-u / 2**0.5) / 2
    nodes, weights = legendre_rule(_NODES, u)
    half = _REACH / 2
    tail = (half * weights * _density(u.abs().unsqueeze(-1) + half * (nodes + 1))).sum(-1)
    return tail.where(u < 0, 1 - tail)


def _density(u: Tensor) -> Tensor:
    return (-(u**2) / 2).exp() / math.sqrt(2 * math.pi)
