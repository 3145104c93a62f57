"""The one record of a Gaussian process's fitted values.

A fit produces these records and a prediction takes them. `LevelGP` reads and writes one, and
`dictionaries` converts a level's records to and from the user's form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from rnamf_torch.kernels import Coordinates, Family, stack_factors, stack_links
from rnamf_torch.scales import Transforms

UNLINKED = 20.0  # A log lengthscale at which the lower output has no effect.


class Hyperparameters(NamedTuple):
    """The values of one component of a level. Means and variances are on the outputs' scale.

    Attributes:
        family: The kernel's factors.
        transforms: The scales of the inputs, the lower output and the outputs.
        coordinates: The lengthscales, with any warp and ridge.
        outputscale: The prior variance τ².
        trend_height, trend_slope: The prior mean at the middle of the lower output's range, and its
            rise for a unit of the lower output.
        nugget: A share of the outputscale that is added to the variance of each run.
        solver_noise_variance: The variance of noise that a repeated run would repeat.
        noise_variance: The inferred variance of noise that differs from run to run.
        uncertain_terms: A 1 for each of the trend's coefficients that is integrated out.
        weight: Its share of the level's average.
        calibration: The factor by which the fit has widened its variances. They include it.
        input_kernel: A GPyTorch kernel for the inputs, with its parameters.
    """

    family: Family
    transforms: Transforms
    coordinates: Coordinates
    outputscale: Tensor
    trend_height: Tensor
    trend_slope: Tensor
    nugget: Tensor
    solver_noise_variance: Tensor
    noise_variance: Tensor
    uncertain_terms: Tensor
    weight: float = 1.0
    calibration: float = 1.0
    input_kernel: Kernel | None = None

    @property
    def nugget_variance(self) -> Tensor:
        """The nugget as a variance."""
        return self.nugget * self.outputscale

    @property
    def trend_constant(self) -> Tensor:
        """The prior mean where the lower output is zero."""
        return self.trend_height - self.trend_slope * self.coordinates.link_origin

    @property
    def ignores_lower(self) -> bool:
        """Whether it is above level 0, and neither its kernel nor its trend takes the link."""
        is_flat = self.coordinates.has_link and self.coordinates.lengthscale[-1] > math.exp(
            UNLINKED - 1
        )
        return bool(is_flat and self.trend_slope == 0)

    def run_variance(self, known_noise: Tensor) -> Tensor:
        """Return all the variance that runs of this known noise have beside the smooth part."""
        return known_noise + self.noise_variance + self.nugget_variance + self.solver_noise_variance

    def widened(self, factor: Tensor | float) -> Hyperparameters:
        """Multiply all of its variances by a factor, which leaves its posterior mean as it is."""
        return self._replace(
            outputscale=factor * self.outputscale,
            solver_noise_variance=factor * self.solver_noise_variance,
            noise_variance=factor * self.noise_variance,
        )

    @staticmethod
    def stack(components: Sequence[Hyperparameters]) -> Hyperparameters | None:
        """Join `K` components into one whose numbers are `K x 1`, or return None if none can."""
        families, transforms, coordinates, *numbers, masks, _, _, kernels = zip(*components)
        link = stack_links([family.link for family in families], masks[0])
        if link is None or any(kernel is not None for kernel in kernels):
            return None
        family = families[0]._replace(factor=stack_factors([f.factor for f in families]), link=link)
        # A trend with fewer uncertain terms is padded with zeros.
        masks = torch.nn.utils.rnn.pad_sequence(list(masks), batch_first=True)
        columns = [values.unsqueeze(1) for values in (*map(torch.stack, numbers), masks)]
        return Hyperparameters(family, transforms[0], Coordinates.stack(coordinates), *columns)  # type: ignore[arg-type]
