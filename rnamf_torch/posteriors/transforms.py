"""BoTorch's linear posterior transforms, which by themselves would take any posterior as normal."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.get_sampler import get_sampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from rnamf_torch.posteriors.scaled import ScaledPosterior

_QUANTILE_DRAWS = torch.Size([4096])


def transformed(
    posterior: ScaledPosterior, transform: PosteriorTransform | None, X: Tensor
) -> Posterior:
    """Apply any transform at `... x q x d` inputs. A user's subclass gets the plain posterior."""
    if transform is None:
        return posterior
    forward = type(transform).forward
    if forward is ExpectationPosteriorTransform.forward:
        normal = transform(posterior=GPyTorchPosterior(posterior.by_output()), X=X)
        return LinearImage(posterior, lambda Y: transform.evaluate(Y.contiguous()), normal)
    if forward is not ScalarizedPosteriorTransform.forward:
        return transform(posterior=posterior, X=X)
    assert isinstance(transform, ScalarizedPosteriorTransform)
    weights, offset = torch.as_tensor(transform.weights).to(posterior.latent_mean), transform.offset
    if weights.shape != (size := posterior.latent_mean.shape[-1],):
        raise ValueError(f"Give one weight for each of the {size} outputs, not {len(weights)}.")
    # BoTorch's transform would form the covariance of all outputs.
    normal, used = posterior.weighted_sum(weights, offset), weights.nonzero()[:, 0].tolist()
    if not used or (posterior := posterior.subset(used)).scale.is_normal:
        return normal
    if len(used) == 1:
        return Affine(posterior, weights[used], offset, normal)
    return LinearImage(posterior, lambda Y: Y @ weights[used, None] + offset, normal)


class LinearImage(GPyTorchPosterior):
    """A linear function of outputs. It maps their draws, so it keeps their skew.

    Args:
        source: The posterior of the outputs.
        function: Maps their draws.
        normal: It has the result's mean and covariance, for code that needs a normal.
    """

    def __init__(
        self,
        source: ScaledPosterior,
        function: Callable[[Tensor], Tensor],
        normal: GPyTorchPosterior,
    ) -> None:
        self._source, self._function, self._normal = source, function, normal
        self._is_mt = normal.mean.shape[-1] > 1

    @property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        return self._normal.distribution

    @property
    def mean(self) -> Tensor:
        return self._normal.mean

    @property
    def variance(self) -> Tensor:
        return self._normal.variance

    @property
    def device(self) -> torch.device:
        return self._source.device

    @property
    def dtype(self) -> torch.dtype:
        return self._source.dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._source.base_sample_shape

    @property
    def batch_range(self) -> tuple[int, int]:
        return self._source.batch_range

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._function(self._source.rsample(sample_shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self._function(self._source.rsample_from_base_samples(sample_shape, base_samples))

    def quantile(self, value: Tensor) -> Tensor:
        """A sum of log-normals has no quantiles in closed form, so fixed Sobol draws give them."""
        if self._source.scale.is_normal:
            return self._normal.quantile(value)
        return self._draws.quantile(value.to(self.mean).squeeze(), dim=0)

    @cached_property
    def _draws(self) -> Tensor:
        return get_sampler(self, _QUANTILE_DRAWS, seed=0)(self)


class Affine(LinearImage):
    """`weight * y + offset` of one output, whose quantiles and density are exact."""

    def __init__(
        self, source: ScaledPosterior, weight: Tensor, offset: float, normal: GPyTorchPosterior
    ) -> None:
        super().__init__(source, lambda y: weight * y + offset, normal)
        self._weight, self._offset = weight, offset

    def quantile(self, value: Tensor) -> Tensor:
        value = value.to(self.mean)
        return self._function(self._source.quantile(value if self._weight > 0 else 1 - value))

    def density(self, value: Tensor) -> Tensor:
        y = (value.to(self.mean) - self._offset) / self._weight
        return self._source.density(y) / self._weight.abs()
