"""A warp that stretches an input towards one end of its range."""

from __future__ import annotations

import torch
from torch import Tensor

from rnamf_torch.scales.base import MARGIN

_REACH = 0.5 + MARGIN  # From the middle, in ranges.


class ExponentialWarp:
    """`(exp(a u) - 1) / a` for inputs `u` from -1/2 to 1/2, with a `rate` `a` for each.

    Far from the runs it goes on as a straight line, so that far away still means unknown.
    """

    def __init__(self, rate: Tensor) -> None:
        self.rate = rate.add(rate.abs() < 1e-6, alpha=2e-6)  # Away from 0 / 0, with a gradient.

    def __call__(self, values: Tensor) -> Tensor:
        inside = values.clamp(-_REACH, _REACH)
        warped = torch.expm1(self.rate * inside) / self.rate
        return torch.addcmul(warped, 1 + self.rate * warped, values - inside)

    def with_derivative(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Warp values that lie within the range, and return their derivative in the rate too."""
        warped = torch.expm1(self.rate * values) / self.rate
        return warped, torch.addcmul((values - warped) / self.rate, values, warped)
