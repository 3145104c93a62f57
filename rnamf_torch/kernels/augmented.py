"""The GPyTorch kernel of one level."""

from __future__ import annotations

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from rnamf_torch.kernels.coordinates import Coordinates
from rnamf_torch.kernels.families import Family

INITIAL_LOG_LENGTHSCALE = math.log(0.25)


class InputAugmentedKernel(Kernel):
    """`outputscale` times one factor for each input and, above level 0, one for the lower output.

    It takes and gives the user's units. Its parameters are relative to the spread of the runs, so
    that an optimiser sees the same problem in any units.

    Args:
        family: The factors.
        dim: The number of inputs `d`.
        center: The middle of each column's range, `d`, or `d + 1` with the lower output last.
        width: The size of each column's range.
        output_unit: The spread of this level's outputs.
    """

    center: Tensor
    width: Tensor
    output_unit: Tensor
    warp_rate: Parameter | None
    ridge: Parameter | None

    def __init__(
        self, family: Family, dim: int, center: Tensor, width: Tensor, output_unit: Tensor
    ) -> None:
        super().__init__()
        self.family, self.dim = family, dim
        self.register_buffer("center", center.clone())
        self.register_buffer("width", width.clone())
        self.register_buffer("output_unit", output_unit.clone())
        self.log_lengthscale = Parameter(torch.full_like(width, INITIAL_LOG_LENGTHSCALE))
        self.log_outputscale = Parameter(width.new_zeros(()))
        self.warp_rate = Parameter(width.new_zeros(dim)) if family.warped else None
        self.ridge = Parameter(width.new_ones(dim)) if family.ridged else None

    @property
    def is_augmented(self) -> bool:
        """Whether the last column is the output of the level below."""
        return len(self.width) > self.dim

    @property
    def lengthscale(self) -> Tensor:
        """One for each column, in its units; for a warped input, at the middle of its range."""
        return self.width * self.log_lengthscale.exp()

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        with torch.no_grad():
            self.log_lengthscale.copy_((self._like(value).squeeze() / self.width).log())

    @property
    def outputscale(self) -> Tensor:
        """The prior variance, in squared units of the output."""
        return self.output_unit**2 * self.log_outputscale.exp()

    @outputscale.setter
    def outputscale(self, value: Any) -> None:
        with torch.no_grad():
            self.log_outputscale.copy_((self._like(value).squeeze() / self.output_unit**2).log())

    def coordinates(self) -> Coordinates:
        """The map from the user's units to the gaps that the factors take."""
        return Coordinates(
            self.center, self.width, self.log_lengthscale.exp(), self.warp_rate, self.ridge
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The covariance of `... x m x D` with `... x n x D` points, `... x m x n`."""
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        coordinates = self.coordinates()
        U, V = (coordinates.of_inputs(x[..., : self.dim]) for x in (x1, x2))
        covariance = self.outputscale * self.family.factor.product(U, V)
        if self.is_augmented:
            u, v = (coordinates.of_lower_output(x[..., -1:]) for x in (x1, x2))
            covariance = covariance * self.family.link.value(u - v.mT)
        return covariance

    def _like(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self.width.dtype, device=self.width.device)
