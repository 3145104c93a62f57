"""What all posteriors share: they are normal on a scale."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.posteriors import Posterior
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Normal

from rnamf_torch.scales import Scale, rearranged


class ScaledPosterior(Posterior):
    """The posterior of outputs `y` whose latent values `z = scale(y)` are jointly normal.

    Every summary is `... x q x p`. Its variance has no lower limit, unlike that of GPyTorch's
    distribution, so it is right in any units.
    """

    def __init__(self, latent_mean: Tensor, latent_variance: Tensor, scale: Scale) -> None:
        self.latent_mean, self.latent_variance, self.scale = latent_mean, latent_variance, scale
        self._moments = scale.moments(latent_mean, latent_variance)

    @abstractmethod
    def _with_latent_noise(self, latent_mean: Tensor, noise: Tensor) -> Self:
        """Give `z` this mean, and add independent errors of these variances to it."""

    @abstractmethod
    def where(self, mask: Tensor, other: Self) -> Self:
        """Take this posterior at the `... x q` points under the mask, and the other elsewhere."""

    @abstractmethod
    def subset(self, outputs: Sequence[int]) -> Self:
        """Return the posterior of these outputs."""

    @abstractmethod
    def weighted_sum(self, weights: Tensor, offset: Any) -> GPyTorchPosterior:
        """Return the normal posterior that has the moments of `outputs @ weights + offset`."""

    @abstractmethod
    def by_output(self) -> MultivariateNormal:
        """Return the normal with its moments, whose covariance lists the outputs in turn."""

    @abstractmethod
    def on_scale(self) -> Self:
        """Return the normal posterior of `z`."""

    @abstractmethod
    def latent_root(self) -> Tensor:
        """Return the derivatives of `z` in the flattened base samples, `... x q x p x R`."""

    def with_noise(self, noise: Tensor) -> Self:
        """Add these variances in the user's units, and match the moments on the scale."""
        mean, added = self.scale.add_noise(
            self.latent_mean, self.latent_variance, noise.to(self.mean)
        )
        return self._with_latent_noise(*torch.broadcast_tensors(mean, added))

    def quantile(self, value: Tensor) -> Tensor:
        """Return each output's quantile. Several probabilities add a first dimension."""
        if value.numel() > 1:
            return torch.stack([self.quantile(probability) for probability in value])
        score = torch.special.ndtri(value.to(self.mean).reshape(()))
        return self.scale.inverse(self.latent_mean + score * self.latent_variance.sqrt())

    def density(self, value: Tensor) -> Tensor:
        """Return each output's density at this value, shaped like `quantile`."""
        if value.numel() > 1:
            return torch.stack([self.density(y) for y in value])
        y = value.to(self.mean).reshape(()).expand_as(self.latent_mean)
        latent = Normal(self.latent_mean, self.latent_variance.sqrt()).log_prob(self.scale(y))
        return (latent + self.scale.log_jacobian(y)).exp().where(self.scale.contains(y), 0.0)

    @property
    def has_shared_errors(self) -> bool:
        """Whether the errors of different outputs are correlated."""
        return False

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def typical(self) -> Tensor:
        """The mean, or for bounded outputs the median, as only that can sit on a bound."""
        return self.scale.inverse(self.latent_mean) if self.scale.is_bounded else self.mean

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    @property
    def device(self) -> torch.device:
        return self.latent_mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self.latent_mean.dtype

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return sample_shape + self.latent_mean.shape

    def _scale_where(self, mask: Tensor, other: Self) -> Scale:
        return rearranged(
            lambda a, b: torch.where(mask.unsqueeze(-1), a, b), self.scale, other.scale
        )
