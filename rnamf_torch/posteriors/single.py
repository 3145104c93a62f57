"""The posterior of one output."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from rnamf_torch.data import unwrapped
from rnamf_torch.linalg import cholesky
from rnamf_torch.posteriors.scaled import ScaledPosterior
from rnamf_torch.scales import LINEAR, Scale, TransformedNormal

_JITTER = 1e-12


class RecursivePosterior(ScaledPosterior, GPyTorchPosterior):
    """The posterior of one output. `covariance()` gives that of `z`, `... x q x q`, on demand."""

    def __init__(
        self,
        latent_mean: Tensor,
        latent_variance: Tensor,
        covariance: Callable[[], Tensor],
        scale: Scale = LINEAR,
    ) -> None:
        super().__init__(latent_mean, latent_variance, scale)
        self.covariance, self._is_mt, self._needs_grad = covariance, False, torch.is_grad_enabled()

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factor of the covariance of `z`."""
        with torch.set_grad_enabled(self._needs_grad):
            covariance = self.covariance()
            if unwrapped(covariance).count_nonzero() == unwrapped(self.latent_variance).numel():
                return self.latent_variance[..., 0].sqrt().diag_embed()
            root = cholesky(covariance, jitter=_JITTER)
            # Undo the jitter on the diagonal, so that draws have exactly the stated variance.
            return root * (self.latent_variance / root.square().sum(-1, keepdim=True)).sqrt()

    def latent_root(self) -> Tensor:
        return self.root.unsqueeze(-2)

    def root_in_units(self) -> Tensor:
        """Return the Cholesky factor of the covariance of `y`."""
        return self.root if self.scale.is_normal else cholesky(self.distribution.covariance_matrix)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        """The joint distribution over the `q` points of each batch."""
        with torch.set_grad_enabled(self._needs_grad):
            root = CholLinearOperator(TriangularLinearOperator(self.root))
            latent = MultivariateNormal(self.latent_mean[..., 0], root)
            return TransformedNormal.of(latent, self.scale.column(0))

    @property
    def base_sample_shape(self) -> torch.Size:
        return self.latent_mean.shape[:-1]

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Draw as `distribution` does, without the time that its linear operators take."""
        if base_samples.shape != sample_shape + self.base_sample_shape:
            return super().rsample_from_base_samples(sample_shape, base_samples)
        errors = torch.einsum("...qk,...k->...q", self.root, base_samples.to(self.latent_mean))
        return self.scale.inverse(self.latent_mean + errors.unsqueeze(-1))

    def where(self, mask: Tensor, other: Self) -> Self:
        rows = mask.unsqueeze(-1)
        return type(self)(
            self.latent_mean.where(rows, other.latent_mean),
            self.latent_variance.where(rows, other.latent_variance),
            lambda: self.covariance().where(rows, other.covariance()),
            self._scale_where(mask, other),
        )

    def subset(self, outputs: Sequence[int]) -> Self:
        return self

    def weighted_sum(self, weights: Tensor, offset: Any) -> Self:
        def covariance() -> Tensor:
            scale = self.scale.column(0)
            return weights**2 * scale.covariance(self.latent_mean[..., 0], self.covariance())

        return type(self)(weights * self.mean + offset, weights**2 * self.variance, covariance)

    def by_output(self) -> MultivariateNormal:
        return self.distribution

    def on_scale(self) -> Self:
        return type(self)(self.latent_mean, self.latent_variance, self.covariance)

    def _with_latent_noise(self, latent_mean: Tensor, noise: Tensor) -> Self:
        def covariance() -> Tensor:
            return self.covariance() + torch.diag_embed(noise[..., 0])

        return type(self)(latent_mean, self.latent_variance + noise, covariance, self.scale)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "covariance": (self.root @ self.root.mT).clone}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
