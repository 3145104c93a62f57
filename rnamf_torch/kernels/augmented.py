"""The GPyTorch kernel of one level."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from rnamf_torch.data import Scaling
from rnamf_torch.kernels.coordinates import Coordinates
from rnamf_torch.kernels.factor import Factor
from rnamf_torch.kernels.families import Family
from rnamf_torch.kernels.wrappers import Borrowed, Categorical
from rnamf_torch.scales import STORED_SIZE, Transforms

INITIAL_LOG_LENGTHSCALE = math.log(0.25)
# The prior sd of a response one range beyond its runs, in output units. See the study `edges`.
_EXTRAPOLATION_SD = 5.0

InputFactor = Factor | Borrowed | Categorical


class InputAugmentedKernel(Kernel):
    """`outputscale` times one factor for each input and, above level 0, one for the lower output.

    That is equation (1) of docs/method.md. It takes the user's units, and gives covariances on the
    scale of the outputs. Its parameters are relative to the ranges of the runs, so that an
    optimiser sees the same problem in any units.

    Args:
        family: The factors.
        dim: The number of inputs `d`.
        scaling: It has `d` columns, or `d + 1` with the lower output last.

    Attributes:
        ridge: A direction in the inputs, along which the kernel has one more factor.
        scales: The stored `Scale` of each input, the lower output and the outputs, `(d + 2) x 5`.
        solver_noise_ratio: The variance of solver noise, over the outputscale. That noise is part
            of the simulator, so equal inputs share it.
        span: The ends of the runs, `2 x d`, beyond which the correlation with them falls faster.
            Equal ends switch that off for an input.
        input_kernel: The level's copy of a GPyTorch kernel for the inputs, if it has one. It gets
            them in the user's units, and the first `d` lengthscales then have no effect.
    """

    span: Tensor
    scales: Tensor
    solver_noise_ratio: Tensor
    center: Tensor
    width: Tensor
    output_unit: Tensor
    warp_rate: Parameter | None
    ridge: Parameter | None

    def __init__(self, family: Family, dim: int, scaling: Scaling) -> None:
        super().__init__()
        self.family, self.dim = family, dim
        width = scaling.width
        shapes = {"center": width.shape, "width": width.shape, "output_unit": ()}
        shapes |= {"scales": (dim + 2, STORED_SIZE), "span": (2, dim), "solver_noise_ratio": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, width.new_zeros(shape))
        self.rescale(scaling)
        self.log_lengthscale = Parameter(torch.full_like(width, INITIAL_LOG_LENGTHSCALE))
        self.log_outputscale = Parameter(width.new_zeros(()))
        self.warp_rate = Parameter(width.new_zeros(dim)) if family.warped else None
        self.ridge = Parameter(width.new_ones(dim)) if family.ridged else None
        self.input_kernel = family.borrowed and copy.deepcopy(family.borrowed).to(width)

    def rescale(self, scaling: Scaling) -> None:
        """Change the scales and units that the parameters are relative to."""
        self.scales.copy_(scaling.transforms.stored(self.width[: self.dim]))
        self.center.copy_(scaling.center)
        self.width.copy_(scaling.width)
        self.output_unit.copy_(scaling.output_unit)

    @property
    def transforms(self) -> Transforms:
        """A copy of the scales, such as logarithms, on which it takes inputs and outputs."""
        return Transforms.from_stored(self.scales)

    @property
    def white(self) -> Tensor:
        """Another name for `solver_noise_ratio`, which earlier releases used."""
        return self.solver_noise_ratio

    @property
    def is_augmented(self) -> bool:
        """Whether the last column is the output of the level below."""
        return len(self.width) > self.dim

    @property
    def lengthscale(self) -> Tensor:
        """One for each column, on its scale. For a warped input, it is that at the middle."""
        return self.width * self.log_lengthscale.exp()

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        with torch.no_grad():
            self.log_lengthscale.copy_((self._like(value).squeeze() / self.width).log())

    @property
    def outputscale(self) -> Tensor:
        """The prior variance, on the scale of the outputs."""
        return self.output_unit**2 * self.log_outputscale.exp()

    @outputscale.setter
    def outputscale(self, value: Any) -> None:
        with torch.no_grad():
            self.log_outputscale.copy_((self._like(value).squeeze() / self.output_unit**2).log())

    def coordinates(self) -> Coordinates:
        """Return the map to the coordinates that the factors take. It holds copied values."""
        span, rate = None, None
        if self.span.any():
            # This rate adds the same posterior variance, however large the prior variance is.
            span = self.span.clone()
            rate = _EXTRAPOLATION_SD * (-self.log_outputscale.clamp_min(0) / 2).exp()
        return Coordinates(
            self.transforms.inputs,
            self.center.clone(),
            self.width.clone(),
            self.log_lengthscale.exp(),
            None if self.warp_rate is None else self.warp_rate.clone(),
            None if self.ridge is None else self.ridge.clone(),
            has_link=self.is_augmented,
            categorical=self.family.categorical,
            keeps_inputs=self.input_kernel is not None,
            span=span,
            extrapolation_rate=rate,
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the covariance of `... x m x D` with `... x n x D` points, `... x m x n`."""
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        coordinates = self.coordinates()
        U, V = (coordinates.of_inputs(x[..., : self.dim]) for x in (x1, x2))
        correlation = input_factor(self.family, coordinates, self.input_kernel).product(U, V)
        if self.is_augmented:
            scale = self.transforms.lower
            u, v = (coordinates.of_lower_output(scale(x[..., -1:])) for x in (x1, x2))
            correlation = correlation * self.family.link.value(u - v.mT)
        if self.solver_noise_ratio > 0:
            is_same = torch.cdist(U.detach(), V.detach(), p=torch.inf) == 0
            correlation = correlation + self.solver_noise_ratio * is_same
        return self.outputscale * correlation

    def _like(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self.width.dtype, device=self.width.device)


def input_factor(family: Family, coordinates: Coordinates, kernel: Kernel | None) -> InputFactor:
    """Return the correlation function that acts on the coordinates of the inputs."""
    if columns := list(family.categorical):
        lengthscale = coordinates.lengthscale[..., columns]
        if lengthscale.ndim > 1:
            lengthscale = lengthscale.movedim(-1, 0).unsqueeze(-1)  # A stack's are c x K x 1 x 1.
        return Categorical(family.factor, columns, lengthscale)
    return family.factor if kernel is None else Borrowed(kernel)
