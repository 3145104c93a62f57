"""A level's prior mean."""

from __future__ import annotations

from typing import Any

from gpytorch.means import Mean
from torch import Tensor
from torch.nn import Parameter

from rnamf_torch.data import Scaling
from rnamf_torch.kernels import families_of

_TREND_TERMS = {"zero": 0, "constant": 1, "linear": 2}


def require_options(kernel: Any, trend: Any) -> None:
    """Refuse an unknown kernel or trend."""
    families_of(kernel)
    if trend not in _TREND_TERMS:
        raise ValueError(f"trend must be one of {list(_TREND_TERMS)}, not {trend!r}.")


def trend_terms(trend: str, level: int) -> int:
    """How many coefficients a trend has. Level 0 has no lower output to be linear in."""
    return min(_TREND_TERMS[trend], 2 if level else 1)


class Trend(Mean):
    """Zero, a constant, or a line in the lower output, each on its own scale."""

    center: Tensor
    unit: Tensor
    origin: Tensor
    width: Tensor
    coefficients: Tensor

    def __init__(self, terms: int, scaling: Scaling) -> None:
        super().__init__()
        for name in ("center", "unit", "origin", "width"):
            self.register_buffer(name, scaling.width.new_zeros(()))
        self.rescale(scaling)
        if terms:
            self.coefficients = Parameter(self.unit.new_zeros(terms))
        else:
            self.register_buffer("coefficients", self.unit.new_zeros(0))

    def rescale(self, scaling: Scaling) -> None:
        """Change the units that the coefficients are relative to."""
        self.center.copy_(scaling.output_center)
        self.unit.copy_(scaling.output_unit)
        self.origin.copy_(scaling.center[-1])
        self.width.copy_(scaling.width[-1])

    @property
    def slope(self) -> Tensor:
        """The rise for a unit of the lower output."""
        return self.coefficients[1:].sum() * self.unit / self.width

    @property
    def height(self) -> Tensor:
        """The value in the middle of the lower output's range."""
        return self.center + self.unit * self.coefficients[:1].sum()

    @property
    def constant(self) -> Tensor:
        """The value where the lower output is zero."""
        return self.height - self.slope * self.origin

    def forward(self, x: Tensor) -> Tensor:
        return self.height + self.slope * (x[..., -1] - self.origin)
