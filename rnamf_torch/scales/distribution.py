"""Outputs that are jointly normal on a scale, as a GPyTorch distribution."""

from __future__ import annotations

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from rnamf_torch.scales.base import Scale


class TransformedNormal(MultivariateNormal):
    """A distribution such as the log-normal, with exact mean, covariance, draws and density.

    It is a `MultivariateNormal`, so that code which needs one gets the normal with the same
    moments. So do GPyTorch's slices and sums of it, which have no `latent`.
    """

    latent: MultivariateNormal | None = None
    scale: Scale

    @classmethod
    def of(cls, latent: MultivariateNormal, scale: Scale) -> MultivariateNormal:
        """Return the distribution of `scale.inverse(z)`, where `z` is distributed as `latent`."""
        if scale.is_normal:
            return latent
        covariance = latent.covariance_matrix
        mean, _ = scale.moments(latent.mean, covariance.diagonal(dim1=-2, dim2=-1))
        result = cls(mean, DenseLinearOperator(scale.covariance(latent.mean, covariance)))
        result.latent, result.scale = latent, scale
        return result

    def with_noise(self, noise: Tensor) -> MultivariateNormal:
        """Add independent noise that has these variances in the user's units."""
        assert self.latent is not None
        covariance = self.latent.covariance_matrix
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        mean, added = self.scale.add_noise(self.latent.mean, variance, noise)
        covariance = DenseLinearOperator(covariance + added.diag_embed())
        return self.of(MultivariateNormal(mean, covariance), self.scale)

    def rsample(
        self,
        sample_shape: torch.Size = torch.Size(),  # noqa: B008
        base_samples: Tensor | None = None,
    ) -> Tensor:
        if self.latent is None:
            return super().rsample(sample_shape, base_samples)
        return self.scale.inverse(self.latent.rsample(sample_shape, base_samples))

    def log_prob(self, value: Tensor) -> Tensor:
        if self.latent is None:
            return super().log_prob(value)
        latent, _ = self.scale.latent_moments(value, torch.zeros_like(value))
        density = self.latent.log_prob(latent) + self.scale.log_jacobian(value).sum(-1)
        return density.where(self.scale.contains(value).all(-1), -torch.inf)

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        if self.latent is None:
            return super().confidence_region()
        low, high = self.latent.confidence_region()
        return self.scale.inverse(low), self.scale.inverse(high)
