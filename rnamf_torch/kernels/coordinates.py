"""From the user's units to lengthscales."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Coordinates(NamedTuple):
    """Centres `D` columns on the unit range, warps the first few, and divides by lengthscales."""

    center: Tensor
    width: Tensor
    lengthscale: Tensor  # In widths.
    warp_rate: Tensor | None

    def of_inputs(self, X: Tensor) -> Tensor:
        """Map `... x d` inputs, the first `d` columns."""
        dim = X.shape[-1]
        unit = (X - self.center[:dim]) / self.width[:dim]
        if self.warp_rate is not None:
            # Straight beyond the runs' range, so that far away still means unknown.
            inside = unit.clamp(-0.5, 0.5)
            warped, _ = warp(inside, self.warp_rate)
            unit = warped + (1 + self.warp_rate * warped) * (unit - inside)
        return unit / self.lengthscale[:dim]

    def of_lower_output(self, values: Tensor) -> Tensor:
        """Map values of the last column."""
        return (values - self.center[-1]) / self.link_lengthscale

    @property
    def link_lengthscale(self) -> Tensor:
        """The last column's lengthscale in the user's units."""
        return self.width[-1] * self.lengthscale[-1]

    def frozen(self) -> Coordinates:
        """A copy that no longer follows the kernel's parameters."""
        center, width, lengthscale = (part.detach().clone() for part in self[:3] if part is not None)
        rate = None if self.warp_rate is None else self.warp_rate.detach().clone()
        return Coordinates(center, width, lengthscale, rate)


def warp(unit: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """`(exp(rate unit) - 1) / rate`, and its derivative in `rate`."""
    rate = rate + 2e-6 * (rate.abs() < 1e-6)
    warped = torch.expm1(rate * unit) / rate
    return warped, unit * warped + (unit - warped) / rate
