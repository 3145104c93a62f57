"""A factor whose product over the inputs is a nearly additive kernel."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from rnamf_torch.kernels.factor import Factor, Pullback, gap_blocks


class Additive(Factor):
    """`1 - a + a k(gap)`, for a factor `k` and a small `share` `a`.

    A product of these is an ANOVA kernel: a constant, `a` times a function of each single input,
    `a²` times one of each pair, and so on. For `K` components at once, `a` is `K x 1 x 1`.
    """

    def __init__(self, base: Factor, share: Any) -> None:
        self.base, self.share = base, share
        self.varying_share, self.series_limit = share, base.series_limit
        self._constant = 1 - share

    def value(self, gap: Tensor) -> Tensor:
        return self._constant + self.share * self.base.value(gap)

    def log_slope(self, gap: Tensor) -> Tensor:
        return self.base.log_slope(gap) * self._varying(self.value(gap))

    def log_spectrum(self, frequency: Tensor) -> Tensor:
        return self.base.log_spectrum(frequency)  # Callers add the constant, by `varying_share`.

    def gram(self, U: Tensor) -> tuple[Tensor, Pullback]:
        gram, parts = U.new_ones(*U.shape[:-1], U.shape[-2]), []
        for gaps in gap_blocks(U, U):
            values = self.base.value(gaps).mul_(self.share).add_(self._constant)
            gram *= values.prod(-3)
            parts.append((gaps, values))

        def pullback(weights: Tensor) -> Tensor:
            slopes = (self._varying(values).mul_(self.base.log_slope(g)) for g, values in parts)
            return torch.cat([s.mul_(weights.unsqueeze(-3)).sum(-1) for s in slopes], dim=-2).mT

        return gram, pullback

    def expectation(self, gap: Tensor, variance: Tensor) -> Tensor:
        return self._constant + self.share * self.base.expectation(gap, variance)

    def log_expectation_slope(self, gap: Tensor, variance: Tensor) -> Tensor:
        varying = self._varying(self.expectation(gap, variance))
        return self.base.log_expectation_slope(gap, variance) * varying

    def order(self, variance: Tensor) -> int:
        return self.base.order(variance)

    def hermite(self, gap: Tensor, variance: Tensor, weights: Tensor, order: int) -> Tensor:
        terms = self.base.hermite(gap, variance, self.share * weights, order)
        first = terms[..., :1, :, :] + (self._constant * weights).unsqueeze(-3)
        return torch.cat([first, terms[..., 1:, :, :]], dim=-3)

    def rounding_allowance(self, gap: Tensor, variance: Tensor) -> Tensor:
        return self.base.rounding_allowance(gap, variance)

    def is_settled(self, tail: Tensor, variance: Tensor) -> Tensor:
        return self.base.is_settled(tail, variance)

    def quadratic_forms(
        self, matrices: Tensor, weights: Tensor, mean: Tensor, variance: Tensor, centers: Tensor
    ) -> Tensor:
        # With c = (1 - a) weights: E (c + a k)' A (c + a k) = c' A (c + 2 a E k) + a² E k' A k.
        expected = self.base.expectation(mean - centers.unsqueeze(-2), variance)
        right = weights * (self._constant + 2 * self.share * expected)
        mixed = ((weights.unsqueeze(-3) @ matrices) * right.unsqueeze(-3)).sum(-1).mT
        varying = self.base.quadratic_forms(matrices, weights, mean, variance, centers)
        return self._constant * mixed + self.share**2 * varying

    def _varying(self, values: Tensor) -> Tensor:
        """Return the fraction of each value that comes from the base factor."""
        return 1 - self._constant / values
