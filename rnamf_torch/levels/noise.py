"""The noise of a level's runs: as GPyTorch's likelihood, and as a function of the inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.module import Module
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Parameter

from rnamf_torch.kernels import InputAugmentedKernel
from rnamf_torch.scales import TransformedNormal

_NUGGET = 1e-10


class RunNoise(Module):
    """The nugget plus any known and inferred noise. Unlike GPyTorch's, it has no lower limit.

    Attributes:
        nugget: A share of the outputscale.
        known: The runs' given variances, in the user's units.
        scaled: The same variances on the scale of the outputs. `LevelGP` keeps them up to date.
    """

    nugget: Tensor
    known: Tensor
    scaled: Tensor
    log_noise: Parameter | None

    def __init__(self, kernel: InputAugmentedKernel, known: Tensor, infer: bool) -> None:
        super().__init__()
        # In a tuple, so that the kernel's parameters are not registered twice.
        self._kernel = (kernel,)
        self.register_buffer("nugget", known.new_tensor(_NUGGET))
        self.register_buffer("known", known, persistent=False)
        self.scaled = known
        self.log_noise = Parameter(known.new_tensor(math.log(0.01))) if infer else None

    @property
    def inferred(self) -> Tensor:
        """The noise variance that all runs share, on the scale of the outputs."""
        if self.log_noise is None:
            return torch.zeros_like(self.nugget)
        return self._kernel[0].output_unit ** 2 * self.log_noise.exp()

    def known_for(self, count: int) -> Tensor:
        """Return the given variances for the `count` runs, or their mean for other points."""
        return _for_count(self.known, count)

    def forward(
        self, *params: Any, shape: torch.Size, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        """Return the noise covariance on the scale of the outputs, or `noise` if it is given."""
        if noise is not None:
            return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, shape)))
        shared = self.inferred + self.nugget * self._kernel[0].outputscale
        return DiagLinearOperator(shared + _for_count(self.scaled, shape[-1]))


class RunLikelihood(_GaussianLikelihoodBase):
    """Adds the noise on the scale of the outputs. A `noise` argument is in the user's units."""

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> MultivariateNormal:
        if not isinstance(function_dist, TransformedNormal) or function_dist.latent is None:
            return super().marginal(function_dist, *params, **kwargs)
        if (noise := kwargs.get("noise")) is not None:
            return function_dist.with_noise(noise)
        latent = super().marginal(function_dist.latent, *params)
        return TransformedNormal.of(latent, function_dist.scale)


class NoiseSurface(NamedTuple):
    """The noise variance of a random simulator: `exp(constant + Σ weights · RBF(x, centers))`.

    The exponent is the posterior mean of a Gaussian process for the log variances.

    Attributes:
        constant: One number.
        lengthscale: `d`, in the user's units.
        centers: `k x d`. There are none if the noise is the same everywhere.
        weights: `k`.
        categorical: The inputs that hold codes, whose gap is 0 or 1.
    """

    constant: Tensor
    lengthscale: Tensor
    centers: Tensor
    weights: Tensor
    categorical: Sequence[int] = ()

    def __call__(self, X: Tensor) -> Tensor:
        """Return the variances at `... x m x d` inputs in the user's units, `... x m`."""
        return (self.constant + self.correlations(X) @ self.weights).exp()

    def correlations(self, X: Tensor) -> Tensor:
        """Return the correlations of these inputs with the centers, `... x m x k`."""
        squares = X.new_zeros(())
        for i, lengthscale in enumerate(self.lengthscale):
            gaps = X[..., i, None] - self.centers[:, i]
            squares = squares + ((gaps != 0 if i in self.categorical else gaps) / lengthscale) ** 2
        return (-0.5 * squares).exp()

    def stored(self) -> Tensor:
        """Return all of its numbers as one table, `(k + 1) x (d + 1)`."""
        first = torch.cat([self.lengthscale, self.constant[None]])
        return torch.cat([first[None], torch.column_stack([self.centers, self.weights])])

    @staticmethod
    def from_stored(table: Tensor, categorical: Sequence[int]) -> NoiseSurface:
        """Invert `stored`."""
        return NoiseSurface(table[0, -1], table[0, :-1], table[1:, :-1], table[1:, -1], categorical)


def _for_count(variances: Tensor, count: int) -> Tensor:
    if variances.shape[-1] == count:
        return variances
    return variances.mean(-1, keepdim=True).expand(*variances.shape[:-1], count)
