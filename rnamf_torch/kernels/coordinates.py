"""The map from the user's units to the coordinates in which a kernel measures distances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.scales import ExponentialWarp, Scale


@dataclass
class Coordinates:
    """Puts inputs on their scale, centres them on a unit range, warps them, and divides by ℓ.

    `center`, `width` and `lengthscale` have `D` columns: the `d` inputs, and any lower output.
    """

    scale: Scale  # Of the inputs.
    center: Tensor
    width: Tensor
    lengthscale: Tensor  # In widths.
    warp_rate: Tensor | None = None
    ridge: Tensor | None = None  # A direction along which the kernel has one more factor.
    has_link: bool = False  # Whether the last column is the lower output.
    categorical: tuple[int, ...] = ()  # These inputs stay codes.
    keeps_inputs: bool = False  # A GPyTorch kernel takes the inputs in the user's units.
    span: Tensor | None = None  # The ends of the level's runs on their scales, 2 x d.
    extrapolation_rate: Tensor | None = None  # Of the coordinate that grows beyond those ends.
    is_warped: Tensor | None = None  # Which members of a stack have the warp, unless all do.

    def __post_init__(self) -> None:
        self.dim = dim = self.width.shape[-1] - self.has_link
        self._units = [part[..., :dim] for part in (self.center, self.width, self.lengthscale)]
        self._warp = None if self.warp_rate is None else ExponentialWarp(self.warp_rate)
        self._is_code = self.width.new_tensor([i in self.categorical for i in range(dim)]).bool()
        if self.span is not None:
            self._ends = low, high = self.span.unbind(-2)
            self._per_span = (high - low).reciprocal().where(high > low, 0.0)
        # The middle of the lower output's range, and its lengthscale, both on its scale.
        self.link_origin = self.center[..., -1]
        self.link_lengthscale = self.width[..., -1] * self.lengthscale[..., -1]

    @staticmethod
    def stack(members: Sequence[Coordinates]) -> Coordinates:
        """Join `K` that share a scale. It maps `... x 1 x m x d` inputs to `... x K x m x D`."""

        def stacked(name: str) -> Any:
            values = [getattr(member, name) for member in members]
            if not (given := [value for value in values if value is not None]):
                return None
            absent = torch.zeros_like(given[0])  # Along a ridge of zeros, every gap is 0.
            rows = torch.stack([absent if value is None else value for value in values])
            return rows.view(len(values), 1, -1)

        is_warped = [member.warp_rate is not None for member in members]
        mask = torch.tensor(is_warped, device=members[0].width.device)[:, None, None]
        names = ("center", "width", "lengthscale", "warp_rate", "ridge", "extrapolation_rate")
        parts = {name: stacked(name) for name in names}
        return replace(members[0], **parts, is_warped=None if all(is_warped) else mask)

    def of_inputs(self, X: Tensor) -> Tensor:
        """Map `... x d` inputs. A ridge and a span each add a column."""
        if self.keeps_inputs:
            return X
        values, (center, width, lengthscale) = self.scale(X), self._units
        unit = (values - center) / width
        if self._warp is not None:
            warped = self._warp(unit)
            unit = warped if self.is_warped is None else warped.where(self.is_warped, unit)
        scaled = unit / lengthscale
        if self.categorical:
            scaled, unit = X.where(self._is_code, scaled), unit.masked_fill(self._is_code, 0.0)
        more = [] if self.ridge is None else [along(unit, self.ridge)]
        if self.extrapolation_rate is not None:
            # Like a spline's knot, a cubic coordinate lets the third derivative change at the last
            # run. A smooth kernel is otherwise far too sure of how a response goes on.
            excess = (values - values.clamp(*self._ends)).abs() * self._per_span
            more.append(self.extrapolation_rate * (excess**3).sum(-1, keepdim=True))
        return torch.cat([scaled, *more], dim=-1) if more else scaled

    def of_lower_output(self, values: Tensor) -> Tensor:
        """Map lower outputs, which are on their scale already."""
        return (values - self.link_origin) / self.link_lengthscale


def ridge_gain(dim: int) -> float:
    """Return the factor that gives a standard normal ridge a lengthscale of a third."""
    return 3 / max(dim, 1) ** 0.5


def along(unit: Tensor, ridge: Tensor) -> Tensor:
    """Project `... x n x d` inputs of unit range on a ridge, `... x n x 1`."""
    return (unit * ridge).sum(-1, keepdim=True)
